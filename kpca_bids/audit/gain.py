"""Brightness that changes along the series: a step between joined series, drift, and single odd volumes."""

from itertools import pairwise

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .brightness import Brightness, comparable_groups
from .evidence import LIKELY, SIGNIFICANT
from .joins import differs_in_contrast, find_unanchored_steps
from .sample import AuditedVoxels
from .wording import name_volumes

#: The least changes that are reported, as log ratios: where b=0 volumes measure them, of any other step, and
#: in one volume. A still head's volumes scatter by about 0.01.
_LEAST_AT_B0, _LEAST_STEP, _LEAST_ODDNESS = 0.03, 0.05, 0.15
_DRIFTING = 3.5  # standard errors; with fewer, more samples whose fibres run one way seem to drift
_BY_MOTION = 0.4  # of the change in pattern: the most that planted jerks changed the brightness by
#: The share of the series that the b=0 volumes span, if they confirm drift and if they measure it alone.
_HALF_SPREAD, _SPREAD = 0.45, 0.7
_SHORTEST_SERIES = 4  # a b=0 volume and three directions
_MOST_TERMS = 30  # bounds the time; a scan with more is flagged whatever the rest are
_DIVIDED_OUT = "The app divides this out for its models; the denoised series keeps it."


def find_gain(
    sample: AuditedVoxels, table: GradientTable, contrasts: Array, numbers: Array
) -> tuple[Array, list[Finding]]:
    """Give each volume's gain relative to the first, where the data settle it, and the findings.

    Volumes are compared only within one of `contrasts`. `numbers` are their places in the input.
    """
    count, groups = len(numbers), comparable_groups(table, contrasts)
    brightness, places = Brightness(sample.tissue, table, groups), np.arange(count)
    drift, spread = _drift_terms(table, groups)
    starts, odd = _search(brightness, drift, table)

    terms, measurable = _terms(count, starts, odd), spread >= _HALF_SPREAD
    least = _LEAST_AT_B0 if measurable else 2 * _LEAST_AT_B0
    sizes, errors = brightness.fit([*terms, *drift])
    drifts = np.abs(sizes / errors)[len(terms) :].max() > _DRIFTING
    if drifts and spread >= _SPREAD:
        sizes, _ = brightness.fit([*terms, *drift], table.is_b0)
    trend = sizes[len(terms) :] @ drift
    drifts &= np.ptp(trend) > least
    if terms and not drifts:
        sizes, _ = brightness.fit(terms)

    log_gain, findings, bounds = np.zeros(count), [], [0, *starts, count]
    for index, start in enumerate(starts):
        sides = slice(bounds[index], start), slice(start, bounds[index + 2])
        is_gain = not differs_in_contrast(sample.tissue, table, groups, *sides, sizes[index])
        findings.append(_step_finding(numbers[start], np.exp(sizes[index]), is_gain))
        log_gain += sizes[index] * (places >= start) * is_gain
    if drifts:
        findings.append(_drift_finding(float(trend[np.abs(trend).argmax()]), measurable))
        log_gain += trend * measurable
    gain = np.exp(log_gain)
    if odd := odd or _brighter_than_b0(sample.tissue.mean(axis=1) / gain, table, contrasts):
        return gain, [*findings, _odd_finding(numbers[odd])]
    return gain, findings + find_unanchored_steps(sample, gain, table, groups, contrasts, numbers)


def _drift_terms(table: GradientTable, groups: Array) -> tuple[list[Array], float]:
    """A line, with a bend if b=0 volumes in the middle can show one; and the share that they span."""
    time = np.linspace(0, 1, len(groups))
    spread, curved = 0.0, False
    for group in np.unique(groups[table.is_b0]):
        times = time[groups == group]
        if (extent := float(np.ptp(times))) > spread:
            spread, curved = extent, bool(np.any(np.abs(times - times[[0, -1]].mean()) < extent / 4))
    return [time, time * (1 - time)][: 1 + (curved and spread >= _SPREAD)], spread


def _terms(count: int, starts: list[int], odd: list[int]) -> list[Array]:
    places = np.arange(count)
    return [*(places >= start for start in starts), *(places == volume for volume in odd)]


