"""Measure any denoiser on one scan."""

from collections.abc import Callable, Sequence

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.denoise import NoiseEstimate
from kpca_bids.evaluate.measurement.crossings import cube_shares, find_cubes, turn_crossings
from kpca_bids.evaluate.measurement.estimates import Measurement, estimate_figures
from kpca_bids.evaluate.measurement.mosaic import Mosaic, white_matter
from kpca_bids.evaluate.measurement.motion import frame_within, to_head, to_scanner
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.measurement.probe import STEP, Denoiser, draw_noise
from kpca_bids.evaluate.measurement.totals import Adder, response_shift

Rerun = Callable[[list[Array]], list[Array]]

_NO_BRAIN = Measurement.refused("no brain with noise was found")


class Bench:
    """A raw (X, Y, Z, M) float32 scan, made ready for denoisers to be measured on it.

    `shells` are the nominal b-values, 0 for b=0, and `noise` is as `estimate_noise` finds it for the default
    method. The figures are taken in the frame of its poses.
    """

    def __init__(
        self,
        raw: Array,
        shells: Array,
        bvecs: Array,
        brain: Mask,
        noise: NoiseEstimate,
        voxel_size: Sequence[float],
    ) -> None:
        self._frame, self._voxel_size = HeadFrame(noise.poses, raw.shape, voxel_size), voxel_size
        self._acquired, self._raw = raw, self._frame.aligned(raw)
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
        raw, whole, aligned = self._raw, Mosaic.whole(self.brain.shape), self._frame.aligned(denoised)

        def response(change: Array) -> Array:
            noisy = to_scanner(change, self._acquired, [self._frame])
            return to_head(denoiser(noisy) - denoised, [self._frame])

        probe = draw_noise(raw, whole, self.noise)
        probed = self._adder.products(probe, response(STEP * probe) / STEP, whole)
        cubes, change = self._plant(raw, whole)
        crossings = cube_shares(change[cubes], response(change)[cubes], raw[cubes] - aligned[cubes])
        return estimate_figures(*self._adder.regions(raw, aligned, self.noise, probed, {}), crossings)

    def measure_on(self, mosaic: Mosaic, denoised: Array, rerun: Rerun, takes_aligned: bool) -> Measurement:
        """The same from a sample of the scan.

        `rerun` denoises three images of it: with a step along the probe, a step against it, and crossings.
        They are cut from the aligned scan if it `takes_aligned` ones, and else from the scan as acquired.
        """
        if not self.brain.any():
            return _NO_BRAIN
        noisy, aligned, products = mosaic.cut(self._raw), self._frame.aligned(denoised), self._adder.products
        probe = draw_noise(noisy, mosaic, self.noise)
        cubes, change = self._plant(noisy, mosaic)
        turned, changes = change[cubes], [STEP * probe, -STEP * probe, change]
        if takes_aligned:
            up, down, crossed = rerun([np.add(noisy, change, out=change) for change in changes])
        else:
            acquired, before, after = map(mosaic.cut, (self._acquired, denoised, aligned))
            frames = [frame_within(self._frame, box, self._voxel_size) for box in mosaic.boxes]
            results = rerun([to_scanner(change, acquired, frames) for change in changes])
            up, down, crossed = (after + to_head(result - before, frames) for result in results)
        plain = (up + down) / 2
        there, here = (products(noisy, result, mosaic) for result in (plain, mosaic.cut(aligned)))
        probed = products(probe, np.asfortranarray(up - down) / (2 * STEP), mosaic)
        shift = response_shift(probed, there, here)
        crossings = cube_shares(turned, crossed[cubes] - plain[cubes], noisy[cubes] - plain[cubes])
        brain, white = self._adder.regions(self._raw, aligned, self.noise, probed, shift)
        return estimate_figures(brain, white, crossings)

    def _plant(self, noisy: Array, mosaic: Mosaic) -> tuple[tuple[Array, ...], Array]:
        cubes = find_cubes(mosaic.cut(self.brain), mosaic.core & bool(self._orders.fourth.size))
        return cubes, turn_crossings(noisy, cubes, self._bvecs, mosaic.cut(self.noise.sigma))
