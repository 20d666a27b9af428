"""The step that estimates a run's susceptibility field. `resampling.resample` applies it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.distortion.field import Field, estimate_field, still_mean
from kpca_bids.correct.distortion.pair import Encoded
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import Outputs, save_images
from kpca_bids.interfaces.function import by_run, gives
from kpca_bids.interfaces.scan import InputScan, grid_of
from kpca_bids.io.bids.fieldmaps import FieldSources, Source, read_source_table
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image
from kpca_bids.io.scan import load_signal
from kpca_bids.reports.distortion_figure import distortion_figure
from kpca_bids.reports.figure import save_figures
from kpca_bids.voxels import finite, mean_volume

_LEAST_DIRECTIONS = 6  # with fewer, a shell's mean depends on which they are
_WHOLE = 0.85  # of the head; motion takes less than the rest out of view
_B0_BRIGHTNESS = 0.8  # of the brightest volume; without a table, darker ones are taken to be weighted


@gives("distortion fieldmap figures metadata metrics warnings")
def map_field(
    scan: InputScan, stem: str, sources: FieldSources, opposed: Sequence[Run], **further: Any
) -> Outputs:
    """Estimate the field in Hz, which is absent if it fails its checks.

    Of the pair, the `opposed` runs of this call come denoised, and the others as they are.
    """
    own, denoised = sources.own, {run.dwi: one for run, one in zip(opposed, by_run(further), strict=True)}
    assert own

    def load(source: Source) -> tuple[Encoded, dict[float, Array]]:
        files = denoised.get(source.run.dwi, source.run)
        data, image = load_signal(files.dwi, imag=getattr(files, "imag", None), ignore_phase=True)
        table = read_source_table(files.bval, files.bvec, data.shape[3], scan.table.b0_threshold)
        return _summarise(data, table, image, source)

    names, field = [source.run.dwi.name for source in sources.pair], None
    outputs: Outputs = {}
    try:
        run = _summarise(scan.data, scan.table, scan.image, own)
        (first, shells), (second, other_shells) = (
            run if source.run.dwi == own.run.dwi else load(source) for source in sources.pair
        )
    except InputError as error:
        reason = str(error)
    else:
        shared = min(shells.keys() & other_shells.keys(), default=None)
        weighted = None if shared is None else (shells[shared], other_shells[shared])
        field = estimate_field(run[0], first, second, weighted)
        advice = "Check that they show one head, and that their PhaseEncodingDirection is right."
        reason = field.doubt and f"Of {' and '.join(names)}: {field.doubt}. {advice}"
        outputs = save_images(scan.image, fieldmap=None if reason else field.hertz)
        outputs["figures"] = save_figures(
            stem, "distortion", [distortion_figure(first, second, names, field)]
        )
    entry = {"volumes": scan.data.shape[3], "reference": int(np.argmax(scan.table.is_b0))}
    entry |= {"field": outputs.get("fieldmap"), "axis": own.axis, "readout": own.signed_readout}
    metadata = {"Sources": names, "Applied": not reason, "ReadoutTimeAssumed": sources.readout_assumed}
    return outputs | {"distortion": [entry], "metadata": metadata} | _conclusion(reason, field)


def _conclusion(reason: str, field: Field | None) -> Outputs:
    metrics: dict[str, Any] = {"distortion_corrected": int(not reason), "distortion_reason": reason or None}
    warnings = [Finding("field-refused", f"Distortion was not corrected. {reason}")] if reason else []
    if field:
        metrics |= {"distortion_left": field.weighted_left, "distortion_left_b0": field.b0_left}
        metrics["distortion_max"] = None if reason else field.largest_shift
    if field and not reason and field.covered < _WHOLE:
        text = f"The pair shows only {field.covered:.0%} of the head, so the rest stays distorted."
        warnings.append(Finding("field-partial", text, None if field.covered > 0.5 else "problem"))
    return {"metrics": metrics, "warnings": warnings}


def _summarise(
    data: Array, table: GradientTable | None, image: Image, source: Source
) -> tuple[Encoded, dict[float, Array]]:
    """Give a series' b=0 image, and the mean of each shell by its b-value."""
    shells = {}
    if table:
        is_b0 = table.is_b0
        for bvalue in np.unique(table.shells[table.is_directed]).tolist():
            volumes = np.flatnonzero(table.is_directed & (table.shells == bvalue))
            if len(volumes) >= _LEAST_DIRECTIONS:
                shells[bvalue] = mean_volume(data, volumes)
    else:
        brightness = np.array([np.abs(finite(data[..., index])).mean() for index in range(data.shape[3])])
        is_b0 = brightness >= _B0_BRIGHTNESS * brightness.max()
    if not is_b0.any():
        raise InputError(f"{source.run.dwi.name} has no sound b=0 volume.")
    b0 = still_mean(data, np.flatnonzero(is_b0))
    return Encoded(b0, grid_of(image), source.axis, source.signed_readout), shells
