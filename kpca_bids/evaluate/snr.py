"""Signal-to-noise ratio, and its gain as the paper defines it."""

from collections.abc import Mapping

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.noise.homomorphic import MEAN_WINDOW
from kpca_bids.denoise.noise.local_means import box_mean

# A block pools thousands of voxels, so a few volumes settle it.
_VOLUMES_A_SHELL, _VOLUMES_A_SCAN = 4, 12
_BLOCK_SIDE = 12


def shell_gains(
    raw: Array, denoised: Array, valid: Mask, shell_volumes: Mapping[int, Array]
) -> dict[int, float]:
    """Each shell's homomorphic noise level before over that after: the median over blocks of `valid`.

    That level needs no model of the signal, and so also fits denoised data. It counts fine anatomy as noise.
    """
    count = int(np.clip(_VOLUMES_A_SCAN // len(shell_volumes), 1, _VOLUMES_A_SHELL))
    blocks = np.ravel_multi_index(tuple(np.argwhere(valid).T // _BLOCK_SIDE), valid.shape)
    gains = {}
    for b, volumes in shell_volumes.items():
        chosen = np.unique(volumes[np.linspace(0, len(volumes) - 1, count).round().astype(int)])
        before, after = (
            np.array([_roughness(scan[..., v], valid) for v in chosen]) for scan in (raw, denoised)
        )
        used = (before > 0) & (after > 0)
        logs = np.log(np.divide(before, after, out=np.ones_like(before), where=used))
        totals, sizes = (np.bincount(blocks, values.sum(axis=0)) for values in (logs, used))
        means = (totals / np.maximum(sizes, 1))[blocks]
        gains[b] = float(np.exp(np.median(means))) if used.any() else np.nan
    return gains


def _roughness(volume: Array, valid: Mask) -> Array:
    """How far each valid voxel is from its local mean, or 0 where that is mere rounding."""
    mean = box_mean(volume, valid, MEAN_WINDOW)[0][valid]
    distance = np.abs(volume[valid] - mean)
    return np.asarray(distance * (distance > 1e-6 * np.abs(mean)))
