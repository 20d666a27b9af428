"""The few thousand voxels on which every check is made."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable

from .head import head_mask, mean_brightness
from .wrapped import Wrap

_VOXELS = 12_000  # brightness is then known to 0.1% at an SNR of 15
_MOST_VALUES, _LEAST_VOXELS = 400_000, 4000  # fewer voxels for a long series
_DARK_SHARE = 0.2  # the corners of an image of a head are at least this much of it
_LAG = 2  # voxels; the noise of nearer ones is often correlated


@dataclass(frozen=True)
class AuditedVoxels:
    """Magnitudes at chosen voxels, as (M, N) arrays, with zero where a value is missing.

    Attributes
    ----------
    tissue
        In the brighter part of the image.
    pairs
        Two such arrays, for voxels of tissue that lie two apart.
    dark
        In the darkest measured part, which is air unless the scan was masked.
    """

    tissue: Array
    pairs: tuple[Array, Array]
    dark: Array

    def take(self, volumes: Array) -> "AuditedVoxels":
        """The sample of some of the volumes."""
        return AuditedVoxels(
            self.tissue[volumes], (self.pairs[0][volumes], self.pairs[1][volumes]), self.dark[volumes]
        )


def pick_voxels(data: Array, wrap: Wrap | None = None) -> AuditedVoxels:
    """Sample (X, Y, Z, M) data, real or complex."""

    def magnitude(values: Array) -> Array:
        values = np.where(np.isfinite(values), values, 0)
        if wrap:
            wrap.undo(values)
        return np.asarray(np.abs(values))

    brightness = mean_brightness(data)
    measured = brightness[brightness > 0]
    if not measured.size:
        measured = np.ones(1, np.float32)
    tissue = head_mask(brightness)
    dark = (brightness > 0) & (
        brightness <= np.quantile(measured[:: 1 + measured.size // 100_000], _DARK_SHARE)
    )

    count = min(_VOXELS, max(_MOST_VALUES // data.shape[3], _LEAST_VOXELS))
    axis = int(np.argmax(data.shape[:3]))
    paired = tissue & np.roll(tissue, -_LAG, axis)
    np.moveaxis(paired, axis, 0)[-_LAG:] = False
    first = _choose(paired, count)
    second = first + _LAG * np.eye(3, dtype=int)[axis, :, None]

    def at(places: Array) -> Array:
        flat = np.ravel_multi_index(tuple(places), data.shape[:3], order="F")
        return magnitude(np.array([volume.take(flat) for volume in data.T])).astype(float)

    return AuditedVoxels(at(_choose(tissue, count)), (at(first), at(second)), at(_choose(dark, count // 4)))


def correlate(rows: Array, others: Array) -> Array:
    """The (A, B) correlations of (A, N) with (B, N) rows; zero for a row that is constant."""
    return np.asarray(_standardise(rows) @ _standardise(others).T)


def root_mean_square(values: Array) -> float:
    """Zero if there are no values."""
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def directed_shells(table: GradientTable) -> dict[float, Mask]:
    """The volumes with a direction, by rising b-value."""
    shells, directed = table.shells, table.is_directed
    return {float(b): directed & (shells == b) for b in np.unique(shells[directed])}


def direction_terms(bvecs: Array) -> Array:
    """The (M, 5) terms of order 2, which are orthonormal over the sphere and zero without a direction."""
    x, y, z = bvecs.T
    terms = [x * y, x * z, y * z, (x**2 - y**2) / 2, (2 * z**2 - x**2 - y**2) / 12**0.5]
    return np.asarray(15**0.5 * np.column_stack(terms))


def anisotropy_of(values: Array, bvecs: Array) -> Array | None:
    """The squared norm of b times the tensor's traceless part, or None if the directions are too few."""
    design = np.column_stack([direction_terms(bvecs), np.ones(len(bvecs))])
    if np.linalg.matrix_rank(design, tol=0.05) < 6:
        return None
    return np.asarray(7.5 * np.sum((np.linalg.pinv(design)[:5] @ safe_log(values)) ** 2, axis=0))


def safe_log(values: Array) -> Array:
    """The logarithm, with zeros raised to a thousandth of their row's mean."""
    return np.asarray(np.log(np.maximum(values, 1e-3 * values.mean(axis=-1, keepdims=True) + 1e-300)))


def _standardise(rows: Array) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300))


def _choose(where: Mask, count: int) -> Array:
    """The (3, N) indices of up to `count` voxels, always the same ones."""
    found = np.flatnonzero(where.T)
    if len(found) > count:
        found = np.sort(np.random.default_rng(0).choice(found, count, replace=False))
    return np.array(np.unravel_index(found, where.shape, order="F"))
