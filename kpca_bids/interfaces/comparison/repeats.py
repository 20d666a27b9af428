"""Align a run's raw repeats to it, resampling once, and average them into references with less noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit import audit
from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.correct.motion.b0_alignment import align_references
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.correct.motion.motion import estimate_motion, repeat_warnings
from kpca_bids.correct.resampling import Displacement
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.errors import InputError
from kpca_bids.evaluate.comparison import mean_directions
from kpca_bids.findings import Finding
from kpca_bids.interfaces.external.fsl import flirt_affine, flirt_rigid
from kpca_bids.interfaces.resampling import correct_series
from kpca_bids.interfaces.scan import grid_of
from kpca_bids.io.bids.repeats import largest_angle
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.images import check_same_grid, value_step, voxel_size
from kpca_bids.io.scan import Scan, load_scan
from kpca_bids.models.mask import brain_mask
from kpca_bids.models.requirements import motion_skip_reason

_LARGEST_TURN = 5.0  # degrees


@dataclass(frozen=True)
class Pooled:
    """The summed (N, M) `signal` of some runs in the brain, their b-vectors, and the voxels that all saw."""

    signal: Array
    bvecs: list[Array]
    seen: Mask

    def __add__(self, other: "Pooled") -> "Pooled":
        return Pooled(self.signal + other.signal, self.bvecs + other.bvecs, self.seen & other.seen)

    def mean(self) -> tuple[Array, Array]:
        """Give the mean signal and the mean b-vectors."""
        return self.signal / len(self.bvecs), mean_directions(self.bvecs)


@dataclass(frozen=True)
class Aligner:
    """The run as it was acquired, with its corrections and its corrected `brain`.

    `backend` is that of motion correction, or None if the run had none.
    """

    raw: Scan
    matrices: Array
    displacement: Displacement | None
    brain: Mask
    backend: str | None
    nthreads: int = 1

    def pool(self, own: Pooled, repeats: Sequence[Run]) -> tuple[Pooled | None, list[str], list[Finding]]:
        """Sum the repeats one by one, on the scale of `own`. Also name those used, and what was found."""
        total, used, warnings, directed = None, list[str](), list[Finding](), self.raw.table.is_directed
        for run in repeats:
            try:
                repeat, mismatch = self._align(self._read(run))
                repeat = _match_scale(repeat, own)
            except InputError as error:
                text = f"The repeat {run.stem} was left out of the comparison: {error}"
                warnings.append(Finding("repeat-left-out", text))
                continue
            total, used, warnings = (
                total + repeat if total else repeat,
                [*used, run.stem],
                warnings + mismatch,
            )
            if (turn := largest_angle(own.bvecs[0][directed], repeat.bvecs[0][directed])) > _LARGEST_TURN:
                text = f"The head turned {turn:.0f}° in {run.stem}, which blurs the mean's directions."
                warnings.append(Finding("repeat-turned", text))
        return total, used, warnings

    def register(self, repeat: Scan) -> tuple[Array, list[Finding]]:
        """Give the world matrices from a repeat's volumes to the corrected run."""
        data, table, grid = repeat.data, repeat.table, grid_of(repeat.image)
        within, first = np.tile(np.eye(4), (data.shape[3], 1, 1)), int(np.argmax(table.is_b0))
        if motion_skip_reason(table, data.shape):
            check_same_grid(repeat.image, self.raw.image)
            return within, []
        affine, rigid = (flirt_affine, flirt_rigid) if self.backend == "external" else (None, None)
        if self.backend and (brain := brain_mask(data, table.is_b0, voxel_size(repeat.image))).any():
            within = estimate_motion(
                data, table, grid, brain, register=affine, nthreads=self.nthreads
            ).applied
        pair = data[..., first], grid, self.raw.data[..., first], grid_of(self.raw.image), self.brain
        between = align_references(*pair, rigid)
        # The first b=0 volume need not be the reference, in either run.
        matrices = self.matrices[first] @ between @ np.linalg.inv(within[first]) @ within
        return matrices, repeat_warnings(*pair, between)

    def _read(self, run: Run) -> Scan:
        """The steps that a run itself goes through, so that a repeat is treated no differently."""
        files = {name: getattr(run, name) for name in ("dwi", "bval", "bvec", "phase", "imag", "phase_units")}
        scan = load_scan(**files, ignore_phase=run.ignore_phase, b0_threshold=self.raw.table.b0_threshold)
        named = scan.image.header.get_dim_info()[2]
        found = audit(scan.data, scan.table, step=value_step(scan.image), header_axis=named)
        data = found.measurements(scan.data)
        if data.shape[3] != self.raw.data.shape[3]:
            raise InputError("it holds another number of measurements than this run.")
        if np.iscomplexobj(data):
            data = correct_phase(data, nthreads=self.nthreads).real
        find_bad_slices(data, find_frame(data, voxel_size(scan.image)).matrices, found.axis).mend(data)
        if np.array_equal(data[..., -1], self.raw.data[..., -1], equal_nan=True):
            raise InputError("it is a copy of this run.")
        return replace(scan, data=data, table=found.table.take(found.kept))

    def _align(self, repeat: Scan) -> tuple[Pooled, list[Finding]]:
        (matrices, warnings), grids = self.register(repeat), (grid_of(repeat.image), grid_of(self.raw.image))
        # A repeat has the run's protocol, and so its distortion.
        displacements = [self.displacement and self.displacement.for_scan(*grids)] * len(matrices)
        moved, table, fitted = correct_series(
            repeat.data, repeat.table, matrices, grids, displacements, self.brain, self.nthreads
        )
        return Pooled(moved[self.brain], [table.bvecs], fitted[self.brain]), warnings


def _match_scale(repeat: Pooled, own: Pooled) -> Pooled:
    """Give a repeat the mean intensity of the run under test, since some scanners scale each run anew."""
    shared = repeat.seen & np.isfinite(repeat.signal + own.signal).all(axis=1)
    level = repeat.signal[shared].sum(dtype=float)
    if 2 * shared.sum() < len(shared) or level <= 0:
        raise InputError("it covers less than half of this run's brain.")
    return replace(repeat, signal=repeat.signal * float(own.signal[shared].sum(dtype=float) / level))
