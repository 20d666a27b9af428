"""Turn the sums into figures with uncertainties.

Stein's identity says that the noise left in the result, ⟨f, n⟩, is on average the probe's ⟨d, p⟩. That
alone is not enough for a weak order, whose signal may be a tenth of the noise: an error of 1% in the noise's
variance, or a trace of pulsation that the denoiser keeps, moves the share kept by 0.1 or more. So the spare
part of each shell is a control. It holds the same noise and the same artefacts as every order, and little
signal, so it gives the noise's true energy, and what the denoiser keeps of it beyond the probe's share.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.sure import squared_error
from kpca_bids.evaluate.measurement.totals import GROUPS, Region, Sums

FIGURES = ("error_left", "noise_reduction", "signal_kept_order2", "signal_kept_order4", "crossing_kept")
#: The keys of `Measurement.as_cells`.
CELLS = (*(name + tail for name in FIGURES for tail in ("", "_uncertainty")), "withheld")

# Past these a figure could not tell a good denoiser from a poor one. The noise reduction's is relative.
_MOST_UNCERTAINTY = dict(zip(FIGURES, (0.15, 0.35, 0.25, 0.25, 0.25), strict=True))
# What no term below explains, from the benchmark's phantoms. The noise reduction's is relative.
_LEAST_UNCERTAINTY = dict(zip(FIGURES, (0.02, 0.08, 0.015, 0.04, 0.05), strict=True))
# How far the noise's variance may be off: as a control without signal gives it, and as the noise map does.
_CONTROL_ERROR, _MAP_ERROR = 0.005, 0.08
# Fine angular signal correlates by about this between neighbours, in real scans and in the phantoms.
_SIGNAL_CORRELATION = 0.6
# Over the noise's variance. White matter is chosen by its order 2, so even pure noise shows a little there.
# Below its limit, order 4's share would be a ratio of two errors.
_LEAST_SIGNAL = {"order2": 0.3, "order4": 0.03}
# In fewer, the jackknife has too few groups, and understates how uncertain an order's figure is.
_FEWEST_WHITE_CELLS = 24
# Fewer give no standard error to speak of.
_FEWEST_CUBES = 6
# Without a control, order 2 must correlate between neighbours by this share of what fibres would give.
_LEAST_COHERENCE = 0.25
_FEWEST_CELLS, _CELLS_FOR_REGRESSION = 8, 30


@dataclass(frozen=True)
class Estimate:
    """A figure, and the half-width of the range that should hold the truth 19 times in 20."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class Measurement:
    """Each of `FIGURES` is either `found`, or `withheld` for the reason given."""

    found: Mapping[str, Estimate]
    withheld: Mapping[str, str]

    @classmethod
    def refused(cls, reason: str) -> "Measurement":
        """No figure at all."""
        return cls({}, dict.fromkeys(FIGURES, reason))

    def as_cells(self) -> dict[str, Any]:
        """The cells of a QC table. A figure that is withheld is None."""
        cells: dict[str, Any] = {}
        for name in FIGURES:
            found = self.found.get(name)
            cells[name] = round(found.value, 4) if found else None
            cells[f"{name}_uncertainty"] = round(found.uncertainty, 4) if found else None
        return cells | {"withheld": [f"{name}: {reason}" for name, reason in self.withheld.items()]}


@dataclass(frozen=True)
class _Shares:
    """A projection's sums over a whole region, each over the energy that the noise map predicts."""

    yy: float
    fy: float
    rr: float
    dp: float
    dd: float


def estimate_figures(brain: Region, white: Region, cubes: Array) -> Measurement:
    """The figures that the scan supports. `cubes` holds the share kept of each crossing that was turned."""
    if np.count_nonzero(brain["all"].pp) < _FEWEST_CELLS:
        return Measurement.refused("the brain has too few diffusion-weighted voxels")
    figures = partial(_figures, brain, white)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = figures()
        # The jackknife's variance, for a range of two standard deviations.
        squares = 4 * (GROUPS - 1) * np.var([figures(left_out=group) for group in range(GROUPS)], axis=0)
        for ends in ([figures(doubt=-1), figures(doubt=1)], [figures(shift=0.5), figures(shift=1.5)]):
            squares += np.square(ends - values).max(axis=0)
    has_fibres = np.isfinite(values[2])
    usable = has_fibres and len(cubes) >= _FEWEST_CUBES
    values = np.append(values, cubes.mean() if usable else np.nan)
    squares = np.append(squares, 4 * cubes.var(ddof=1) / len(cubes) if usable else np.nan)
    found, withheld = {}, {}
    for name, value, square in zip(FIGURES, values, squares, strict=True):
        unit = value if name == "noise_reduction" else 1
        uncertainty = float(np.sqrt(square + (_LEAST_UNCERTAINTY[name] * unit) ** 2))
        # A large error is worth stating even when it is known less well.
        if uncertainty <= _MOST_UNCERTAINTY[name] * max(unit, value if name == "error_left" else 0) < np.inf:
            found[name] = Estimate(float(value), uncertainty)
        else:
            withheld[name] = _reason(name, white, has_fibres)
    return Measurement(found, withheld)


