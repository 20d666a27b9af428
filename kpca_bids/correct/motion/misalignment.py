"""Measure a misalignment with its error, and the one test that decides whether a transform is applied.

All transforms here are `Lattice.parameters`.
"""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.voxels import finite

from .lattice import Lattice

MIN_POINTS = 50
MOST_STEPS = 12
SETTLED_VOXELS = 0.02
_LEAST_ERROR_VOXELS = 0.01  # of each parameter: interpolation alone errs by this much
_CHI_SQUARED = 22.5  # of a rigid motion's 6 parameters, exceeded by chance once in 1000
_UNSURE_VOXELS = 0.6  # with such an error, motion of a voxel does not stand out
_LONGEST_STEP = 2  # in units of the lattice's reach
_STEP_SHARE = 0.85  # differences between a lattice's points understate the slopes, and so overstate a step
_DAMPING = 1e-5  # keeps a step finite along a direction in which the image does not change

#: Projections onto the parameters that shift, that turn, that do either, and that stretch or shear.
SHIFT = np.diag(np.tile([0.0, 0, 0, 1], 3))
TURN = (np.eye(12) - np.eye(12)[[0, 4, 8, 3, 1, 5, 9, 7, 2, 6, 10, 11]]) / 2
RIGID = SHIFT + TURN
AFFINE = np.eye(12)
STRAIN = AFFINE - RIGID


@dataclass(frozen=True)
class Measured:
    """The (..., 12) `parameters` that images suggest, and their (..., 12, 12) `covariance`.

    In the worst case the variance is `caution` times as large, and the test assumes that.
    """

    parameters: Array
    covariance: Array
    caution: float = 1

    def given(self, prior: Array) -> Array:
        """Return the expected parameters, if they scatter about zero with the covariance `prior`."""
        return np.asarray(prior @ np.linalg.solve(prior + self.covariance, self.parameters[..., None]))[
            ..., 0
        ]

    def likely(self, strain: Array | float = 0) -> Array:
        """Shrink the parameters as far as their error is comparable to their size.

        `strain` is the prior covariance of stretch and shear. By default the result is rigid.
        """
        shift, turn = (
            np.sum((self.parameters @ part) ** 2, axis=-1)[..., None, None] for part in (SHIFT, TURN)
        )
        return self.given((shift * SHIFT + turn * TURN) / 3 + strain)

    def supports(self, proposed: Array) -> Array:
        """Tell whether parameters explain the measurement better than no motion does, beyond chance.

        This is a likelihood-ratio test. It takes no account of which program proposed them.
        """
        pull = np.linalg.solve(self.caution * self.covariance, proposed[..., None])[..., 0]
        return np.asarray(np.sum(pull * (2 * self.parameters - proposed), axis=-1) > _CHI_SQUARED)

    def accepted(self, lattice: Lattice) -> Array:
        """Return the likely rigid world matrix if the test supports it, and otherwise the identity."""
        return lattice.matrices(self.likely() * self.supports(self.likely()))

    def error_voxels(self, lattice: Lattice) -> Array:
        """Return the root-mean-square error of the displacement, in the worst case."""
        return np.asarray(np.sqrt(self.caution * _mean_square(self.covariance, lattice)) / lattice.voxel)

    def unsure(self, lattice: Lattice) -> Array:
        """Tell whether the images show too little to measure motion."""
        return self.error_voxels(lattice) > _UNSURE_VOXELS


def misalignment(
    images: Array, targets: Array, template: Array, lattice: Lattice, free: Array, weights: Array | float = 1
) -> Measured:
    """Find the small transform that takes each image to its target, by weighted least squares.

    The covariance comes from how the answer varies among the lattice's blocks (a sandwich estimate). So it
    counts contrast that differs from the target's as well as noise, and an artefact in one place.

    Parameters
    ----------
    images, targets : (..., N) arrays
        NaN where unknown. A gain and an offset between the two are allowed for.
    template : (N,) array
        What all targets look like, roughly. It gives the slopes.
    lattice
    free
        The projection onto the parameters to fit.
    weights : (N,) array, optional
    """
    slopes = lattice.slopes(template)
    weights = finite(weights * np.isfinite(slopes[0] + template))
    known = np.isfinite(images + targets) * weights
    if np.count_nonzero(weights) < MIN_POINTS or not np.ptp(template[weights > 0]):
        return Measured(np.zeros((*known.shape[:-1], 12)), np.tile(np.eye(12), (*known.shape[:-1], 1, 1)))
    (images, _), (targets, _) = _standardised(images, known), _standardised(targets, known)
    template, spread = _standardised(template, weights)
    by_parameter = (finite(slopes / spread)[:, None] * lattice.places).reshape(12, -1)
    free = free * np.outer(lattice.deep, [*lattice.deep, True]).ravel()
    design = np.vstack([free.astype(np.float32) @ by_parameter, template, np.ones_like(template)])
    curvature = ((design * weights) @ design.T).astype(float)
    influence = np.linalg.inv(curvature + _DAMPING * np.diag(curvature).mean() * np.eye(14)).astype(
        np.float32
    )
    influence, differences = (influence @ design).T, (images - targets) * known
    solution = differences @ influence
    residuals = differences - (solution @ design) * known
    shares = np.stack([residuals[..., block] @ influence[block, :12] for block in lattice.blocks], axis=-1)
    # An image that is out of view, or unlike its target, shows a shift only that faintly.
    likeness = np.clip(np.sum(images * targets * known, axis=-1) / weights.sum(), 1e-3, 1)[..., None, None]
    least = (_LEAST_ERROR_VOXELS * lattice.voxel) ** 2 * np.eye(12)
    covariance = (shares.astype(float) @ shares.swapaxes(-1, -2) + least) / likeness**2
    # The model is linear, so a large error in one parameter spills into all. An object that looks alike in
    # many poses thus gives no parameter exactly.
    spill = _mean_square(covariance, lattice)[..., None, None] / lattice.reach
    covariance += np.minimum(spill / 2, 1) ** 2 * np.eye(12)
    return Measured(solution[..., :12].astype(float) / likeness[..., 0], covariance)


def stride(steps: Array, lattice: Lattice) -> Array:
    """Say how much of (..., 12) steps to take."""
    longest = _LONGEST_STEP * lattice.reach
    lengths = np.linalg.norm(steps, axis=-1, keepdims=True)
    return np.asarray(_STEP_SHARE * steps * longest / np.maximum(lengths, longest))


def correlation(first: Array, second: Array) -> float:
    """Correlate two images on a lattice; 0 if the first shows less than half of the second."""
    both = np.isfinite(first + second)
    if both.sum() < max(MIN_POINTS, np.isfinite(second).sum() / 2):
        return 0.0
    return float(np.mean((_standardised(first, both)[0] * _standardised(second, both)[0])[both]))


def _mean_square(covariance: Array, lattice: Lattice) -> Array:
    """The variance of the displacement, averaged over the lattice's region."""
    return np.asarray(np.sum(covariance * np.kron(np.eye(3), lattice.moments), axis=(-2, -1)))


def _standardised(values: Array, weights: Array) -> tuple[Array, Array]:
    """Give each row a weighted mean of 0 and a spread of 1, and return the spread that it had."""
    shares = (weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)).astype(np.float32)
    centred = finite(np.broadcast_to(values, shares.shape))
    centred -= np.vecdot(centred, shares)[..., None]
    spread = np.sqrt(np.vecdot(centred * shares, centred))[..., None]
    return centred / np.where(spread > 0, spread, 1), spread
