"""Two images of one head, each corrected by a field: how they differ, and how that would change.

An image with the readout time t shows the point x at x + t·f(x) voxels along its encoded axis. So
I(x + t·f)·(1 + t·∂f) is the head itself, and two images agree on it once the field f, the head's motion
between them and their gain are right.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.interpolation import interpolate, interpolate_with_slopes, source_points, within
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

_MOST_CELLS = 112  # across the image; a finer grid shows no more of a field, and is often interpolated
# Of the head's brightness. Above it differences count as ratios, or CSF would outvote tissue. Below it they
# count ever less, for there is only noise.
_DARK = 0.15
_DAMPING = 1e-5  # holds still what the images do not show, such as the tilt of a single slice


@dataclass(frozen=True)
class Encoded:
    """An (X, Y, Z) image, its phase-encoded voxel axis, and its readout time in s, negative for ``j-``."""

    volume: Array
    grid: Grid
    axis: int
    readout: float

    @property
    def travel(self) -> Array:
        """How far 1 Hz displaces a point, as a world vector."""
        return np.asarray(self.readout * self.grid.affine[:3, self.axis])


@dataclass(frozen=True)
class Difference:
    """The weighted difference at each sample, and its derivatives.

    They are by the field, by its slope along the first image's encoded axis, and (P, samples) by the
    other unknowns: motion and brightness. `size` and `scatter` are its root mean square and its median
    magnitude over the `head`.
    """

    values: Array
    by_field: Array
    by_slope: Array
    by_others: Array
    inverse: Array
    head: Mask
    size: float
    scatter: float

    def fit_others(self, values: Array) -> Array:
        """Give the change of the other unknowns that best cancels `values`."""
        return np.asarray(-self.inverse @ (self.by_others @ values.ravel()))

    def beyond_others(self, values: Array) -> Array:
        """Give what that change leaves."""
        return np.asarray(values + (self.fit_others(values) @ self.by_others).reshape(values.shape))


class Pair:
    """The images on the first one's grid, with the motion and the brightness that have been found so far.

    The second image has a gain. If it is `unlike` the first, that may change across the image and with
    the intensity, as it does with another coil correction or repetition time.

    Attributes
    ----------
    pose : (4, 4) array
        The world matrix from the head in the first image to the head in the second.
    cell, radius : float
        In mm: the unit of length, which is a voxel with equal sides, and half the field of view.
    strides
        Between the samples of the present `blur`.
    """

    def __init__(self, first: Encoded, second: Encoded, *, unlike: bool) -> None:
        self.first, self.second, self.pose = first, second, np.eye(4)
        shape, spacing = np.array(first.grid.shape), first.grid.spacing
        self.radius = float(np.max(shape * spacing)) / 2
        self.cell = max(float(np.prod(spacing)) ** (1 / 3), 2 * self.radius / _MOST_CELLS)
        self._centre = apply_affine(first.grid.affine, (shape - 1) / 2)
        self._plain, two = _normalised(first.volume), _normalised(second.volume)
        # The second image is a weighted sum of these.
        self._terms = [two]
        if unlike:
            tone = np.log(two.clip(0) + np.float32(_DARK))
            places = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in two.shape))
            self._terms += [two * factor for factor in (tone, tone**2, *places)]
        self._weights = np.eye(len(self._terms), dtype=np.float32)[0]

    def blur(self, cells: float) -> None:
        """Look at the images through a Gaussian of this σ from now on."""
        grid = self.first.grid
        self.strides = np.maximum(max(cells, 1) * self.cell / grid.spacing, 1).round().astype(int).tolist()
        voxels = np.mgrid[tuple(map(slice, (0, 0, 0), grid.shape, self.strides))]
        self._points = _transform(from_matvec(np.eye(3), -self._centre) @ grid.affine, voxels)
        first, second, mm = self.first, self.second, cells * self.cell
        (self._blurred,) = _blur_shared([self._plain], mm, first, self.pose, second.grid)
        self._blurred_terms = _blur_shared(self._terms, mm, second, np.linalg.inv(self.pose), grid)

    def difference(self, field: Array, slopes: Array, moves: Array | None) -> Difference:
        """Compare the images, given the field in Hz and its (3, ...) slopes at the samples.

        The head may turn, and shift along the world vectors in `moves`. Without them it stays as it is.
        """
        scaled = np.asarray(sum(map(np.multiply, self._weights, self._blurred_terms)))
        one = self._correct(self.first, self._blurred, np.eye(4), field, slopes)
        two = self._correct(self.second, scaled, self.pose, field, slopes)
        level = smooth((one.values + two.values) / 2, 1 / np.array(self.strides)).clip(0)
        weights = np.ascontiguousarray((one.seen & two.seen) * level * ((1 + _DARK) / (level + _DARK)) ** 2)

        self._moves = moves
        by_others = [interpolate(term, two.voxels) * two.jacobian for term in self._blurred_terms]
        if moves is not None:
            edges = np.tensordot(two.to_world * np.float32(self.cell), two.edges, 1) * two.jacobian
            by_others += [*np.cross(self._points / np.float32(self.radius), edges, axis=0)]
            by_others += [*np.tensordot(moves.astype(np.float32), edges, 1)]
        others = (-weights * np.stack(by_others)).reshape(-1, level.size)
        normal = (others @ others.T).astype(float) + _DAMPING * level.size * np.eye(len(others))
        values, head = weights * (one.values - two.values), (weights > 0) & (level >= level.mean())
        return Difference(
            values,
            weights * (one.by_field - two.by_field),
            weights * (one.by_slope - two.by_slope),
            others,
            np.linalg.inv(normal).astype(np.float32),
            head,
            float(np.sqrt(np.mean(values[head] ** 2))) if head.any() else np.inf,
            float(np.median(np.abs(values[head]))) if head.any() else 0.0,
        )

    def change(self, others: Array) -> None:
        """Apply what `Difference.fit_others` gave for the last difference."""
        weights, turn, shift = np.split(others, len(self._weights) + np.array([0, 3]))
        self._weights += weights
        if self._moves is not None:
            rotation = Rotation.from_rotvec(turn * self.cell / self.radius).as_matrix()
            moved = self._centre + self.cell * shift @ self._moves
            self.pose = self.pose @ from_matvec(rotation, moved - rotation @ self._centre)

    def _correct(
        self, image: Encoded, volume: Array, pose: Array, field: Array, slopes: Array
    ) -> "_Corrected":
        to_voxels = np.linalg.inv(image.grid.affine) @ pose @ from_matvec(np.eye(3), self._centre)
        voxels = _transform(to_voxels, self._points)
        voxels[image.axis] += image.readout * field
        values, edges = interpolate_with_slopes(volume, voxels)
        # The encoded axis stays with the scanner, so in the head's frame it turns.
        travel = np.linalg.solve((pose @ self.first.grid.affine)[:3, :3], image.travel).astype(np.float32)
        jacobian = 1 + np.tensordot(travel, slopes, 1)
        return _Corrected(
            values * jacobian,
            edges,
            to_voxels[:3, :3].T.astype(np.float32),
            edges[image.axis] * jacobian * image.readout,
            values * travel[self.first.axis],
            voxels,
            jacobian,
            within(voxels, image.grid.shape, 0.5),
        )


class _Corrected(NamedTuple):
    """One image at the samples. `edges` is its gradient at `voxels`, on its own axes."""

    values: Array
    edges: Array
    to_world: Array
    by_field: Array
    by_slope: Array
    voxels: Array
    jacobian: Array
    seen: Mask


def in_view(grid: Grid, pose: Array, other: Grid) -> Mask:
    """Mark the voxels that a world matrix takes into another grid."""
    return within(source_points(other, np.linalg.inv(pose), grid), other.shape, 0.5).T


def _blur_shared(volumes: list[Array], mm: float, image: Encoded, pose: Array, other: Grid) -> list[Array]:
    """Blur only what the other image shows too, or the two would differ near the edge of the smaller.

    Along the encoded axis the edge repeats instead, for there the two edges cut the head at other places.
    """
    shared = in_view(image.grid, pose, other).astype(np.float32) + np.float32(1e-4)
    sigma, along = mm / image.grid.spacing, np.arange(3) == image.axis
    weight = smooth(shared, sigma * ~along, "constant")
    return [smooth(smooth(v * shared, sigma * ~along, "constant") / weight, sigma * along) for v in volumes]


def _normalised(volume: Array) -> Array:
    volume = finite(volume)
    # Beside a background of zeros the blur would give subnormal numbers, which are slow.
    return np.asarray(volume / (volume[volume >= volume.mean()].mean() or 1) + np.float32(1e-6))


def _transform(matrix: Array, points: Array) -> Array:
    linear, offset = matrix[:3, :3].astype(np.float32), matrix[:3, 3, None, None, None].astype(np.float32)
    return np.asarray(np.tensordot(linear, points.astype(np.float32), 1) + offset)
