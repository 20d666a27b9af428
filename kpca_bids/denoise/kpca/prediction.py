"""Predicts a scan's weak components from its denoised strong ones, by one regression over all tissue.

A fibre's signal is the exponential of a tensor, so its finer angular detail is close to the square
of its coarser detail over its mean. The weak components' noise is independent of the strong ones',
so the regression needs no clean data to learn from.
"""

import numpy as np

from kpca_bids.arrays import Array

from .scan import ScoredScan

# The products of this many components are used. Ten cover the tensor's part of a scan with three shells.
LEADING = 10
# Keeps the division by a voxel's mean signal tame where there is only noise; in σ.
LEAST_LEVEL = 2.0
# Features that vary less than this, relative to the largest, only hold rounding errors.
RANK_TOLERANCE = 1e-7


def features(scan: ScoredScan, strong: Array) -> Array:
    """Return the (F, V) features of (K, V) denoised scores: themselves, and their products over the level."""
    count, leading = len(strong), strong[1:LEADING]
    mean = scan.from_scores[:, :count].mean(0)
    scaled = leading / np.hypot(mean / np.linalg.norm(mean) @ strong, np.float32(LEAST_LEVEL))
    result = np.empty((count + len(leading) * (len(leading) + 1) // 2, strong.shape[1]), np.float32)
    result[:count] = strong
    for index, row in enumerate(scaled):
        np.multiply(leading[: index + 1], row, out=result[count : count + index + 1])
        count += index + 1
    return result


def moments(scan: ScoredScan, plane: int, denoised: Array) -> Array:
    """Return the (F, F + W) products of a plane's features with themselves and with its weak scores."""
    tissue = np.flatnonzero(scan.tissue[plane])
    known = features(scan, denoised[tissue].T).astype(float)
    weak = scan.scores(plane, scan.to_scores[:, scan.strong :]).take(tissue, axis=1)
    return np.hstack([np.dot(known, known.T), np.dot(known, weak.T)])


def fit(total: Array, voxels: int, per_sample: float) -> tuple[Array, Array]:
    """Return the (F, W) coefficients for the summed moments, and the (W, W) covariance that they predict.

    What a fit to pure noise would reach is shrunk away (Gavish and Donoho 2017), so a small scan
    cannot overfit.
    """
    gram, cross = np.hsplit(total / voxels, [len(total)])
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-30))
    variances, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    kept = variances > RANK_TOLERANCE * variances[-1]
    whiten = axes[:, kept] / np.sqrt(variances[kept]) / sizes[:, None]
    left, values, right = np.linalg.svd(whiten.T @ cross, full_matrices=False)
    rows, columns = (count * per_sample / voxels for count in (kept.sum(), cross.shape[1]))
    excess = np.maximum(values**2 - rows - columns, 0)
    values = np.sqrt(np.maximum(excess**2 - 4 * rows * columns, 0)) / np.maximum(values, 1e-30)
    return whiten @ (left * values) @ right, right.T * values**2 @ right
