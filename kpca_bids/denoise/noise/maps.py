"""Chooses among the noise maps, and judges the one in use."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import mppca, qspace
from kpca_bids.denoise.patches.shapes import Shape
from kpca_bids.denoise.prepare import Job
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding

from . import eigen as eigen_noise
from .interleaving import Interleaving
from .volumes import estimate_scales

NOISE_METHODS = ("eigen", "homomorphic", "homomorphic-rician")
DEFAULT_NOISE_METHOD = {"kpca": "eigen", "kpca-paper": "homomorphic", "mppca": "eigen"}

# No scan has a mean SNR past the first, nor past the second without noise-like eigenvalues.
IMPOSSIBLE_SNR, UNLIKELY_SNR = 500, 150
# Thermal noise fills most of a patch's eigenvalues evenly, and is independent between slices.
LEAST_NOISE_SHARE, LEAST_FLATNESS, MOST_SLICE_CORRELATION = 0.5, 0.8, 0.15
# Partial Fourier correlates the noise this much along one axis, but only interpolation does so along two.
INTERPOLATED_CORRELATION = 0.3
# Sound noise maps of one scan agree far better than by this factor.
MAX_DISAGREEMENT = 1.25
# In a scan with a wider spread, sampling alone would leave the weaker half's σ over 2% too low.
HALVING_SPREAD = 0.05


@dataclass(frozen=True)
class Survey:
    """The eigenvalue estimate, which every method needs: it alone gives the noise's correlation."""

    eigen: eigen_noise.EigenNoise
    correlation: tuple[float, float, float]  # between neighbours in the image as it was given
    interleaving: Interleaving
    scales: Array  # the noise of each of the job's volumes, over the map
    tissue: Mask  # the brighter part of the image, where the noise level matters
    noise_free: bool
    # With the Rician correction: each channel's σ over the magnitude's spread, which is less at low SNR.
    floor_factor: Array | None

    def per_channel(self, spread: Array) -> Array:
        return spread if self.floor_factor is None else spread * self.floor_factor

    def apparent(self, sigma: Array) -> Array:
        return sigma if self.floor_factor is None else sigma / self.floor_factor


def survey(job: Job, rician: bool, known_scales: Array | None = None) -> tuple[Job, Survey]:
    """Survey the noise. An interpolated image is taken apart, in place, and both results follow it."""
    if known_scales is None:
        scales = estimate_scales(job.data, job.volumes, job.screening)
    else:
        scales = np.asarray(known_scales, float)[job.volumes]
    eigen = eigen_noise.estimate(job, scales)
    x, y, z = (round(float(value), 4) for value in eigen.lags[:, 0])
    interleaving = Interleaving.find(eigen.lags, eigen.sigma.shape)
    if interleaving.images > 1:
        job = interleaving.take_apart(job)
        eigen = eigen_noise.estimate(job, scales)
        eigen = replace(eigen, sigma=interleaving.level(eigen.sigma))
    return job, Survey(
        eigen,
        correlation=(x, y, z),
        interleaving=interleaving,
        scales=scales,
        tissue=eigen.tissue & job.screening.valid,
        noise_free=eigen.snr > (UNLIKELY_SNR if eigen.noise_share < LEAST_NOISE_SHARE else IMPOSSIBLE_SNR),
        floor_factor=_floor_factor(job, eigen.sigma) if rician else None,
    )


def map_noise(job: Job, found: Survey, method: str, noise_method: str, patch: Shape) -> Array:
    """Return the noise's standard deviation; with the Rician correction, that of each real channel."""
    if noise_method != "eigen":
        spread = _homomorphic(job, found.scales)
        if noise_method == "homomorphic-rician" and found.floor_factor is None:
            from .rician import correct_sigma  # needs SciPy, which is slow to import

            return correct_sigma(_select(job.data, job.volumes), spread)
        return found.per_channel(spread)
    if method == "mppca" and not found.noise_free:
        return found.per_channel(mppca.denoise_image(job, job.screening.valid, None, patch, write=False))
    return found.per_channel(found.eigen.sigma)


def _homomorphic(job: Job, scales: Array) -> Array:
    """Map the weaker half of the weighted volumes' principal components, which hold next to no anatomy."""
    from .homomorphic import homomorphic_sigma  # needs SciPy, which is slow to import

    volumes, usable = job.weighted if len(job.weighted) else job.volumes, job.screening.usable
    scales = scales[np.isin(job.volumes, volumes)]
    components = qspace.find_components(job.data, volumes, scales, usable, job.workers)
    skipped, spread = len(volumes) // 2, components.spread(1.0)
    if spread > HALVING_SPREAD:
        skipped = min(skipped, components.signal_count(spread))
    basis = (components.noisy_directions(skipped) / scales[:, None]).astype(np.float32)
    scores = np.empty((*usable.T.shape, basis.shape[1]), np.float32)
    for plane, out in enumerate(scores):
        qspace.project(job.data, plane, volumes, basis, out)
    return homomorphic_sigma(scores.transpose(2, 1, 0, 3), usable, nthreads=job.workers.threads)


