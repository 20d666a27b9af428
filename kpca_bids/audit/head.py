"""Where the head is, roughly: for the steps that come before the brain mask, or that need the scalp too."""

import numpy as np

from kpca_bids.arrays import Array, Mask

_MOST_VOLUMES = 32  # more do not change the outline


def head_mask(image: Array) -> Mask:
    """The voxels of a finite image that are as bright as its mean, which lies between air and tissue.

    In an image without air, they are the brighter half.
    """
    return np.asarray(image >= np.float32(image.mean(dtype=float)))


def mean_brightness(data: Array) -> Array:
    """The mean magnitude of (X, Y, Z, M) data. Each volume has an equal say, whatever its units."""
    brightness = np.zeros(data.shape[:3], np.float32, order="F")
    for volume in data.T[:: -(-data.shape[3] // _MOST_VOLUMES)]:
        values = np.abs(volume.T).astype(np.float32, copy=False)
        if not np.isfinite(mean := float(values.mean())):
            mean = float(np.nan_to_num(values, copy=False, posinf=0).mean(dtype=float))
        values /= mean or 1
        brightness += values
    return brightness
