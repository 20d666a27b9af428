"""The default estimator on a batch of patches, in units of the noise's σ.

Each local component y of variance q becomes qK(qK + I)⁻¹y: its part along a kernel principal
component of variance λ is weighted by λq / (λq + 1), with no eigendecomposition of K.
"""

import math
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.noise import correlation
from kpca_bids.denoise.paper.equations import squared_distances
from kpca_bids.denoise.patches.shapes import Shape, positions

# The constants here were chosen for the least error on the phantom grid and on repeated scans.
# More steps of the solver left no less error.
ITERATIONS = 5
# A patch's covariance is half trusted for a component whose variance over the scan is this.
TRUST_VARIANCE = 0.15
# The share of the scan's variance that stands in for what is not trusted.
PRIOR_SHARE = 0.5
# A patch's own variance or mean counts once it is this many standard errors from noise.
CERTAIN_VARIANCE, CERTAIN_MEAN = 4.5, 3.0
# A mean is damped as if its noise were this many times larger, since most patches hold less than the average.
MEAN_CAUTION = 3.0
# The pilot is a Wiener filter for a signal that is smooth over this length, but for a small share.
PILOT_LENGTH, PILOT_ROUGH_SHARE = 3.0, 0.06
# Keeps the kernel from resolving what is left of the noise in a patch with little signal.
LEAST_SQUARED_DISTANCE = 2.0
# Larger batches fall out of the cache; with smaller ones, threads wait for the GIL between calls.
BATCH_KERNEL_VALUES = 1_500_000
TINY = 1e-20


@dataclass(frozen=True)
class Widths:
    signal: float  # in root-mean-square distances between the patch's signals
    position: float  # in voxels
    rough_share: float  # of the signal's variance that no other voxel predicts


@dataclass(frozen=True)
class LocalComponents:
    """A batch of patches in their own principal components, the strongest first."""

    mean: Array  # (B, 1, K)
    axes: Array  # (B, k, K)
    variances: Array  # (B, k, 1) of the signal
    scores: Array  # (B, k, N) with white noise


