"""The homomorphic noise map (Aja-Fernández, Pieciak and Vegas-Sánchez-Ferrero 2015).

What is left of an image after its local mean is σ(x) times unit noise. The logarithm turns that
product into a sum of a slow and a fast term, and a low-pass filter keeps the slow one. Edges and
texture are left as well, so anatomy raises the estimate unless it is given images that hold none.
"""

from functools import partial

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.parallel import start_workers

from .local_means import box_mean, gaussian_mean, usable_voxels

MEAN_LOG_NORMAL = float(-(np.log(2) + np.euler_gamma) / 2)  # E log|n| for unit Gaussian noise
MEAN_WINDOW = 5  # as in the paper
# With these, the map follows a coil's profile to within 5%. The width is in voxels.
MIN_WIDTH, PASSES = 6.0, 3
SAMPLES = 60_000  # under one pass; log|n| has a spread of 1.11, and all passes leave about 1%


def homomorphic_sigma(data: Array, valid: Mask, *, nthreads: int = 1) -> Array:
    """Estimate a smoothly varying noise level from the `valid` voxels of (X, Y, Z, M) data.

    Zeros and non-finite values are left out as well. The float32 map holds σ everywhere, also outside
    `valid`, and is all zero if the data hold no variation. `nthreads` does not change it.
    """
    total, count = np.zeros((2, *valid.shape), dtype=np.float32)
    with start_workers(nthreads) as workers:
        for logs, used in workers.map(partial(_log_residual, valid=valid), np.moveaxis(data, -1, 0)):
            total += logs
            count += used
    if not count.any():
        return np.zeros(valid.shape, dtype=np.float32)

    logs = _low_pass(total / np.maximum(count, 1), count, _filter_width(valid.shape, float(count.max())))
    return np.asarray(np.exp(logs - MEAN_LOG_NORMAL), dtype=np.float32)


def _log_residual(volume: Array, valid: Mask) -> tuple[Array, Mask]:
    """log|volume - local mean|, or 0 where that says nothing, and where it was taken."""
    usable = valid & usable_voxels(volume)
    mean, neighbours = box_mean(volume, usable, MEAN_WINDOW)
    residual = np.abs(np.where(usable, volume, 0) - mean)
    used = usable & (neighbours > 1) & (residual > 1e-6 * np.abs(mean))
    # A voxel is part of its own mean, which takes 1/n of its variance away.
    kept = 1 - 1 / np.maximum(neighbours, 2)
    return np.log(np.where(used, residual / np.sqrt(kept), 1)), used


def _filter_width(shape: tuple[int, ...], volumes: float) -> float:
    """The narrowest Gaussian that averages `SAMPLES` values: wider for few volumes or few slices."""
    width = MIN_WIDTH
    while width < max(shape) / 4 and volumes * np.minimum(2 * np.sqrt(np.pi) * width, shape).prod() < SAMPLES:
        width *= 1.1
    return width


def _low_pass(values: Array, weights: Array, width: float) -> Array:
    """Smooth, then smooth what remains: one pass alone flattens σ's peaks and its slopes at the edges."""
    smooth = np.zeros_like(values)
    for _ in range(PASSES):
        smooth += gaussian_mean(values - smooth, weights, width)
    return smooth
