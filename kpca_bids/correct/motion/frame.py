"""Moves volumes into the head's frame and back, by phase ramps, which leave white noise white.

A rigid move is a product of shears, and a shear shifts each line of voxels as a whole. In the line's
spectrum that is a phase ramp, so the move is orthogonal and can be undone exactly.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array

# A ramp wraps around, so the image's ends are joined by their mirror images, which fade over so many voxels.
_FADE = 4
# In voxels. Three shears stretch a turned image a little; past this, six are used.
_MOST_STRETCH = 0.05

#: What an aligned volume has beyond its grid, along each axis.
Overhang = list[Array]


class HeadFrame:
    """Where the head lay in each volume.

    Parameters
    ----------
    poses : (M, 6) array
        A shift in voxels, and a rotation vector in degrees about the grid's centre, along the array's axes.
    shape, voxel_size
        The grid's.

    Attributes
    ----------
    moved : (M,) bool array
    matrices : (M, 4, 4) array
        From a voxel's index in the head's frame to its index in each volume.
    """

    def __init__(self, poses: ArrayLike, shape: Sequence[int], voxel_size: ArrayLike) -> None:
        self.poses: Array = np.asarray(poses, float)
        self.shape = tuple(shape[:3])
        self.moved = np.asarray(self.poses.any(axis=1))
        self.matrices = np.array([pose_matrix(pose, self.shape, voxel_size) for pose in self.poses])

    def align(self, image: Array, volume: int) -> Array:
        """Take an (X, Y, Z) image from the position of `volume` to the head's frame."""
        return self.align_whole(image, volume)[0] if self.moved[volume] else image

    def aligned(self, data: Array) -> Array:
        """Return an (X, Y, Z, M) series in the head's frame: a copy, unless nothing moved."""
        if not self.moved.any():
            return data
        result = np.nan_to_num(np.array(data, np.float32, order="F"), copy=False, posinf=0, neginf=0)
        for volume in map(int, np.flatnonzero(self.moved)):
            result[..., volume] = self.align(result[..., volume], volume)
        return result

    def align_whole(self, image: Array, volume: int) -> tuple[Array, Overhang]:
        """Align an image, and keep what left the grid, with which `back` is exact."""
        shears, margins = self._plan(volume)
        values = _joined(image.T, margins)
        for shear in shears:
            spectrum = values.reshape(len(values), -1).T @ _fourier(len(values))
            shape = (*values.shape[1:], len(values))
            values = (_ramped(spectrum, shear, shape) @ _fourier(shape[2]).T).reshape(shape)
        inside, *outside = self._parts()
        return values[inside].T, [values[part].copy() for part in outside]

    def back(self, image: Array, volume: int, overhang: Overhang | None = None) -> Array:
        """Take an image from the head's frame to the position of `volume`."""
        if not self.moved[volume]:
            return image
        shears, margins = self._plan(volume)
        inside, *outside = self._parts()
        values = _joined(image.T, margins)
        for part, kept in zip(outside, overhang or (), strict=False):
            values[part] = kept
        for first, second in reversed(shears):
            shape = values.shape
            spectrum = _ramped(values.reshape(-1, shape[2]) @ _fourier(shape[2]), (-first, -second), shape)
            values = (_fourier(shape[2]) @ spectrum.T).reshape(shape[2], *shape[:2])
        return values[inside].T

    def _parts(self) -> list[tuple[slice, ...]]:
        """The grid within a joined (Z, Y, X) image, and the three blocks beyond it."""
        inside = tuple(map(slice, self.shape[::-1]))
        return [inside, *((*inside[:axis], slice(side.stop, None)) for axis, side in enumerate(inside))]

    def _plan(self, volume: int) -> tuple[list[tuple[Array, Array]], Array]:
        """Return each shear's shifts, as one term for each of the other two axes, and the margins."""
        order, sides = [2, 1, 0, 3], np.array(self.shape[::-1])
        matrix = self.matrices[volume][np.ix_(order, order)]
        margins = np.ceil(_farthest_shift(matrix, sides)).astype(int)
        # The second half of a join lies before the image's start.
        lengths = sides + _join_length(sides, margins)
        places = [
            (np.arange(length) + (length - side) // 2) % length - (length - side) // 2
            for length, side in zip(lengths, sides, strict=True)
        ]
        shears = []
        for number, row in enumerate(_shears(matrix, sides)):
            one, other = (number + 1) % 3, (number + 2) % 3
            shears.append((row[one] * places[one] + row[3], row[other] * places[other]))
        return shears, margins


def pose_matrix(pose: Array, shape: Sequence[int], voxel_size: ArrayLike) -> Array:
    """Return the (4, 4) matrix of a pose, for voxel indices."""
    spacing, centre = np.asarray(voxel_size, float), (np.array(shape) - 1) / 2
    x, y, z = map(math.radians, pose[3:])
    angle = math.hypot(x, y, z)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) / (angle or 1)
    turn = np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross  # Rodrigues' formula
    matrix = np.eye(4)
    matrix[:3, :3] = turn * spacing / spacing[:, None]
    matrix[:3, 3] = centre + pose[:3] - matrix[:3, :3] @ centre
    return matrix


