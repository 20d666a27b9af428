"""Make two images agree, by Gauss-Newton steps from coarse to fine."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from kpca_bids.arrays import Array

from .cosines import Cosines
from .pair import Difference, Encoded, Pair

# The slope of a displacement from which it is pushed back. At 1 it would fold the image.
_STEEP = 0.8
_BLURS = (6.0, 3.4, 2.0, 1.1, 0.55)  # σ in cells; each reaches as far as the one before errs
_POSE_BLURS = (3.4, 1.6)
_HALF_WAVE = 1.5  # of the finest cosine, in blurs: the blurred images say little about finer ones
_STEPS, _SOLVER_STEPS = 8, 15
_SETTLED = 0.02  # a step that changes the difference by less than this share is the last
# A field is expected to bend in proportion to its own spread over the head, with lengths in radii of the
# image. That is weighed against the median difference, so that noise is not taken for a field. The factor
# was chosen on one real pair and on simulated ones.
_STIFFNESS, _LEAST_SPREAD, _LEAST_SCATTER = 0.009, 0.3, 0.005
_BETTER = 0.85  # a gain that varies leaves 0.9 or more of the difference between images of one protocol
_USUAL_DIFFERENCE = 0.006  # that the blur itself leaves, so a gain gets no credit for less
_WIDEST = 0.15  # blur, in radii of the image; a wider one leaves too little to hold the motion


def fit_field(first: Encoded, second: Encoded) -> tuple[Array, Array]:
    """Give the field in Hz, on the first image's grid and in its pose, and the `Pair.pose` of the second."""
    # A gain that may vary takes some evidence from the field, so coarse trials first show if it must.
    alike, unlike = (Pair(first, second, unlike=varies) for varies in (False, True))
    trials = [_fit_field(pair, _BLURS[:-2], np.zeros((1, 1, 1), np.float32)) for pair in (alike, unlike)]
    even, uneven = (math.hypot(size, _USUAL_DIFFERENCE) for _, size in trials)
    varies = uneven < _BETTER * even
    pair = unlike if varies else alike
    coefficients = _fit_field(pair, _BLURS[-2:], trials[varies][0])[0]
    return Cosines(first.grid.shape, coefficients.shape).expand(coefficients), pair.pose


def _fit_field(pair: Pair, blurs: tuple[float, ...], coefficients: Array) -> tuple[Array, float]:
    """Improve the field's cosines, and give them with the difference that they leave."""
    first, second, grid = pair.first, pair.second, pair.first.grid
    spacing = grid.spacing / pair.cell
    cells_per_hz = float(np.linalg.norm(first.travel) + np.linalg.norm(second.travel)) / 2 / pair.cell
    voxels_per_hz = float(
        max(np.linalg.norm(one.travel) for one in (first, second)) / grid.spacing[first.axis]
    )
    across = np.linalg.svd(first.travel[None])[2][1:]
    for blur in (blur for blur in blurs if blur <= max(_WIDEST * pair.radius / pair.cell, blurs[-1])):
        pair.blur(blur)
        counts = np.minimum(grid.shape * spacing / (_HALF_WAVE * blur) + 1, grid.shape).astype(int)
        basis = Cosines(grid.shape, counts.tolist(), pair.strides)
        bending = basis.bending(spacing) * cells_per_hz**2 * (pair.radius / pair.cell) ** 4
        coefficients = np.pad(coefficients, [(0, more) for more in counts - coefficients.shape])
        # A move along the encoded axis looks like a constant field, and is taken for one. Unblurred noise
        # would pull the motion to half a voxel, where interpolation averages most of it away.
        moves, before = across if blur > 1 else None, np.inf
        for _ in range(_STEPS):
            slopes = np.stack([basis.expand(coefficients, axis) for axis in range(3)])
            field = basis.expand(coefficients)
            difference = pair.difference(field, slopes, moves)
            if not difference.head.any() or abs(difference.size - before) <= _SETTLED * difference.size:
                break
            before = difference.size
            spread = math.hypot(field[difference.head].std() * cells_per_hz, _LEAST_SPREAD)
            penalty = bending * (_STIFFNESS * max(difference.scatter, _LEAST_SCATTER) / spread) ** 2
            step = _solve(difference, basis, first.axis, coefficients, penalty, voxels_per_hz)
            left = difference.values + difference.by_field * basis.expand(step)
            pair.change(difference.fit_others(left + difference.by_slope * basis.expand(step, first.axis)))
            coefficients += step
    return coefficients, before


def fit_pose(first: Encoded, second: Encoded) -> tuple[Array, Difference]:
    """Give the `Pair.pose` of two images as they are, and how far they then differ."""
    pair = Pair(first, second, unlike=True)
    for blur in _POSE_BLURS:
        pair.blur(blur)
        before, none = np.inf, np.zeros((3, 1, 1, 1), np.float32)
        for _ in range(_STEPS):
            difference = pair.difference(none[0], none, np.eye(3))
            if not difference.size < (1 - _SETTLED) * before:
                break
            before = difference.size
            pair.change(difference.fit_others(difference.values))
    return pair.pose, difference


def _solve(
    difference: Difference,
    basis: Cosines,
    axis: int,
    coefficients: Array,
    penalty: Array,
    voxels_per_hz: float,
) -> Array:
    """Find the step of least squares by conjugate gradients, with motion and gain at their best for each."""
    by_field, by_slope, size = difference.by_field, difference.by_slope, coefficients.size
    slope = basis.expand(coefficients, axis) * voxels_per_hz
    excess = slope - slope.clip(-_STEEP, _STEEP)
    pushed = (excess != 0) * np.float32(voxels_per_hz**2)

    def gradient(values: Array, steepness: Array, terms: Array) -> Array:
        values = difference.beyond_others(values)
        by_terms = basis.project(by_field * values) + basis.project(by_slope * values + steepness, axis)
        return np.ravel(by_terms + penalty * terms)

    def curvature(flat: Array) -> Array:
        terms = flat.reshape(coefficients.shape)
        slope = basis.expand(terms, axis)
        return gradient(by_field * basis.expand(terms) + by_slope * slope, pushed * slope, terms)

    # The cosines would be independent if the images had the same edges and brightness everywhere.
    even = basis.energy * (np.mean(by_field**2) + np.mean(by_slope**2) * basis.curvatures[axis]) + penalty
    scales = np.ravel(1 / np.maximum(even, 1e-6 * even.max())).astype(np.float32)
    system, guess = (LinearOperator((size, size), apply, dtype="f4") for apply in (curvature, scales.__mul__))
    downhill = -gradient(difference.values, excess * voxels_per_hz, coefficients)
    return np.asarray(
        cg(system, downhill, M=guess, maxiter=_SOLVER_STEPS, rtol=_SETTLED)[0].reshape(penalty.shape)
    )
