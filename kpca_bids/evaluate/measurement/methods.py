"""Measure one of our own methods, by denoising a sample of the head again."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.denoise import NoiseEstimate, denoise, estimate_noise
from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.errors import InputError
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import Measurement
from kpca_bids.evaluate.measurement.mosaic import Mosaic, draw_mosaic
from kpca_bids.evaluate.measurement.motion import frame_within
from kpca_bids.evaluate.measurement.probe import STEP, draw_noise
from kpca_bids.evaluate.pair import brain_box

# The sample's size, for about a third of the denoiser's time. The default hurries over the background.
_SHARE_OF_BRAIN, _SHARE_OF_GRID = 0.12, 0.4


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

    `partners` are the runs that were denoised with it: the raw data of each, in this run's frame and
    scaled to its noise, and its b-values. Some of their noise reaches this run, so they are probed too.
    """
    method, rician = parameters["method"], bool(parameters["rician"])
    eigen, channels = parameters["noise_method"] == "eigen", parameters.get("channels", 1)
    sigma, scales = np.nan_to_num(sigma), volume_scales(parameters, len(shells))
    aligns, poses = method == "kpca", np.array(parameters.get("poses") or np.zeros((len(shells), 6)))
    # Any other map is what the method believed, and may be far from the noise in the image.
    if aligns and eigen and not rician:
        correlation = parameters.get("noise_correlation", ())
        noise = NoiseEstimate(sigma=sigma, correlation=correlation, volume_scales=scales, poses=poses)
    else:
        known = poses if aligns else None
        noise = estimate_noise(raw, voxel_size=voxel_size, nthreads=nthreads, poses=known)
    box = brain_box(brain)
    frame = frame_within(HeadFrame(noise.poses, brain.shape, voxel_size), box, voxel_size)
    sigma, denoised, noise = (
        sigma[box],
        denoised[box],
        replace(noise, sigma=noise.sigma[box], poses=frame.poses),
    )
    bench = Bench(raw[box], shells, bvecs, brain[box], noise, voxel_size)
    voxels = _SHARE_OF_BRAIN * bench.brain.sum() if aligns else _SHARE_OF_GRID * brain.size
    mosaic = draw_mosaic(bench.brain, bench.white, voxels, parameters.get("interleaved_images", (1, 1, 1)))
    others, bvals = [], [shells]
    for seed, (data, own_bvals) in enumerate(partners, 1):
        others.append(_trials(mosaic.cut(data[box]), mosaic, noise, seed))
        bvals.append(own_bvals)
    if len(others) != len(parameters.get("denoised_with", ())):
        return Measurement.refused("the runs that were denoised with it are not at hand")

    # A few blocks may hold too many replaced slices, which have no noise of their own, to find these alike.
    like = {**parameters, "volume_scales": np.concatenate([scales, *map(np.ones_like, bvals[1:])])}

    def denoise_stack(images: list[Array]) -> list[Array]:
        stack = replace(mosaic, boxes=mosaic.boxes * len(images))
        result = denoise(
            np.asfortranarray(np.concatenate(images, axis=2)),
            np.concatenate(bvals),
            b0_threshold=0,
            method=method,
            sigma=None if method == "mppca" and eigen else stack.cut(sigma),
            # The methods with a sliding window can skip the blocks' rims.
            mask=None if aligns else stack.core,
            patch_size=parameters["patch_size"],
            voxel_size=voxel_size,
            rician=rician,
            seed=parameters["seed"],
            nthreads=nthreads,
            overwrite=True,
            like=like,
        )
        own = result.data[..., : len(shells)]
        return np.split(
            _with_floor(own, result.sigma, scales, channels) if rician else own, len(images), axis=2
        )

    def rerun(trials: list[Array]) -> list[Array]:
        images = [np.concatenate(runs, axis=3) for runs in zip(trials, *others, strict=True)]
        # One call for all blocks costs less, and lets a denoiser that learns treat the trials alike.
        return [denoise_stack([one])[0] for one in images] if mosaic.is_whole else denoise_stack(images)

    if rician:
        denoised = _with_floor(denoised.copy(order="F"), sigma, scales, channels)
    try:
        return bench.measure_on(mosaic, denoised, rerun, aligns)
    except InputError:
        return Measurement.refused("a sample of it could not be denoised again")


def _trials(noisy: Array, mosaic: Mosaic, noise: NoiseEstimate, seed: int) -> list[Array]:
    """A partner's mosaic in each trial: with steps along a probe of its own, and without crossings."""
    step = STEP * draw_noise(noisy, mosaic, replace(noise, volume_scales=np.ones(noisy.shape[3])), seed)
    return [noisy + step, noisy - step, noisy]


def _with_floor(denoised: Array, sigma: Array, scales: Array, channels: float) -> Array:
    """Put the noise floor back, in place: taking it out was asked for, and is no error."""
    for volume, scale in zip(np.moveaxis(denoised, 3, 0), scales, strict=True):
        volume[:] = expected_magnitude(volume, scale * sigma, channels)
    return denoised
