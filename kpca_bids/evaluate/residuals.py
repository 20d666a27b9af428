"""What the denoiser took away, in units of the noise: its distribution, and a test for anatomy in it."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array

ANATOMY_COMPONENTS = 6
FEWEST_VOXELS = 100
_ANATOMY_MARGIN = 1.5
_SMALLEST_RESIDUAL_VARIANCE = 1e-4


@dataclass(frozen=True)
class AnatomyTest:
    """The index is at most about 1 when only noise was removed. Above `limit`, anatomy was removed too."""

    index: float
    limit: float


def residual_moments(residuals: Array) -> dict[str, float]:
    """Mean, standard deviation, skewness and excess kurtosis: 0, 1, 0 and 0 for a unit Gaussian."""
    mean, spread = float(residuals.mean(dtype=np.float64)), float(residuals.std(dtype=np.float64))
    moments = {"mean": mean, "sd": spread}
    if spread > 0:
        scores = (residuals - mean) / spread
        squares = scores * scores
        moments["skewness"] = float((squares * scores).mean(dtype=np.float64))
        moments["kurtosis"] = float((squares * squares).mean(dtype=np.float64)) - 3
    return moments


def anatomy_test(signal: Array, residuals: Array) -> AnatomyTest | None:
    """Compare what was removed along the scan's own contrasts with what was removed elsewhere.

    Noise is independent between volumes, so it is equally strong in every weighted sum of them. Anatomy is
    shared between volumes, and gathers in the leading principal components. An ideal denoiser leaves a
    residual variance of σ⁴ / (σ² + s²) where the signal varies by s²: *less* along those components than
    along the rest, whether or not it uses neighbouring voxels. A blur leaves *more*. The index is the
    largest residual variance along a leading component over the mean along the rest, so an error in the
    scale of σ does not move it.

    Parameters
    ----------
    signal, residuals : (N, M) arrays
        The raw voxels, and raw minus denoised, both divided by σ, in the image's voxel order.

    Returns
    -------
    AnatomyTest or None
        None with too few voxels or volumes, or when next to nothing was removed.
    """
    voxels, volumes = residuals.shape
    if voxels < FEWEST_VOXELS or volumes < 3:
        return None
    # Components found in one set of voxels are tested in the other, or they would select for its noise.
    first = np.arange(voxels) * 8 // voxels % 2 == 0
    variances = _variance_along_components(signal[first], residuals[~first])
    variances = (variances + _variance_along_components(signal[~first], residuals[first])) / 2
    if variances.max() < _SMALLEST_RESIDUAL_VARIANCE:
        return None
    leading = min(ANATOMY_COMPONENTS, volumes // 3)
    rest = max(variances[leading:].mean(), _SMALLEST_RESIDUAL_VARIANCE)
    sampling_error = (2 / voxels) ** 0.5
    return AnatomyTest(float(variances[:leading].max() / rest), _ANATOMY_MARGIN + 4 * sampling_error)


def _variance_along_components(signal: Array, residuals: Array) -> Array:
    components = np.linalg.eigh(np.cov(signal, rowvar=False))[1][:, ::-1]
    return np.asarray((components * (np.cov(residuals, rowvar=False) @ components)).sum(axis=0))
