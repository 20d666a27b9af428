"""A little more of a scan's own kind of noise, to see how much of it a denoiser lets through."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array
from kpca_bids.denoise import NoiseEstimate
from kpca_bids.evaluate.measurement.mosaic import Mosaic

Denoiser = Callable[[Array], Array]

# It adds 2% to the noise's variance, which a denoiser hardly notices, and stands clear of integer rounding.
STEP = 0.15
# The most that noise can correlate between neighbours without correlating beyond them.
_NEIGHBOURS_ONLY = 0.5
_FREQUENCIES = np.fft.rfftfreq(256)


def draw_noise(noisy: Array, mosaic: Mosaic, noise: NoiseEstimate, seed: int = 0) -> Array:
    """A probe for `noisy`, a scan as `mosaic` cuts it."""
    # Not the seed of a phantom or of a denoiser's own probe, whose numbers it would repeat.
    rng = np.random.default_rng([seed, *noisy.shape])
    probe, sigma = np.empty(noisy.shape, np.float32, order="F"), mosaic.cut(noise.sigma)
    filters = {axis: _filter(value) for axis, value in enumerate(noise.correlation) if abs(value) > 0.01}
    for volume, scale in enumerate(noise.volume_scales):
        drawn = rng.standard_normal(sigma.shape[::-1], np.float32).T
        for axis, taps in filters.items():
            if drawn.shape[axis] > 1:
                drawn = ndimage.correlate1d(drawn.T, taps, 2 - axis, mode="wrap").T
        probe[..., volume] = admissible(drawn * (STEP * scale * sigma), noisy[..., volume]) / STEP
    return probe


def admissible(change: Array, values: Array) -> Array:
    """Limit a change, so that with either sign it leaves blanked values blank, and magnitudes positive."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if (values < 0).any():
        return np.asarray(change * (values != 0))
    return np.asarray(np.clip(change, -0.9 * values, 0.9 * values))


def _filter(correlation: float) -> Array:
    """Taps that give white noise this correlation between neighbours."""
    if correlation <= _NEIGHBOURS_ONLY:
        power, reach = np.maximum(1 + 2 * correlation * np.cos(2 * np.pi * _FREQUENCIES), 0), 3
    else:
        # Zero-filling leaves a flat band. One that fills the share s of the spectrum correlates by sinc(s).
        share = np.interp(-correlation, -np.sinc(2 * _FREQUENCIES), 2 * _FREQUENCIES)
        power, reach = share >= 2 * _FREQUENCIES, 12
    taps = np.roll(np.fft.irfft(np.sqrt(power, dtype=float)), reach)[: 2 * reach + 1]
    return np.asarray(taps / np.linalg.norm(taps))
