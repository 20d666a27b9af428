"""Measure what is left of a misalignment, and keep only the motion that the images support."""

import numpy as np

from kpca_bids.arrays import Array, Mask

from .alignment import MIN_POINTS
from .lattice import Lattice

# A brain is symmetric, so a difference in contrast misleads several blocks in the same way.
CAUTION = 8
_LOG_ODDS_OF_STILLNESS = 3
_VARIANCES = np.concatenate([[0], np.geomspace(1e-8, 1, 60)])[:, None]


def misalignment(
    residual: Array, target: Array, where: Mask, lattice: Lattice, weights: Array | None = None
) -> tuple[Array, Array]:
    """Find the small transform that explains a residual, by weighted least squares.

    Parameters
    ----------
    residual, target, where : arrays on the lattice
        The residual is a volume less its target. A gain and an offset between the two are allowed for.
    lattice
    weights : array on the lattice, optional

    Returns
    -------
    step : (12,) array
        To add to the volume's `Lattice.parameters`.
    covariance : (12, 12) array
        The sandwich estimate over blocks of the brain, which counts contrast that differs from the
        target's as well as noise.
    """
    if where.sum() < MIN_POINTS:
        return np.zeros(12), np.eye(12)
    wanted = target[where]
    roots = np.ones(len(wanted)) if weights is None else np.sqrt(weights[where], dtype=float)
    scale = wanted.std() or 1
    design = np.empty((14, len(wanted)))
    design[:12] = (lattice.slopes(target, where)[:, None] * lattice.places(where)).reshape(12, -1)
    design[12], design[13] = wanted, scale
    design *= roots / scale
    values = residual[where] / scale * roots

    inverse = np.linalg.pinv(design @ design.T, hermitian=True)
    solution = inverse @ (design @ values)
    blocks = lattice.blocks[where]
    scores = np.array([np.bincount(blocks, row) for row in design * (values - solution @ design)])
    influence = inverse[:12] @ scores
    return solution[:12], influence @ influence.T


def supported(parameters: Array, covariance: Array, caution: float = CAUTION) -> Array:
    """Shrink parameters towards no motion: to exactly that, unless they stand out from their error.

    This is empirical Bayes. The motion's variance is chosen by marginal likelihood, so the parameters that
    are measured well decide for those that are not. The `covariance` is believed `caution` times too small.
    """
    errors, axes = np.linalg.eigh(covariance)
    errors, along = np.maximum(errors, 1e-14), axes.T @ parameters
    totals = _VARIANCES + caution * errors
    likelihood = -0.5 * np.sum(np.log(totals) + along**2 / totals, axis=1)
    likelihood[0] += _LOG_ODDS_OF_STILLNESS
    variance = _VARIANCES[likelihood.argmax()]
    return np.asarray(axes @ (along * variance / (variance + caution / 4 * errors)))
