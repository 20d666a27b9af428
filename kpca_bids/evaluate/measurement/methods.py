"""Measure one of our own methods, by denoising a sample of the head again."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.errors import InputError
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import Measurement
from kpca_bids.evaluate.measurement.mosaic import Mosaic, draw_mosaic
from kpca_bids.evaluate.measurement.probe import STEP, Noise, draw_noise

# The sample's size, for under a third of the denoiser's time. The default hurries over the background.
_SHARE_OF_BRAIN, _SHARE_OF_GRID = 0.12, 0.4


def find_noise(raw: Array, shells: Array, nthreads: int = 1) -> Noise:
    """The noise of a scan, as the default method finds it."""
    found = estimate_noise(raw, shells, b0_threshold=0, nthreads=nthreads)
    return Noise(found.sigma, found.correlation, found.volume_scales)


def volume_scales(parameters: Mapping[str, Any], volumes: int) -> Array:
    """Each volume's noise over the map, from a denoiser's parameters."""
    return np.array(parameters.get("volume_scales") or np.ones(volumes), np.float32)


def measure_method(
    raw: Array,
    denoised: Array,
    sigma: Array,
    parameters: Mapping[str, Any],
    *,
    shells: Array,
    bvecs: Array,
    brain: Mask,
    voxel_size: Sequence[float],
    partners: Iterable[tuple[Array, Array]] = (),
    nthreads: int = 1,
) -> Measurement:
    """Measure the method that gave `denoised`, `sigma` and `parameters`, which hold ``noise_correlation``.

    `partners` are the runs that were denoised with it: the raw data of each, scaled to this run's noise, and
    its b-values. Some of their noise reaches this run, so they are probed too.
    """
    method, rician = parameters["method"], bool(parameters["rician"])
    eigen, channels = parameters["noise_method"] == "eigen", parameters.get("channels", 1)
    sigma, scales = np.nan_to_num(sigma), volume_scales(parameters, len(shells))
    # Any other map is what the method believed, and may be far from the noise in the image.
    trusted = method == "kpca" and eigen and not rician
    noise = (
        Noise(sigma, parameters["noise_correlation"], scales)
        if trusted
        else find_noise(raw, shells, nthreads)
    )
    bench = Bench(raw, shells, bvecs, brain, noise)
    voxels = _SHARE_OF_BRAIN * bench.brain.sum() if method == "kpca" else _SHARE_OF_GRID * brain.size
    mosaic = draw_mosaic(bench.brain, bench.white, voxels, parameters.get("interleaved_images", (1, 1, 1)))
    twice = mosaic.twice
    others = [(_probed(data, mosaic, noise, n), bvals) for n, (data, bvals) in enumerate(partners, 1)]
    if len(others) != len(parameters.get("denoised_with", ())):
        return Measurement.refused("the runs that were denoised with it are not at hand")

    def rerun(noisy: Array) -> Array:
        result = denoise(
            np.concatenate([noisy, *(data for data, _ in others)], axis=3) if others else noisy,
            np.concatenate([shells, *(bvals for _, bvals in others)]),
            b0_threshold=0,
            method=method,
            sigma=None if method == "mppca" and eigen else twice.cut(sigma),
            # The methods with a sliding window can skip the blocks' rims.
            mask=None if method == "kpca" else twice.core,
            patch_size=parameters["patch_size"],
            voxel_size=voxel_size,
            rician=rician,
            seed=parameters["seed"],
            nthreads=nthreads,
            overwrite=True,
            like=parameters,
        )
        own = result.data[..., : len(shells)]
        return _with_floor(own, result.sigma, scales, twice.core, channels) if rician else own

    if rician:
        denoised = _with_floor(denoised.copy(order="F"), sigma, scales, bench.brain, channels)
    try:
        return bench.measure(denoised, rerun, mosaic)
    except InputError:
        return Measurement.refused("a sample of it could not be denoised again")


def _probed(partner: Array, mosaic: Mosaic, noise: Noise, seed: int) -> Array:
    """A partner's mosaic, with the steps that `Bench` takes, along a probe of its own."""
    noisy = mosaic.cut(partner)
    step = STEP * draw_noise(noisy, mosaic, replace(noise, scales=np.ones(noisy.shape[3])), seed)
    return noisy + step if mosaic.is_whole else np.concatenate([noisy + step, noisy - step], axis=2)


def _with_floor(denoised: Array, sigma: Array, scales: Array, where: Mask, channels: float) -> Array:
    """Put the noise floor back, in place: taking it out was asked for, and is no error."""
    for volume, scale in zip(np.moveaxis(denoised, 3, 0), scales, strict=True):
        volume[where] = expected_magnitude(volume[where], scale * sigma[where], channels)
    return denoised
