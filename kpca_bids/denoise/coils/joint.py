"""Denoise coils and diffusion directions together, as the paper's last experiment does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.denoise.api import denoise
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.denoise.phase.floor import rician_options
from kpca_bids.denoise.prepare import check_voxel_size
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding, as_finding

from .kspace import check_images, check_kspace, to_images
from .whitening import background_covariance, check_covariance, noise_covariance, whitening_matrix

SINGLE_SLICE_PATCH = (7, 7, 1)


@dataclass(frozen=True)
class CoilResult:
    """A denoised multi-coil scan.

    Attributes
    ----------
    data : (X, Y, Z, M) float32 array
        The root sum of squares, on the scale of the input coils' own.
    coils : (X, Y, Z, M, C) complex64 array
        The denoised coil images, with their phase put back and the whitening undone.
    sigma : (X, Y, Z) float32 array
        The noise that `data` would have had without denoising.
    parameters : dict
        What was done, for a sidecar.
    warnings : tuple of str
    """

    data: Array
    coils: Array
    sigma: Array
    parameters: dict[str, Any]
    warnings: tuple[str, ...]


def denoise_coils(
    coils: Array,
    bvals: Array | None = None,
    *,
    kspace: bool = False,
    covariance: Array | None = None,
    noise_scan: Array | None = None,
    whiten: bool = True,
    patch_size: int | tuple[int, int, int] | None = None,
    nthreads: int | None = None,
    overwrite: bool = False,
    **options: Any,
) -> CoilResult:
    """Whiten the coils, remove their phase, denoise them with the directions, and combine them.

    Parameters
    ----------
    coils : (X, Y, Z, M, C) complex array
    bvals : (M,) array, optional
    kspace
        Whether the first two axes are fully sampled Cartesian k-space, with its centre at n // 2.
    covariance : (C, C) array, optional
        Of the noise, E[n nᴴ], on any scale. By default it is measured in the background.
    noise_scan : (..., C) complex array, optional
        Noise alone, to measure the covariance in.
    whiten
        False takes the coils' noise as independent and equal, as the paper does.
    patch_size
        7×7 on a single slice, and otherwise the method's own.
    nthreads
        By default, the cores available.
    overwrite
        Allow `coils` to be reused for the result.
    **options
        For `denoise`: method, noise_method, mask, voxel_size, b0_threshold, seed, mem_gb, progress.
    """
    _check(coils, bvals)
    asked = options.get("rician", False), options.get("noise_method")
    options["rician"], options["noise_method"], notices = rician_options(True, *asked)
    if sum([covariance is not None, noise_scan is not None, not whiten]) > 1:
        raise InputError("Give a covariance, or a noise scan, or turn whitening off: only one of the three.")
    if noise_scan is not None:
        covariance = noise_covariance(noise_scan)
    if covariance is not None:
        check_covariance(covariance, coils.shape[4])
    (check_kspace if kspace else check_images)(coils)
    work = coils.astype(np.complex64, order="F", copy=not overwrite)
    if kspace:
        for volume in np.moveaxis(work, 3, 0):
            volume[...] = to_images(volume)

    mixing, source, warnings = _choose_whitening(work, covariance, whiten)
    if mixing is not None:
        _mix(work, mixing)
    # A coil sees a part of the head, and all see the same motion.
    whole = np.stack([np.linalg.norm(volume, axis=3) for volume in np.moveaxis(work, 3, 0)], axis=3)
    poses = find_frame(whole, check_voxel_size(options.get("voxel_size", (1, 1, 1)))).poses
    real, phase_parameters, phase_warnings = _split_phase(work, nthreads)

    result = denoise(
        real.reshape(*real.shape[:3], -1, order="F"),
        None if bvals is None else np.tile(bvals, real.shape[4]),
        patch_size=patch_size or (SINGLE_SLICE_PATCH if real.shape[2] == 1 else None),
        nthreads=nthreads,
        overwrite=True,
        poses=np.tile(poses, (real.shape[4], 1)),
        **options,
    )
    work *= result.data.reshape(work.shape, order="F")
    combined, shading = _combine(work, mixing)
    parameters = {"coils": work.shape[4], "kspace": kspace, "whitening": source, "phase": phase_parameters}
    if "poses" in result.parameters:
        parameters["poses"] = poses.tolist()
    every_warning = (*notices, *warnings, *phase_warnings, *result.warnings)
    return CoilResult(combined, work, result.sigma * shading, result.parameters | parameters, every_warning)


def _check(coils: Array, bvals: Array | None) -> None:
    if coils.ndim != 5 or not np.iscomplexobj(coils):
        raise InputError(
            f"Multi-coil data must be complex, with the axes (x, y, slice, volume, coil), but this is "
            f"{coils.ndim}-D {coils.dtype}. Give a complex image, or add --phase or --imag."
        )
    if bvals is not None and np.shape(bvals) != (coils.shape[3],):
        raise InputError(
            f"There are {np.size(bvals)} b-values for {coils.shape[3]} volumes of {coils.shape[4]} coils. "
            "The volumes belong on the fourth axis, and the coils on the fifth."
        )


def _choose_whitening(
    coils: Array, covariance: Array | None, whiten: bool
) -> tuple[Array | None, str, list[str]]:
    """The whitening matrix, if any, where its covariance came from, and a warning if there is none."""
    if not whiten:
        return None, "none", []
    if covariance is not None:
        return whitening_matrix(covariance), "given", []
    measured = background_covariance(coils)
    if measured is not None:
        return whitening_matrix(measured), "background", []
    warning = (
        "The coils were not whitened: the images have too little background with noise in every coil. "
        "Correlated coils are denoised less well. Give a noise scan or a covariance."
    )
    return None, "none", [Finding("not-whitened", warning)]


def _mix(coils: Array, matrix: Array) -> None:
    with np.errstate(invalid="ignore"):
        for volume in np.moveaxis(coils, 3, 0):
            volume[...] = volume @ matrix.T.astype(np.complex64)


def _split_phase(coils: Array, nthreads: int | None) -> tuple[Array, list[dict[str, Any]], list[str]]:
    """Return the coils' real parts, with each coil's parameters and warnings. `coils` keeps the phasors."""
    real = np.empty(coils.shape, dtype=np.float32, order="F")
    parameters, warned = [], {}
    for index, coil in enumerate(np.moveaxis(coils, 4, 0)):
        result = correct_phase(coil, nthreads=nthreads, phasors=coil)
        real[..., index] = result.real
        parameters.append(result.parameters)
        if result.warnings:
            warned[index] = result.warnings
    if not warned:
        return real, parameters, []
    first = min(warned)
    others = f" {len(warned) - 1} more coils have a phase warning." if len(warned) > 1 else ""
    warnings = [Finding(as_finding(one).code, f"Coil {first}: {one}{others}") for one in warned[first]]
    return real, parameters, list(warnings)


def _combine(coils: Array, mixing: Array | None) -> tuple[Array, Array]:
    """Return the root sum of squares and its shading, and undo the whitening in `coils`.

    The whitened coils give the better sum, but another brightness across the image than the user's
    coils. The ratio of the two is the same in every volume, so it is measured on all and put back.
    """
    combined = _root_sum_of_squares(coils)
    shading = np.ones(coils.shape[:3], dtype=np.float32)
    if mixing is not None:
        _mix(coils, np.linalg.inv(mixing))
        white, original = (
            np.nansum(np.square(image, dtype=np.float64), axis=3)
            for image in (combined, _root_sum_of_squares(coils))
        )
        shading[white > 0] = np.sqrt(original[white > 0] / white[white > 0])
        combined *= shading[..., None]
    return combined, shading


def _root_sum_of_squares(coils: Array) -> Array:
    total = np.zeros(coils.shape[:4], dtype=np.float32, order="F")
    for coil in np.moveaxis(coils, 4, 0):
        np.hypot(total, np.abs(coil), out=total)
    return total
