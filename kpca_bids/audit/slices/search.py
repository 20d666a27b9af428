"""The rule that makes a slice bad.

Two figures say how far a slice is from its prediction: its level over the predicted level, and its pattern,
the size of the residual that this level leaves. Each is held to the scan's own scatter.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpca_bids.arrays import Array, Mask

from ..evidence import EXACT, MAD_TO_SD, SIGNIFICANT
from .prediction import fill_in, precision_of, predict_each

#: The least ratios of level and of pattern that count. Smaller faults change the maps less than noise does.
#: A pattern limit of 1.5 takes sound slices at the vertex, and one of 1.8 misses the brainstem's pulsation.
LEAST = np.log([1.12, 1.65])
_FEWEST_POINTS = 100  # in a slice; in a smaller one, a single tract sets the level
_BRIGHTEST = 4.0  # a higher level only says that the prediction is about zero
_MOST_ROUNDS = 24  # each takes at most one volume out of a slice


def search(values: Array, slices: Array, depth: int) -> tuple[Mask, Array, Array, Mask]:
    """Take the worst volume out of each slice and predict again, since it spoils the others' predictions.

    `values` and `slices` are those of `read_points`, and the first is overwritten. Returns the (S, M) bad
    slices, their (2, S, M) figures, the values with predictions for what is missing, and where that is.
    """
    count, unseen = len(values), np.isnan(values)

    def missing(lost: Mask) -> Mask:
        return np.logical_or(unseen, [own.take(where) for own, where in zip(lost.T, slices, strict=True)])

    # The first prediction is crude, so that volumes which lost the same slices cannot vouch for each other.
    values[unseen] = 0
    precision = precision_of(values[:, ~unseen.any(axis=0)], np.square(values).mean(axis=1))
    bad, cleared, doubted = np.zeros((3, depth, count), bool)
    for turn in range(_MOST_ROUNDS + 1):
        predicted = predict_each(fill_in(values, missing(bad), precision), precision)
        level, pattern, misfit, chance = _compare(values, predicted, slices, unseen, depth)
        deviations, suspect, proven = _hold_to_scan(np.log([1 / level, pattern]), chance, bad | doubted)
        if turn:
            # Of two volumes that disagree, the darker is at fault.
            blame = misfit / np.minimum(level, 1) * ~(bad | cleared)
            worst = np.arange(count) == np.nan_to_num(blame).argmax(axis=1)[:, None]
            worst &= suspect & ~(bad | cleared) & (turn < _MOST_ROUNDS)
            # A slice that is within its limits once all suspects are out was only spoilt by another.
            innocent = bad & ~proven & ~worst.any(axis=1, keepdims=True)
            bad, cleared = (bad | worst) & ~innocent, cleared | innocent
            if not (worst.any() or innocent.any()):
                break
        else:
            # Anisotropy misleads a crude prediction, but alike in neighbouring slices.
            losses = np.pad(deviations[0], [(1, 1), (0, 0)], "reflect")
            doubted = suspect | (deviations[0] - np.fmax(losses[:-2], losses[2:]) > LEAST[0])
        # Bad slices pull the prediction of their whole volume down, and its sound slices show how far.
        predicted *= np.nan_to_num(_quantiles(level * np.exp(deviations[0]), 0, 0.5)[0].T, nan=1)
        precision = _learn(values, predicted, missing(bad | doubted))
    figures = np.exp([-deviations[0], deviations[1]])
    return bad, figures, fill_in(values, missing(bad), precision), missing(bad)


def _learn(values: Array, predicted: Array, doubted: Mask) -> Array:
    """The precision, with predictions in place of `doubted` values, and the variance that they lack."""
    share = doubted.mean(axis=1)
    variance = np.mean(np.square(values - predicted) * ~doubted, axis=1) / np.maximum(1 - share, 1e-3)
    return precision_of(np.where(doubted, predicted, values), share * variance)


def _compare(values: Array, predicted: Array, slices: Array, unseen: Mask, depth: int) -> list[Array]:
    """As (S, M) arrays: the level, the pattern, the whole residual over the usual, and the level's error."""
    # Points that no volume predicts well, such as fat, the eyes and a moving edge, count less.
    errors = np.abs(values - predicted).mean(axis=0, dtype=float)
    weights = np.maximum(errors / (np.median(errors) or 1), 1) ** -2
    figures = np.empty((4, depth, len(values)))
    for volume, (own, others) in enumerate(zip(values, predicted, strict=True)):
        where, seen = slices[volume].astype(np.intp), weights * ~unseen[volume]
        totals: Array = np.bincount(where, seen, depth)
        totals[np.bincount(where[~unseen[volume]], minlength=depth) < _FEWEST_POINTS] = np.nan
        found, expected = (np.bincount(where, seen * terms, depth) / totals for terms in (own, others))
        level = np.where(expected > 0, found / expected, np.nan).clip(EXACT, _BRIGHTEST)
        # A mean of roots, since a spike is in every voxel and a misplaced edge only in some.
        roots = np.sqrt(np.abs(own - level.astype(np.float32).take(where) * others))
        figures[..., volume] = (
            level,
            (np.bincount(where, seen * roots, depth) / totals) ** 2,
            expected,
            totals,
        )
    level, pattern, expected, totals = figures
    pattern = np.hypot(pattern, EXACT * expected)
    chance = MAD_TO_SD * pattern / expected / np.sqrt(totals)
    # Where fluid makes a slice bright, more than noise is left.
    pattern /= np.maximum(expected / _quantiles(expected, 0, 0.5)[0], 1)
    misfit = np.hypot(pattern, (level - 1) * expected) / _quantiles(pattern, 0, 0.5)[0]
    return [level, pattern, misfit, chance]