def with_channels(job: Job, like: Mapping[str, Any] | None = None) -> Job:
    """Measure the floor, before anything is moved. A part of a scan has the floor of the whole."""
    from .floor import count_channels  # needs SciPy, which is slow to import

    return replace(job, channels=like.get("channels", 1) if like else count_channels(job.data, job.volumes))


def remove_bias(job: Job, found: Survey, sigma: Array) -> None:
    """Remove the Rician bias from the denoised volumes, in place. Only `sigma` is still taken apart."""
    from . import rician  # needs SciPy, which is slow to import

    # Too high a σ, from another map, would subtract signal.
    sigma = found.interleaving.together(np.minimum(sigma, found.per_channel(found.eigen.sigma)))
    for volume, scale in zip(job.volumes, found.scales, strict=True):
        rician.remove_floor(job.data[..., volume : volume + 1], sigma * scale, job.channels)


def _floor_factor(job: Job, spread: Array) -> Array:
    from .rician import correct_sigma, is_magnitude  # needs SciPy, which is slow to import

    # Aligning a magnitude makes some of its air negative.
    if job.screening.signed and not is_magnitude(job.data):
        raise InputError("The Rician correction is for magnitude images, but this one has negative values.")
    spread = np.maximum(spread, np.float32(1e-30))
    return np.maximum(correct_sigma(_select(job.data, job.volumes), spread, job.channels) / spread, 1)


def noise_warnings(sigma: Array, found: Survey, wanted: Mask) -> tuple[str, ...]:
    """Return warnings on the noise, and on a map that disagrees with the eigenvalues."""
    if found.noise_free:
        return (
            Finding(
                "noise-free",
                "The image has next to no thermal noise of its own: it seems to be denoised already or "
                "simulated without noise. It was returned unchanged.",
            ),
        )
    warnings = list(_origin_warnings(found))
    tissue = found.tissue & wanted
    unknown = int(np.sum(sigma[tissue] == 0))
    if unknown:
        warnings.append(
            Finding(
                "noise-map-gaps",
                f"The noise map is zero or missing in {unknown} bright voxels, which were not denoised.",
            )
        )
    if sigma is not found.eigen.sigma and unknown < tissue.sum():
        known = tissue & (sigma > 0)
        ratio = float(np.median(sigma[known] / found.eigen.sigma[known]))
        if not 1 / MAX_DISAGREEMENT <= ratio <= MAX_DISAGREEMENT:
            effect = "fine detail may be removed" if ratio > 1 else "noise may be left"
            warnings.append(
                Finding(
                    "noise-map-disagrees",
                    f"The noise map reads {ratio:.2f} times the eigenvalue estimate, so {effect}.",
                )
            )
    return tuple(warnings)


def _origin_warnings(found: Survey) -> Iterator[str]:
    """Say what seems to have been done to the image since it was measured."""
    lowest, middle, _ = sorted(found.correlation)
    uneven = found.eigen.flatness < LEAST_FLATNESS or lowest > MOST_SLICE_CORRELATION
    if uneven and found.eigen.noise_share < LEAST_NOISE_SHARE:
        yield Finding(
            "not-thermal-noise",
            "What varies in this image does not look like thermal noise: it seems to be denoised already, "
            "smoothed or resampled. Little was removed. Denoise the scanner's original if you have it.",
        )
    elif middle > INTERPOLATED_CORRELATION or found.interleaving.images > 1:
        values = ", ".join(f"{value:.2f}" for value in found.correlation)
        yield Finding(
            "interpolated",
            f"The noise is correlated between neighbouring voxels ({values}): the scanner interpolated "
            "the image, or it was resampled. "
            + (
                f"It was denoised as {found.interleaving.images} interleaved images of a coarser matrix."
                if found.interleaving.images > 1
                else "Of the three methods only kpca allows for that."
            ),
        )


def _select(data: Array, volumes: Array) -> Array:
    """Return `volumes`, without a copy where they lie in one run."""
    if np.all(np.diff(volumes) == 1):
        return data[..., volumes[0] : volumes[-1] + 1]
    # An even spread of a few maps the noise as well as all would, in bounded memory.
    most = max(8, min(32, len(volumes) // 4)) if data.nbytes > 2**28 else len(volumes)
    return data[..., volumes[:: -(-len(volumes) // most)]]
