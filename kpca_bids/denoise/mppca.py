"""Marchenko-Pastur PCA (Veraart 2016, with the aspect ratio of Cordero-Grande 2019): the baseline."""

import numpy as np

from kpca_bids.arrays import Array, Mask

from .patches.sliding import Windows, slide
from .prepare import Job

# A block of windows of this side, and a batch of this many values, stay in the processor's cache.
BLOCK_SIDE, BATCH_VALUES = 8, 400_000


def signal_rank(energies: Array, rows: Array, columns: int, variance: Array | None) -> tuple[Array, Array]:
    """Split each patch's descending squared singular values (B, R) into signal and noise.

    The rank is the first at which the remaining values spread no wider than the Marchenko-Pastur
    law allows for their mean or, given a `variance`, at which their mean is no more than that.
    Returns the (B,) ranks and noise variances.
    """
    short, long = np.minimum(rows, columns)[:, None], np.maximum(rows, columns)[:, None]
    ranks = np.arange(energies.shape[1])
    left = np.maximum(short - ranks, 1)
    eigenvalues = np.where(ranks < short, np.maximum(energies, 0), 0) / long
    from_mean = np.cumsum(eigenvalues[:, ::-1], axis=1)[:, ::-1] / left
    if variance is None:
        smallest = np.take_along_axis(eigenvalues, short - 1, axis=1)
        from_spread = (eigenvalues - smallest) / (4 * np.sqrt(left / np.maximum(long - ranks, 1)))
        is_noise = from_spread <= from_mean
    else:
        is_noise = from_mean <= variance[:, None] * (1 + 1e-5)  # a map of our own was rounded to float32
    rank = np.where(is_noise.any(1), is_noise.argmax(1), len(ranks))
    return rank, from_mean[np.arange(len(rank)), np.minimum(rank, short[:, 0] - 1)]


def _project(patches: Array, rows: Array, variance: Array | None, own: Array) -> tuple[Array, Array]:
    """Return rows `own` (B, k) of (B, N, M) patches cut to their signal rank, and (B,) noise variances."""
    tall = patches.shape[1] >= patches.shape[2]
    energies, vectors = np.linalg.eigh(patches.mT @ patches if tall else patches @ patches.mT)
    rank, found = signal_rank(energies[:, ::-1], rows, patches.shape[2], variance)
    vectors *= np.arange(energies.shape[1])[::-1] < rank[:, None, None]
    if tall:
        return np.take_along_axis(patches, own[..., None], axis=1) @ vectors @ vectors.mT, found
    return np.take_along_axis(vectors, own[..., None], axis=1) @ vectors.mT @ patches, found


def denoise_patch(patch: Array) -> tuple[Array, float]:
    """Denoise every row of one (N, M) patch. Returns it with the noise's standard deviation."""
    signals, variance = _project(
        patch[None].astype(float), np.array([len(patch)]), None, np.arange(len(patch))[None]
    )
    return signals[0], float(np.sqrt(variance[0]))


def denoise_image(job: Job, wanted: Mask, sigma: Array | None, *, write: bool = True) -> Array:
    """Denoise each wanted voxel from the window around it, in place. Returns the noise map that it finds."""

    def estimate(windows: Windows) -> tuple[Array, Array]:
        signals = windows.signals.astype(float) * windows.valid[:, None]
        batches = -(-windows.rows.size * len(job.volumes) // BATCH_VALUES)
        parts = []
        for batch in np.array_split(np.arange(len(windows.rows)), min(batches, len(windows.rows))):
            rows = windows.rows[batch]
            variance = (
                None if sigma is None else np.square(sigma[tuple(windows.voxels[batch].T)], dtype=float)
            )
            parts.append(
                _project(signals[rows], windows.valid[rows].sum(1), variance, windows.own[batch, None])
            )
        return np.concatenate([part[0][:, 0] for part in parts]), np.sqrt(
            np.concatenate([part[1] for part in parts])
        )

    found = np.zeros(wanted.shape, np.float32)
    slide(job, job.volumes, wanted, estimate, found, block_side=BLOCK_SIDE, write=write)
    return found