def _hold_to_scan(logs: Array, chance: Array, doubted: Mask) -> tuple[Array, Mask, Mask]:
    """Compare (2, S, M) log figures, in which higher is worse, with what is usual for each slice and volume.

    Returns their deviations, and which are too large by the scatter of the slices nearby, and by the slice's
    own. A bad volume raises the latter until it is taken out.
    """
    # A slice that lost its signal lost its residual too, and must not set the standard.
    standard = np.array([logs[0], np.where(doubted, np.nan, logs[1])])
    of_slice = _quantiles(standard - _quantiles(standard, 1, 0.25)[0], 2, 0.5)[0]
    logs, standard = logs - of_slice, standard - of_slice
    # Most of a volume's slices may be bad, so its better ones say what is usual for it.
    low, usual, high, middle = _quantiles(standard, 1, 0.1, 0.25, 0.4, 0.5)
    deviations = logs - usual - _quantiles(middle - usual, 2, 0.5)[0]
    own = MAD_TO_SD * _quantiles(np.abs(deviations - _quantiles(deviations, 2, 0.5)[0]), 2, 0.5)[0]
    around = sliding_window_view(np.pad(own[..., 0], [(0, 0), (2, 2)], "edge"), 5, axis=1)
    # Of a normal scatter, the volume's two quantiles lie one standard deviation apart.
    floor = np.maximum(high - low, _quantiles(own, 1, 0.5)[0])
    # A slice may be too bright as well, but not too like its prediction. Chance alone moves the level of a
    # faint or a small slice.
    beyond_chance = -np.expm1(-np.abs(deviations[0])) > SIGNIFICANT * chance
    sizes = np.array([np.abs(deviations[0]) * beyond_chance, deviations[1]])
    suspect, proven = (
        np.any(sizes > np.maximum(SIGNIFICANT * np.maximum(scatter, floor), LEAST[:, None, None]), axis=0)
        for scatter in (np.minimum(own, _quantiles(around, 2, 0.5)[0]), own)
    )
    return deviations, suspect, proven


def _quantiles(values: Array, axis: int, *shares: float) -> list[Array]:
    """As ``nanquantile`` with ``keepdims``, which loops in Python and would take most of the time."""
    ordered, last = np.sort(values, axis), np.sum(~np.isnan(values), axis, keepdims=True) - 1
    return [np.take_along_axis(ordered, np.rint(share * last).astype(int), axis) for share in shares]
