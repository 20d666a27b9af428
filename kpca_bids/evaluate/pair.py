"""A scan before and after denoising, cut down to the head."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.noise.rician import expected_magnitude

_MOST_SAMPLED_VALUES = 1_500_000
_MARGIN = 4

Box = tuple[slice, slice, slice]


def brain_box(mask: Mask) -> Box:
    """The box around a mask, with a margin. An empty mask gives the whole grid."""
    spans = [np.flatnonzero(mask.any(axis=others) | ~mask.any()) for others in ((1, 2), (0, 2), (0, 1))]
    x, y, z = (slice(max(int(span[0]) - _MARGIN, 0), int(span[-1]) + _MARGIN + 1) for span in spans)
    return x, y, z


@dataclass(frozen=True)
class ScanPair:
    """What every per-run metric and figure is made from.

    Attributes
    ----------
    raw, denoised : (X, Y, Z, M) arrays
    sigma, mask : (X, Y, Z) arrays
    shells : (M,) array
        Each volume's nominal b-value, 0 for b=0.
    rician : bool
        Whether the noise floor was taken out of `denoised`.
    scales : (M,) array, optional
        Each volume's noise over `sigma`.
    set_aside : ints
        The input's volumes that these arrays lack.
    channels : float
        Those of the floor that was taken out.
    """

    raw: Array
    denoised: Array
    sigma: Array
    mask: Mask
    shells: Array
    rician: bool = False
    scales: Array | None = None
    set_aside: tuple[int, ...] = ()
    channels: float = 1

    @cached_property
    def numbers(self) -> Array:
        """Each volume's place in the input."""
        return np.delete(np.arange(len(self.shells) + len(self.set_aside)), list(self.set_aside))

    @cached_property
    def valid(self) -> Mask:
        """The brain voxels that hold data and noise."""
        total = self.raw.sum(axis=-1) + self.denoised.sum(axis=-1)
        return np.asarray(self.mask & (self.sigma > 0) & np.isfinite(total) & (total != 0))

    @property
    def weighted(self) -> Mask:
        """The diffusion-weighted volumes, or all if there are none."""
        return np.asarray((self.shells > 0) | (self.shells.max() == 0))

    @cached_property
    def shell_volumes(self) -> dict[int, Array]:
        """The volumes of each shell, by rising b-value."""
        return {int(b): np.flatnonzero(self.shells == b) for b in np.unique(self.shells)}

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """The raw signal and the residuals over σ, as (N, M), at evenly spread valid voxels."""
        voxels = np.argwhere(self.valid)
        where = tuple(voxels[:: 1 + len(voxels) * len(self.shells) // _MOST_SAMPLED_VALUES].T)
        raw, sigma = self.raw[where], self.sigma[where][:, None] * self._scales
        return raw / sigma, self._normalised_residual(raw, self.denoised[where], sigma)

    def residual(self, volume: int) -> Array:
        """One volume's raw minus denoised, over σ."""
        sigma = self.sigma * self._scales[volume]
        return self._normalised_residual(self.raw[..., volume], self.denoised[..., volume], sigma)

    @property
    def _scales(self) -> Array:
        return np.ones(len(self.shells), np.float32) if self.scales is None else self.scales

    def _normalised_residual(self, raw: Array, denoised: Array, sigma: Array) -> Array:
        # The floor follows the anatomy, and taking it out was asked for: it is no part of the residual.
        removed = raw - (expected_magnitude(denoised, sigma, self.channels) if self.rician else denoised)
        usable = (sigma > 0) & (raw != denoised)
        return np.asarray(np.divide(removed, sigma, out=np.zeros_like(removed), where=usable))