def _reason(figure: str, white: Region, has_fibres: bool) -> str:
    if "kept" not in figure:
        return "the noise is not known well enough"
    order = "order2" if figure.endswith("order2") else "order4"
    if order not in white:
        return "no shell has enough directions"
    if len(white[order].noise) < _FEWEST_WHITE_CELLS or (figure == "crossing_kept" and has_fibres):
        return "the brain is too small"
    return "this signal is too weak to measure" if has_fibres else "no fibres stand out from the noise"


def _figures(
    brain: Region, white: Region, *, left_out: int | None = None, doubt: float = 0, shift: float = 1
) -> Array:
    """The first four figures. The keywords vary what is not known well, to see how much it matters.

    `left_out` is a group of cells, `doubt` moves the noise's variance by so many times its own uncertainty,
    and `shift` is the weight of `Sums.shift`.
    """

    def control(region: Region) -> tuple[float, float]:
        if "spare" not in region:
            return 1 + doubt * _MAP_ERROR, 0.0
        spare = region["spare"]
        return _noise_and_artefact(_shares(spare, shift, left_out), spare.correlation, doubt)

    every, (noise, artefact) = _shares(brain["all"], shift, left_out), control(brain)
    error = np.sqrt(np.maximum(squared_error(np.divide(every.rr + 2 * artefact, noise), every.dp), 0))
    # A smooth denoiser has ‖d‖² ≤ ⟨d, p⟩. One that cuts at a threshold jumps at a small step, so that ‖d‖
    # overstates the noise left, which is at most the whole error.
    figures = [error, 1 / np.sqrt(np.minimum(every.dd, np.maximum(every.dp, error**2)))]
    noise, artefact = control(white)
    # An order counts only if the one below it does: without anisotropy there are no fibres.
    for name, least in _LEAST_SIGNAL.items():
        if name not in white or len(white[name].noise) < _FEWEST_WHITE_CELLS:
            break
        order = _shares(white[name], shift, left_out)
        expected = _SIGNAL_CORRELATION * (1 - noise / order.yy)
        coherent = "spare" in white or white["order2"].correlation >= _LEAST_COHERENCE * expected
        if order.yy <= noise * (1 + least) or not coherent:
            break
        figures.append((order.fy - noise * order.dp - artefact) / (order.yy - noise))
    return np.array([*figures, np.nan, np.nan][:4])


def _noise_and_artefact(spare: _Shares, correlation: float, doubt: float) -> tuple[float, float]:
    """The noise's variance over the map's, and what the denoiser kept of it that the probe does not show.

    Signal in the control shows as a correlation between neighbours, which gives its size only roughly. So
    the more there is, the more the map counts instead.
    """
    signal = spare.yy * float(np.clip(correlation / _SIGNAL_CORRELATION, 0, 1))
    # A control far above the map holds signal even if that does not correlate.
    error = max(signal, spare.yy - (1 + 3 * _MAP_ERROR))
    trust = _MAP_ERROR**2 / (_MAP_ERROR**2 + error**2)
    noise = trust * (spare.yy - signal) + (1 - trust) + doubt * np.hypot(error * trust**0.5, _CONTROL_ERROR)
    unexplained = spare.fy - noise * spare.dp
    return noise, unexplained - float(np.clip(unexplained, 0, max(spare.yy - noise, 0)))


def _shares(sums: Sums, shift: float, left_out: int | None) -> _Shares:
    """Add up the cells. The response is known in the sample only, and is carried to the rest by regression.

    A denoiser lets more noise through where it keeps more of the scan, so what it did to a cell predicts the
    cell's response. That halves the error that comes of which blocks were drawn.
    """
    noise, probed = (values * (sums.group != left_out) for values in (sums.noise, sums.pp))
    sampled = probed > 0
    yy, fy, rr = (values[noise > 0].sum() / noise.sum() for values in (sums.yy, sums.fy, sums.rr))
    if not sampled.any():
        return _Shares(yy, fy, rr, np.nan, np.nan)
    predictors = np.ones((len(noise), 1))
    if sampled.sum() >= _CELLS_FOR_REGRESSION:
        kept, removed = sums.fy / np.maximum(sums.yy, 1e-30), sums.rr / sums.noise
        predictors = np.column_stack([predictors, kept.clip(0, 1), removed.clip(0, 2)])
    weights = np.sqrt(probed[sampled])[:, None]
    responses = np.column_stack([sums.dp[sampled], sums.dd[sampled]]) / weights
    # The cut-off drops a predictor that hardly varies, which would otherwise extrapolate wildly.
    slopes = np.linalg.lstsq(predictors[sampled] * weights, responses, rcond=0.005)[0]
    dp, dd = noise @ predictors @ slopes / noise.sum()
    moved = dp + shift * sums.shift[sampled].sum() / probed.sum()
    return _Shares(yy, fy, rr, moved, dd * moved / dp if dp > 0 and moved > 0 else dd)
