"""Do the fibres continue, better than under another reading of the gradient table?

A bundle goes on along its own direction, so the amount of it changes mostly across that direction (Aganj,
Sci Rep 2018). A flipped, permuted or rotated table turns every tensor alike. The share of the change that
lies along the fibres is then a quadratic form in that turn, so one fit serves for all readings.
"""

from itertools import permutations, product

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.findings import Finding

_FEWEST_VOXELS, _MOST_VOXELS = 200, 20_000
_SIDE_WEIGHT = 0.25  # of a neighbour for each step off the axis, which makes a derivative nearly isotropic
# A wrong table has one remedy. In real heads the best reading gains over chance more than twice what any flip
# or permutation of it does. Where they tie, no bundles show.
_LEAST_LEAD = 1.5
_LEAST_DEGREES = 7.0  # the best reading of a real head's right table is within 3° of it
_LEAST_Z = 5.0
_BLOCK_VOXELS = 5  # neighbouring voxels are alike, so the error is taken between blocks of this side
_STARTS = 2000  # one of so many rotations is within about 10° of any
_SIGNS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
# The 24 flips and permutations, the given reading first.
_READINGS = np.array([np.diag(signs)[list(order)] for order in permutations(range(3)) for signs in _SIGNS])


def orientation_findings(v1: Array, fa: Array, wm_mask: Mask, affine: Array) -> list[Finding]:
    """Describe the turn of the b-vectors under which the fibres clearly continue better, if there is one.

    Parameters
    ----------
    v1 : (X, Y, Z, 3) array
        Principal directions, in the frame of the b-vectors.
    fa, wm_mask : (X, Y, Z) arrays
    affine : (4, 4) array
    """
    voxels = np.argwhere(wm_mask[1:-1, 1:-1, 1:-1]) + 1
    if len(voxels) < _FEWEST_VOXELS:
        return []
    voxels = voxels[:: 1 + len(voxels) // _MOST_VOXELS]
    grid = Grid(wm_mask.shape, affine)
    slopes = _slopes(v1, fa, voxels) / grid.spacing
    slopes[:, 0] *= -1 if np.linalg.det(affine[:3, :3]) > 0 else 1
    # A few sharp edges must not decide, nor the many voxels in which nothing changes.
    squares = np.sum(slopes**2, axis=1, keepdims=True)
    if not np.median(squares) > 0:
        return []
    slopes /= np.sqrt(squares + np.median(squares))
    slopes /= np.sqrt(np.sum(slopes**2) / 3)
    # A row, times a flattened turn, is the change along that voxel's turned fibre. By chance, their squares
    # sum to 1.
    terms = (slopes[:, :, None] * v1[tuple(voxels.T)][:, None, :]).reshape(-1, 9)

    turn = _best_turn(terms.T @ terms)
    given, best = (np.square(terms @ matrix.ravel()) for matrix in (np.eye(3), turn))
    if _degrees(turn) < _LEAST_DEGREES or _z(given - best, voxels) < _LEAST_Z:
        return []
    gains = 1 - np.square(terms @ (_READINGS @ turn).reshape(-1, 9).T).sum(axis=0)
    if gains[0] < _LEAST_LEAD * gains[1:].max():
        return []
    fault, remedy = _name(turn, grid)
    sentence = (
        f"The b-vectors look {fault}: the fibres continue best when {remedy}. They were used as given, so "
        "V1, the tensor and the fibre orientations may point the wrong way. Check the .bvec file and the "
        "conversion from DICOM."
    )
    return [Finding("bvec-orientation", sentence)]


def _slopes(v1: Array, fa: Array, voxels: Array) -> Array:
    """Give the (N, 3) gradient, at each voxel, of the anisotropy that lies along that voxel's own fibre."""
    fibres, slopes = v1[tuple(voxels.T)], np.zeros(voxels.shape)
    for offset in map(np.array, product((-1, 0, 1), repeat=3)):
        there = tuple((voxels + offset).T)
        amount = np.minimum(fa[there], 1) * np.einsum("nk,nk->n", v1[there], fibres) ** 2
        slopes += amount[:, None] * offset * _SIDE_WEIGHT ** np.abs(offset).sum()
    return slopes


def _best_turn(form: Array) -> Array:
    """Find the rotation that minimises a (9, 9) form. A fibre has no sign, so rotations include the flips."""
    starts = Rotation.from_quat(np.random.default_rng(0).normal(size=(_STARTS, 4))).as_matrix()
    flat = starts.reshape(-1, 9)
    start = starts[np.sum(flat @ form * flat, axis=1).argmin()]

    def turned(vector: Array) -> Array:
        return np.asarray(Rotation.from_rotvec(vector).as_matrix() @ start).ravel()

    found = optimize.minimize(lambda vector: turned(vector) @ form @ turned(vector), np.zeros(3))
    return turned(found.x).reshape(3, 3)


def _name(turn: Array, grid: Grid) -> tuple[str, str]:
    """Name the mistake that the turn undoes, and its remedy."""
    for reading in _READINGS:
        if _degrees(turn.T @ reading) < _LEAST_DEGREES:
            axes = ", ".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in reading)
            return "flipped" if reading.diagonal().all() else "permuted", f"(x, y, z) is replaced by ({axes})"
    # The scanner's axes have several conventions of sign.
    if any(_degrees(turn.T @ grid.bvec_axes.T * signs) < _LEAST_DEGREES for signs in _SIGNS):
        return "to be in the scanner's frame", "they are turned into the frame of the image's axes"
    return "turned, or out of order", f"they are turned by {_degrees(turn):.0f}°"


def _degrees(turn: Array) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(turn) * np.linalg.det(turn) - 1) / 2, -1, 1))))


def _z(gains: Array, voxels: Array) -> float:
    _, block = np.unique(voxels // _BLOCK_VOXELS, axis=0, return_inverse=True)
    deviations = np.bincount(block.ravel(), gains - gains.mean())
    return float(gains.sum() / max(np.linalg.norm(deviations), 1e-9))
