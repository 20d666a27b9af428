"""Slices that lie far from what the other volumes predict of them: dropouts and spikes.

Two figures say how far: a slice's level over the predicted level, and its pattern, which is the size of the
residual that this level leaves. Each is held to the scatter that the scan shows in that slice and volume.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding

from .axis import slice_axis
from .evidence import EXACT, MAD_TO_SD, SIGNIFICANT
from .head import head_mask, mean_brightness
from .prediction import fill_in, precision_of, predict_each, read_points
from .wording import name_slices

_POINTS, _FEWEST_POINTS = 600, 40  # in a slice; its level is then known to 1% and 3% at an SNR of 5
_FEWEST_VOLUMES = 5  # with fewer, one bad volume is too large a part of the others' prediction
#: The least log ratios of level and of pattern that count. Smaller faults change the maps less than noise.
_LEAST = np.log([1.12, 1.5])[:, None, None]
_BRIGHTEST = 4.0  # a higher level only says that the prediction is about zero
_LONE = 1.2  # a volume that outshines all others by this factor is the only one at b=0
_MOST_ROUNDS = 24  # each takes at most one volume out of a slice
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
        level, pattern = np.log([self.level[index, volume], self.pattern[index, volume]]) / _LEAST.ravel()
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
    if len(volumes) >= _FEWEST_VOLUMES and np.sum(~missing.any(axis=0)) > 4 * len(volumes):
        # NumPy warns of the slices in which nothing was examined.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            bad, found, values, missing = _search(values, slices, data.shape[axis])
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
        chosen = list(np.unravel_index(np.sort(random.permutation(inside)[:_POINTS]), plane.shape))
        # Spread through the slice's thickness, so that a move by part of a slice evens out.
        chosen.insert(axis, index + random.uniform(-0.49, 0.49, len(chosen[0])))
        points.append(chosen)
    return np.concatenate(points, axis=1)


def _with_peers(values: Array) -> Array:
    """The rows that others can predict: not a blank volume, and not the only one at b=0."""
    levels = np.nansum(np.abs(values), axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
    return np.flatnonzero((levels > 0) & (levels <= _LONE * np.sort(levels)[-2:][0]))


def _search(values: Array, slices: Array, depth: int) -> tuple[Mask, Array, Array, Mask]:
    """Take the worst volume out of each slice and predict again, since it spoils the others' predictions.

    Returns the (S, M) bad slices, their (2, S, M) figures, the filled values, and which were filled.
    """
    count, unseen = len(values), np.isnan(values)
    cells = slices * count + np.arange(count)[:, None]
    # The first prediction is crude, so that volumes which lost the same slices cannot vouch for each other.
    precision = precision_of(values[:, ~unseen.any(axis=0)], np.nanmean(values**2, axis=1))
    values = np.where(unseen, np.float32(0), values)
    bad, cleared, doubted = np.zeros((3, depth, count), bool)
    for turn in range(_MOST_ROUNDS + 1):
        predicted = predict_each(fill_in(values, unseen | bad.take(cells), precision), precision)
        level, pattern, misfit, chance = _compare(values, predicted, cells, unseen, depth)
        deviations, suspect, proven = _hold_to_scan(np.log([1 / level, pattern]), chance)
        if turn:
            # Of two volumes that disagree, the darker is at fault.
            blame = misfit * np.sqrt(np.diag(precision)) / np.minimum(level, 1) * ~(bad | cleared)
            worst = np.arange(count) == np.nan_to_num(blame).argmax(axis=1)[:, None]
            worst &= suspect & ~(bad | cleared) & (turn < _MOST_ROUNDS)
            # A slice that is within its limits once all suspects are out was only spoilt by another.
            innocent = bad & ~proven & ~worst.any(axis=1, keepdims=True)
            bad, cleared = (bad | worst) & ~innocent, cleared | innocent
            if not (worst.any() or innocent.any()):
                break
        else:
            # Anisotropy misleads it too, but alike in neighbouring slices.
            losses = np.pad(deviations[0], [(1, 1), (0, 0)], "reflect")
            doubted = suspect | (deviations[0] - np.fmax(losses[:-2], losses[2:]) > _LEAST[0])
        predicted *= np.nan_to_num(_quantiles(level * np.exp(deviations[0]), 0, 0.5)[0].T, nan=1)
        precision = _learn(values, predicted, unseen | (bad | doubted).take(cells))
    missing = unseen | bad.take(cells)
    return bad, np.exp([-deviations[0], deviations[1]]), fill_in(values, missing, precision), missing


def _learn(values: Array, predicted: Array, doubted: Mask) -> Array:
    """The precision, with predictions in place of `doubted` values, and the variance that they lack."""
    share = doubted.mean(axis=1)
    variance = np.mean(np.square(values - predicted) * ~doubted, axis=1) / np.maximum(1 - share, 1e-3)
    return precision_of(np.where(doubted, predicted, values), share * variance)


def _compare(values: Array, predicted: Array, cells: Array, unseen: Mask, depth: int) -> list[Array]:
    """For each slice and volume: the level, the mean residual beside it, and the whole mean residual."""
    size = depth * len(values)
    labels = np.where(unseen, size, cells).ravel()
    # Points that no volume predicts well, such as fat, the eyes and a moving edge, count less.
    errors = np.abs(values - predicted).mean(axis=0)
    weights = np.maximum(errors / (np.median(errors) or 1), 1) ** -2

    counts, totals = (np.bincount(labels, terms, size + 1) for terms in (None, np.tile(weights, len(values))))
    totals[counts < _FEWEST_POINTS] = np.nan

    def mean(terms: Array) -> Array:
        return np.bincount(labels, (terms * weights).ravel(), size + 1) / totals

    expected = mean(predicted)
    level = np.where(expected > 0, mean(values) / expected, np.nan).clip(EXACT, _BRIGHTEST)
    # A mean of roots, since a spike is in every voxel and a misplaced edge only in some.
    pattern = mean(np.sqrt(np.abs(values - level.astype(np.float32).take(cells) * predicted))) ** 2
    pattern = np.hypot(pattern, EXACT * expected)
    # Chance alone moves the level of a faint or a small slice. A residual's size is about 1.5 times this.
    chance = 1.5 * pattern / expected / np.sqrt(totals)
    figures = level, pattern, np.hypot(pattern, (level - 1) * expected), chance, expected
    level, pattern, misfit, chance, expected = (figure[:size].reshape(depth, -1) for figure in figures)
    # Where fluid makes a slice bright, more than noise is left.
    return [level, pattern / np.maximum(expected / _quantiles(expected, 0, 0.5)[0], 1), misfit, chance]


def _hold_to_scan(logs: Array, chance: Array) -> tuple[Array, Mask, Mask]:
    """Compare (2, S, M) log figures, in which higher is worse, with what is usual for each slice and volume.

    Returns their deviations, and which are too large by the scatter of the slices nearby, and by the slice's
    own. A bad volume raises the latter until it is taken out.
    """
    logs = logs - _quantiles(logs, 1, 0.25)[0]
    logs -= _quantiles(logs, 2, 0.5)[0]
    # Most of a volume's slices may be bad, so its better ones say what is usual for it.
    low, usual, high, middle = _quantiles(logs, 1, 0.1, 0.25, 0.4, 0.5)
    own = _quantiles(np.abs(logs - _quantiles(logs, 2, 0.5)[0]), 2, 0.5)[0] * MAD_TO_SD
    around = sliding_window_view(np.pad(own[..., 0], [(0, 0), (2, 2)], "edge"), 5, axis=1)
    # Of a normal scatter, the volume's two quantiles lie one standard deviation apart.
    floor = np.maximum(high - low, _quantiles(own, 1, 0.5)[0])
    floor = np.maximum(floor, [-np.log1p(-np.minimum(SIGNIFICANT * chance, 1)) / SIGNIFICANT, 0 * chance])
    distances = logs - usual
    deviations = distances - _quantiles(middle - usual, 2, 0.5)[0]
    # A slice may be too bright as well, but not too like its prediction.
    sizes = np.array([np.abs(deviations[0]), deviations[1]])
    suspect, proven = (
        np.any(sizes > np.maximum(SIGNIFICANT * np.maximum(scatter, floor), _LEAST), axis=0)
        for scatter in (np.minimum(own, _quantiles(around, 2, 0.5)[0]), own)
    )
    return deviations, suspect, proven


def _quantiles(values: Array, axis: int, *shares: float) -> list[Array]:
    """As ``nanquantile`` with ``keepdims``, which loops in Python and would take most of the time."""
    ordered, last = np.sort(values, axis), np.sum(~np.isnan(values), axis, keepdims=True) - 1
    return [np.take_along_axis(ordered, np.rint(share * last).astype(int), axis) for share in shares]
