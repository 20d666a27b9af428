"""Joined series whose difference no single factor can be shown to mend."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .evidence import FULL_SHELL
from .sample import AuditedVoxels, correlate, root_mean_square
from .wording import name_volumes

_LEAST_CONTRAST = 0.1  # log ratio; 20 ms of echo time parts CSF from white matter by 0.25
#: Log ratios of the noise at a higher b-value. Ghosts and pulsation raise that at the lower, by up to 0.18.
_NOISE_RANGE = (-0.2, 0.15)
_B0_AIR_RANGE = (-0.55, 0.25)  # the same against b=0, whose ghosts are strongest
_RAYLEIGH_QUARTILES = 2.2  # the upper over the lower
_IMPOSSIBLE = 0.1  # log ratio by which a shell must pass a bound on the decay
_NOT_RAYLEIGH = 0.15  # of the upper quartile; a filter or a sum of coils moves it further
_FEWEST_LEVELS = 12  # distinct values in the air; with fewer, rounding hides the noise
_AIR_SHARE, _AIR_LIKENESS = 0.25, 0.3  # of the tissue, and between volumes; above these it is faint tissue
_RAYLEIGH_VARIANCE = 2 - np.pi / 2  # in σ²


def differs_in_contrast(
    tissue: Array, table: GradientTable, groups: Array, before: slice, after: slice, step: float
) -> bool:
    """Whether the b=0 volumes on the two sides of a step differ by tissue, which no gain does."""
    for group in np.unique(groups[table.is_b0]):
        sides = [tissue[side][groups[side] == group] for side in (before, after)]
        if all(len(side) for side in sides):
            first, second = sides[0][-1], sides[1][0] / np.exp(step)
            # Equal noise in the two makes their ratio independent of their sum.
            order = np.argsort(first + second)
            middle, brightest = order[len(order) // 3 : -len(order) // 3], order[-len(order) // 10 :]
            ratios = [np.log(second[part].sum() / first[part].sum()) for part in (middle, brightest)]
            return bool(abs(ratios[1] - ratios[0]) > _LEAST_CONTRAST + 1 / np.sqrt(len(brightest)))
    return False


def find_unanchored_steps(
    sample: AuditedVoxels, gain: Array, table: GradientTable, groups: Array, contrasts: Array, numbers: Array
) -> list[Finding]:
    """Look for a change of gain where the series can be cut into parts that share no b-value.

    Brightness cannot measure it there. But a gain also scales the noise, and may give an impossible decay.
    """
    tissue, dark, findings = sample.tissue / gain[:, None], sample.dark / gain[:, None], []
    last = np.array([np.flatnonzero(groups == group)[-1] for group in groups])
    for start in np.flatnonzero(np.maximum.accumulate(last)[:-1] == np.arange(len(groups) - 1)) + 1:
        directed = np.flatnonzero(table.is_directed & (contrasts == contrasts[start]))
        if start not in directed:
            continue
        if directed[0] == start:
            b0 = np.flatnonzero(table.is_b0[:start] & (contrasts[:start] == contrasts[start]))
            if b0.size and (ratio := _air_against_b0(tissue, dark, b0, directed[:FULL_SHELL])):
                findings.append(_unanchored(numbers[start], f"the noise is {ratio:.2f} times as strong"))
            continue
        shells = [np.flatnonzero(groups == groups[v]) for v in (directed[directed < start][-1], start)]
        if min(map(len, shells)) < FULL_SHELL:
            continue
        # Signal leaks into either reading of the noise, but not into both in the same way.
        readings = [
            np.log(max(read(values[shells[1]]), 1e-300) / max(read(values[shells[0]]), 1e-300))
            for read, values in ((root_mean_square, dark), (_noise_in_tissue, tissue))
        ]
        rising = np.multiply(readings, np.sign(table.bvals[start] - table.bvals[shells[0][0]]))
        if rising.max() < _NOISE_RANGE[0] or rising.min() > _NOISE_RANGE[1]:
            sign = f"the noise is {np.exp(min(readings, key=abs)):.2f} times as strong"
        elif _decay_is_impossible(tissue, table, shells, contrasts == contrasts[start]):
            sign = "the signal does not fit the decay of the volumes before"
        else:
            continue
        findings.append(_unanchored(numbers[start], sign))
    return findings


def _unanchored(start: int, sign: str) -> Finding:
    text = (
        f"From {name_volumes([start])} on, {sign}, as when series with different gains are joined. The parts "
        "share no b-value, so this could not be corrected, and models that use both may be wrong. Join the "
        "series again, each with its own b=0 volumes."
    )
    return Finding("gain-step", text, "problem")


def _air_against_b0(tissue: Array, dark: Array, b0: Array, weighted: Array) -> float | None:
    """The weighted volumes' noise over that at b=0, if the air is plain noise in both and they differ."""
    sides = [np.quantile(dark[volumes], [0.25, 0.75]) for volumes in (b0, weighted) if dark.size]
    plain = [abs(high - _RAYLEIGH_QUARTILES * low) < _NOT_RAYLEIGH * high for low, high in sides]
    resolved = (
        len(np.unique(dark[weighted[0]])) > _FEWEST_LEVELS
        and dark[b0].mean() < _AIR_SHARE * tissue[b0].mean()
    )
    if not (resolved and all(plain)) or np.median(correlate(dark[weighted], dark[weighted])) > _AIR_LIKENESS:
        return None
    ratio = float(sides[1].sum() / sides[0].sum())
    return None if _B0_AIR_RANGE[0] < np.log(ratio) < _B0_AIR_RANGE[1] else ratio


def _noise_in_tissue(values: Array) -> float:
    """σ from a shell's lower eigenvalues, raised by what the noise floor takes from a magnitude's spread."""
    seen = sigma2 = abs(np.linalg.eigvalsh(np.cov(values))[len(values) // 4])
    power = np.mean(values**2, axis=0) + 1e-300
    for _ in range(5):
        sigma2 = seen / np.mean(np.maximum(1 - sigma2 / power, _RAYLEIGH_VARIANCE))
    return float(np.sqrt(sigma2))


def _decay_is_impossible(tissue: Array, table: GradientTable, shells: list[Array], alike: Array) -> bool:
    """A sum of decaying exponentials falls with b, and never faster than it began."""
    (b_low, low), (b_high, high) = sorted((table.bvals[s].mean(), np.log(tissue[s].mean())) for s in shells)
    b0 = table.is_b0 & alike
    lowest = low + (low - np.log(tissue[b0].mean())) * (b_high / b_low - 1) if b0.any() else -np.inf
    return not lowest - _IMPOSSIBLE < high < low + _IMPOSSIBLE
