"""Measure the noise floor that a magnitude scan really has, in its air.

The squared magnitude of pure noise from L channels has a mean of 2Lσ² and a variance of 4Lσ⁴. The mean's
square over the variance is therefore L, whatever σ is at that place.
"""

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError

_FEWEST_VOLUMES = 4
_MOST_VOLUMES = 32
_MOST_SLICES = 12
_FEWEST_AIR_VOXELS = 500
_WINDOW = (5, 5, 1)
_CLEAR_DECAY = 1.5  # in the head, the brightest volume is at least this many times the weakest ones
_MOST_SIGNAL = 0.25  # of the air's energy, which raises the count by 7%
# Fat hardly decays either. But a floor is not much brighter than the head's darkest twentieth.
_DARKEST_PERCENT, _AIR_BRIGHTNESS = 5, 1.5
_FEWEST_CHANNELS = 2.5  # a Rician scan that the scanner interpolated reads up to 1.8
_MOST_CHANNELS = 128.0
_MOST_NEGATIVE = 0.01  # interpolation leaves a few negative values in magnitude data


def require_magnitude(data: Array) -> None:
    """Refuse finite (X, Y, Z, M) data with more than a few negative values, which has no floor."""
    negative, positive = np.sum([(np.sum(volume < 0), np.sum(volume > 0)) for volume in data.T], axis=0)
    if negative > _MOST_NEGATIVE * positive:
        raise InputError("The Rician correction is for magnitude images, but this one has negative values.")


def count_channels(data: Array, volumes: Array) -> float:
    """The number of independent channels whose sum of squares would have the floor of these volumes.

    `data` are (X, Y, Z, M) magnitudes, not denoised. It is 1 for a Rician floor, and where none shows:
    without air, or without signal that decays.
    """
    if len(volumes) <= _FEWEST_VOLUMES:
        return 1.0
    slices = np.arange(data.shape[2])[:: -(-data.shape[2] // _MOST_SLICES)]
    levels = np.array([np.nan_to_num(data[:, :, slices, v], posinf=0, neginf=0).mean() for v in volumes])
    by_level = np.asarray(volumes)[np.argsort(levels)]
    weakest = by_level[: min(max(len(volumes) // 2, _FEWEST_VOLUMES), _MOST_VOLUMES)]
    series = np.stack([data[:, :, slices, v] for v in (*weakest, by_level[-1])], axis=-1, dtype=float)
    series[~np.isfinite(series).all(axis=-1)] = 0
    weak, brightest = series[..., :-1], series[..., -1]
    # Scanners round weak noise to zero now and then, but a masked background is zero throughout.
    filled = ndimage.minimum_filter((weak > 0).mean(axis=-1) > 0.5, _WINDOW)
    weak_level, top_level = (ndimage.uniform_filter(x, _WINDOW) for x in (weak.mean(axis=-1), brightest))
    head = filled & (top_level > _CLEAR_DECAY * weak_level)
    if not head.any():
        return 1.0
    # What the brightest volume has over the weakest is a ghost or tissue, and decays like the head.
    decay = np.median(top_level[head] / weak_level[head])
    empty = np.abs(top_level**2 - weak_level**2) < _MOST_SIGNAL * (decay**2 - 1) * weak_level**2
    air = filled & empty & (weak_level < _AIR_BRIGHTNESS * np.percentile(weak_level[head], _DARKEST_PERCENT))
    if air.sum() < _FEWEST_AIR_VOXELS:
        return 1.0
    channels = _channels_of_noise(weak[air] ** 2)
    return round(min(channels, _MOST_CHANNELS), 1) if channels >= _FEWEST_CHANNELS else 1.0


def _channels_of_noise(squares: Array) -> float:
    """Estimate L from (N, K) values, whose variance over their squared mean is K / (KL + 1) on average."""
    count = squares.shape[1]
    spread = np.mean(squares.var(axis=1, ddof=1) / squares.mean(axis=1) ** 2)
    return float(1 / max(spread, 1 / (2 * _MOST_CHANNELS)) - 1 / count)
