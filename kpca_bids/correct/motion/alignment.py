"""Register one volume to a target on a lattice, by Gauss-Newton steps."""

from collections.abc import Callable

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.interpolation import interpolate_with_slopes, within
from kpca_bids.correct.transforms import Grid

from .lattice import Lattice

MIN_POINTS = 50
_MAX_STEPS = 25
_SETTLED_VOXELS = 0.01
_LONGEST_STEP = 2  # in units of the lattice's blur, beyond which slopes say nothing
_DAMPING = 1e-4  # keeps a step finite along a direction in which the image does not change
_BINS = 16

#: From the moved volume's and the target's values: the cost, and at each point its first and second
#: derivatives by the volume's value.
Cost = Callable[[Array, Array], tuple[float, Array, Array | float]]


def align_alike(
    volume: Array, grid: Grid, start: Array, target: Array, where: Mask, lattice: Lattice, *, rigid: bool
) -> Array:
    """Refine a world matrix by least squares.

    Parameters
    ----------
    volume, grid
        The moving volume, already smoothed.
    start : (4, 4) array
    target, where : arrays on the lattice
        What the volume should look like, in its own units, and the points to compare.
    lattice
    rigid
        Six parameters in place of twelve.
    """
    return _descend(_squares, volume, grid, start, target, where, lattice, rigid)


def align_unlike(volume: Array, grid: Grid, start: Array, target: Array, lattice: Lattice) -> Array:
    """Refine a world matrix rigidly by mutual information, for a target of another contrast."""
    where = lattice.inside & np.isfinite(target)
    if not where.any() or np.ptp(target[where]) == 0 or np.ptp(volume) == 0:
        return start
    volume, target = _in_bins(volume, volume), _in_bins(target, target[where])
    return _descend(_information, volume, grid, start, target, where, lattice, rigid=True)


def correlation(first: Array, second: Array, where: Mask) -> float:
    """Correlate two images where both are finite; 0 if that is too little."""
    both = where & np.isfinite(first + second)
    if (
        both.sum() < max(MIN_POINTS, 0.4 * where.sum())
        or np.ptp(first[both]) == 0
        or np.ptp(second[both]) == 0
    ):
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _descend(
    cost: Cost,
    volume: Array,
    grid: Grid,
    start: Array,
    target: Array,
    where: Mask,
    lattice: Lattice,
    rigid: bool,
) -> Array:
    """Take steps in unit space, each as long as it lowers the cost."""
    if where.sum() < MIN_POINTS:
        return start
    places, wanted, from_unit = lattice.places(where), target[where], np.linalg.inv(lattice.to_unit)
    longest = _LONGEST_STEP * lattice.blur_mm * lattice.to_unit[0, 0]

    def examine(to_voxels: Array) -> tuple[float, Array]:
        points = to_voxels[:3].astype(np.float32) @ places
        # As in `Lattice.sample`, the outermost slices do not count.
        seen = within(points, grid.shape, -1)
        if seen.sum() < MIN_POINTS:
            return np.inf, np.zeros(6 if rigid else 12)
        values, slopes = interpolate_with_slopes(volume, points.compress(seen, axis=1))
        value, first, second = cost(values, wanted[seen])
        slopes, at = to_voxels[:3, :3].T.astype(np.float32) @ slopes, places.compress(seen, axis=1)
        jacobian = (
            np.vstack([np.cross(at[:3], slopes, axis=0), slopes])
            if rigid
            else (slopes[:, None] * at).reshape(12, -1)
        )
        curvature = ((jacobian * second) @ jacobian.T).astype(float)
        curvature += _DAMPING * np.diag(curvature).mean() * np.eye(len(curvature))
        return value, -np.linalg.lstsq(curvature, jacobian @ first)[0]

    to_voxels, stride = np.linalg.inv(start @ grid.affine) @ from_unit, 1.0
    value, step = examine(to_voxels)
    for _ in range(_MAX_STEPS):
        length = float(np.linalg.norm(step))
        if stride * length < _SETTLED_VOXELS * lattice.voxel:
            break
        stride = min(stride, longest / length)
        tried = to_voxels @ _as_matrix(stride * step)
        lower, onward = examine(tried)
        if lower < value:
            # Noise inflates the curvature. How much of the step is still to go tells by how much.
            stride /= np.clip(1 - onward @ step / length**2, 1 / 3, 2)
            to_voxels, value, step = tried, lower, onward
        else:
            stride /= 3
    return np.asarray(from_unit @ np.linalg.inv(grid.affine @ to_voxels))


def _as_matrix(step: Array) -> Array:
    if len(step) == 6:
        return np.asarray(from_matvec(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]))
    return np.asarray(np.eye(4) + np.vstack([step.reshape(3, 4), np.zeros(4)]))


def _squares(values: Array, wanted: Array) -> tuple[float, Array, float]:
    residuals = values - wanted
    return float(np.mean(residuals**2)), residuals, 1.0


def _information(values: Array, wanted: Array) -> tuple[float, Array, Array]:
    """Score values in units of bins by their mutual information, with Fisher's stand-in for the curvature."""
    low = np.minimum(values.astype(int), _BINS - 1)
    cells, upper = np.rint(wanted).astype(int) * (_BINS + 1) + low, values - low
    size = (_BINS + 1) ** 2
    joint = np.bincount(cells, 1 - upper, size) + np.bincount(cells + 1, upper, size)
    joint = ndimage.gaussian_filter1d(joint.reshape(_BINS + 1, -1) / len(values), 0.5, axis=1) + 1e-9
    gains = np.log(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True))
    smoothed = ndimage.gaussian_filter1d(gains, 0.5, axis=1).ravel()
    first = smoothed[cells] - smoothed[cells + 1]
    return -float(np.sum(joint * gains)), first, first**2


def _in_bins(image: Array, values: Array) -> Array:
    return np.asarray((image - values.min()) * np.float32(_BINS / np.ptp(values)))
