"""Trilinear interpolation in single precision, which is several times as fast as SciPy's, with its slopes."""

import numpy as np

from kpca_bids.arrays import Array, Mask

from .transforms import Grid


def interpolate(volume: Array, points: Array) -> Array:
    """Sample a finite (X, Y, Z) volume at (3, ...) voxel coordinates. Beyond its edge, the edge repeats."""
    corners, fractions = _cells(volume, points)
    for fraction in fractions:
        for low, high in zip(corners[::2], corners[1::2], strict=True):
            high -= low
            high *= fraction
            low += high
        corners = corners[::2]
    return corners[0]


def interpolate_with_slopes(volume: Array, points: Array) -> tuple[Array, Array]:
    """Return what `interpolate` does, and its (3, ...) derivatives along the voxel axes."""
    corners, fractions = _cells(volume, points)
    # The first row holds the values. Each axis adds a row with their slope along it.
    rows = np.array(corners)[None]
    for fraction in fractions:
        rise = rows[:, 1::2] - rows[:, ::2]
        rows = np.concatenate([rows[:, ::2] + fraction * rise, rise[:1]])
    return rows[0, 0], rows[1:, 0]


def carry(volume: Array, grid: Grid, pose: Array, onto: Grid) -> Array:
    """Take a volume along with a head that a world matrix moves, onto another grid."""
    return interpolate(volume, source_points(grid, pose, onto)).T


def source_points(grid: Grid, pose: Array, onto: Grid) -> Array:
    """Give the `grid_points` that `carry` reads."""
    return grid_points(np.linalg.inv(pose @ grid.affine) @ onto.affine, onto.shape)


def grid_points(to_voxels: Array, shape: tuple[int, ...]) -> Array:
    """Apply a (4, 4) matrix to a grid; the result is (3, Z, Y, X), as NIfTI stores it."""
    x, y, z = ((to_voxels[:3, axis, None] * np.arange(shape[axis])).astype(np.float32) for axis in range(3))
    plane = x[:, None, :] + y[:, :, None] + to_voxels[:3, 3, None, None].astype(np.float32)
    return np.asarray(plane[:, None] + z[:, :, None, None])


def within(points: Array, shape: tuple[int, ...], margin: float) -> Mask:
    """Tell which (3, ...) voxel coordinates lie at most `margin` beyond the outermost voxels' centres."""
    inside = np.ones(points.shape[1:], dtype=bool)
    for along, size in zip(points, shape, strict=True):
        inside &= (along >= -margin) & (along <= size - 1 + margin)
    return inside


def _cells(volume: Array, points: Array) -> tuple[list[Array], list[Array]]:
    """Return the values at the 8 corners around each point, x fastest, and its place along each axis."""
    values = np.asarray(volume, dtype=np.float32).ravel(order="F")
    index, offsets, fractions, stride = np.zeros(points.shape[1:], dtype=np.intp), [0], [], 1
    for along, size in zip(points, volume.shape, strict=True):
        along = np.clip(along, 0, size - 1)
        low = np.minimum(np.floor(along), max(size - 2, 0))
        fractions.append(along - low)
        index += low.astype(np.intp) * stride
        offsets += [offset + stride * (size > 1) for offset in offsets]
        stride *= size
    return [values[offset:].take(index, mode="clip") for offset in offsets], fractions