def matrix_pose(matrix: Array, shape: Sequence[int], voxel_size: ArrayLike) -> Array:
    """Undo `pose_matrix`, for turns of less than 180°."""
    spacing, centre = np.asarray(voxel_size, float), (np.array(shape) - 1) / 2
    turn = matrix[:3, :3] * spacing[:, None] / spacing
    axis = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
    sine = math.hypot(*axis)
    degrees = math.degrees(math.atan2(sine, (turn.trace() - 1) / 2))
    shift = matrix[:3, :3] @ centre + matrix[:3, 3] - centre
    return np.concatenate([shift, axis * (degrees / (sine or 1))])


def _farthest_shift(matrix: Array, sides: Array) -> Array:
    """Return how far a matrix moves any voxel of a grid, along each axis."""
    change, half = (matrix - np.eye(4))[:3], (sides - 1) / 2
    farthest: Array = np.abs(change @ np.append(half, 1)) + np.abs(change[:, :3]) @ half
    return farthest


def _shears(matrix: Array, sides: Array) -> list[Array]:
    """Factor a matrix into shears along the axes in turn. Each is the one row in which it is no identity."""
    centre = np.append((sides - 1) / 2, 1)
    rows, product = _three_shears(matrix, centre)
    if _farthest_shift(np.linalg.solve(product, matrix), sides).max() <= _MOST_STRETCH:
        return rows
    # Half a shear, the whole opposite one, and the other half: that turns without stretching.
    halved = matrix.copy()
    halved[:3, :3] -= np.triu(matrix[:3, :3], 1) / 2
    halved[:, 3] += (matrix - halved) @ centre
    rows, product = _three_shears(halved, centre)
    return rows + _three_shears(np.linalg.solve(product, matrix), centre)[0]


def _three_shears(matrix: Array, centre: Array) -> tuple[list[Array], Array]:
    """Return the shears that come nearest to a matrix, exactly so at the `centre`, and their product."""
    rows: list[Array] = []
    product = np.eye(4)
    for axis in (2, 1, 0):
        row = np.linalg.solve(product.T, matrix[axis])
        row[3] += (row[axis] - 1) * centre[axis]
        row[axis] = 1
        product[axis] = row @ product
        rows.insert(0, row)
    return rows, product


def _join_length(sides: Array, margins: Array) -> Array:
    """Make each axis odd in length: an even one has a frequency that cannot be shifted."""
    return np.asarray((sides + 2 * margins + _FADE) // 2 * 2 + 1 - sides)


def _joined(image: Array, margins: Array) -> Array:
    """Extend each axis with a mirror image of its end, which fades into one of its start."""
    sides = np.array(image.shape)
    values = np.empty(sides + _join_length(sides, margins), np.float32)
    inside = tuple(map(slice, sides))
    values[inside] = image
    for axis, (side, margin) in enumerate(zip(sides, margins, strict=True)):
        lines = np.moveaxis(values[(slice(None),) * (axis + 1) + inside[axis + 1 :]], axis, 0)
        extra = len(lines) - side
        mirrored = np.pad(np.arange(side), extra, "symmetric")
        faded = np.clip((np.arange(extra) + 1 - margin) / (extra + 1 - 2 * margin), 0, 1)
        share = np.square(np.sin(np.pi / 2 * faded), dtype=np.float32)[:, None, None]
        lines[side:] = (1 - share) * lines[mirrored[-extra:]] + share * lines[mirrored[:extra]]
    return values


@lru_cache(32)
def _fourier(length: int) -> Array:
    """The orthonormal real transform of an odd length, with each frequency's two parts side by side.

    At the lengths of an image, a product with it is faster than an FFT.
    """
    waves = np.fft.rfft(np.eye(length), norm="ortho")
    waves[:, 1:] *= np.sqrt(2)
    return np.ascontiguousarray(waves, np.complex64).view(np.float32)


def _ramped(spectrum: Array, shifts: tuple[Array, Array], shape: tuple[int, ...]) -> Array:
    """Shift the lines along the last axis of an image of `shape`, in their `spectrum`."""
    frequencies = 2j * np.pi * np.fft.rfftfreq(shape[2])
    waves = spectrum.view(np.complex64).reshape(*shape[:2], -1)
    first, second = (np.exp(np.outer(shift, frequencies)).astype(np.complex64) for shift in shifts)
    waves *= first[:, None]
    waves *= second
    return spectrum
