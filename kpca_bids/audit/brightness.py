"""Each volume's log brightness, fitted as its shell's, plus a term for its direction, plus any others."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable

from .evidence import FULL_SHELL, LIKELY, robust_spread
from .sample import anisotropy_of, direction_terms, safe_log

_SCATTER = 0.005  # what pulsation and slight motion add to a volume's log brightness
_HIGHER_ORDERS = 0.15  # what the directions do beyond order 2, as a share of order 2
_ORDER_TWO = 0.012  # the usual size of a head's order-2 weights at b=1000, on six real scans and the phantom
_ALIGNED = 0.05  # from one volume of a shell to the next, a head's brightness typically changes by under 0.02
_TERMS = 5  # of order 2
_ISOTROPIC_SHARE = 0.4  # of a head, about, is grey matter
_IN_VIEW = 0.3  # of a volume's mean; a voxel below it is air
_NOMINAL_B0, _PERFUSION = 15, 150  # s/mm²: the most that scanners write for b=0, and that shows perfusion
_JITTER = 0.03  # of a b-value; more changes the brightness as much as the least drift does


class Brightness:
    """The log brightness of (M, N) values. Volumes are compared only within one of `groups`."""

    def __init__(self, tissue: Array, table: GradientTable, groups: Array) -> None:
        self._logs, self._errors = np.zeros((2, len(groups)))
        self._tissue, self._groups = tissue, groups
        self._plain = np.ones(len(groups), bool)
        columns, self._turning, priors = [], [], []
        for group in np.unique(groups):
            members = groups == group
            values = tissue[members]
            columns.append(members)
            priors.append(0.0)
            if table.is_directed[members].all():
                values = _most_isotropic(values, table.bvecs[members])
                self._plain &= ~members
                self._turning.append((members, slice(len(columns), len(columns) + _TERMS)))
                columns += list(direction_terms(table.bvecs).T * members)
                usual = _ORDER_TWO * max(table.bvals[members].mean() / 1000, 1)
                # With hardly more volumes than weights, the prior alone would pass judgement.
                priors += [(members.sum() >= 2 * _TERMS) / usual] * _TERMS
            self._logs[members], self._errors[members] = _log_ratios(values)
        self._nuisance = np.column_stack(columns).astype(float)
        self._errors, self._priors = np.hypot(self._errors, _SCATTER), np.diag(priors)
        shells = [members for members, _ in self._turning if members.sum() >= FULL_SHELL]
        if any(_is_aligned(self._logs[members], self._errors[members]) for members in shells):
            self._errors[~self._plain] = 100

    def pattern_change(self, place: int) -> float:
        """The spread of the voxels' log ratios across `place`. Motion raises it, and a gain does not."""
        later, spreads = np.arange(len(self._groups)) >= place, []
        for group in set(self._groups[later]) & set(self._groups[~later]):
            before, after = (np.flatnonzero(side & (self._groups == group)) for side in (~later, later))
            means = safe_log(
                np.array(
                    [self._tissue[some].mean(axis=0) for some in (before[-FULL_SHELL:], after[:FULL_SHELL])]
                )
            )
            spreads.append(float(np.ptp(np.quantile(means[1] - means[0], [0.25, 0.75]))))
        return min(spreads, default=0.0)

    def best_addition(self, terms: list[Array], candidates: Array) -> int | None:
        """The row of `candidates` that improves the fit most, if any is likely to be real."""
        basis = _span(np.column_stack([self._nuisance, *terms]) / self._errors[:, None])
        if len(basis) - basis.shape[1] < 2:
            return None
        left = candidates / self._errors
        left = left - left @ basis @ basis.T
        lengths = np.linalg.norm(left, axis=1)
        scores = np.where(lengths > 1e-3, np.abs(left @ (self._logs / self._errors)) / (lengths + 1e-9), 0)
        # Among equal fits, the first candidate wins.
        return int(np.argmax(scores > 0.999 * scores.max())) if scores.max() > LIKELY else None

    def fit(self, terms: list[Array], trusted: Mask | None = None) -> tuple[Array, Array]:
        """Give each term's size and standard error. `trusted` volumes decide wherever they can."""
        errors = self._errors_beside(terms)
        if trusted is not None:
            errors[~trusted] *= 10  # a hundredth of the weight
        # Without the priors, directions that are taken in a spiral could explain any drift.
        basis = _span(np.vstack([self._nuisance / errors[:, None], self._priors]))
        left = np.pad(np.column_stack(terms) / errors[:, None], [(0, len(self._priors)), (0, 0)])
        left = left - basis @ (basis.T @ left)
        # The ridge gives a term that the data cannot tell from the others a huge error, and no size.
        covariance = np.linalg.inv(left.T @ left + 1e-2 * np.eye(len(terms)))
        return covariance @ left[: len(errors)].T @ (self._logs / errors), np.sqrt(np.diag(covariance))

    def _errors_beside(self, terms: list[Array]) -> Array:
        """Each volume's error, raised to the scatter that a first fit leaves."""
        design, errors = np.column_stack([self._nuisance, *terms]), self._errors.copy()
        sizes = np.linalg.lstsq(design / errors[:, None], self._logs / errors, rcond=1e-6)[0]
        leverage = np.sum(_span(design / errors[:, None]) ** 2, axis=1)
        free = leverage < 0.99
        scatter = np.abs(self._logs - design @ sizes) / np.sqrt(np.maximum(1 - leverage, 0.01))
        for members, order2 in self._turning:
            # This does not average out, since tables often take their directions in a spiral.
            turning = np.std(self._nuisance[members, order2] @ sizes[order2])
            unmodelled = _HIGHER_ORDERS * turning * np.sqrt(members.sum())
            errors[members] = errors[members].clip(max(unmodelled, robust_spread(scatter[members & free])))
        if (plain := free & self._plain).sum() > 3:  # a median of fewer is one volume's chance
            errors[plain] = errors[plain].clip(robust_spread(scatter[plain]))
        return errors


