"""Is the signal near the floor that this scan really has?"""

from collections.abc import Iterator

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.noise.rician import expected_magnitude, magnitude_moments, signal_below
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor

_MOST_BIAS = 0.03  # of MD
_MOST_VOXELS = 2000


def floor_findings(
    data: Array, table: GradientTable, tissue: Mask, sigma: Array, channels: float
) -> Iterator[Finding]:
    """Report a floor that lowers MD clearly more than the Rician one of any magnitude scan does.

    Parameters
    ----------
    data : (X, Y, Z, M) array
        Denoised, with the floor still in it.
    table
    tissue, sigma : (X, Y, Z) arrays
        Where MD matters, and the standard deviation of the raw magnitudes.
    channels
        As `count_channels` gives it.
    """
    voxels = np.argwhere(tissue & (sigma > 0))
    if channels == 1 or not len(voxels):
        return
    where = tuple(voxels[:: 1 + len(voxels) // _MOST_VOXELS].T)
    signals, spread = data[where], sigma[where][:, None]
    with_rician_floor = expected_magnitude(signal_below(signals, spread, channels), spread)
    found, usual = (_median_md(values, table) for values in (signals, with_rician_floor))
    if 0 < found < (1 - _MOST_BIAS) * usual:
        times = magnitude_moments(channels)[1][0] / magnitude_moments(1)[1][0]
        yield Finding(
            "high-noise-floor",
            f"The noise floor is {times:.1f} times the Rician one, as when {channels:.0f} coils are combined "
            f"by their sum of squares. That lowers MD by about {1 - found / usual:.0%}. Use --rician.",
        )


def _median_md(signals: Array, table: GradientTable) -> float:
    column = signals[:, None, None]
    return float(np.median(fit_tensor(column, table, np.ones(column.shape[:3], dtype=bool)).md))
