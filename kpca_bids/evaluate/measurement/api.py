"""Measure any denoiser on one scan."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.measurement.estimates import Measurement, estimate
from kpca_bids.evaluate.measurement.mosaic import Mosaic, white_matter
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.measurement.probe import STEP, Denoiser, Noise, draw_noise
from kpca_bids.evaluate.measurement.spare import excess_correlation, quiet_variance
from kpca_bids.evaluate.measurement.totals import Adder, Region, Totals


class Bench:
    """A raw scan, made ready for denoisers to be measured on it.

    Parameters
    ----------
    raw : (X, Y, Z, M) float32 array
    shells : (M,) array
        Each volume's nominal b-value, 0 for b=0.
    bvecs : (M, 3) array
    brain : (X, Y, Z) bool array
    noise
        As `estimate_noise` finds it for the default method.
    """

    def __init__(self, raw: Array, shells: Array, bvecs: Array, brain: Mask, noise: Noise) -> None:
        self.raw, self.noise = raw, noise
        total = raw.sum(axis=3)
        self.brain: Mask = brain & (noise.sigma > 0) & np.isfinite(total) & (total != 0)
        self._orders = orders = split_orders(shells, bvecs)
        self.white = white_matter(raw, self.brain, orders.second)
        self._adder = Adder(orders, self.brain, self.white)

    def measure(self, denoised: Array, denoiser: Denoiser, mosaic: Mosaic | None = None) -> Measurement:
        """The figures for a `denoiser` that turned the scan into `denoised`.

        It is called once: with the mosaic of ``mosaic.twice``, or else with an image of the whole scan.
        """
        if not self.brain.any():
            return Measurement.refused("no brain with noise was found")
        return estimate(self.totals(denoised, denoiser, mosaic))

    def totals(self, denoised: Array, denoiser: Denoiser, mosaic: Mosaic | None = None) -> Totals:
        """The sums that `measure` makes its figures from."""
        whole, adder, noise = Mosaic.whole(self.brain.shape), self._adder, self.noise
        mosaic = mosaic or whole
        noisy = mosaic.cut(self.raw)
        probe = draw_noise(noisy, mosaic, noise)
        if mosaic.is_whole:
            change = np.asfortranarray(denoiser(noisy + STEP * probe) - denoised, np.float32) / STEP
            shift = None
        else:
            # One call for both steps costs less, and lets a denoiser that learns treat them alike.
            both = np.concatenate([noisy + STEP * probe, noisy - STEP * probe], axis=2)
            up, down = np.split(denoiser(np.asfortranarray(both)), 2, axis=2)
            change = np.asfortranarray(up - down) / (2 * STEP)
            there, here = (
                adder.products(noisy, result, mosaic) for result in ((up + down) / 2, mosaic.cut(denoised))
            )
            shift = {name: (there[name][3] - here[name][3]) / 2 for name in here}
        sums = adder.regions(
            adder.noise(noise.sigma, noise.scales),
            adder.products(self.raw, denoised, whole),
            adder.products(probe, change, mosaic),
            shift,
        )
        mapped = quiet_variance(self.raw, noise, self._orders, self.brain)
        brain, white = (
            Region(found, excess_correlation(self.raw, noise, self._orders, mask), mapped)
            for found, mask in zip(sums, (self.brain, self.white), strict=True)
        )
        return Totals(brain, white, adder.orders)
