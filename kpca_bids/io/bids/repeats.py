"""Tell which runs repeat one protocol."""

from collections.abc import Iterable

import numpy as np
from nibabel.orientations import aff2axcodes

from kpca_bids.arrays import Array
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import read_gradients
from kpca_bids.io.images import is_complex, open_image, voxel_size

_FREE = {"run": "", "acq": ""}
_FIELDS = (
    *("PhaseEncodingDirection", "PhaseEncodingAxis"),
    *("EchoTime", "RepetitionTime", "FlipAngle", "TotalReadoutTime"),
)
_LARGEST_ANGLE = 3.0  # degrees


def find_repeats(run: Run, others: Iterable[Run], *, b0_threshold: float = B0_THRESHOLD) -> list[Run]:
    """Those of `others` from the same session, with the same gradients, phase encoding, contrast and voxels.

    Only ``run`` and ``acq`` may differ in their names: another ``rec``, say, shares this run's noise.
    """
    return [
        other
        for other in others
        if other.stem != run.stem and other.entities | _FREE == run.entities | _FREE
        if all(_alike(run, other, field) for field in _FIELDS) and _same_scan(run, other, b0_threshold)
    ]


def largest_angle(bvecs: Array, others: Array) -> float:
    """The largest angle in degrees between two (M, 3) tables of unit or zero vectors, whatever the signs."""
    distances = np.minimum(np.linalg.norm(bvecs - others, axis=1), np.linalg.norm(bvecs + others, axis=1))
    return float(np.degrees(2 * np.arcsin(distances.max(initial=0) / 2)))


def _alike(run: Run, other: Run, field: str) -> bool:
    first, second = run.metadata.get(field), other.metadata.get(field)
    if isinstance(first, int | float) and isinstance(second, int | float):
        return not run.differs(other, field, 0.01)
    return first == second


def _same_scan(run: Run, other: Run, b0_threshold: float) -> bool:
    if not (run.bval and run.bvec and other.bval and other.bvec):
        return False
    try:
        ours = read_gradients(run.bval, run.bvec, b0_threshold=b0_threshold).for_fitting()
        theirs = read_gradients(other.bval, other.bvec, b0_threshold=b0_threshold).for_fitting()
        return (
            _layout(run) == _layout(other)
            and len(ours.bvals) == len(theirs.bvals)
            and np.allclose(ours.bvals, theirs.bvals, rtol=0.02, atol=10)
            and largest_angle(ours.bvecs, theirs.bvecs) <= _LARGEST_ANGLE
        )
    except InputError:
        # That run is refused on its own account.
        return False


def _layout(run: Run) -> tuple[object, ...]:
    image = open_image(run.dwi)
    has_phase = not run.ignore_phase and bool(run.phase or run.imag or is_complex(image))
    return image.shape, aff2axcodes(image.affine), np.round(voxel_size(image), 2).tolist(), has_phase
