"""The equations of kernel PCA with a Gaussian kernel and a closed-form pre-image (Ramos-Llordén 2021).

Kernels are held as K − 1. Centring removes the constant and each column of γ sums to one, so nothing
changes, and a wide kernel keeps its digits in single precision.
"""

import numpy as np

from kpca_bids.arrays import Array, Mask


def squared_distances(patches: Array) -> Array:
    """Return the (..., N, N) squared distances between the rows of (..., N, M) patches."""
    centred = patches - patches.mean(-2, keepdims=True)
    norms = np.vecdot(centred, centred)[..., None]
    ones = np.ones_like(norms)
    distances: Array = (
        np.concatenate([centred, norms, ones], -1) @ np.concatenate([-2 * centred, ones, norms], -1).mT
    )
    return distances


def min_class_variance(distances: Array, valid: Mask) -> Array:
    """Return σ²_min-class: the mean squared distance from a valid row to its nearest valid neighbour."""
    others = ~np.eye(distances.shape[-1], dtype=bool)
    nearest = distances.min(-1, where=others & valid[..., None, :], initial=np.inf)
    variance = np.where(np.isfinite(nearest), nearest, 0).mean(-1, where=valid)
    # Rows that repeat exactly would leave no width.
    floor = 1e-6 * distances[..., 0, :].max(-1) + np.finfo(distances.dtype).tiny ** 0.5
    return np.asarray(np.maximum(variance, floor))


def gaussian_kernel(distances: Array, valid: Mask, width: float) -> Array:
    """Return K − 1 for the scale h = `width` · σ_min-class."""
    kernel: Array = distances * (-0.5 / (width**2 * min_class_variance(distances, valid)))[..., None, None]
    np.exp(kernel, out=kernel)
    kernel -= 1
    return kernel


def principal_components(kernel: Array, rank: int) -> Array:
    """Return the (N, rank) leading unit eigenvectors of H K H."""
    centred = kernel - kernel.mean(0)
    centred -= centred.mean(1, keepdims=True)
    # Push the constant vector last, where it cannot mix with the components of no variance.
    vectors: Array = np.linalg.eigh(centred - 1 / len(kernel))[1]
    return vectors[:, : -rank - 1 : -1]


def preimage_weights(gamma: Array, kernel_gamma: Array) -> Array:
    """Return γₙ (1 − ½‖Pφ(y*) − φ(yₙ)‖²) for rows of γ and of γ(K − 1), not yet normalised."""
    weights: Array = gamma * (kernel_gamma + (1 - 0.5 * np.vecdot(gamma, kernel_gamma))[..., None])
    return weights


def preimages(patch: Array, kernel: Array, max_rank: int) -> Array:
    """Return the (max_rank, N, M) denoised patch at each rank from 1 up."""
    size = len(patch)
    basis = np.column_stack([np.full(size, size**-0.5, patch.dtype), principal_components(kernel, max_rank)])
    kernel_basis = basis.T @ kernel
    mean = patch.mean(0)
    signals = np.column_stack([patch - mean, np.ones(size, patch.dtype)])
    kept = np.tri(max_rank, max_rank + 1, 1, dtype=patch.dtype)[:, None]
    sums = []
    for ranks in np.array_split(np.arange(max_rank), -(-max_rank // 6)):  # a few at a time stay in cache
        used = ranks[-1] + 2
        cut = basis[:, :used] * kept[ranks, :, :used]
        sums.append(preimage_weights(cut @ basis.T[:used], cut @ kernel_basis[:used]) @ signals)
    total = np.concatenate(sums)
    denoised: Array = mean + total[..., :-1] / total[..., -1:]
    return denoised


def denoise_rows(patch: Array, width: float, max_rank: int) -> Array:
    """Return the (max_rank, N, M) results for one (N, M) patch and one width, in the patch's precision."""
    kernel = gaussian_kernel(squared_distances(patch), np.ones(len(patch), bool), width)
    return preimages(patch, kernel, max_rank)
