"""The one resampling: motion, eddy currents and susceptibility distortion together, with a quintic spline.

A transform is split into three passes, each of which moves points along one axis only (Catmull and Smith,
SIGGRAPH 1980). A voxel then takes 18 of the spline's coefficients in place of 216.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage, optimize

from kpca_bids.arrays import Array, Mask

from .interpolation import carry, grid_points, interpolate, within
from .transforms import Grid

_HALF_VOXEL = 0.5  # the field of view reaches this far beyond the outermost voxels' centres
_CHUNK_VOXELS = 32_000  # the arrays of this many fit in the processor's cache
# A value may pass its two neighbours by this share of their size. A smooth image stays within it, and
# ringing beside a bright edge cannot change the sign or disturb a background of zeros.
_OVERSHOOT = 0.5
# Denoising leaves a few negative values in magnitude data. They are not spread, unless the data are signed.
_STRAY_SHARE = 1e-3
# The weights of the six coefficients around a point, as polynomials in its place between the middle two.
_QUINTIC = np.array([
    [1, -5, 10, -10, 5, -1],
    [26, -50, 20, 20, -20, 5],
    [66, 0, -60, 0, 30, -10],
    [26, 50, 20, -20, -20, 10],
    [1, 5, 10, 10, 5, -5],
    [0, 0, 0, 0, 0, 1],
], dtype=np.float32) / 120  # fmt: skip


@dataclass(frozen=True)
class Displacement:
    """Susceptibility distortion: each voxel of the result shows `voxels` further along the scan's `axis`.

    The (X, Y, Z) map is on the result's grid, so it moves with the head. The axis stays with the scanner.
    """

    axis: int
    voxels: Array

    def moved(self, matrix: Array, grid: Grid) -> "Displacement":
        """Take the map along with a head that a world matrix moves on `grid`."""
        return Displacement(self.axis, carry(self.voxels, grid, matrix, grid))

    def for_scan(self, scan: Grid, grid: Grid) -> "Displacement":
        """Express the axis and its voxels, which are those of `grid`, in those of another `scan`."""
        along = (np.linalg.inv(scan.affine) @ grid.affine)[:3, self.axis]
        axis = int(np.abs(along).argmax())
        return Displacement(axis, self.voxels * np.float32(along[axis]))


def resample_series(
    data: Array,
    matrices: Array,
    source: Grid,
    reference: Grid,
    *,
    displacements: Sequence[Displacement | None] | None = None,
    nthreads: int = 1,
    overwrite: bool = False,
) -> tuple[Array, Mask]:
    """Move each volume to the reference, and undo the piling up or thinning of its signal.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    matrices : (M, 4, 4) array
        In world space.
    source, reference
    displacements
        One for each volume.
    nthreads
    overwrite
        Allow the result to use the memory of `data`.

    Returns
    -------
    moved : (X', Y', Z', M) float32 array
        Zero outside a volume's field of view. A value that is not finite stays with the nearest voxel.
    seen : (X', Y', Z', M) bool array
        Each volume's field of view.
    """
    shape = (*reference.shape, data.shape[3])
    reuse = overwrite and data.shape == shape and data.dtype == np.float32
    moved = data if reuse else np.empty(shape, dtype=np.float32, order="F")
    seen = np.empty(shape, dtype=bool, order="F")
    is_magnitude = sum(np.count_nonzero(v < 0) for v in data.T) < _STRAY_SHARE * data.size

    def move(index: int) -> None:
        to_source = np.linalg.inv(matrices[index] @ source.affine) @ reference.affine
        displacement, volume = displacements[index] if displacements else None, data[..., index]
        if is_magnitude and (displacement or not _is_identity(to_source)):
            volume = np.maximum(volume, 0)
        volume, seen[..., index] = resample_volume(volume, to_source, shape[:3], displacement)
        moved[..., index] = volume / np.float32(np.linalg.det(matrices[index]))

    with ThreadPoolExecutor(nthreads) as pool:
        list(pool.map(move, range(data.shape[3])))
    return moved, seen


def resample_volume(
    volume: Array, to_source: Array, shape: tuple[int, ...], displacement: Displacement | None = None
) -> tuple[Array, Mask]:
    """Return a volume on a grid of another `shape`, and the voxels of that grid which it covers.

    `to_source` takes the grid's voxels to the volume's. Only the displacement scales the signal.
    """
    if not displacement and volume.shape == tuple(shape) and _is_identity(to_source):
        return volume, np.ones(shape, dtype=bool, order="F")
    points, known = _source_points(to_source, shape, displacement), np.isfinite(volume)
    if not known.all():
        nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        volume = np.nan_to_num(volume[tuple(nearest)], posinf=0, neginf=0)
    moved = np.asfortranarray(_in_three_passes(volume, to_source, shape, displacement))
    if not known.all():
        moved = np.where(interpolate(known, points).T > 0.5, moved, np.nan)
    seen = within(points, volume.shape, _HALF_VOXEL).T
    return np.where(seen, moved, 0), seen


def unwarp_mask(mask: Mask, displacement: Displacement | None) -> Mask:
    """Undo the distortion of a mask."""
    if not displacement:
        return mask
    return np.asarray(interpolate(mask, _source_points(np.eye(4), mask.shape, displacement)).T > 0.5)


def _source_points(to_source: Array, shape: tuple[int, ...], displacement: Displacement | None) -> Array:
    """Say where in the scan each voxel of the result lies, as (3, Z, Y, X) voxel coordinates."""
    points = grid_points(to_source, shape)
    if displacement:
        points[displacement.axis] += displacement.voxels.T
    return points


def _in_three_passes(
    volume: Array, to_source: Array, shape: tuple[int, ...], displacement: Displacement | None
) -> Array:
    # Distortion is undone first, while its axis is still the scanner's.
    order = [(axis + displacement.axis) % 3 for axis in range(3)] if displacement else [2, 1, 0]
    linear = np.abs(to_source[order, :3])
    paired = optimize.linear_sum_assignment(np.log(linear + 1e-9), maximize=True)[1].tolist()
    to_source = to_source[[*order, 3]][:, [*paired, 3]]
    sizes, image = [shape[axis] for axis in paired], volume.transpose(order)
    for axis in range(3):
        # After a pass, the axes up to this one are the result's, and the others are still the scan's.
        to_result = np.linalg.inv(np.where(np.arange(4)[:, None] <= axis, np.eye(4), to_source))
        row = (to_source @ to_result)[axis, [*np.roll(range(3), -axis), 3]]
        shifts = None
        if displacement and axis == 0:
            points = grid_points(to_result[:3, [2, 1, 0, 3]], (*image.shape[:0:-1], sizes[0]))
            shifts = interpolate(displacement.voxels, points[np.argsort(paired)])
        if shifts is not None or len(image) != sizes[axis] or not np.allclose(row, [1, 0, 0, 0], atol=1e-6):
            image = _along_first_axis(image, row, sizes[axis], shifts)
        if shifts is not None and len(shifts) > 1:
            image *= np.maximum(1 + np.gradient(shifts, axis=0) / np.float32(row[0]), 0)
        image = np.moveaxis(image, 0, 2)
    return image.transpose(np.argsort(paired))


def _along_first_axis(image: Array, row: Array, size: int, shifts: Array | None) -> Array:
    """Give voxel (i, j, k) the spline's value at (``row`` · (i, j, k, 1) + its shift, j, k)."""
    length, depth = len(image), image.shape[2]
    result = np.empty((size, *image.shape[1:]), dtype=np.float32)
    # Planes are taken a few at a time, with the interpolated axis between the two others.
    thickness = _CHUNK_VOXELS // (size * depth) or 1
    plane = (row[0] * np.arange(size)[:, None] + row[2] * np.arange(depth) + row[3]).astype(np.float32)
    lines = (np.arange(thickness)[:, None, None] * (length + 5) * depth + np.arange(depth)).astype(np.float32)
    for start in range(0, image.shape[1], thickness):
        chunk = slice(start, start + thickness)
        values = np.empty((len(range(image.shape[1])[chunk]), length + 5, depth), dtype=np.float32)
        values[:, :length], values[:, length] = image[:, chunk].swapaxes(0, 1), image[-1, chunk]
        places = plane + (row[1] * np.arange(start, start + len(values))).astype(np.float32)[:, None, None]
        if shifts is not None:
            places += shifts[:, chunk].swapaxes(0, 1)
        cells = np.floor(places.clip(0, length - 1, out=places))
        index = (cells * depth + lines[: len(values)]).astype(np.intp).ravel()
        coefficients = (_prefilter(length) @ values[:, :length]).ravel()
        found = _spline(coefficients, values.ravel(), index, depth, (places - cells).ravel())
        result[:, chunk] = found.reshape(places.shape).swapaxes(0, 1)
    return result


def _spline(coefficients: Array, values: Array, index: Array, stride: int, fractions: Array) -> Array:
    """Evaluate the spline at `fractions` of the way from each ``values[index]`` to the one `stride` on."""
    powers = np.empty((6, len(index)), dtype=np.float32)
    powers[0] = 1
    for power in range(5):
        np.multiply(powers[power], fractions, out=powers[power + 1])
    weights, taps = _QUINTIC @ powers, powers
    for number, tap in enumerate(taps):
        coefficients[number * stride :].take(index, mode="clip", out=tap)
    found = np.einsum("tn,tn->n", weights, taps)
    before, after = values.take(index, mode="clip"), values[stride:].take(index, mode="clip")
    low, high = np.minimum(before, after), np.maximum(before, after)
    np.maximum(found, low - _OVERSHOOT * np.abs(low), out=found)
    return np.asarray(np.minimum(found, high + _OVERSHOOT * np.abs(high), out=found))


@lru_cache(16)
def _prefilter(length: int) -> Array:
    """The matrix from a line's values to the spline's coefficients, from 2 before the line to 3 after it."""
    matrix = ndimage.spline_filter1d(np.eye(length), order=5, axis=0, mode="mirror")
    matrix[np.abs(matrix) < 1e-9] = 0  # subnormal numbers are slow
    return np.pad(matrix, [(2, 3), (0, 0)], mode="reflect").astype(np.float32)


def _is_identity(matrix: Array) -> bool:
    return np.allclose(matrix, np.eye(4), rtol=0, atol=1e-5)
