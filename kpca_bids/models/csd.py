"""Constrained spherical deconvolution, in MRtrix's basis and frame: of one shell, or of several tissues."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.deconvolution import CsdInput, deconvolve_builtin
from kpca_bids.models.harmonics import PEAK_COUNT, SMALLEST_PEAK, degrees
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.requirements import csd_volumes, multi_tissue_volumes
from kpca_bids.models.tensor import TensorMaps, fit_tensor
from kpca_bids.voxels import gather, scatter

TISSUES = ("WM", "GM", "CSF")
_RESPONSE_VOXELS = 300  # as in MRtrix's dwi2response tournier
_FEWEST_RESPONSE_VOXELS = 10
_ONE_SUBSTANCE = 1.25  # the highest tenth of MD over the lowest; CSF puts a head far above it
_SPHERE = np.sqrt(4 * np.pi)  # a function's first coefficient over its mean

Deconvolver = Callable[[CsdInput], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class CsdResult:
    """Fibre orientations in world space, zero outside the brain.

    Attributes
    ----------
    fod : (X, Y, Z, coefficients) float32 array
    peaks : (X, Y, Z, 9) float32 array
        Three vectors, largest first, whose lengths are their amplitudes; zeros where there are fewer.
    tissues : (X, Y, Z, 3) float32 array, or None for a single shell
        The first coefficient of each of `TISSUES`. It is 1 / √(4π) in a voxel like the response's own.
    responses : dict of (shells, zonal coefficients) arrays
        Each tissue's response function, in the data's units. Empty without white matter.
    bvalues : (shells,) array
    order, response_voxels
    response_fa
        The median FA of those voxels.
    liquid
        Whether MD is nearly the same throughout the mask, as in a test object.
    """

    fod: Array
    peaks: Array
    tissues: Array | None
    responses: dict[str, Array]
    bvalues: Array
    order: int
    response_voxels: int
    response_fa: float = 0.0
    liquid: bool = False


def fit_csd(
    data: Array,
    table: GradientTable,
    affine: Array,
    mask: Mask,
    wm_mask: Mask,
    *,
    deconvolve: Deconvolver = deconvolve_builtin,
) -> CsdResult:
    """Estimate the fibre orientation distribution and three peaks throughout the brain.

    With several shells, and grey matter and CSF to learn from, their signal is set apart from the fibres'.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    table
    affine : (4, 4) array
    mask, wm_mask : (X, Y, Z) bool arrays
        The brain, and the white matter in which the response function is looked for.
    deconvolve
        The back end.
    """
    several = multi_tissue_volumes(table)
    volumes, order = several or csd_volumes(table)
    signals, usable = gather(data, mask, volumes)
    tensors = fit_tensor(data, table, usable)
    pure = _isotropic_voxels(tensors, usable, wm_mask) if several else []
    if several and not pure:
        volumes, order = csd_volumes(table)
        signals, usable = gather(data, usable, volumes)
    bvalues, shells = np.unique(table.shells[volumes], return_inverse=True)
    size, white = len(degrees(order)), usable & wm_mask
    liquid = _is_liquid(tensors.md[usable])
    if not white.any():
        fod = np.zeros((*mask.shape, size), dtype=np.float32)
        peaks = np.zeros_like(fod[..., : 3 * PEAK_COUNT])
        return CsdResult(fod, peaks, None, {}, bvalues, order, 0, liquid=liquid)

    to_world = Grid(mask.shape, affine).bvec_axes
    single_fibre = _single_fibre_voxels(tensors.fa * white, white, usable)
    # The fODF has no unit, but MRtrix's tolerances are absolute.
    unit = float(np.abs(signals[single_fibre]).mean()) / 1000
    signals /= unit
    isotropic = _SPHERE * np.array([np.bincount(shells, signals[rows].mean(axis=0)) for rows in pure])
    isotropic = isotropic.reshape(-1, len(bvalues)) / np.bincount(shells)
    directions = np.where(table.is_b0[volumes, None], [0, 0, 1], table.bvecs[volumes] @ to_world.T)
    fibres = tensors.v1[usable][single_fibre] @ to_world.T
    response, found, peaks = deconvolve(
        CsdInput(signals, directions, shells, order, single_fibre, fibres, isotropic)
    )

    amplitudes = np.linalg.norm(peaks, axis=2, keepdims=True)
    peaks = np.where(amplitudes >= SMALLEST_PEAK * amplitudes[:, :1], peaks, 0).reshape(len(peaks), -1)
    amounts = np.maximum(found[:, [0, *range(size, found.shape[1])]], 0)
    return CsdResult(
        scatter(found[:, :size], usable),
        scatter(peaks, usable),
        scatter(amounts, usable) if pure else None,
        {name: unit * r for name, r in zip(TISSUES, [response, *isotropic[:, :, None]], strict=False)},
        bvalues,
        order,
        len(single_fibre),
        float(np.median(tensors.fa[usable][single_fibre])),
        liquid,
    )


def _is_liquid(md: Array) -> bool:
    return bool(md.size and np.percentile(md, 90) < _ONE_SUBSTANCE * np.percentile(md, 10))


def _single_fibre_voxels(fa: Array, white: Mask, usable: Mask) -> Array:
    """Choose the white matter that lies in the most anisotropic neighbourhoods."""
    # An FA near 1 or above comes from noise or an artefact, and so does a high one that stands alone.
    plausible = np.where(fa < 0.95, fa, 0)
    return _best(np.minimum(plausible, ndimage.uniform_filter(plausible, 3, mode="nearest")), white, usable)


def _isotropic_voxels(tensors: TensorMaps, usable: Mask, wm_mask: Mask) -> list[Array]:
    """Choose the purest grey matter and the purest CSF, or nothing if either is lacking."""
    # The outermost voxels are partly empty.
    inner = ndimage.binary_erosion(usable, border_value=1) & (tensors.md > 0) & ~wm_mask
    tissue = np.logical_or(*tissue_masks(tensors.fa, tensors.md, usable))
    grey, fluid = inner & tissue, inner & ~tissue
    if min(grey.sum(), fluid.sum()) < _FEWEST_RESPONSE_VOXELS:
        return []
    # Fluid raises grey matter's diffusivity, and fibres raise its anisotropy.
    grey &= tensors.md <= np.median(tensors.md[grey])
    return [_best(-tensors.fa, grey, usable), _best(tensors.md, fluid, usable)]


def _best(score: Array, candidates: Mask, usable: Mask) -> Array:
    """Index, among the `usable` voxels, the tenth of the candidates that score highest."""
    rows = np.flatnonzero(candidates[usable])
    count = min(_RESPONSE_VOXELS, max(len(rows) // 10, _FEWEST_RESPONSE_VOXELS))
    return np.sort(rows[np.argsort(-score[candidates], kind="stable")[:count]])