def comparable_groups(table: GradientTable, contrasts: Array) -> Array:
    """Label the volumes that should be equally bright, but for their direction."""
    bvals = table.bvals
    # Scanners write 5 to 15 for b=0, but in a perfusion series those are weightings of their own.
    perfusion = np.any((bvals > _NOMINAL_B0) & (bvals < _PERFUSION) & ~table.bvecs.any(axis=1))
    slack = 2 if perfusion or len(np.unique(table.shells[bvals < 2 * _PERFUSION])) > 3 else _NOMINAL_B0
    nominal, anchor = np.zeros(len(bvals)), -np.inf
    for volume in np.argsort(bvals):
        if bvals[volume] > anchor + max(slack, _JITTER * anchor):
            anchor = bvals[volume]
        nominal[volume] = anchor
    rows = np.column_stack([contrasts, nominal, table.is_directed])
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def _is_aligned(logs: Array, errors: Array) -> bool:
    """Whether all of the object dims and brightens with the direction, as a nerve does. That hides gain."""
    return bool(np.median(np.abs(np.diff(logs))) > max(_ALIGNED, 2 * float(np.median(errors))))


def _most_isotropic(values: Array, bvecs: Array) -> Array:
    """The voxels of a shell in which the direction matters least."""
    anisotropy = anisotropy_of(values / np.maximum(values.mean(axis=1, keepdims=True), 1e-300), bvecs)
    return (
        values if anisotropy is None else values[:, anisotropy <= np.quantile(anisotropy, _ISOTROPIC_SHARE)]
    )


def _log_ratios(values: Array) -> tuple[Array, Array]:
    """Each volume's median log ratio to the group's typical image, and that median's standard error."""
    middles, errors = np.zeros(len(values)), np.ones(len(values))
    means = np.maximum(values.mean(axis=1), 1e-300)
    scaled = values / means[:, None]
    typical = scaled.mean(axis=0)
    for volume, own in enumerate(scaled):
        # Bright in both, so that a head that moved out of some voxels does not seem to have dimmed.
        bright = np.minimum(own, typical) > _IN_VIEW
        if bright.any():
            ratios = np.sort(np.log(own[bright] / typical[bright]))
            low, middles[volume], high = ratios[len(ratios) * np.arange(1, 4) // 4]
            errors[volume] = (high - low) / np.sqrt(len(ratios) * max(1 - 1 / len(values), 0.5))
    logs = middles + np.log(means)
    # A gain changes the median and the mean alike, and motion does not.
    return logs - np.median(logs), np.hypot(errors, middles - np.median(middles))


def _span(columns: Array) -> Array:
    """An orthonormal basis of the columns."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-6 * values[0]])
