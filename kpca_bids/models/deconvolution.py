"""The built-in solver of spherical deconvolution. It poses the same problems as MRtrix's dwi2fod.

Both problems ask for the least-squares fit of the signal, at a price for every direction in which the fODF is
negative: a finite one for a single shell (Tournier et al. 2007), and an infinite one for several tissues
(Jeurissen et al. 2014). Peaceman and Rachford's splitting solves the fit and the price in turn. Its matrices
are the same in every voxel, so a step is two matrix products over many voxels at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from kpca_bids.arrays import Array
from kpca_bids.denoise.parallel import start_workers
from kpca_bids.models.harmonics import basis, degrees, find_peaks, hemisphere

# These three are dwi2fod's defaults, so that the fODFs are as sharp as its own.
_CONSTRAINED_DIRECTIONS = 300
_NEGATIVITY_WEIGHT = 50 / _CONSTRAINED_DIRECTIONS
_SINGLE_SHELL_RIDGE = 2e-4
# How firmly the two halves are tied together, stage by stage, where the fODF's mean has a curvature of 1.
# A loose tie settles what the signal barely determines, and a firm one the constraints. The ties must rise.
# The fODF ends about 2% from the optimum, which itself moves by 3% under another set of 300 directions.
_MULTI_TISSUE_TIES = np.geomspace(1e-4, 0.5, 8)
_SINGLE_SHELL_STAGES = 2  # which end within 1% of the optimum
_STEPS_A_STAGE = 10
_ISOTROPIC_WEIGHT = 3.0  # of a tissue's one constraint, against all of the fODF's; it only speeds the solver
_TASK_VOXELS = 1024  # few enough for the cache, and enough to hide the cost of each call


@dataclass(frozen=True)
class CsdInput:
    """What either back end deconvolves. Directions are in world space.

    Attributes
    ----------
    signals : (N, M) array
        Scaled to about 1000.
    directions : (M, 3) array
    shells : (M,) int array
        Each volume's shell, counted from 0 in rising order. Of several, the first is b=0.
    order
    single_fibre : (K,) int array
        The rows that give white matter's response function.
    fibres : (K, 3) array
        Their directions.
    isotropic : (T, shells) array
        The responses of the other tissues: grey matter and CSF, or none for a single shell.
    """

    signals: Array
    directions: Array
    shells: Array
    order: int
    single_fibre: Array
    fibres: Array
    isotropic: Array


def deconvolve_builtin(problem: CsdInput, nthreads: int = 1) -> tuple[Array, Array, Array]:
    """Deconvolve every row of the signals.

    Returns
    -------
    response : (shells, order / 2 + 1) array
        White matter's zonal coefficients.
    coefficients : (N, coefficients + T) array
        The fODF, and then one coefficient for each isotropic tissue.
    peaks : (N, 3, 3) array
    """
    response = fit_response(problem)
    degree = degrees(problem.order)
    # A convolution scales each degree by the response over that of a spike.
    gains = response[:, degree // 2] / np.sqrt((2 * degree + 1) / (4 * np.pi))
    forward = basis(problem.directions, problem.order) * gains[problem.shells]
    solve = _solver(np.hstack([forward, problem.isotropic.T[problem.shells]]), problem.order)

    def fit(start: int) -> tuple[Array, Array]:
        found = solve(problem.signals[start : start + _TASK_VOXELS])
        return found, find_peaks(found[:, : len(degree)])

    with start_workers(nthreads) as workers:
        tasks = range(0, len(problem.signals), _TASK_VOXELS)
        coefficients, peaks = zip(*workers.map(fit, tasks), strict=True)
    return response, np.concatenate(coefficients), np.concatenate(peaks)


def fit_response(problem: CsdInput) -> Array:
    """Fit zonal harmonics to each shell of all single-fibre voxels, each about its own fibre."""
    even = np.arange(0, problem.order + 1, 2)
    response = np.zeros((problem.shells.max() + 1, len(even)))
    for shell, row in enumerate(response):
        members = problem.shells == shell
        used = even[:1] if shell == 0 and len(response) > 1 else even
        cosines = (problem.fibres @ problem.directions[members].T).reshape(-1, 1)
        design = np.sqrt((2 * used + 1) / (4 * np.pi)) * special.eval_legendre(used, cosines)
        signals = problem.signals[problem.single_fibre][:, members]
        row[: len(used)] = np.linalg.lstsq(design, signals.ravel())[0]
    return response


def _solver(forward: Array, order: int) -> Callable[[Array], Array]:
    """Minimise ‖forward x − signal‖² + price ‖min(bounds x, 0)‖² over all the tissues' coefficients x."""
    volumes, size = forward.shape
    others = size - len(degrees(order))
    # With these weights the bounds' columns are about orthonormal, and the first of `forward` has length 1.
    weight, scale = 4 * np.pi / _CONSTRAINED_DIRECTIONS, np.linalg.norm(forward[:, 0])
    sampled = np.sqrt(weight) * basis(hemisphere(_CONSTRAINED_DIRECTIONS), order)
    bounds = linalg.block_diag(sampled, _ISOTROPIC_WEIGHT * np.eye(others))
    normal = forward.T @ forward / scale**2
    if others:
        price, ties = np.inf, _MULTI_TISSUE_TIES
    else:
        price = _NEGATIVITY_WEIGHT**2 / weight / volumes
        normal += _SINGLE_SHELL_RIDGE * np.eye(size)
        ties = np.full(_SINGLE_SHELL_STAGES, np.sqrt(price * _SINGLE_SHELL_RIDGE))
    stages = []
    for tie, before in zip(ties, [ties[0], *ties], strict=False):
        inverse = np.linalg.inv(normal + tie * bounds.T @ bounds)
        # The price's half step leaves positive amplitudes alone, and mirrors negative ones by this factor.
        mirror = 2 * tie / (tie + price) - 1
        values = forward @ inverse / scale**2, tie * bounds @ inverse, mirror, before / tie
        stages.append([np.asarray(value, dtype=np.float32) for value in values])
    to_amplitudes = np.ascontiguousarray(2 * bounds.T, dtype=np.float32)

    def solve(signals: Array) -> Array:
        # A positive state is an amplitude. A negative one is the force that holds it up, over the tie.
        state, mirrored = np.zeros((2, len(signals), len(bounds)), dtype=np.float32)
        for from_signals, from_state, mirror, easing in stages:
            fitted = signals @ from_signals
            np.maximum(state, easing * state, out=state)
            for _ in range(_STEPS_A_STAGE):
                np.maximum(state, np.multiply(mirror, state, out=mirrored), out=mirrored)
                found = mirrored @ from_state + fitted
                np.matmul(found, to_amplitudes, out=state)
                state -= mirrored
        return np.asarray(found)

    return solve
