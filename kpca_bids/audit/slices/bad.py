"""Find the bad slices of a series, and replace them."""

import warnings
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding

from ..axis import slice_axis
from ..head import head_mask, mean_brightness
from ..wording import name_slices
from .prediction import fill_in, precision_of, read_points
from .search import LEAST, search

_POINTS = 600  # in a slice; its level is then known to 1% at an SNR of 5
_FEWEST_VOLUMES = 5  # with fewer, one bad volume is too large a part of the others' prediction
_POINTS_A_WEIGHT = 4  # with fewer, a regression fits the noise
_LONE = 1.2  # a volume that outshines all others by this factor is the only one at b=0
_PREDICTORS = 32  # the likest volumes; more add nothing to a prediction but time


@dataclass(frozen=True, eq=False)
class BadSlices:
    """What the search found in a series of M volumes with S slices.

    Attributes
    ----------
    where : (S, M) bool array
    level, pattern : (S, M) arrays
        Each slice's signal over its predicted signal, and its residual over the usual one. NaN where it
        was not examined.
    """

    axis: int
    where: Mask
    level: Array
    pattern: Array
    _motion: Array
    _volumes: Array
    _sample: Array  # of `_volumes`, with predictions in place of what is missing
    _missing: Mask

    @property
    def count(self) -> int:
        return int(self.where.sum())

    @property
    def places(self) -> list[tuple[int, int]]:
        """The (volume, slice) pairs, in ascending order."""
        return [(volume, index) for volume, index in np.argwhere(self.where.T).tolist()]

    def kind(self, volume: int, index: int) -> str:
        """Name what is wrong with a slice, by the figure that lies further beyond its least limit."""
        level, pattern = np.log([self.level[index, volume], self.pattern[index, volume]]) / LEAST
        return "pattern" if pattern > abs(level) else "dark" if level < 0 else "bright"

    def mend(self, data: Array) -> Array:
        """Replace the bad slices of `data` by their prediction, and return them in the order of `places`."""
        stack, acquired = slice_stack(data, self.axis), []
        for volume, index in self.places:
            acquired.append(stack[volume, index].copy())
            prediction = self._predict(data, volume, index).reshape(acquired[-1].shape)
            stack[volume, index] = np.where(np.isnan(prediction), acquired[-1], prediction)
        return np.array(acquired)

    def put_back(self, data: Array, acquired: Array) -> None:
        """Undo `mend`, in place."""
        for place, values in zip(self.places, acquired, strict=True):
            slice_stack(data, self.axis)[place] = values

    def left_as_acquired(self) -> list[Finding]:
        """What to tell a user who gets the series back with its bad slices in it."""
        text = (
            f"These slices are far from what the other volumes predict: {name_slices(self.places)}. They "
            "took no part in denoising, and are as acquired. Replace them before a fit, as eddy --repol does."
        )
        return [Finding("bad-slices-kept", text)] if self.count else []

    def _predict(self, data: Array, volume: int, index: int) -> Array:
        """A slice by the likest volumes. It is NaN where none of them saw the place."""
        row = self._volumes.tolist().index(volume)
        # Without the volume's own bad slices, which would pass their loss on to the prediction.
        sound = self._sample[:, ~self._missing[row]]
        likeness = sound @ sound[row] / np.linalg.norm(sound, axis=1)
        likeness[row] = np.inf
        rows = np.argsort(-likeness)[:_PREDICTORS]
        volumes, sides = self._volumes[rows], list(map(np.arange, data.shape[:3]))
        sides[self.axis] = np.array([index])
        voxels = np.reshape(np.meshgrid(*sides, [1], indexing="ij"), (4, -1))
        points = np.linalg.solve(self._motion[volume], voxels)[:3]
        values, slices = read_points(data, points, self._motion, volumes, self.axis)
        missing = np.isnan(values) | self.where[slices, volumes[:, None]]
        prediction = fill_in(values, missing, precision_of(sound[rows]))[0]
        # A magnitude stays one.
        prediction = prediction.clip(None if np.any(values < 0) else 0, np.inf)
        return np.where(missing.all(axis=0), np.nan, prediction)


def find_bad_slices(
    data: Array, motion: Array | None = None, axis: int | None = None, volumes: Array | None = None
) -> BadSlices:
    """Search real (X, Y, Z, M) data, which are not changed.

    Parameters
    ----------
    motion : (M, 4, 4) array, optional
        For each volume, the matrix from voxels of the head's frame to its own. By default the head is still.
    axis : int, optional
        The slice axis. By default `slice_axis` tells it from the data.
    volumes : int array, optional
        The volumes that hold a measurement. By default, all.
    """
    count, axis = data.shape[3], slice_axis(data) if axis is None else axis
    motion = np.tile(np.eye(4), (count, 1, 1)) if motion is None else motion
    volumes = np.arange(count) if volumes is None else np.asarray(volumes)
    values, slices = read_points(data, _choose_points(data, axis), motion, volumes, axis)
    rows = _with_peers(values)
    values, slices, volumes = values[rows], slices[rows], volumes[rows]

    where, figures = np.zeros((data.shape[axis], count), bool), np.full((2, data.shape[axis], count), np.nan)
    missing = np.isnan(values)
    if len(volumes) >= _FEWEST_VOLUMES and np.sum(~missing.any(axis=0)) > _POINTS_A_WEIGHT * len(volumes):
        # NumPy warns of the slices in which nothing was examined.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            bad, found, values, missing = search(values, slices, data.shape[axis])
        where[:, volumes], figures[..., volumes] = bad, found
    return BadSlices(axis, where, figures[0], figures[1], motion, volumes, values, missing)


def slice_stack(data: Array, axis: int) -> Array:
    """A view of (X, Y, Z, M) data that is indexed by volume and slice."""
    return np.moveaxis(data, (3, axis), (0, 1))


def _choose_points(data: Array, axis: int) -> Array:
    """(3, N) random points of the head, the same on every call. A lattice could miss a spike's wave."""
    random, points = np.random.default_rng(0), []
    for index, plane in enumerate(np.moveaxis(head_mask(mean_brightness(data)), axis, 0)):
        inside = np.flatnonzero(plane)
        chosen: list[Array] = list(
            np.unravel_index(np.sort(random.permutation(inside)[:_POINTS]), plane.shape)
        )
        # Spread through the slice's thickness, so that a move by part of a slice evens out.
        chosen.insert(axis, index + random.uniform(-0.49, 0.49, len(chosen[0])))
        points.append(chosen)
    return np.concatenate(points, axis=1)


def _with_peers(values: Array) -> Array:
    """The rows that others can predict: not a blank volume, and not the only one at b=0."""
    levels = np.nansum(np.abs(values), axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
    return np.flatnonzero((levels > 0) & (levels <= _LONE * np.sort(levels)[-2:][0]))
