"""Sum the products that the figures are made of, in small cells of the brain.

As in docs/measurement.md, y is the raw scan, f the denoised one, p the probe and d the response to it.
"""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import NoiseEstimate
from kpca_bids.evaluate.measurement.mosaic import Mosaic
from kpca_bids.evaluate.measurement.orders import Orders

# Small enough to tell tissues apart, and large enough that a cell's sums are not mostly noise.
_CELL_SIDE = 4
# The jackknife leaves out one of this many groups of cells at a time.
GROUPS = 16
_VALUES_AT_ONCE = 1_000_000
# So many pairs of neighbours settle a correlation.
_MOST_PAIRS = 30_000

_Products = dict[str, Array]  # by projection, as `Adder.products` gives them


@dataclass(frozen=True)
class Sums:
    """One projection of the volumes in one region. Each array has a value for every cell of the region.

    Attributes
    ----------
    noise
        The energy that the noise map predicts.
    yy, fy, rr
        ‖y‖², ⟨f, y⟩ and ‖y − f‖².
    pp, dp, dd
        ‖p‖², ⟨d, p⟩ and ‖d‖², which are zero outside the sample.
    shift
        What ⟨d, p⟩ lacks because the sample was denoised apart from the scan.
    group
        Neighbouring cells share a group, since their errors go together.
    correlation
        Of y between neighbours in the whole region, beyond the noise's. It marks signal.
    """

    noise: Array
    yy: Array
    fy: Array
    rr: Array
    pp: Array
    dp: Array
    dd: Array
    shift: Array
    group: Array
    correlation: float


#: The brain or its white matter: `Sums` by ``all``, and by the names of `Orders.bases`.
Region = dict[str, Sums]


class Adder:
    """Adds up pairs of images, a few voxels at a time, so that it needs no copy of them."""

    def __init__(self, orders: Orders, brain: Mask, white: Mask) -> None:
        self._bases, self._weighted, self._brain, self._white = orders.bases, orders.weighted, brain, white
        x, y, z = np.ix_(*(np.arange(side, dtype=np.int32) // _CELL_SIDE for side in brain.shape))
        shape = (int(x.max()) + 1, int(y.max()) + 1, int(z.max()) + 1)
        # A cell's white matter and the rest of it are added up apart.
        self._bins = 2 * ((x * shape[1] + y) * shape[2] + z) + white
        self._size = 2 * int(np.prod(shape))
        clusters = np.random.default_rng(0).permutation(self._size) % GROUPS
        self._groups = clusters[np.ravel_multi_index(tuple(np.indices(shape) // 2), shape)].ravel()

    def products(self, first: Array, second: Array, mosaic: Mosaic) -> dict[str, Array]:
        """‖a‖², ⟨a, b⟩, ‖b‖² and ‖a − b‖² of two mosaics, as (4, bins)."""
        where = mosaic.cut(self._brain) & mosaic.core
        voxels, bins = np.flatnonzero(where.T), mosaic.cut(self._bins).T[where.T]
        totals = {name: np.zeros((4, self._size)) for name in ("all", *self._bases)}
        step = max(_VALUES_AT_ONCE // len(self._weighted), 1)
        for start in range(0, len(voxels), step):
            part = slice(start, start + step)
            a, b = (_voxel_rows(image, voxels[part]) for image in (first, second))
            pairs = {name: (basis.T @ a, basis.T @ b) for name, basis in self._bases.items()}
            for name, (u, v) in (pairs | {"all": (a[self._weighted], b[self._weighted])}).items():
                gap = u - v
                for total, pair in zip(totals[name], ((u, u), (u, v), (v, v), (gap, gap)), strict=True):
                    total += np.bincount(bins[part], np.einsum("kn,kn->n", *pair), self._size)
        return totals

    def regions(
        self, raw: Array, denoised: Array, noise: NoiseEstimate, probed: _Products, shift: _Products
    ) -> tuple[Region, Region]:
        """The sums in the brain and in white matter, leaving out cells that hold none of it."""
        energy = np.bincount(
            self._bins[self._brain], np.square(noise.sigma[self._brain], dtype=float), self._size
        )
        brain: Region = {}
        white: Region = {}
        for name, scan in self.products(raw, denoised, Mosaic.whole(self._brain.shape)).items():
            basis = self._bases.get(name)
            weights = self._weighted if basis is None else np.square(basis).sum(axis=1)
            mapped = energy * (weights @ np.square(noise.volume_scales))
            columns = np.vstack([mapped, scan[[0, 1, 3]], probed[name][:3], shift.get(name, 0 * energy)])
            rest, inside = columns[:, ::2], columns[:, 1::2]
            for region, mask, values in ((brain, self._brain, rest + inside), (white, self._white, inside)):
                correlation = 0.0 if basis is None else _excess_correlation(raw, noise, basis, mask)
                cells = np.vstack([values, self._groups])[:, values[0] > 0]
                region[name] = Sums(*cells, correlation=correlation)  # type: ignore[misc]
        return brain, white


def response_shift(probed: _Products, apart: _Products, whole: _Products) -> _Products:
    """`Sums.shift`, from the sample's products with what it became `apart`, and within the `whole` scan.

    In one order, a denoiser that keeps less of the scan keeps as much less of the probe. Over all volumes
    its error hardly changes near its best settings, so the shift is half of what ‖y − f‖² gained.
    """
    lost = {name: (whole[name][1] - apart[name][1]) / np.maximum(whole[name][0], 1e-30) for name in whole}
    shifts = {name: share * probed[name][0] for name, share in lost.items()}
    return shifts | {"all": (apart["all"][3] - whole["all"][3]) / 2}


def _excess_correlation(raw: Array, noise: NoiseEstimate, basis: Array, region: Mask) -> float:
    """`Sums.correlation`, for the scan's part in an (M, K) `basis`."""
    # Noise correlates least across the slices, so signal shows best there.
    axis = int(np.argmin(np.abs(noise.correlation) + (np.array(region.shape) == 1)))
    paired = region & np.roll(region, -1, axis)
    np.moveaxis(paired, axis, 0)[-1] = False
    first = np.flatnonzero(paired.T)[:: 1 + paired.sum() // _MOST_PAIRS]
    here, beside = (
        basis.T @ (_voxel_rows(raw, voxels) / noise.sigma.T.ravel()[voxels])
        for voxels in (first, first + int(np.prod(region.shape[:axis])))
    )
    energy = np.sum(here * here, dtype=float)
    return float(np.sum(here * beside, dtype=float) / energy - noise.correlation[axis]) if energy else 0.0


def _voxel_rows(image: Array, voxels: Array) -> Array:
    """The (M, N) values of voxels that are numbered in the order of a NIfTI file."""
    if image.flags.f_contiguous:
        return np.asarray(image.T.reshape(image.shape[3], -1).take(voxels, axis=1))
    return np.asarray(image[np.unravel_index(voxels, image.shape[:3], order="F")].T)
