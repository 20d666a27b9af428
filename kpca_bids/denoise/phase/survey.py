"""A first look at complex data: which axis the slices lie along, and what the noise is like.

Once a rough phase is removed, the imaginary part is noise without anatomy, whatever the SNR.
"""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.noise.homomorphic import homomorphic_sigma
from kpca_bids.denoise.noise.local_means import box_mean
from kpca_bids.denoise.noise.rician import correct_sigma

from .filter import PhaseFilter

SURVEYED_VOLUMES = 12
PILOT_WIDTH = 2.3
MAGNITUDE_MARGIN = 1.1  # the magnitude tells σ only roughly where there is next to no signal


@dataclass(frozen=True)
class ComplexNoise:
    """The noise of (slice, volume, X, Y) data.

    Attributes
    ----------
    sigma : (slice, X, Y) array
    correlation : (2, 2) array
        Along each in-plane axis (rows), at lags of 1 and 2 voxels.
    imaginary_to_magnitude : float
        The imaginary part's voxel-to-voxel noise over the magnitude's, in dim voxels. Thermal noise
        gives 1 at high SNR and 1.5 without signal; a phase that was smoothed gives far less.
    """

    sigma: Array
    correlation: Array
    imaginary_to_magnitude: float


def finite_complex(values: Array) -> Array:
    """A complex64 copy in C order, with 0 for non-finite values."""
    return np.ascontiguousarray(np.where(np.isfinite(values), values, 0), dtype=np.complex64)


def dimmest_volumes(data: Array) -> Array:
    """The indices of the volumes in which the phase's errors add least to the noise."""
    brightness = [np.abs(finite_complex(volume)).mean() for volume in np.moveaxis(data, -1, 0)]
    order = np.argsort(brightness, kind="stable")
    order = order[np.take(brightness, order) > 0]
    return order[: min(SURVEYED_VOLUMES, (len(order) + 1) // 2)]


def survey_noise(stacks: Array, volumes: Array) -> ComplexNoise:
    """Measure the noise in the given volumes of (slice, volume, X, Y) data."""
    noises = np.zeros((2, len(volumes), len(stacks), *stacks.shape[2:]), dtype=np.float32)
    variograms, roughness, samples = np.zeros((2, 4)), np.zeros(2), 0
    for index, stack in enumerate(stacks):
        slices = finite_complex(stack[volumes])
        imaginary = (slices * PhaseFilter(slices).phasors(PILOT_WIDTH).conj()).imag
        imaginary, magnitude = (np.where(slices != 0, part, np.nan) for part in (imaginary, np.abs(slices)))
        noises[0, :, index], noises[1, :, index, 1:, 1:] = imaginary, _mixed_difference(magnitude)

        dim = _dim_voxels(stack)
        imaginary, magnitude = (np.where(dim, part, np.nan) for part in (imaginary, magnitude))
        count = int(np.count_nonzero(np.isfinite(imaginary)))
        variograms += count * _noise_variograms(np.where(dim & (slices != 0), slices, np.nan), imaginary)
        roughness += count * np.array([_typical(_mixed_difference(part)) for part in (imaginary, magnitude)])
        samples += count

    correlation = _correlation(variograms, samples)
    # The phase's errors raise one estimate and anatomy raises the other, so the lower is the better.
    sigma, apparent = (
        homomorphic_sigma(noise, np.ones(noise.shape[:3], bool)) for noise in np.moveaxis(noises, 1, -1)
    )
    if apparent.any():
        apparent /= np.sqrt(np.prod(1 - correlation[:, 0]))
        magnitudes = np.stack([np.abs(finite_complex(stacks[:, volume])) for volume in volumes[:4]], axis=-1)
        sigma = np.minimum(sigma, MAGNITUDE_MARGIN * correct_sigma(magnitudes, apparent))
    return ComplexNoise(sigma, correlation, float(roughness[0] / roughness[1]) if roughness[1] else 1.0)


def _mixed_difference(images: Array) -> Array:
    """A filter that white noise passes with its variance, and most anatomy does not."""
    return np.diff(np.diff(images, axis=1), axis=2) / 2


def _dim_voxels(stack: Array) -> Mask:
    """The darkest third of a slice, where an error in the phase has least signal to act on."""
    brightness = np.abs(finite_complex(stack)).mean(axis=0)
    measured = brightness > 0
    if not measured.any():
        return np.asarray(measured)
    smooth, _ = box_mean(brightness, measured, 3)
    return np.asarray(measured & (smooth <= np.quantile(smooth[measured], 1 / 3)))


def _typical(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes)) if sizes.size else 0.0


def _noise_variograms(slices: Array, imaginary: Array) -> Array:
    """From the complex values if they are background, since a phase fitted to noise hides its correlation."""
    direct = _variograms(slices)
    if direct[:, 2:].mean() > 0.9 * np.sqrt(2) * _typical(slices):
        return direct
    return _variograms(imaginary)


def _variograms(images: Array) -> Array:
    """(2, 4) typical differences between voxels 1 to 4 apart along each in-plane axis."""
    result = np.zeros((2, 4))
    for axis in range(2):
        lines = np.moveaxis(images, axis + 1, 0)
        if len(lines) > 4:
            result[axis] = [_typical(lines[lag:] - lines[:-lag]) for lag in range(1, 5)]
    return result


def _correlation(variograms: Array, samples: int) -> Array:
    # Differences over 3 and 4 voxels stand for independent noise, yet leave slow phase errors out.
    far = variograms[:, 2:].mean(axis=1, keepdims=True)
    correlation = 1 - np.divide(variograms[:, :2], far, out=np.ones((2, 2)), where=far > 0) ** 2
    correlation[correlation[:, 0] < max(0.05, 8 / np.sqrt(samples + 1))] = 0
    return np.asarray(np.minimum(correlation, 0.9))
