"""A Gaussian blur as three matrix products, which is several times as fast as SciPy's, whatever the width."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kpca_bids.arrays import Array


def smooth(
    volume: Array, sigma: Array | float, mode: str = "nearest", truncate: float = 3, onto: Sequence[int] = ()
) -> Array:
    """Blur a finite (X, Y, Z) volume in single precision, as ``gaussian_filter`` does.

    The `mode` is "nearest" or "constant". The result may be sampled `onto` another shape of the same extent.
    """
    axes = zip(volume.shape, onto or volume.shape, np.broadcast_to(sigma, 3).tolist(), strict=True)
    x, y, z = (_matrix(*along, mode, truncate) for along in axes)
    slices = np.ascontiguousarray(volume.T, dtype=np.float32)
    return np.asarray((z @ (y @ slices @ x.T).reshape(len(slices), -1)).reshape(len(z), len(y), len(x)).T)


@lru_cache(32)
def _matrix(size: int, samples: int, sigma: float, mode: str, truncate: float) -> Array:
    radius = int(truncate * sigma + 0.5)
    places = np.arange(-radius, size + radius)
    distances = places - ((np.arange(samples)[:, None] + 0.5) * size / samples - 0.5)
    weights = np.exp(-0.5 * (distances / (sigma or 1)) ** 2) * (np.abs(distances) <= radius)
    sources = places.clip(0, size - 1) if mode == "nearest" else places
    return np.asarray(weights @ (sources[:, None] == np.arange(size)) / weights.sum(1)[:, None], np.float32)
