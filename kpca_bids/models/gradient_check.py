"""Finding flipped or permuted b-vectors: with the right ones, fibres point to voxels that continue them.

The idea is the fibre coherence index of Schilling et al. (Magn Reson Imaging 2019). A wrong table turns
every tensor in the same way, so one fit serves for all 24 candidates.
"""

from itertools import permutations

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.findings import Finding

_MIN_VOXELS = 200
_MAX_VOXELS = 10_000
_STEP_VOXELS = 2.5
_MIN_LEAD = 1.08  # on four real scans the right table leads the next best by 1.2 or more
_MIN_Z = 4.0
_BLOCK_VOXELS = 4
_SIGNS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))


def gradient_warning(v1: Array, fa: Array, wm_mask: Mask, affine: Array) -> str | None:
    """Describe the change to the b-vectors that makes the fibres clearly more coherent, if there is one.

    Parameters
    ----------
    v1 : (X, Y, Z, 3) array
        Principal directions, in the frame of the b-vectors.
    fa, wm_mask : (X, Y, Z) arrays
    affine : (4, 4) array
    """
    # A slice or two cannot tell a fibre that leaves them upwards from one that leaves downwards.
    if wm_mask.sum() < _MIN_VOXELS or min(wm_mask.shape) < 2 * _STEP_VOXELS + 1:
        return None
    voxels = np.argwhere(wm_mask & (fa >= np.median(fa[wm_mask])))
    voxels = voxels[:: 1 + len(voxels) // _MAX_VOXELS]
    spacing = Grid(wm_mask.shape, affine).spacing
    to_voxels = _STEP_VOXELS * np.cbrt(spacing.prod()) / spacing
    to_voxels[0] *= -1 if np.linalg.det(affine[:3, :3]) > 0 else 1
    field = v1 * wm_mask[..., None]
    directions = field[tuple(voxels.T)]

    scores = {
        (order, signs): _coherence(field, voxels, directions[:, order] * signs * to_voxels)
        for order in permutations(range(3))
        for signs in _SIGNS
    }
    given = scores[(0, 1, 2), (1, 1, 1)]
    *_, runner_up, (order, signs) = sorted(scores, key=lambda candidate: scores[candidate].mean())
    best = scores[order, signs]
    # A wrong table has one remedy. Where several tie, the voxels are too coarse to show bundles.
    if best.mean() <= _MIN_LEAD * scores[runner_up].mean() or _z_score(best - given, voxels) < _MIN_Z:
        return None
    change = ", ".join(
        ("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(order, signs, strict=True)
    )
    return Finding(
        "bvec-orientation",
        f"The b-vectors look {'flipped' if order == (0, 1, 2) else 'permuted'}: the fibres' coherence rises "
        f"from {given.mean():.2f} to {best.mean():.2f} when (x, y, z) is replaced by ({change}). "
        "They were used as given, so V1, the tensor and the fibre orientations may point the wrong way. "
        "Check the .bvec file and the conversion from DICOM.",
    )


def _coherence(field: Array, voxels: Array, steps: Array) -> Array:
    """Score, from 0 to 1, how well the fibres a step ahead and a step behind agree with each voxel's."""
    here = field[tuple(voxels.T)]
    total = np.zeros(len(voxels))
    for position in (voxels + steps, voxels - steps):
        nearest = np.clip(np.rint(position).astype(int), 0, np.array(field.shape[:3]) - 1)
        # Repeating the edge would let a voxel agree with itself.
        inside = np.abs(nearest - position).max(axis=1) <= 0.5
        total += inside * np.sum(here * field[tuple(nearest.T)], axis=1) ** 8
    return total / 2


def _z_score(gains: Array, voxels: Array) -> float:
    """Test the mean gain against its spread between blocks, since neighbouring voxels are alike."""
    _, block = np.unique(voxels // _BLOCK_VOXELS, axis=0, return_inverse=True)
    deviations = np.bincount(block.ravel(), gains - gains.mean())
    return float(gains.sum() / max(np.linalg.norm(deviations), 1e-9))
