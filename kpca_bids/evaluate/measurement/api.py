"""Measure any denoiser on one scan."""

from collections.abc import Callable

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.measurement.crossings import cube_shares, find_cubes, turn_crossings
from kpca_bids.evaluate.measurement.estimates import Measurement, estimate_figures
from kpca_bids.evaluate.measurement.mosaic import Mosaic, white_matter
from kpca_bids.evaluate.measurement.motion import HeadPoses, Translator
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.measurement.probe import STEP, Denoiser, Noise, draw_noise
from kpca_bids.evaluate.measurement.spare import excess_correlation, quiet_variance
from kpca_bids.evaluate.measurement.totals import Adder, Region, Totals, response_shift

Rerun = Callable[[list[Array]], list[Array]]

_NO_BRAIN = Measurement.refused("no brain with noise was found")


class Bench:
    """A raw (X, Y, Z, M) float32 scan, made ready for denoisers to be measured on it.

    `shells` are the nominal b-values, 0 for b=0, and `noise` is as `estimate_noise` finds it for the default
    method. The figures are taken in the frame of the `head`.
    """

    def __init__(
        self, raw: Array, shells: Array, bvecs: Array, brain: Mask, noise: Noise, head: HeadPoses
    ) -> None:
        self._acquired, self._raw, self._head = raw, head.frame.aligned(raw), head
        self.noise, self._bvecs = noise, bvecs * (shells > 0)[:, None]
        total = raw.sum(axis=3)
        self.brain: Mask = brain & (noise.sigma > 0) & np.isfinite(total) & (total != 0)
        self._orders = orders = split_orders(shells, bvecs)
        self.white = white_matter(self._raw, self.brain, orders.second)
        self._adder = Adder(orders, self.brain, self.white)

    def measure(self, denoised: Array, denoiser: Denoiser) -> Measurement:
        """The figures for a `denoiser` that turned the scan into `denoised`. It is called twice more."""
        if not self.brain.any():
            return _NO_BRAIN
        raw, whole, aligned = self._raw, Mosaic.whole(self.brain.shape), self._head.frame.aligned(denoised)
        translator = Translator((self._acquired, denoised), (raw, aligned), whole, self._head)

        def response(noisy: Array) -> Array:
            return np.asfortranarray(translator.to_head(denoiser(translator.to_scanner(noisy))) - aligned)

        probe = draw_noise(raw, whole, self.noise)
        probed = self._adder.products(probe, response(raw + STEP * probe) / STEP, whole)
        cubes, planted = self._plant(raw, whole)
        crossings = cube_shares(
            planted[cubes] - raw[cubes], response(planted)[cubes], raw[cubes] - aligned[cubes]
        )
        return self._estimate(aligned, probed, None, crossings)

    def measure_on(self, mosaic: Mosaic, denoised: Array, rerun: Rerun, takes_aligned: bool) -> Measurement:
        """The same from a sample of the scan.

        `rerun` denoises three images of it: with a step along the probe, a step against it, and crossings.
        They are cut from the aligned scan if it `takes_aligned` ones, and else from the scan as acquired.
        """
        if not self.brain.any():
            return _NO_BRAIN
        noisy, products = mosaic.cut(self._raw), self._adder.products
        probe = draw_noise(noisy, mosaic, self.noise)
        cubes, planted = self._plant(noisy, mosaic)
        turned = planted[cubes] - noisy[cubes]
        trials, aligned = (
            [noisy + STEP * probe, noisy - STEP * probe, planted],
            self._head.frame.aligned(denoised),
        )
        if takes_aligned:
            up, down, crossed = rerun(trials)
        else:
            translator = Translator((self._acquired, denoised), (self._raw, aligned), mosaic, self._head)
            up, down, crossed = map(translator.to_head, rerun([*map(translator.to_scanner, trials)]))
        plain = (up + down) / 2
        there, here = (products(noisy, result, mosaic) for result in (plain, mosaic.cut(aligned)))
        probed = products(probe, np.asfortranarray(up - down) / (2 * STEP), mosaic)
        crossings = cube_shares(turned, crossed[cubes] - plain[cubes], noisy[cubes] - plain[cubes])
        return self._estimate(aligned, probed, response_shift(probed, there, here), crossings)

    def _plant(self, noisy: Array, mosaic: Mosaic) -> tuple[tuple[Array, ...], Array]:
        cubes = find_cubes(mosaic.cut(self.brain), mosaic.core & bool(self._orders.fourth.size))
        return cubes, turn_crossings(noisy, cubes, self._bvecs, mosaic.cut(self.noise.sigma))

    def _estimate(
        self, denoised: Array, probed: dict[str, Array], shift: dict[str, Array] | None, crossings: Array
    ) -> Measurement:
        raw, adder, noise, orders = self._raw, self._adder, self.noise, self._orders
        scan = adder.products(raw, denoised, Mosaic.whole(self.brain.shape))
        sums = adder.regions(adder.noise(noise.sigma, noise.scales), scan, probed, shift)
        mapped = quiet_variance(raw, noise, orders, self.brain)
        brain, white = (
            Region(found, excess_correlation(raw, noise, orders.spare, mask), mapped)
            for found, mask in zip(sums, (self.brain, self.white), strict=True)
        )
        coherence = excess_correlation(raw, noise, orders.second, self.white)
        return estimate_figures(Totals(brain, white, adder.orders, coherence, crossings))
