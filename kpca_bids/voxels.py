"""Moving between images and lists of voxels, without copying a whole scan."""

from collections.abc import Iterable

import numpy as np

from kpca_bids.arrays import Array, Mask


def finite(values: Array) -> Array:
    """Return a float32 copy in which NaN and infinite values are zero."""
    copy = np.array(values, dtype=np.float32)
    np.copyto(copy, 0, where=~np.isfinite(copy))
    return copy


def mean_volume(data: Array, volumes: Iterable[int]) -> Array:
    """Average the given volumes of (X, Y, Z, M) data, passing over values that are not finite."""
    total = np.zeros(data.shape[:3], dtype=np.float32, order="F")
    count = np.zeros_like(total)
    for index in volumes:
        total += finite(data[..., index])
        count += np.isfinite(data[..., index])
    return total / np.maximum(count, 1)


def gather(data: Array, mask: Mask, volumes: Array) -> tuple[Array, Mask]:
    """List the signals that a model can be fitted to, as (N, len(volumes)) float32, and mark their N voxels.

    They are those of `mask` that are finite throughout and positive somewhere.
    """
    signals = np.stack([data[..., index][mask] for index in volumes], axis=1).astype(np.float32, copy=False)
    good = np.asarray(np.isfinite(signals).all(axis=1) & (signals > 0).any(axis=1))
    return signals if good.all() else signals[good], scatter(good, mask)


def scatter(values: Array, mask: Mask) -> Array:
    """Put (N, ...) values into the N voxels of `mask`, with zeros elsewhere."""
    image = np.zeros(mask.shape + values.shape[1:], dtype=values.dtype, order="F")
    image[mask] = values
    return image
