"""The diffusion tensor, with the conventions of FSL's dtifit."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.requirements import tensor_volumes
from kpca_bids.voxels import gather, scatter

_ROWS, _COLUMNS = np.triu_indices(3)  # xx xy xz yy yz zz
_SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_FLOOR = 0.01  # of the b=0 signal
_CHUNK = 10_000


@dataclass(frozen=True)
class TensorMaps:
    """Float32 images, zero where nothing was fitted. Negative eigenvalues are kept, so FA can pass 1.

    Attributes
    ----------
    fa, md, ad, rd : (X, Y, Z) arrays
        The diffusivities are in mm²/s.
    v1 : (X, Y, Z, 3) array
        The principal direction, in the frame of the b-vectors.
    tensor : (X, Y, Z, 6) array
        xx, xy, xz, yy, yz, zz in that frame.
    """

    fa: Array
    md: Array
    ad: Array
    rd: Array
    v1: Array
    tensor: Array


@dataclass(frozen=True)
class TensorInput:
    """What either back end fits: (N, M) `signals` of the N voxels in `mask`, with their M gradients."""

    signals: Array
    mask: Mask
    bvals: Array
    bvecs: Array


def fit_tensor(data: Array, table: GradientTable, mask: Mask, *, weighted: bool = False) -> TensorMaps:
    """Fit a tensor to the log signal of b=0 and the low shells.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    table
    mask : (X, Y, Z) bool array
    weighted
        Weight each measurement by its square, as ``dtifit --wls`` does.
    """
    chosen = tensor_input(data, table, mask)
    return tensor_maps(fit_elements(chosen.signals, chosen.bvals, chosen.bvecs, weighted), chosen.mask)


def tensor_input(data: Array, table: GradientTable, mask: Mask) -> TensorInput:
    """Choose the volumes and voxels to fit, and spell every b=0 as zero."""
    volumes, exact = tensor_volumes(table), table.for_fitting()
    # A stand-in for b=0 that has no direction measures the three axes at once, so it enters for each.
    isotropic = volumes[(exact.bvals[volumes] > 0) & ~exact.bvecs[volumes].any(axis=1)]
    volumes = np.setdiff1d(volumes, isotropic)
    bvecs = np.vstack([exact.bvecs[volumes], np.tile(np.eye(3), (len(isotropic), 1))])
    volumes = np.concatenate([volumes, isotropic.repeat(3)])
    signals, usable = gather(data, mask, volumes)
    level = float(np.median(signals[:, table.is_b0[volumes]])) if len(signals) else 0.0
    # dtifit takes a signal that is not positive for 1, which is harmless only in a scanner's usual units.
    if level > 0 and not 50 < level < 1e8:
        signals *= 1000 / level
    return TensorInput(signals, usable, exact.bvals[volumes], bvecs)


def fit_elements(signals: Array, bvals: Array, bvecs: Array, weighted: bool = False) -> Array:
    """Return the (N, 6) tensor elements of (N, M) signals."""
    products = bvecs[:, _ROWS] * bvecs[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)
    # In ms/µm² the columns have like sizes, which the normal equations need.
    design = np.column_stack([-bvals[:, None] / 1000 * products, np.ones(len(bvals))])
    elements = np.empty((len(signals), 6))
    for start in range(0, len(signals), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        elements[chunk] = _fit_floored(signals[chunk].astype(float), design, weighted)[:, :6] / 1000
    return elements


def tensor_maps(elements: Array, mask: Mask) -> TensorMaps:
    """Derive the maps from the (N, 6) elements of the voxels in `mask`."""
    values, principal = eigensystem(elements)
    maps = (
        fractional_anisotropy(values),
        values.mean(axis=1),
        values[:, 2],
        values[:, :2].mean(axis=1),
        principal,
        elements,
    )
    return TensorMaps(*(scatter(values.astype(np.float32), mask) for values in maps))


def eigensystem(elements: Array) -> tuple[Array, Array]:
    """Return (N, 3) eigenvalues in rising order, and the (N, 3) eigenvectors of the largest.

    The closed form of Smith (Commun ACM 1961) is several times as fast as LAPACK on matrices this small.
    """
    xx, xy, xz, yy, yz, zz = np.array(elements.T, dtype=float, order="C")
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    size = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / np.maximum(2 * size**3, 1e-300), -1, 1)) / 3
    values = 2 * size * np.cos(angle + np.array([[2], [4], [0]]) * np.pi / 3)
    # Less its largest eigenvalue, the matrix has cofactors whose every row lies along that eigenvector.
    xx, yy, zz = xx - values[2], yy - values[2], zz - values[2]
    a, b, c = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    rows = np.array([[yy * zz - yz**2, a, b], [a, xx * zz - xz**2, c], [b, c, xx * yy - xy**2]])
    vectors = rows[rows[[0, 1, 2], [0, 1, 2]].argmax(axis=0), :, np.arange(len(mean))]
    lengths = np.linalg.norm(vectors, axis=1)
    # Where the two largest eigenvalues are alike, the cofactors vanish.
    tied = lengths <= 1e-4 * size**2
    vectors[tied], lengths[tied] = np.linalg.eigh(elements[tied][:, _SQUARE])[1][..., 2], 1
    return (values + mean).T, vectors / lengths[:, None]


def fractional_anisotropy(eigenvalues: Array) -> Array:
    """Return the FA of (N, 3) eigenvalues."""
    squares = np.sum(eigenvalues**2, axis=1)
    return np.asarray(np.sqrt(4.5 * eigenvalues.var(axis=1) / np.where(squares > 0, squares, 1)))


def _fit_floored(signals: Array, design: Array, weighted: bool) -> Array:
    """Fit once to learn the b=0 signal, and again with a floor under the signal, whose log is unbounded."""
    positive = np.where(signals > 0, signals, 1)
    weights = positive**2 if weighted else None
    log_s0 = _least_squares(design, np.log(positive), weights)[:, 6]
    s0 = np.exp(np.minimum(log_s0, 23))
    s0 = np.where((log_s0 >= 23) | (s0 < signals.mean(axis=1)), np.abs(signals).max(axis=1), s0)
    return _least_squares(design, np.log(np.maximum(signals, _FLOOR * s0[:, None])), weights)


def _least_squares(design: Array, values: Array, weights: Array | None) -> Array:
    if weights is None:
        return np.asarray(values @ np.linalg.pinv(design).T)
    # The lower bound keeps the equations solvable where some signals all but vanish.
    weights = np.maximum(weights / weights.max(axis=1, keepdims=True), 1e-12)
    normal = weights @ (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    return np.linalg.solve(normal.reshape(-1, 7, 7), ((weights * values) @ design)[..., None])[..., 0]
