"""The public functions: `denoise` and `estimate_noise`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError

from . import mppca
from .in_frame import Steadied, aligned, steady
from .kpca import image as kpca
from .noise import maps as noise
from .paper import image as kpca_paper
from .parallel import start_workers
from .prepare import (
    METHODS,
    NOISE_METHODS,
    Job,
    Options,
    check_sigma,
    check_voxel_size,
    prepare,
    wanted_voxels,
)

__all__ = ["METHODS", "NOISE_METHODS", "DenoiseResult", "NoiseEstimate", "denoise", "estimate_noise"]


@dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """The noise of a scan.

    Attributes
    ----------
    sigma : (X, Y, Z) float32 array
        Its standard deviation.
    correlation : three floats
        Its correlation between neighbouring voxels, along each axis.
    volume_scales : (M,) array
        Each volume's noise over `sigma`. All are 1, unless some volumes are clearly noisier than others.
    poses : (M, 6) array
        The head's, in whose frame the noise was mapped, as `denoise` takes them. All are 0 for a still head.
    """

    sigma: Array
    correlation: tuple[float, float, float]
    volume_scales: Array = field(default_factory=lambda: np.ones(1))
    poses: Array = field(default_factory=lambda: np.zeros((1, 6)))


@dataclass(frozen=True, kw_only=True)
class DenoiseResult:
    """A denoised scan.

    Attributes
    ----------
    data : (X, Y, Z, M) float32 array
    sigma, correlation, volume_scales
        The noise that was removed, as in `NoiseEstimate`.
    parameters : dict
        What the method chose, ready for JSON. Its keys depend on the method.
    warnings : tuple of str
        What the user should know before trusting the result.
    width, rank : (X, Y, Z) float32 arrays or None
        With ``kpca-paper``, the kernel width c and the rank that SURE chose.
    """

    data: Array
    sigma: Array
    correlation: tuple[float, float, float]
    parameters: dict[str, Any]
    warnings: tuple[str, ...] = ()
    width: Array | None = None
    rank: Array | None = None
    volume_scales: Array = field(default_factory=lambda: np.ones(1))


def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    *,
    method: str = "kpca",
    sigma: ArrayLike | None = None,
    noise_method: str | None = None,
    mask: ArrayLike | None = None,
    patch_size: int | Sequence[int] | None = None,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    b0_threshold: float = B0_THRESHOLD,
    exclude: ArrayLike | None = None,
    rician: bool = False,
    seed: int = 0,
    nthreads: int | None = None,
    mem_gb: float | None = None,
    progress: bool = False,
    overwrite: bool = False,
    like: Mapping[str, Any] | None = None,
    poses: ArrayLike | None = None,
    slice_axis: int | None = None,
) -> DenoiseResult:
    """Remove thermal noise from a diffusion scan.

    ``kpca`` aligns the volumes of a head that moved, denoises them, and takes each back to its own position.
    Dropped or spiked slices take no part, and come back as they were.

    Parameters
    ----------
    data : (X, Y, Z, M) array
        Real or complex. Complex data has its background phase removed, and comes back real.
    bvals : (M,) array, optional
        Lets ``kpca-paper`` and the homomorphic maps leave out b ≤ `b0_threshold`.
    method : {"kpca", "kpca-paper", "mppca"}
    sigma : float or (X, Y, Z) array, optional
        The noise's standard deviation, in place of an estimate. Voxels where it is 0 stay as they are.
    noise_method : {"eigen", "homomorphic", "homomorphic-rician"}, optional
        By default ``homomorphic`` for ``kpca-paper``, else ``eigen``.
    mask : (X, Y, Z) array, optional
        Voxels outside it stay as they are, but still inform their neighbours.
    patch_size : int or three ints, optional
        By default it follows from the data.
    voxel_size : three floats
        Only the ratios matter.
    exclude : (M,) bool array, optional
        Volumes to leave as they are and keep out of the noise estimate, such as trace images.
    rician : bool
        Remove the noise floor's bias from magnitude data, and correct the noise map for it. The floor is
        measured in the air, so that of a sum of squares over several coils is removed too.
    seed : int
        Seeds SURE's probe.
    nthreads, mem_gb : optional
        Limits on threads and on memory, the data included. Neither changes the result.
    progress : bool
        Show a bar if standard error is a terminal.
    overwrite : bool
        Let the result take the memory of float32 `data`, which is then lost.
    like : dict, optional
        The `parameters` of a whole scan, of which `data` is a part. ``kpca`` then takes over the choices
        that a part is too small to make alike, and takes the part as aligned.
    poses : (M, 6) array, optional
        The head's pose in each volume, as in ``parameters["poses"]``: a shift in voxels, and a rotation
        vector in degrees about the grid's centre, along the array's axes. ``kpca`` then looks neither for
        motion nor for bad slices. All zeros denoise the series as it lies.
    slice_axis : {0, 1, 2}, optional
        Where to look for bad slices. By default it follows from the data.

    Raises
    ------
    InputError
        A `ValueError`, for arguments that do not fit the data or each other.

    Examples
    --------
    >>> noisy = 100 + np.random.default_rng(0).normal(0, 5, (20, 20, 10, 16))
    >>> result = denoise(noisy)
    >>> round(float(result.sigma.mean())), bool(result.data.std() < 1)
    (5, True)
    """
    if sigma is not None and noise_method is not None:
        raise InputError("Give either a noise map or a method to estimate one, not both.")
    if seed < 0:
        raise InputError(f"The seed must not be negative, but it is {seed}.")
    spacing = check_voxel_size(voxel_size)
    options = Options(method, noise_method, patch_size, spacing, rician, seed, mem_gb, like or {})
    with start_workers(nthreads, progress) as workers:
        job = prepare(data, bvals, b0_threshold, exclude, overwrite, options, workers)
        wanted = wanted_voxels(mask, job.screening.valid)
        given = None if sigma is None else check_sigma(sigma, wanted)
        head = steady(job, spacing, poses, slice_axis, wanted=method == "kpca" and not like)
        return _run(job, head, wanted, given)


def estimate_noise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    *,
    method: str = "kpca",
    noise_method: str | None = None,
    patch_size: int | Sequence[int] | None = None,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    b0_threshold: float = B0_THRESHOLD,
    exclude: ArrayLike | None = None,
    rician: bool = False,
    nthreads: int | None = None,
    progress: bool = False,
    overwrite: bool = False,
    poses: ArrayLike | None = None,
    slice_axis: int | None = None,
) -> NoiseEstimate:
    """Map the noise as `denoise` would with the same arguments, without denoising."""
    options = Options(method, noise_method, patch_size, check_voxel_size(voxel_size), rician)
    with start_workers(nthreads, progress) as workers:
        job = prepare(data, bvals, b0_threshold, exclude, overwrite, options, workers)
        frame = steady(job, options.spacing, poses, slice_axis, wanted=method == "kpca").frame
        with aligned(job, frame, job.screening.valid) as (job, _):
            job, found = noise.survey(job)
            sigma = noise.map_noise(job, found)
    return NoiseEstimate(
        sigma=found.interleaving.together(sigma),
        correlation=found.correlation,
        volume_scales=_volume_scales(job, found),
        poses=frame.poses,
    )


def _run(job: Job, head: Steadied, wanted: Mask, given: Array | None) -> DenoiseResult:
    """Map the noise and denoise in the head's frame, and then remove the noise floor."""
    with aligned(job, head.frame, wanted if given is None else wanted & (given > 0)) as (inner, region):
        inner, found = noise.survey(inner)
        grid = found.interleaving
        sigma, spread, chosen = _map_and_denoise(
            inner, found, grid.apart(region), None if given is None else grid.apart(given)
        )
        grid.put_together(job.data)
    if job.options.rician and not found.noise_free:
        noise.remove_bias(job, found, sigma * grid.apart(wanted))
    head.put_back(job.data)
    job.screening.blank_missing(job.data)

    width, rank = (grid.together(chosen.pop(name)) if name in chosen else None for name in ("width", "rank"))
    scales = _volume_scales(job, found)
    parameters = {
        "method": job.options.method,
        "noise_method": job.options.noise_method if given is None else "given",
        "patch_size": list(job.patch),
        "rician": job.options.rician,
        **({"channels": job.channels} if job.channels > 1 else {}),
        "seed": job.options.seed,
        **chosen,
        **({"interleaved_images": list(grid.strides)} if grid.images > 1 else {}),
        **({"volume_scales": scales.round(3).tolist()} if np.ptp(scales) else {}),
        **({} if job.phase is None else {"phase": job.phase}),
        **head.parameters,
    }
    return DenoiseResult(
        data=job.data,
        sigma=grid.together(sigma),
        correlation=found.correlation,
        parameters=parameters,
        warnings=(*job.warnings, *head.warnings, *noise.noise_warnings(spread, found, grid.apart(wanted))),
        width=width,
        rank=rank,
        volume_scales=scales,
    )


def _map_and_denoise(
    job: Job, found: noise.Survey, wanted: Mask, given: Array | None
) -> tuple[Array, Array, dict[str, Any]]:
    """Denoise in place. Returns the noise of each channel, that of the image, and what the method chose."""
    method = job.options.method
    if given is None and (method, job.options.noise_method) == ("mppca", "eigen") and not found.noise_free:
        # MP-PCA finds its own map as it denoises, which saves a pass.
        spread = mppca.denoise_image(job, wanted, None)
        return spread * found.floor_factor, spread, {}
    sigma = noise.map_noise(job, found) if given is None else given
    spread = sigma / found.floor_factor if job.options.rician else sigma
    wanted = wanted & (spread > 0) & (not found.noise_free)
    if method == "kpca-paper":
        return sigma, spread, kpca_paper.denoise_image(job, wanted, spread)
    if method == "mppca":
        mppca.denoise_image(job, wanted, spread)
    elif wanted.any():
        return sigma, spread, kpca.denoise_image(job, wanted, spread, found)
    return sigma, spread, {}


def _volume_scales(job: Job, found: noise.Survey) -> Array:
    scales = np.ones(job.data.shape[3])
    scales[job.volumes] = found.scales
    return scales
