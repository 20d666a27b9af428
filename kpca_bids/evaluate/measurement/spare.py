"""Tell the signal in a shell's spare part from its noise."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.measurement.orders import Orders
from kpca_bids.evaluate.measurement.probe import Noise
from kpca_bids.evaluate.measurement.totals import voxel_rows

_MOST_VOXELS, _FEWEST_VOXELS = 30_000, 500
# Below this SNR a magnitude varies less than its noise does.
_LEAST_SNR = 4
# Up to this energy in orders 2 and 4, over the noise's, the spare part's rises in a line on real scans.
_QUIET_ENERGY = 6


def excess_correlation(raw: Array, noise: Noise, basis: Array, region: Mask) -> float:
    """How much more the scan's part in an (M, K) `basis` correlates between neighbours than noise does."""
    # Noise correlates least across the slices, so signal shows best there.
    axis = int(np.argmin(np.abs(noise.correlation) + (np.array(region.shape) == 1)))
    paired = region & np.roll(region, -1, axis)
    np.moveaxis(paired, axis, 0)[-1] = False
    voxels = _some_of(paired)
    if not (basis.size and voxels.size):
        return 0.0
    here, beside = (
        basis.T @ _in_sigmas(raw, noise, voxels + step) for step in (0, int(np.prod(region.shape[:axis])))
    )
    shared = np.sum(here * beside, dtype=float) / max(np.sum(here * here, dtype=float), 1e-30)
    return float(shared - noise.correlation[axis])


def quiet_variance(raw: Array, noise: Noise, orders: Orders, brain: Mask) -> float:
    """The spare part's variance over the map's where tissue is isotropic, or 1 if that is no lower.

    Where the SNR is high and directions are few, signal leaks into the noise map and raises it.
    """
    if not (orders.spare.size and orders.second.size):
        return 1.0
    values = _in_sigmas(raw, noise, _some_of(brain))
    low, spare = (
        np.square(basis.T @ values).sum(axis=0) / np.square(basis.T * noise.scales).sum()
        for basis in (np.hstack([orders.second, orders.fourth]), orders.spare)
    )
    quiet = (low < _QUIET_ENERGY) & (values[orders.weighted].mean(axis=0) > _LEAST_SNR)
    if quiet.sum() < _FEWEST_VOXELS:
        return 1.0
    return min(float(np.polyval(np.polyfit(low[quiet], spare[quiet], 1), 1)), 1.0)


def _some_of(mask: Mask) -> Array:
    voxels = np.flatnonzero(mask.T)
    return voxels[:: 1 + len(voxels) // _MOST_VOXELS]


def _in_sigmas(raw: Array, noise: Noise, voxels: Array) -> Array:
    return np.asarray(voxel_rows(raw, voxels) / noise.sigma.T.ravel()[voxels])