class PatchFilter:
    """Holds what all patches of a scan share."""

    def __init__(self, patch: Shape, spacing: Array, lags: Array, scan_variances: Array) -> None:
        places = positions(patch) * spacing
        self.places = (places - places.mean(0)).T.astype(np.float32)
        self.whiten = correlation.patch_matrix(lags, patch, -0.5).astype(np.float32)
        self.colour = correlation.patch_matrix(lags, patch, 0.5).astype(np.float32)
        self.mean_noise = float((self.colour @ self.colour).mean())
        self.scan_variances = scan_variances.astype(np.float32)

        near = np.exp(-squared_distances(places) / (2 * PILOT_LENGTH**2))
        spectrum, waves = np.linalg.eigh(near - near.mean(0) - near.mean(1)[:, None] + near.mean())
        self.spectrum = (np.maximum(spectrum, 0) / spectrum.mean() + PILOT_ROUGH_SHARE).astype(np.float32)
        self.waves = waves.astype(np.float32)
        self.from_waves = self.waves.T @ self.colour

    def decompose(self, centred: Array, mean: Array) -> LocalComponents:
        """Find the local components of (B, N, K) patches, given apart from their (B, 1, K) means."""
        white = self.whiten @ centred
        size, count = white.shape[1:]
        covariance = white.mT @ white
        covariance /= size - 1
        diagonal = covariance.reshape(len(white), -1)[:, :: count + 1]
        diagonal -= 1
        # A patch has too few voxels to measure a weak component, so the scan's variance stands in,
        # unless the patch shows that component beyond doubt.
        variance = self.scan_variances + np.maximum(diagonal - CERTAIN_VARIANCE * (2 / size) ** 0.5, 0)
        trust = variance / (variance + TRUST_VARIANCE)
        root = np.sqrt(trust)
        covariance *= root[:, :, None] * root[:, None]
        diagonal += PRIOR_SHARE * (1 - trust) * variance
        variances, axes = np.linalg.eigh(covariance)
        # Noise alone spreads the eigenvalues by about this much.
        variances -= np.sqrt(np.vecdot(trust, trust) / size)[:, None]
        active = max(int((variances > 0).sum(1).max()), 1)
        strongest = np.s_[..., : -active - 1 : -1]
        axes = np.ascontiguousarray(axes[strongest].mT)
        variances = np.maximum(variances[strongest], 0)[..., None]
        return LocalComponents(self.shrink_mean(mean), axes, variances, axes @ white.mT)

    def shrink_mean(self, mean: Array) -> Array:
        """Damp the patch means of weak components, which are mostly noise."""
        power = self.scan_variances + np.maximum(mean**2 - CERTAIN_MEAN**2 * self.mean_noise, 0)
        shrunk: Array = mean * (power / (power + MEAN_CAUTION * self.mean_noise))
        return shrunk

    def shrink(self, local: LocalComponents, widths: Widths) -> Array:
        """Return the (B, N, K) denoised patches."""
        size = local.scores.shape[2]
        active = (local.variances[..., 0] > 0).sum(1)
        order = np.argsort(active, kind="stable")
        signal = np.zeros_like(local.scores)
        # Patches with as many active components go together.
        for batch in np.array_split(order, min(len(order), -(-len(order) * size**2 // BATCH_KERNEL_VALUES))):
            part = np.s_[batch, : max(active[batch[-1]], 1)]
            scores, variances = local.scores[part], local.variances[part]
            kernel = self.kernel(scores, variances, widths)
            signal[part] = (scores - solve(kernel, variances, scores)) * (variances > 0)
        denoised: Array = (signal @ self.colour).mT @ local.axes
        denoised += local.mean
        return denoised

    def kernel(self, scores: Array, variances: Array, widths: Widths) -> Array:
        """Return the (B, N, N) product of a Gaussian on a pilot of the signal and a Gaussian on position."""
        batch, count, size = scores.shape
        power = variances * self.spectrum
        power /= power + 1
        # Without equalising, the b=0 contrast alone would decide which voxels are alike.
        power /= np.sqrt(variances + 1)
        waves = scores.reshape(-1, size) @ self.waves
        waves *= np.sqrt(power, out=power).reshape(-1, size)
        pilot = (waves @ self.from_waves).reshape(batch, -1)
        scale = widths.signal * np.sqrt(2 * np.vecdot(pilot, pilot) / size + LEAST_SQUARED_DISTANCE)

        # −½‖a − b‖² as one product: (a, −½‖a‖², 1) · (b, 1, −½‖b‖²)
        left = np.ones((batch, count + 5, size), np.float32)
        left[:, :count] = (pilot / scale[:, None]).reshape(scores.shape)
        left[:, count:-2] = self.places / widths.position
        left[:, -2] = -0.5 * np.einsum("bkn,bkn->bn", left[:, :-2], left[:, :-2])
        left[:, -2] += 0.5 * math.log(1 - widths.rough_share)
        right = left.copy()
        right[:, -2], right[:, -1] = 1, left[:, -2]
        kernel: Array = left.mT @ right
        np.exp(kernel, out=kernel)
        kernel.reshape(batch, -1)[:, :: size + 1] = 1
        return kernel


def solve(kernel: Array, variances: Array, scores: Array) -> Array:
    """Return the noise (qK + I)⁻¹y in each row y of (B, k, N) `scores`, by conjugate gradients.

    Stopping early errs towards removing too little.
    """
    residual, direction = scores.copy(), scores.copy()
    noise, product, scratch = np.zeros_like(scores), np.empty_like(scores), np.empty_like(scores)
    norm = np.vecdot(residual, residual)[..., None]
    for iteration in range(ITERATIONS):
        np.matmul(direction, kernel, out=product)
        product *= variances
        product += direction
        step = norm / (np.abs(np.vecdot(product, direction)[..., None]) + TINY)
        noise += np.multiply(direction, step, out=scratch)
        if iteration < ITERATIONS - 1:
            residual -= np.multiply(product, step, out=scratch)
            norm, before = np.vecdot(residual, residual)[..., None], norm
            direction *= norm / (before + TINY)
            direction += residual
    return noise
