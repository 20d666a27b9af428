"""Chooses among the noise maps, and judges the one in use."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import mppca, qspace
from kpca_bids.denoise.prepare import Job
from kpca_bids.findings import Finding

from . import eigen as eigen_noise
from .interleaving import Interleaving
from .volumes import estimate_scales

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
class Survey(eigen_noise.EigenNoise):
    """The eigenvalue estimate, which every method needs: it alone gives the noise's correlation."""

    correlation: tuple[float, float, float]  # between neighbours in the image as it was given
    interleaving: Interleaving
    scales: Array  # the noise of each of the job's volumes, over the map
    # Each channel's σ over the magnitude's spread, which is less at low SNR. 1 without the Rician correction.
    floor_factor: Array | float

    @property
    def noise_free(self) -> bool:
        return self.snr > (UNLIKELY_SNR if self.noise_share < LEAST_NOISE_SHARE else IMPOSSIBLE_SNR)


def survey(job: Job) -> tuple[Job, Survey]:
    """Survey the noise. An interpolated image is taken apart, in place, and both results follow it."""
    if (known := job.options.like.get("volume_scales")) is None:
        scales = estimate_scales(job.data, job.volumes, job.screening)
    else:
        scales = np.asarray(known, float)[job.volumes]
    eigen = eigen_noise.estimate(job, scales)
    x, y, z = (round(float(value), 4) for value in eigen.lags[:, 0])
    interleaving = Interleaving.find(eigen.lags, eigen.sigma.shape)
    if interleaving.images > 1:
        job = interleaving.take_apart(job)
        eigen = eigen_noise.estimate(job, scales)
        eigen = replace(eigen, sigma=interleaving.level(eigen.sigma))
    factor = _floor_factor(job, eigen.sigma) if job.options.rician else 1.0
    return job, Survey(
        **vars(eigen), correlation=(x, y, z), interleaving=interleaving, scales=scales, floor_factor=factor
    )


def map_noise(job: Job, found: Survey) -> Array:
    """Return the noise's standard deviation; with the Rician correction, that of each real channel."""
    options, spread = job.options, found.sigma
    if options.noise_method != "eigen":
        spread = _homomorphic(job, found.scales)
    elif options.method == "mppca" and not found.noise_free:
        spread = mppca.denoise_image(job, job.screening.valid, None, write=False)
    if options.noise_method == "homomorphic-rician" and not options.rician:
        return spread * _floor_factor(job, spread)
    return spread * found.floor_factor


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
    scores = qspace.project(job.data, volumes, basis)
    return homomorphic_sigma(scores.transpose(2, 1, 0, 3), usable, nthreads=job.workers.threads)


def remove_bias(job: Job, found: Survey, sigma: Array) -> None:
    """Remove the Rician bias from the denoised volumes, in place. Only `sigma` is still taken apart."""
    from . import rician  # needs SciPy, which is slow to import

    # Too high a σ, from another map, would subtract signal.
    sigma = found.interleaving.together(np.minimum(sigma, found.sigma * found.floor_factor))
    for volume, scale in zip(job.volumes, found.scales, strict=True):
        rician.remove_floor(job.data[..., volume : volume + 1], sigma * scale, job.channels)


def _floor_factor(job: Job, spread: Array) -> Array:
    from .rician import correct_sigma  # needs SciPy, which is slow to import

    spread = np.maximum(spread, np.float32(1e-30))
    return correct_sigma(job.data, spread, job.channels, job.volumes) / spread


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
    if unknown < tissue.sum():
        known = tissue & (sigma > 0)
        ratio = float(np.median(sigma[known] / found.sigma[known]))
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
    uneven = found.flatness < LEAST_FLATNESS or lowest > MOST_SLICE_CORRELATION
    if uneven and found.noise_share < LEAST_NOISE_SHARE:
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
