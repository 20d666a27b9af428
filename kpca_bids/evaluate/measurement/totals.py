"""Sum the products that the figures are made of, in small cells of the brain.

As in docs/measurement.md, y is the raw scan, f the denoised one, p the probe and d the response to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.measurement.mosaic import Mosaic
from kpca_bids.evaluate.measurement.orders import Orders

# Small enough to tell tissues apart, and large enough that a cell's sums are not mostly noise.
_CELL_SIDE = 4
# The jackknife leaves out one of this many groups of cells at a time.
GROUPS = 16
_VALUES_AT_ONCE = 1_000_000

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


@dataclass(frozen=True)
class Region:
    """The brain, or its white matter.

    Attributes
    ----------
    sums : dict
        `Sums` by ``all``, ``order2``, ``order4`` and ``spare``, as far as the directions allow.
    spare_correlation : float
        How much more the spare part correlates between neighbours than noise does, which marks signal in it.
    mapped : float
        The noise's variance over the map's, as far as it is known without the spare part's mean.
    """

    sums: dict[str, Sums]
    spare_correlation: float
    mapped: float


@dataclass(frozen=True)
class Totals:
    """All that the figures are made from."""

    brain: Region
    white: Region
    orders: tuple[str, ...]  # the projections that the directions allow
    order2_correlation: float  # in white matter, between neighbours, beyond the noise's
    crossings: Array  # the share kept of the crossing that was turned in each cube


class Adder:
    """Adds up pairs of images, a few voxels at a time, so that it needs no copy of them."""

    def __init__(self, orders: Orders, brain: Mask, white: Mask) -> None:
        bases = {"order2": orders.second, "order4": orders.fourth, "spare": orders.spare}
        self._bases = {name: basis for name, basis in bases.items() if basis.size}
        self.orders = tuple(self._bases)
        self._weighted, self._brain = orders.weighted, brain
        x, y, z = np.ix_(*(np.arange(side, dtype=np.int32) // _CELL_SIDE for side in brain.shape))
        shape = (int(x.max()) + 1, int(y.max()) + 1, int(z.max()) + 1)
        # A cell's white matter and the rest of it are added up apart.
        self._bins = 2 * ((x * shape[1] + y) * shape[2] + z) + white
        self._size = 2 * int(np.prod(shape))
        clusters = np.random.default_rng(0).permutation(self._size) % GROUPS
        self._groups = clusters[np.ravel_multi_index(tuple(np.indices(shape) // 2), shape)].ravel()

    def noise(self, sigma: Array, volume_scales: Array) -> dict[str, Array]:
        """The energy of noise with this (X, Y, Z) map and these (M,) factors."""
        energy = np.bincount(self._bins[self._brain], np.square(sigma[self._brain], dtype=float), self._size)
        weights = {"all": self._weighted} | {n: np.square(b).sum(axis=1) for n, b in self._bases.items()}
        return {name: energy * (weight @ np.square(volume_scales)) for name, weight in weights.items()}

    def products(self, first: Array, second: Array, mosaic: Mosaic) -> dict[str, Array]:
        """‖a‖², ⟨a, b⟩, ‖b‖² and ‖a − b‖² of two mosaics, as (4, bins)."""
        where = mosaic.cut(self._brain) & mosaic.core
        voxels, bins = np.flatnonzero(where.T), mosaic.cut(self._bins).T[where.T]
        totals = {name: np.zeros((4, self._size)) for name in ("all", *self._bases)}
        for part in _chunks(len(voxels), len(self._weighted)):
            a, b = (voxel_rows(image, voxels[part]) for image in (first, second))
            pairs = {name: (basis.T @ a, basis.T @ b) for name, basis in self._bases.items()}
            for name, (u, v) in (pairs | {"all": (a[self._weighted], b[self._weighted])}).items():
                gap = u - v
                for total, pair in zip(totals[name], ((u, u), (u, v), (v, v), (gap, gap)), strict=True):
                    total += np.bincount(bins[part], np.einsum("kn,kn->n", *pair), self._size)
        return totals

    def regions(
        self,
        noise: dict[str, Array],
        scan: dict[str, Array],
        probed: dict[str, Array],
        shift: dict[str, Array] | None,
    ) -> tuple[dict[str, Sums], dict[str, Sums]]:
        """The sums in the brain and in white matter, leaving out cells that hold none of it."""
        brain: dict[str, Sums] = {}
        white: dict[str, Sums] = {}
        for name in noise:
            moved = shift[name] if shift else np.zeros(self._size)
            columns = np.vstack([noise[name], scan[name][[0, 1, 3]], probed[name][:3], moved]).reshape(
                8, -1, 2
            )
            for region, values in ((brain, columns.sum(axis=2)), (white, columns[..., 1])):
                if (used := values[0] > 0).any():
                    region[name] = Sums(*np.vstack([values, self._groups])[:, used])
        return brain, white


def response_shift(probed: _Products, apart: _Products, whole: _Products) -> _Products:
    """`Sums.shift`, from the sample's products with what it became `apart`, and within the `whole` scan.

    In one order, a denoiser that keeps less of the scan keeps as much less of the probe. Over all volumes
    its error hardly changes near its best settings, so the shift is half of what ‖y − f‖² gained.
    """
    lost = {name: (whole[name][1] - apart[name][1]) / np.maximum(whole[name][0], 1e-30) for name in whole}
    shifts = {name: share * probed[name][0] for name, share in lost.items()}
    return shifts | {"all": (apart["all"][3] - whole["all"][3]) / 2}


def voxel_rows(image: Array, voxels: Array) -> Array:
    """The (M, N) values of voxels that are numbered in the order of a NIfTI file."""
    if image.flags.f_contiguous:
        return np.asarray(image.T.reshape(image.shape[3], -1).take(voxels, axis=1))
    return np.asarray(image[np.unravel_index(voxels, image.shape[:3], order="F")].T)


def _chunks(voxels: int, volumes: int) -> Iterator[slice]:
    step = max(_VALUES_AT_ONCE // volumes, 1)
    return (slice(start, start + step) for start in range(0, voxels, step))
