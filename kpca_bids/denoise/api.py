"""The public functions: `denoise` and `estimate_noise`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.denoise.phase.floor import rician_options
from kpca_bids.errors import InputError
from kpca_bids.resources import available_cpus

from . import mppca
from .in_frame import Steadied, aligned, steady
from .kpca import image as kpca
from .noise import maps as noise
from .noise.maps import DEFAULT_NOISE_METHOD, NOISE_METHODS
from .paper import image as kpca_paper
from .parallel import start_workers
from .patches.shapes import CUBE, Shape, choose_patch
from .prepare import Job, check_choice, check_sigma, check_voxel_size, prepare, wanted_voxels

__all__ = ["METHODS", "NOISE_METHODS", "DenoiseResult", "NoiseEstimate", "denoise", "estimate_noise"]

METHODS = ("kpca", "kpca-paper", "mppca")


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
    rician, noise_method, notices = rician_options(np.iscomplexobj(data), rician, noise_method)
    noise_method = _noise_method(method, noise_method)
    spacing = check_voxel_size(voxel_size)
    with start_workers(_threads(nthreads), progress) as workers:
        job = prepare(data, bvals, b0_threshold, exclude, overwrite, workers)
        wanted = wanted_voxels(mask, job.screening.valid)
        given = None if sigma is None else check_sigma(sigma, wanted)
        request = _Request(
            method, noise_method, _patch(job, method, patch_size), spacing, rician, seed, mem_gb, like or {}
        )
        job = noise.with_channels(job, like) if rician else job
        if like and rician:  # a magnitude, of which aligning may have made some values negative
            job = replace(job, screening=replace(job.screening, signed=False))
        head = steady(job, spacing, poses, slice_axis, wanted=method == "kpca" and not like)
        return _run(replace(job, warnings=job.warnings + notices), request, head, wanted, given)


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
    rician, noise_method, _ = rician_options(np.iscomplexobj(data), rician, noise_method)
    noise_method = _noise_method(method, noise_method)
    with start_workers(_threads(nthreads), progress) as workers:
        job = prepare(data, bvals, b0_threshold, exclude, overwrite, workers)
        job = noise.with_channels(job) if rician else job
        frame = steady(job, check_voxel_size(voxel_size), poses, slice_axis, wanted=method == "kpca").frame
        with aligned(job, frame, job.screening.valid) as (job, _):
            job, found = noise.survey(job, rician)
            sigma = noise.map_noise(job, found, method, noise_method, _patch(job, method, patch_size))
    return NoiseEstimate(
        sigma=found.interleaving.together(sigma),
        correlation=found.correlation,
        volume_scales=_volume_scales(job, found),
        poses=frame.poses,
    )


@dataclass(frozen=True)
class _Request:
    method: str
    noise_method: str
    patch: Shape
    spacing: Array
    rician: bool
    seed: int
    mem_gb: float | None
    like: Mapping[str, Any]


def _run(job: Job, request: _Request, head: Steadied, wanted: Mask, given: Array | None) -> DenoiseResult:
    """Map the noise and denoise in the head's frame, and then remove the noise floor."""
    with aligned(job, head.frame, wanted if given is None else wanted & (given > 0)) as (inner, region):
        inner, found = noise.survey(inner, request.rician, request.like.get("volume_scales"))
        grid = found.interleaving
        sigma, spread, chosen = _map_and_denoise(
            inner, request, found, grid.apart(region), None if given is None else grid.apart(given)
        )
        grid.put_together(job.data)
    if request.rician and not found.noise_free:
        noise.remove_bias(job, found, sigma * grid.apart(wanted))
    head.put_back(job.data)
    job.screening.blank_missing(job.data)

    width, rank = (grid.together(chosen.pop(name)) if name in chosen else None for name in ("width", "rank"))
    scales = _volume_scales(job, found)
    parameters = {
        "method": request.method,
        "noise_method": request.noise_method if given is None else "given",
        "patch_size": list(request.patch),
        "rician": request.rician,
        **({"channels": job.channels} if job.channels > 1 else {}),
        "seed": request.seed,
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
    job: Job, request: _Request, found: noise.Survey, wanted: Mask, given: Array | None
) -> tuple[Array, Array, dict[str, Any]]:
    """Return the noise of each channel, that of the image, and what the method chose."""
    method, noise_method = request.method, request.noise_method
    if given is None and (method, noise_method) == ("mppca", "eigen") and not found.noise_free:
        # MP-PCA finds its own map as it denoises, which saves a pass.
        spread = mppca.denoise_image(job, wanted, None, request.patch)
        return found.per_channel(spread), spread, {}
    sigma = noise.map_noise(job, found, method, noise_method, request.patch) if given is None else given
    spread = found.apparent(sigma)
    if not found.noise_free and np.any(wanted & (spread > 0)):
        return sigma, spread, _apply(job, request, wanted & (spread > 0), spread, found)
    maps = ("width", "rank") if method == "kpca-paper" else ()
    return sigma, spread, {name: np.zeros(wanted.shape, np.float32) for name in maps}


def _volume_scales(job: Job, found: noise.Survey) -> Array:
    scales = np.ones(job.data.shape[3])
    scales[job.volumes] = found.scales
    return scales


def _apply(job: Job, request: _Request, wanted: Mask, sigma: Array, found: noise.Survey) -> dict[str, Any]:
    """Denoise the job's data in place. Returns what the method chose."""
    if request.method == "kpca":
        return kpca.denoise_image(
            job,
            wanted,
            sigma,
            found,
            request.patch,
            request.spacing,
            request.seed,
            request.mem_gb,
            request.like,
        )
    if request.method == "kpca-paper":
        return kpca_paper.denoise_image(job, wanted, sigma, request.patch, request.seed)
    mppca.denoise_image(job, wanted, sigma, request.patch)
    return {}


def _noise_method(method: str, noise_method: str | None) -> str:
    check_choice("method", method, METHODS)
    check_choice("noise method", noise_method or DEFAULT_NOISE_METHOD[method], NOISE_METHODS)
    return noise_method or DEFAULT_NOISE_METHOD[method]


def _threads(nthreads: int | None) -> int:
    if nthreads is not None and nthreads < 1:
        raise InputError(f"The number of threads must be at least 1, not {nthreads}.")
    return nthreads or available_cpus()


def _patch(job: Job, method: str, patch_size: int | Sequence[int] | None) -> Shape:
    voxels = {"kpca": kpca.PATCH_VOXELS, "kpca-paper": CUBE, "mppca": mppca.patch_voxels(len(job.volumes))}
    return choose_patch(job.data.shape[:3], patch_size, voxels[method])