def _search(brightness: Brightness, drift: list[Array], table: GradientTable) -> tuple[list[int], list[int]]:
    """Find the volumes at which a step begins, and the odd ones, by adding terms and then pruning them."""
    count = len(table.bvals)
    # Where several fit alike, a series begins with a b=0 volume or another shell, and the later one is odd.
    begins = np.r_[0, (np.diff(table.shells) != 0) * (1 + table.is_b0[1:])]
    places, volumes = sorted(range(2, count - 1), key=lambda place: -begins[place]), list(range(count))[::-1]
    candidates = np.array(_terms(count, [], volumes) + _terms(count, places, []), float)
    least = np.full(len(candidates), _LEAST_ODDNESS)
    for index, place in enumerate(places, count):
        if _SHORTEST_SERIES <= place <= count - _SHORTEST_SERIES:
            least[index] = _LEAST_AT_B0 if begins[place] == 2 else _LEAST_STEP

    def best_beside(others: list[int]) -> int | None:
        return brightness.best_addition([*drift, *candidates[others]], candidates)

    def prune() -> None:
        while chosen:
            sizes, errors = brightness.fit([*candidates[chosen], *drift])
            steps = [index for index in chosen if index >= count]
            for index in steps:
                least[index] = max(
                    least[index], _BY_MOTION * brightness.pattern_change(places[index - count])
                )
            # Drift is like one step, and would blur it. But several steps would pass for drift.
            if len(steps) < 2 and np.all(np.abs(sizes / errors)[len(chosen) :] < LIKELY):
                rivals = np.array([*candidates[steps], *drift])
                if not brightness.best_addition(list(candidates[list({*chosen} - {*steps})]), rivals):
                    sizes, errors = brightness.fit([*candidates[chosen]])
            merit = np.abs(sizes[: len(chosen)]) / np.maximum(
                SIGNIFICANT * errors[: len(chosen)], least[chosen]
            )
            if merit.min() > 1:
                return
            chosen.pop(int(merit.argmin()))

    first = brightness.best_addition([], np.vstack([*drift, candidates]))
    chosen = [first - len(drift)] if first and first >= len(drift) else []
    while len(chosen) < min(count // 3, _MOST_TERMS) and (best := best_beside(chosen)) is not None:
        chosen.append(best)
    prune()
    for index in range(len(chosen)):  # the first were placed without knowing of the later ones
        if (best := best_beside(chosen[:index] + chosen[index + 1 :])) is not None:
            chosen[index] = best
    prune()
    starts = sorted(places[index - count] for index in chosen if index >= count)
    odd = {volumes[index] for index in chosen if index < count}
    for start, end in pairwise(starts.copy()):
        if end - start < _SHORTEST_SERIES:  # too short for a series of its own
            odd |= set(range(start, end))
            starts = [place for place in starts if place not in (start, end)]
    return starts, sorted(odd)


def _brighter_than_b0(levels: Array, table: GradientTable, contrasts: Array) -> list[int]:
    """Weighting only takes signal away. This holds even in a series too short for the fit."""
    limits = [
        levels[table.is_b0 & (contrasts == contrast)].max(initial=0) or np.inf for contrast in contrasts
    ]
    return [volume for volume, limit in enumerate(limits) if levels[volume] > np.exp(_LEAST_ODDNESS) * limit]


def _step_finding(start: int, factor: float, is_gain: bool) -> Finding:
    found = f"From {name_volumes([start])} on, the signal is {factor:.2f} times as bright"
    if is_gain:
        text = f"{found}, as when series with different gains are joined. {_DIVIDED_OUT}"
        return Finding("gain-step", text)
    text = (
        f"{found}, and not by the same factor in every tissue. Series with different echo or repetition "
        "times seem to have been joined, which no model here allows for. Split them."
    )
    return Finding("gain-step", text, "problem")


def _odd_finding(volumes: Array) -> Finding:
    text = (
        f"The signal in {name_volumes(volumes)} is far from what the table and the other volumes predict, "
        "and was used as it is. Check that the table's rows are in the order of the volumes, and take "
        "damaged or computed volumes out of the series."
    )
    return Finding("odd-volumes", text)


def _drift_finding(change: float, measurable: bool) -> Finding:
    found = f"The signal {'rises' if change > 0 else 'falls'} by {abs(np.expm1(change)):.0%} over the scan"
    if measurable:
        return Finding("drift", f"{found}. {_DIVIDED_OUT}")
    text = (
        f"{found}, which biases the diffusivities. It was not corrected, since only b=0 volumes spread "
        "through the scan can measure drift well. Acquire one every 10 to 20 volumes, and one at the end."
    )
    return Finding("drift", text, "problem")
