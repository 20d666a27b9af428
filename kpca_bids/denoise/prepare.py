"""A checked call: the working copy of the data, and which voxels and volumes take part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding

from .parallel import Workers
from .patches.shapes import CUBE, Shape, choose_patch
from .phase.floor import rician_options
from .screening import Screening, screen

# A b=0 volume and three directions, and one flat patch: with less, signal and noise cannot be told apart.
MIN_VOLUMES = 4
MIN_VOXELS = 25

METHODS = ("kpca", "kpca-paper", "mppca")
NOISE_METHODS = ("eigen", "homomorphic", "homomorphic-rician")
DEFAULT_NOISE_METHOD = {"kpca": "eigen", "kpca-paper": "homomorphic", "mppca": "eigen"}
# On repeated scans, larger patches left the default no less error and took longer.
KPCA_VOXELS = 4**3
# MP-PCA wants as many voxels as volumes, but a larger window than this costs far more than it gains.
MOST_MPPCA_VOXELS = 7**3


@dataclass(frozen=True)
class Options:
    """The arguments of `denoise` that say how."""

    method: str
    noise_method: str | None
    patch_size: int | Sequence[int] | None
    spacing: Array
    rician: bool
    seed: int = 0
    mem_gb: float | None = None
    like: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    data: Array  # (X, Y, Z, M) float32, finite; the denoisers change it in place
    volumes: Array  # indices of the volumes to denoise
    weighted: Array  # those among them with diffusion weighting
    screening: Screening
    phase: dict[str, Any] | None  # what the phase correction found
    warnings: tuple[str, ...]
    workers: Workers
    options: Options  # as they apply to this scan
    channels: float  # of the noise floor, where that is to be removed
    held_bytes: int = 0  # memory beside the data, for what a move into the head's frame set aside

    @property
    def patch(self) -> Shape:
        for_mppca = min(max(CUBE, len(self.volumes)), MOST_MPPCA_VOXELS)
        voxels = {"kpca": KPCA_VOXELS, "kpca-paper": CUBE, "mppca": for_mppca}[self.options.method]
        return choose_patch(self.data.shape[:3], self.options.patch_size, voxels)


def prepare(
    data: ArrayLike,
    bvals: ArrayLike | None,
    b0_threshold: float,
    exclude: ArrayLike | None,
    overwrite: bool,
    options: Options,
    workers: Workers,
) -> Job:
    """Check the arrays, make them real and finite, and find the volumes that hold a measurement."""
    image = _check_image(np.asarray(data))
    method = _check_choice("method", options.method, METHODS)
    rician, noise_method, notices = rician_options(
        np.iscomplexobj(image), options.rician, options.noise_method
    )
    noise_method = _check_choice("noise method", noise_method or DEFAULT_NOISE_METHOD[method], NOISE_METHODS)
    options = replace(options, rician=rician, noise_method=noise_method)
    count = image.shape[3]
    is_b0 = np.zeros(count, bool) if bvals is None else _per_volume(bvals, count, "b-values") <= b0_threshold
    excluded = np.zeros(count, bool) if exclude is None else _per_volume(exclude, count, "exclude flags") != 0

    phase, warnings = None, []
    if np.iscomplexobj(image):
        from .phase.correction import correct_phase  # needs SciPy, which is slow to import

        corrected = correct_phase(image, nthreads=workers.threads)
        image, phase, warnings = corrected.real, corrected.parameters, list(corrected.warnings)
    elif not (overwrite and image.dtype == np.float32 and image.flags.writeable):
        image = np.array(image, np.float32, order="F")

    screening = screen(image, workers)
    if screening.missing_count:
        warnings.append(
            Finding(
                "not-finite",
                f"{screening.missing_count} values were NaN or infinite. They are 0 in the result, "
                "and their neighbours were denoised without them.",
            )
        )
    if not screening.varying.all():
        blank = ", ".join(map(str, np.flatnonzero(~screening.varying)[:10]))
        warnings.append(
            Finding("blank-volumes", f"Blank volumes were left as they are: {blank} (counted from 0).")
        )
    volumes = np.flatnonzero(screening.varying & ~excluded)
    if len(volumes) < MIN_VOLUMES or screening.valid.sum() < MIN_VOXELS:
        raise InputError(
            f"Only {len(volumes)} volumes and {screening.valid.sum()} voxels hold a measurement; "
            f"denoising needs at least {MIN_VOLUMES} volumes and {MIN_VOXELS} voxels. Is the image blank?"
        )
    channels = options.like.get("channels", 1) if rician else 1
    if rician and options.like:  # a magnitude, of which aligning may have made some values negative
        screening = replace(screening, signed=False)
    elif rician:
        from .noise.floor import count_channels, require_magnitude  # need SciPy, which is slow to import

        require_magnitude(image)
        channels = count_channels(image, volumes)
    weighted = volumes[~is_b0[volumes]]
    return Job(image, volumes, weighted, screening, phase, (*warnings, *notices), workers, options, channels)


def _check_choice(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}: choose one of {', '.join(choices)}.")
    return value


def check_voxel_size(voxel_size: Sequence[float]) -> Array:
    sizes = np.asarray(voxel_size, float)
    if sizes.shape != (3,) or not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise InputError(f"The voxel size must be three positive numbers, not {voxel_size}.")
    return sizes


def wanted_voxels(mask: ArrayLike | None, valid: Mask) -> Mask:
    """Return the valid voxels inside the user's mask."""
    if mask is None:
        return valid
    inside = np.nan_to_num(np.asarray(mask)) != 0
    if inside.shape != valid.shape:
        raise InputError(f"The mask has shape {inside.shape}, but the image's grid is {valid.shape}.")
    wanted: Mask = inside & valid
    if not wanted.any():
        raise InputError("The mask holds no voxel with signal.")
    return wanted


def check_sigma(sigma: ArrayLike, wanted: Mask) -> Array:
    """Return the user's noise level as a float32 map, zero wherever it is unknown."""
    values = np.asarray(sigma, np.float32)
    if values.shape not in {(), wanted.shape}:
        raise InputError(f"The noise map has shape {values.shape}, but the image's grid is {wanted.shape}.")
    values = np.nan_to_num(np.broadcast_to(values, wanted.shape), posinf=0, neginf=-1)
    if np.any(values < 0):
        raise InputError("The noise map has negative values: it must hold the noise's standard deviation.")
    if not values[wanted].any():
        raise InputError("The noise map is zero everywhere that there is signal to denoise.")
    return values


def _check_image(image: Array) -> Array:
    if image.ndim != 4 or image.dtype.kind not in "iufc":
        raise InputError(
            f"The data must be a 4-D array of numbers (X, Y, Z, volumes), not {image.dtype} {image.shape}."
        )
    if image.shape[3] < MIN_VOLUMES or np.prod(image.shape[:3]) < MIN_VOXELS:
        raise InputError(
            f"Data of shape {image.shape} is too small: denoising needs at least "
            f"{MIN_VOLUMES} volumes and {MIN_VOXELS} voxels."
        )
    return image


def _per_volume(values: ArrayLike, count: int, name: str) -> Array:
    array = np.asarray(values, float).ravel()
    if len(array) != count:
        raise InputError(f"There are {len(array)} {name} for {count} volumes.")
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"The {name} must be finite and not negative.")
    return array
