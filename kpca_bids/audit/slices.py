"""Slices that lost their signal in one volume, as when the head moves during the diffusion encoding."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask

DROPPED_BELOW = 0.75
_DEVIATIONS = 5.0
_FEWEST_FOR_SPREAD = 5
_MOST_SLICES_MOVED = 3
_MAD_TO_SD = 1.4826


def relative_slice_signal(
    data: Array, mask: Mask, shell_volumes: Mapping[int, Array], axis: int = 2
) -> Array:
    """Each slice's mean in the mask, over what is usual for that slice, shell and volume.

    Returns
    -------
    (slices, M) array
        Near 1. NaN where there is too little brain to tell, or no other volume to compare with.
    """
    data, mask = np.moveaxis(data, axis, 2), np.moveaxis(mask, axis, 2)
    # At the brain's top and bottom, a head that moves across the slices takes the signal with it.
    reach = min(mask.shape[2] // 16, _MOST_SLICES_MOVED)
    mask = ndimage.minimum_filter1d(mask, 2 * reach + 1, axis=2, mode="nearest")
    sizes = mask.sum(axis=(0, 1))
    # A slice through a single tract, such as the brain stem, changes with the gradient's direction.
    slices = np.flatnonzero(sizes >= max(0.15 * sizes.max(), 10))
    relative = np.full(data.shape[2:], np.nan)
    if not slices.size:
        return relative
    means = np.array([_finite_mean(data[:, :, z][mask[:, :, z]]) for z in slices])
    for volumes in shell_volumes.values():
        if len(volumes) > 1:
            relative[np.ix_(slices, volumes)] = _relative_to_usual(means[:, volumes])
    return relative


def dropped_slices(relative: Array, shell_volumes: Mapping[int, Array]) -> list[tuple[int, int]]:
    """The (volume, slice) pairs that are a quarter too dark, and far outside that slice's usual spread."""
    dropped = relative < DROPPED_BELOW
    for volumes in shell_volumes.values():
        if len(volumes) >= _FEWEST_FOR_SPREAD:
            loss = 1 - relative[:, volumes]
            spread = _MAD_TO_SD * np.median(np.abs(loss), axis=1, keepdims=True)
            dropped[:, volumes] &= loss > np.minimum(_DEVIATIONS * spread, 0.6)
    return [(int(volume), int(index)) for volume, index in np.argwhere(dropped.T)]


def _finite_mean(values: Array) -> Array:
    finite = np.isfinite(values)
    return np.asarray(
        np.where(finite, values, 0).sum(axis=0, dtype=float) / np.maximum(finite.sum(axis=0), 1)
    )


def _relative_to_usual(means: Array) -> Array:
    usual = np.median(means, axis=1, keepdims=True)
    relative = np.divide(means, usual, out=np.ones_like(means), where=usual > 0)
    if len(means) >= _FEWEST_FOR_SPREAD:
        # A volume may be a little dark as a whole. One that lost most of its slices must still stand out.
        relative /= np.maximum(np.median(relative, axis=0), DROPPED_BELOW)
    return np.asarray(relative)
