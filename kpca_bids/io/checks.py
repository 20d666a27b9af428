"""Decide quickly, from headers and text files alone, whether a run can be processed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from kpca_bids.arrays import Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.encoding import fitted_volumes
from kpca_bids.io.bids.names import beside
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import GradientTable, read_gradients
from kpca_bids.io.images import check_memory, is_complex, open_image
from kpca_bids.io.phase import check_partner, check_phase_units
from kpca_bids.io.scan import series_shape

# The least that determines a tensor. Shorter series are references for distortion correction.
MIN_WEIGHTED = 6
MIN_VOLUMES = 7
_MIN_PART_VOLUMES = 4  # of a run that others complete: the least that the denoiser takes


@dataclass(frozen=True, eq=False)
class RunCheck:
    """The verdict on a run.

    Attributes
    ----------
    status : {"ok", "skipped", "refused"}
        A skipped run is sound but not a diffusion series; a refused one needs the user's attention.
    cause : str
        Why it is skipped or refused; empty if it is neither.
    warnings : tuple of str
        Includes those of the gradient table.
    shape : tuple of int
        (X, Y, Z, M); empty for a refused run.
    table : GradientTable or None
        Set if the status is "ok". A mislabelled b=0 still counts as a trace.
    is_complex : bool
        Whether a phase will be used.
    fitted : (M,) bool array or None
        The volumes that the models may use, if the sidecar or the name rules some out.
    """

    status: Literal["ok", "skipped", "refused"]
    cause: str = ""
    warnings: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    table: GradientTable | None = None
    is_complex: bool = False
    fitted: Mask | None = None


def check_run(
    run: Run, *, b0_threshold: float = B0_THRESHOLD, mem_gb: float | None = None, is_part: bool = False
) -> RunCheck:
    """Check a run. What is wrong with it is returned, not raised. A part of an acquisition may be shorter."""
    try:
        return _check(run, b0_threshold, mem_gb, is_part)
    except InputError as error:
        return RunCheck("refused", str(error), run.warnings)


def reason_to_skip(volumes: int, table: GradientTable | None = None) -> str | None:
    """Why a series of so many `volumes` is not denoised. It needs no directions."""
    if volumes == 1:
        return "it is a single 3-D volume, such as a trace or ADC image, and not a diffusion series"
    if volumes < MIN_VOLUMES:
        return (
            f"it has only {volumes} volumes, like a reverse-encoded reference, "
            f"and denoising needs at least {MIN_VOLUMES}"
        )
    if table is None:
        return None
    if table.is_b0.all():
        return "it has only b=0 volumes"
    # Many of an IVIM series' b-values lie under the b=0 threshold.
    weighted = np.count_nonzero(~table.is_b0) + len(np.unique(table.bvals[table.is_b0])[1:])
    if weighted < MIN_WEIGHTED:
        return (
            f"it has only {weighted} diffusion-weighted volumes, and denoising needs at least {MIN_WEIGHTED}"
        )
    return None


def require_series(dwi: Path, volumes: int, table: GradientTable | None = None) -> None:
    """Refuse a single file that the app would skip."""
    if reason := reason_to_skip(volumes, table):
        raise InputError(f"{dwi} cannot be denoised: {reason}. Give the main diffusion series.")


def _check(run: Run, b0_threshold: float, mem_gb: float | None, is_part: bool) -> RunCheck:
    if run.problem:
        raise InputError(run.problem)
    image = open_image(run.dwi)
    shape = series_shape(image)
    # Short series often come without a gradient table, or inherit the main scan's.
    is_part = is_part and shape[3] >= _MIN_PART_VOLUMES
    if not is_part and (reason := reason_to_skip(shape[3])):
        return RunCheck("skipped", f"{run.dwi.name}: {reason}.", run.warnings, shape)
    table = _read_table(run, shape[3], b0_threshold)
    if (not is_part or table.is_b0.all()) and (reason := reason_to_skip(shape[3], table)):
        return RunCheck("skipped", f"{run.dwi.name}: {reason}.", run.warnings, shape)
    if partner := run.phase or run.imag:
        check_partner(open_image(partner), image)
    loads_complex = partner is not None or is_complex(image)
    check_memory(image, np.complex64 if loads_complex else np.float32, mem_gb)
    if run.phase:
        check_phase_units(open_image(run.phase), run.phase_units)
    warnings = (*run.warnings, *table.warnings, *_stand_in_warnings(table))
    fitted, reason = fitted_volumes(run, table)
    if reason:
        warnings += (
            Finding("volumes-not-fitted", f"{reason}. They are denoised, and kept out of the fits."),
        )
    uses_phase = loads_complex and not run.ignore_phase
    return RunCheck("ok", "", warnings, shape, table, uses_phase, fitted if reason else None)


def _read_table(run: Run, volumes: int, b0_threshold: float) -> GradientTable:
    if run.bval and run.bvec:
        return read_gradients(run.bval, run.bvec, volumes=volumes, b0_threshold=b0_threshold)
    found: dict[str, Path | None] = {".bval": run.bval, ".bvec": run.bvec}
    missing = " and ".join(beside(run.dwi, extension).name for extension, path in found.items() if not path)
    raise InputError(
        f"{run.dwi} has {volumes} volumes but its gradient table is missing. Add {missing} beside it."
    )


def _stand_in_warnings(table: GradientTable) -> list[str]:
    lowest = table.bvals.min()
    if lowest <= table.b0_threshold or not table.is_b0.any():
        return []
    text = (
        f"There is no b=0 volume, so those at b={lowest:g} serve for the mask and for motion correction. "
        "The tensor is fitted with their true b-value."
    )
    return [Finding("b0-stand-in", text)]
