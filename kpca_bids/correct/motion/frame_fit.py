"""Rigid registration of small, blurred copies of volumes, with NumPy alone."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask

from .frame import matrix_pose, pose_matrix

STILL = np.eye(4)

# The copies have every second voxel, but no fewer and no more than these along an axis.
_LEAST_SIDE, _MOST_SIDE = 28, 48
# In their own voxels: enough for trilinear interpolation to place an edge within a hundredth of one.
_BLUR = 0.8
# A blur that reaches turns of ten degrees, and steps of several voxels.
WIDE_BLUR = 2.0
# What this blur keeps is left out of the fine fit: tracts change it from one direction to the next.
_DETAIL_BLUR = 1.0
# With fewer slices than this, motion through them cannot be told from a change of contrast.
_LEAST_SLICES = 5
# A voxel of a copy takes part if this much of it comes from voxels that were measured.
_LEAST_VALID_SHARE = 0.8
_MOST_STEPS = 12
# Cauchy's weight halves at this many times the usual misfit, so that tracts and bad slices count little.
_OUTLYING = 2
# A pose is drawn to no move by a prior this wide, in voxels, and by this share of the edges' own pull.
# Both leave a head's pose within 1%, and hold what an image cannot tell, such as a cylinder's turn.
_USUAL_MOVE, _LEAST_PULL = 10, 0.005
# By chance, a pose explains as much as this many points hold: the blur ties about 25 together, for each
# of its six numbers, and a search finds twice what a plain fit would.
_CHANCE_POINTS = 2 * 6 * 25
# A move that takes more than two thirds of the points out of view has lost its way.
_LEAST_SEEN = 1 / 3


class SmallGrid:
    """The small copies' grid. Matrices act on the voxel indices of the full one."""

    def __init__(self, valid: Mask, voxel_size: ArrayLike) -> None:
        self.full, self.spacing = valid.shape, np.asarray(voxel_size, float)
        full = np.array(self.full)
        self.sides = np.minimum(np.clip(full // 2, _LEAST_SIDE, _MOST_SIDE), full)
        self.strides = full / self.sides
        self.origin = (self.strides - 1) / 2
        self.free = full >= _LEAST_SLICES
        # An edge that the field of view or a mask has cut stays where it is when the head moves.
        rim = self.free.astype(int)
        inner = np.pad(np.ones(self.sides - 2 * rim, bool), np.c_[rim, rim])
        self._valid_share = self.shrink(valid)
        self._whole = self._valid_share > _LEAST_VALID_SHARE
        self._covers = {blur: self.shrink(self._whole, blur) + 1e-6 for blur in (WIDE_BLUR, _DETAIL_BLUR)}
        self.usable: Mask = inner & self._whole
        self._all_points = self.points(np.ones(self.sides, bool))

    def shrink(self, image: Array, blur: float = _BLUR) -> Array:
        """Return a blurred, C-ordered copy on this grid of an image on either grid."""
        values = np.asarray(image.T, np.float32)
        for side in self.sides[::-1]:
            weights = _gaussian(len(values), int(side), blur)
            values = (values.reshape(len(values), -1).T @ weights).reshape(*values.shape[1:], side)
        return np.ascontiguousarray(values.T)

    def copy(self, image: Array) -> Array:
        """Return the copy of an image on the full grid, in which a zeroed background leaves no edge."""
        if not np.isfinite(image).all():
            image = np.nan_to_num(image, posinf=0, neginf=0)
        copy: Array = self.shrink(image) / np.maximum(self._valid_share, 0.1)
        return copy

    def wide(self, image: Array, blur: float = WIDE_BLUR) -> Array:
        """Blur a copy, within what was measured."""
        wide: Array = self.shrink(image * self._whole, blur) / self._covers[blur]
        return wide

    def detail(self, image: Array, blur: float = _DETAIL_BLUR) -> Array:
        """Leave out what is smooth in a copy."""
        detail: Array = image - self.wide(image, blur)
        return detail

    def slopes(self, image: Array) -> Array:
        """Return the (3, ...) change per full voxel; zero along an axis that is too short to tell."""
        slopes = np.zeros((3, *image.shape), np.float32)
        for axis in np.flatnonzero(self.free):
            slopes[axis] = np.gradient(image, float(self.strides[axis]), axis=axis)
        return slopes

    def matrix(self, pose: Array) -> Array:
        """Return the matrix of a pose."""
        return pose_matrix(pose, self.full, self.spacing)

    def pose(self, matrix: Array) -> Array:
        """Return the pose of a matrix."""
        return matrix_pose(matrix, self.full, self.spacing)

    def points(self, where: Mask) -> Array:
        """Return the (4, N) full indices of this grid's voxels, in homogeneous form."""
        places = np.argwhere(where) * self.strides + self.origin
        return np.vstack([places.T, np.ones(len(places))]).astype(np.float32)

    def sample(self, image: Array, matrix: Array, points: Array) -> tuple[Array, Mask]:
        """Interpolate trilinearly where `matrix` takes `points`, and say which of those are usable."""
        onto = (matrix[:3] - np.outer(self.origin, [0, 0, 0, 1])) / self.strides[:, None]
        last = (self.sides - 1)[:, None].astype(np.float32)
        places = np.clip(onto.astype(np.float32) @ points, 0, last)
        low = np.minimum(np.floor(places), np.maximum(last - 1, 0))
        steps = np.array([self.sides[1] * self.sides[2], self.sides[2], 1]) * (self.sides > 1)
        corners = np.indices((2, 2, 2)).reshape(3, -1).T @ steps
        values = image.take((steps.astype(np.float32) @ low).astype(np.intp) + corners[:, None])
        for share in places - low:
            below, above = values[: len(values) // 2], values[len(values) // 2 :]
            values = below + share * (above - below)
        return values[0], self.usable.take((steps.astype(np.float32) @ np.rint(places)).astype(np.intp))

    def moved(self, image: Array, matrix: Array) -> Array:
        """Return the whole image that `sample` reads."""
        if np.array_equal(matrix, STILL):
            return image
        return self.sample(image, matrix, self._all_points)[0].reshape(image.shape)


class Target:
    """An image to align others with, at its `count` steepest voxels, which tell most about a pose.

    A voxel counts less where the volumes `scatter` about the image, as they do in tracts.
    """

    def __init__(self, image: Array, grid: SmallGrid, count: int, scatter: Array | float = 1) -> None:
        trust = np.broadcast_to(np.float32(scatter) ** -0.5, image.shape)
        slopes = grid.slopes(image) * trust
        steepness = np.square(slopes).sum(0) * grid.usable
        count = min(count, int(grid.usable.sum()) // 2)
        chosen = steepness > np.partition(steepness.ravel(), -count - 1)[-count - 1]
        self._grid, self._points, self._trust = grid, grid.points(chosen), trust[chosen]
        values, slopes, count = image[chosen] * self._trust, slopes[:, chosen], max(int(chosen.sum()), 1)
        arms = (self._points[:3].T - (np.array(grid.full) - 1) / 2) * grid.spacing
        turns = np.radians(np.cross(arms, slopes.T / grid.spacing)) * (grid.free.sum() - grid.free == 2)
        self._places = (arms - arms.sum(0) / count).T
        self._design = np.vstack([self._levels(values), slopes, turns.T])
        self._edges = float(np.square(slopes).sum() / 3) + 1e-30
        self._visible = self._design[-6:] @ self._design[-6:].T / self._edges
        swings = [np.square(np.cross(arms, axis) / grid.spacing).sum() for axis in np.radians(np.eye(3))]
        self._reaches = np.append(np.ones(3), np.divide(swings, count))

    def distance(self, pose: Array) -> float:
        """Return how far a pose moves the edges, in voxels. A move along an edge does not count."""
        return float(np.sqrt(abs(pose @ self._visible @ pose)))

    def register(self, image: Array, matrix: Array, settled: float) -> Array:
        """Improve `matrix` by Gauss-Newton steps, until one is shorter than `settled`."""
        for _ in range(_MOST_STEPS):
            values, seen = self._read(image, matrix)
            misfit, gain = _misfit(values, self._design[:-6], seen)
            if gain <= 0:
                break
            squares = np.square(misfit / gain)
            weights = seen / (1 + squares / (_OUTLYING**2 * (squares @ seen) / seen.sum() + 1e-30))
            weighted = self._design * weights
            normal, pull = weighted @ self._design.T, weighted @ misfit / gain
            prior = (squares @ weights / _USUAL_MOVE**2 + _LEAST_PULL * self._edges) * self._reaches
            normal[-6:, -6:] += np.diag(prior)
            pull[-6:] += prior * self._grid.pose(matrix)
            step = -_solve(normal, pull)[-6:]
            # The slopes say nothing of what lies beyond the blur.
            excess = np.sqrt(self._reaches @ step**2) / self._grid.strides.max()
            matrix = matrix @ self._grid.matrix(step / max(excess, 1))
            if self.distance(step) < settled:
                break
        return matrix

    def explained(self, image: Array, matrix: Array, own: Array = STILL, share: float = 0) -> float:
        """Return the share of the misfit that `matrix` removes, beyond what chance would.

        The target may hold a `share` of the image, read at `own`, which must not vouch for itself.
        """
        (after, seen), (before, _), (part, _) = (self._read(image, one) for one in (matrix, STILL, own))
        levels = self._levels(self._design[0] - share * part)
        if seen.sum() <= _LEAST_SEEN * len(seen):
            return 0.0
        # Beside the image's own variation, since interpolation alone smooths noise away.
        left, whole = (
            (np.abs(_misfit(values, levels, seen)[0]) @ seen + 1e-30)
            / (np.abs(_misfit(values, levels[-1:], seen)[0]) @ seen + 1e-30)
            for values in (after, before)
        )
        return float(1 - (left / whole) ** 2 * (1 + _CHANCE_POINTS / seen.sum()))

    def _read(self, image: Array, matrix: Array) -> tuple[Array, Mask]:
        values, seen = self._grid.sample(image, matrix, self._points)
        return values * self._trust, seen

    def _levels(self, values: Array) -> Array:
        """What an image may differ by: a gain, which slopes along each axis, and a constant."""
        return np.vstack([values, self._places * values, self._trust])


def _misfit(values: Array, levels: Array, seen: Mask) -> tuple[Array, float]:
    """Return what no change of brightness explains, and the gain."""
    weighted = levels * seen
    fit = _solve(weighted @ levels.T, weighted @ values)
    return values - fit @ levels, float(fit[0])


def _solve(normal: Array, pull: Array) -> Array:
    solution: Array = np.linalg.solve(normal + np.diag(1e-9 * np.diag(normal) + 1e-30), pull)
    return solution


@lru_cache(32)
def _gaussian(length: int, side: int, blur: float) -> Array:
    """The (length, side) weights that blur a line and sample it evenly."""
    places = (np.arange(length) + 0.5) * side / length - 0.5
    distances = np.abs(places[:, None] - np.arange(side)) / blur
    weights = np.exp(-0.5 * distances**2) * (distances < 4)
    return np.asarray(weights / weights.sum(0), np.float32)
