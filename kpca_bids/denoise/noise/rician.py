"""Corrections for magnitude data (Koay and Basser 2006).

At low SNR the magnitude's mean lies above the signal (the noise floor), and its spread lies below the noise's
σ. Both follow from θ = signal / σ, and from the number of `channels` whose squares were summed. With one, the
noise is Rician. `floor.count_channels` measures that number.
"""

from functools import cache

import numpy as np
from scipy import special

from kpca_bids.arrays import Array

from .local_means import box_mean, gaussian_mean, usable_voxels

# For one channel; both grow with the root of the channels. Beyond the last θ the first-order expansions are
# good to 1e-4 σ. The steps of the tables, and of the search in them, leave errors far below the noise map's.
_SNRS = np.linspace(0, 12, 241)
_MEANS = np.arange(0, 12, 0.02)
_GAIN_STEPS = 6
_ITERATIONS = 8
# Chosen on the phantom's rim: where tissue starts, the least say of the air, and the smoothing in voxels.
_TISSUE_LOG_GAIN, _AIR_SAY, _GAIN_WIDTH = 0.25, 0.15, 2.0


@cache
def magnitude_moments(channels: float) -> tuple[Array, Array, Array]:
    """Tabulate θ, the magnitude's mean in σ, and its variance in σ², which rises from about a half to 1."""
    snrs = _SNRS * channels**0.5
    # The squared magnitude is a Poisson mixture of central χ² variables. SciPy's closed form, by hyp1f1,
    # overflows for many channels.
    rates = snrs[:, None] ** 2 / 2
    counts = np.arange(int(rates.max() + 10 * rates.max() ** 0.5))
    weights = np.exp(special.xlogy(counts, rates) - rates - special.gammaln(counts + 1))
    means = np.sqrt(2) * weights @ special.poch(channels + counts, 0.5)
    return snrs, means, 2 * channels + snrs**2 - means**2


def correct_sigma(data: Array, apparent: Array, channels: float = 1, volumes: Array | None = None) -> Array:
    """The σ of each real channel, from the `apparent` map that was measured on (X, Y, Z, M) magnitudes.

    That map is their standard deviation, as an estimator that assumes Gaussian noise finds it. This solves
    ``apparent = σ × spread(local mean / σ)``, pooled over all or some `volumes`, and gives between 1
    (high SNR) and 1.53 (no signal) times `apparent`.
    """
    _, means, variances = magnitude_moments(channels)
    log_spread, valid, rows = np.log(variances) / 2, apparent > 0, _MEANS * channels**0.5
    log_gains = np.linspace(0, -log_spread[0], _GAIN_STEPS, dtype=np.float32)
    table = _at_means(rows[:, None] / np.exp(log_gains), means, log_spread).astype(np.float32)
    total = np.zeros((*apparent.shape, _GAIN_STEPS), dtype=np.float32)
    count, level, samples = np.zeros((3, *apparent.shape), dtype=np.float32)
    step = np.where(apparent > 0, apparent, np.inf) * float(rows[1])
    for volume in range(data.shape[3]) if volumes is None else volumes:
        usable = valid & usable_voxels(data[..., volume])
        mean, neighbours = box_mean(data[..., volume], usable, 3)
        row = np.clip(np.rint(mean / step), 0, len(rows) - 1).astype(np.intp)
        total += table[row] * usable[..., None]
        count += usable
        level += mean * neighbours
        samples += neighbours
    parts = -np.moveaxis(total, -1, 0) / np.maximum(count, 1)
    needed = np.stack([_smooth_over_tissue(part, count, log_gains[-1]) for part in parts])
    sigma = apparent * np.exp(_fixed_point(needed, log_gains))

    # No mean lies under the floor. That caps σ beside the head, where the tissue's spread was smoothed in.
    known = np.maximum(samples, 1)
    ceiling = np.where(samples > 0, level / known / means[0] * (1 + 1 / np.sqrt(known)), np.inf)
    return np.asarray(np.maximum(np.minimum(sigma, ceiling), apparent), dtype=np.float32)


def _smooth_over_tissue(log_gains: Array, counts: Array, in_air: float) -> Array:
    """Beside tissue, a patch's spread is mostly the tissue's, so the air gets little say in the gain."""
    above_floor = in_air - log_gains
    return gaussian_mean(
        log_gains, counts * np.clip(above_floor / _TISSUE_LOG_GAIN, _AIR_SAY, 1) ** 2, _GAIN_WIDTH
    )


def _fixed_point(needed: Array, log_gains: Array) -> Array:
    """The gain that calls for itself. `needed` (G, X, Y, Z) is what each of the G gains calls for."""
    # Below θ ≈ 0.7 a weak signal and stronger noise look alike, and the equation barely fixes σ.
    # A few steps down from "all noise" converge where it does, and stay there where it does not.
    log_gain = np.full(needed.shape[1:], log_gains[-1])
    for _ in range(_ITERATIONS):
        place = log_gain / log_gains[1]
        lower = np.minimum(place.astype(np.intp), _GAIN_STEPS - 2)
        below, above = (np.take_along_axis(needed, (lower + up)[None], 0)[0] for up in (0, 1))
        log_gain = np.clip(below + (place - lower) * (above - below), 0, log_gains[-1])
    return log_gain


def _at_means(means: Array, known: Array, curve: Array) -> Array:
    """Read a curve over the `known` magnitude means at others.

    Chance puts local means on both sides of the floor, so the curve goes on straight below it.
    """
    slope = (curve[4] - curve[0]) / (known[4] - known[0])
    return np.asarray(np.interp(means, known, curve) + slope * np.minimum(means - known[0], 0))


def remove_floor(denoised: Array, sigma: Array, channels: float = 1) -> None:
    """Replace, in place, each denoised magnitude by the signal whose mean it is.

    Positive values at or under the floor become 0. Zeros, negative and non-finite values, and voxels where
    `sigma` is 0, stay as they are.

    `denoised` is (X, Y, Z, M), and `sigma` the true σ, as `correct_sigma` gives it.
    """
    snrs, means, _ = magnitude_moments(channels)
    # mean² − θ² is smooth in mean², where θ itself has a kink.
    squared_means, excess = means**2, means**2 - snrs**2
    for volume in np.moveaxis(denoised, -1, 0):
        where = np.isfinite(volume) & (volume > 0) & (sigma > 0)
        scale = sigma[where].astype(np.float64)
        squared = (volume[where] / scale) ** 2
        volume[where] = scale * np.sqrt(np.maximum(squared - np.interp(squared, squared_means, excess), 0))


def expected_magnitude(signal: Array, sigma: Array, channels: float = 1) -> Array:
    """The magnitude's mean for each `signal`: what `remove_floor` undoes."""
    snrs, means, _ = magnitude_moments(channels)
    squared = np.square(np.divide(signal, sigma, out=np.zeros(signal.shape), where=sigma > 0))
    raised = sigma * np.sqrt(squared + np.interp(squared, snrs**2, means**2 - snrs**2))
    return np.where(sigma > 0, raised, signal).astype(np.float32)


def signal_below(mean: Array, spread: Array, channels: float) -> Array:
    """The signal whose magnitude has this mean and this standard deviation."""
    snrs, means, variances = magnitude_moments(channels)
    ratios = means / np.sqrt(variances)
    excess = np.interp(mean / spread, ratios, ratios**2 - snrs**2 / variances)
    return np.asarray(np.sqrt(np.maximum(mean**2 - excess * spread**2, 0)))
