"""Fill in what a volume did not see, from the volumes of its shell that did.

The log signal of a shell is fitted as a tensor shapes it. A least-squares tensor fit to the filled shell is
then the fit to the values that were measured, whichever program makes it.
"""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable

# A filled value may have this many times the variance of a measured one. More means too few directions.
_MOST_VARIANCE = 4
_FLOOR = 0.01  # of the voxel's largest signal, since the log is unbounded
_RIDGE = 1e-6  # makes a term that no measurement determines cost a huge variance
_CHUNK = 10_000


def fill_unseen(data: Array, seen: Mask, table: GradientTable, mask: Mask) -> Mask:
    """Overwrite the values of (X, Y, Z, M) `data` that are not `seen`, in the voxels of `mask`.

    Returns the voxels of the mask that can be fitted: they hold signal, and no gap is left in them.
    """
    fitted, positive = mask.copy(order="F"), np.zeros(mask.shape, dtype=bool, order="F")
    for volume in np.moveaxis(data, 3, 0):
        fitted &= np.isfinite(volume)
        positive |= volume > 0
    fitted &= positive
    partial, shells = np.argwhere(fitted & ~seen.all(axis=3)), table.shells
    designs = {shell: _design(table.take(shells == shell)) for shell in np.unique(shells)}
    for start in range(0, len(partial), _CHUNK):
        voxels = tuple(partial[start : start + _CHUNK].T)
        values, known = data[voxels], seen[voxels]
        logs = np.log(np.maximum(values, _FLOOR * values.max(axis=1, keepdims=True)), dtype=float)
        variances = np.empty_like(logs)
        for shell, design in designs.items():
            own = shells == shell
            logs[:, own], variances[:, own] = _predict(logs[:, own], known[:, own], design)
        fitted[voxels] = enough = np.all(known | (variances <= _MOST_VARIANCE), axis=1)
        data[voxels] = np.exp(logs, out=values, where=~known & enough[:, None])
    return fitted


def _design(shell: GradientTable) -> Array:
    """Span the (n, K) ways in which a shell's log signal depends on direction."""
    if shell.bvals.max() <= shell.b0_threshold:
        return np.ones((len(shell.bvals), 1))
    products = (shell.bvecs[:, :, None] * shell.bvecs[:, None, :]).reshape(-1, 9)
    products[~shell.bvecs.any(axis=1)] = np.eye(3).ravel() / 3
    modes, strengths, _ = np.linalg.svd(products, full_matrices=False)
    return np.asarray(modes[:, strengths > 0.01 * strengths[0]])


def _predict(logs: Array, known: Mask, design: Array) -> tuple[Array, Array]:
    """Fit the `known` ones of (N, n) values; return the fit, and its variance in that of one value."""
    terms = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    covariance = np.linalg.inv((known @ products).reshape(-1, terms, terms) + _RIDGE * np.eye(terms))
    fit = np.einsum("nij,nj->ni", covariance, (logs * known) @ design)
    return fit @ design.T, covariance.reshape(len(logs), -1) @ products.T
