"""A small Gaussian blur that needs no SciPy, and gives the same bytes however the image is cut up."""

from collections.abc import Iterable

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.noise import correlation

REACH = 2  # voxels on each side; the kernel is (1, 4, 6, 4, 1) / 16, whose deviation is one voxel


def blur(values: Array, axes: Iterable[int], reach: int = REACH) -> Array:
    """Blur along `axes` with the binomial kernel. The image is mirrored at its ends."""
    passes = 0
    for axis in axes:
        before = (slice(None),) * axis
        values = values.take(np.pad(np.arange(values.shape[axis]), reach, "symmetric"), axis)
        for _ in range(2 * reach):
            values = values[(*before, slice(1, None))] + values[(*before, slice(-1))]
            passes += 1
    values *= 0.5**passes
    return values


def noise_gain(lags: Array, reach: int = REACH) -> float:
    """Return the variance that `blur` along three axes leaves of unit noise with these correlations."""
    impulse = np.pad(np.ones((1, 1, 1)), reach)
    taps = blur(impulse, (0, 1, 2), reach).ravel()
    return float(taps @ correlation.patch_matrix(lags, impulse.shape) @ taps)


def blur_at(values: Array, index: int) -> Array:
    """Return what `blur` along the first axis gives at one `index`."""
    taps = np.pad(np.arange(len(values)), REACH, "symmetric")[index : index + 2 * REACH + 1]
    far, near = values[taps[0]] + values[taps[4]], values[taps[1]] + values[taps[3]]
    result: Array = (far + 4 * near + 6 * values[taps[2]]) / 16
    return result
