"""A scan in its own principal components, in units of the noise's σ. Maps run (Z, Y, X), as in memory."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import qspace
from kpca_bids.denoise.prepare import Job


@dataclass(frozen=True)
class ScoredScan:
    job: Job
    sigma: Array  # 0 where a voxel takes no part
    wanted: Mask
    tissue: Mask
    to_scores: Array  # (M, M), a component a column, scaled so that its noise has unit variance
    from_scores: Array  # (M, M)
    variances: Array  # (M,) of the scores, noise included
    strong: int  # how many of the components are strong
    lags: Array  # (3, L) correlations of the noise along each axis
    per_sample: float  # voxels that make one independent sample of the noise

    def scores(self, plane: int, directions: Array) -> Array:
        """Return the (k, V) scores of a plane's voxels along (M, k) `directions`."""
        scores: Array = directions.T @ qspace.plane_signals(self.job.data, plane, self.job.volumes)
        scores *= inverse(self.sigma[plane]).ravel()
        return scores

    def subtract(self, plane: int, noise: Array) -> None:
        """Take (M, V) `noise`, in units of σ, from the wanted voxels of a plane."""
        noise *= (self.sigma[plane] * self.wanted[plane]).ravel()
        image, volumes = self.job.data[:, :, plane].T, self.job.volumes
        image[volumes if len(volumes) < len(image) else slice(None)] -= noise.reshape(-1, *image.shape[1:])


def inverse(sigma: Array) -> Array:
    result: Array = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    return result
