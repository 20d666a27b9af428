"""Estimate head motion and eddy-current distortion as one affine matrix a volume.

A diffusion-weighted volume looks too little like b=0 to be registered to it without bias. So the volumes of
a shell are registered to one another, and their mean, which has far less noise and no direction, to b=0.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.resampling import resample_series
from kpca_bids.correct.transforms import Grid
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable
from kpca_bids.voxels import finite

from .alignment import correlation
from .b0_alignment import align_shell
from .checks import is_plausible
from .lattice import Lattice
from .misalignment import supported
from .shell_alignment import Register, Shell, angular_modes

_MIN_GROUP = 6
_UNSURE_VOXELS = 0.3
_NEGLIGIBLE_VOXELS = 0.1  # resampling would blur more than it mends
_NOTABLE_VOXELS = 0.5
_MIN_REPEAT_CORRELATION = 0.8


def estimate_motion(
    data: Array,
    table: GradientTable,
    grid: Grid,
    mask: Mask,
    *,
    register: Register | None = None,
    nthreads: int = 1,
) -> tuple[Array, list[str]]:
    """Register every volume to the first b=0 volume.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    table, grid
    mask : (X, Y, Z) bool array
        The brain. It must not be empty.
    register
        A program that registers each volume within its shell, in place of the built-in code.
    nthreads
        The result does not depend on it.

    Returns
    -------
    matrices : (M, 4, 4) array
        In world space; exactly the identity where no motion could be shown.
    warnings
    """
    lattice, count = Lattice.around(mask, grid), data.shape[3]
    found, kept = np.tile(np.eye(4), (2, count, 1, 1))
    unsure, b0 = np.zeros(count, dtype=bool), None
    with ThreadPoolExecutor(nthreads) as pool:
        for members in _groups(table):
            shell = Shell(data, members, angular_modes(table, members), grid, lattice, pool)
            aligned, errors = shell.align()
            proposed, within = _within_shell(shell, aligned, errors, register)
            unsure[members] = errors > _UNSURE_VOXELS
            if b0 is None:
                link = proposed_link = np.linalg.inv(within[0])
                b0 = _aligned_mean(link @ within, shell)
            else:
                offset = _eddy_offset(within, table, members, lattice)
                mean = _aligned_mean(offset @ within, shell)
                to_b0 = align_shell(mean, table.bvals[members].mean(), b0, grid, mask, lattice)
                unsure[members] |= to_b0 is None
                matrix, earned = to_b0 or (np.eye(4), True)
                link, proposed_link = matrix @ offset if earned else offset, matrix @ offset
            found[members], kept[members] = proposed_link @ proposed, link @ within
    wild = np.array([not is_plausible(matrix, lattice) for matrix in found])
    kept[[not is_plausible(matrix, lattice) for matrix in kept]] = np.eye(4)
    kept[lattice.voxels(kept) < _NEGLIGIBLE_VOXELS] = np.eye(4)
    unproven = ~wild & (lattice.voxels(found @ np.linalg.inv(kept)) > _NOTABLE_VOXELS)
    return kept, list(_warnings(unsure & ~unproven, unproven, wild))


def _within_shell(
    shell: Shell, aligned: Array, errors: Array, register: Register | None
) -> tuple[Array, Array]:
    """Return the (n, 4, 4) matrices to the shell's pose as proposed, and with only those that earn it."""
    shows = np.isfinite(errors)
    if len(aligned) == 1 or not shows.any():
        return aligned, aligned
    proposed = shell.register_with(register, aligned, shows) if register else aligned
    plausible = np.array([is_plausible(matrix, shell.lattice) for matrix in proposed])
    tried = np.where(plausible[:, None, None], proposed, np.eye(4))
    # In an object that looks alike in many poses, a difference in contrast can fit better under one of them.
    earned = shell.fits_better(tried, aligned) & (shell.lattice.voxels(tried) > errors)
    return proposed, np.where(earned[:, None, None], tried, np.eye(4))


def _warnings(unsure: Mask, unproven: Mask, wild: Mask) -> Iterator[str]:
    if unsure.any():
        yield Finding(
            "motion-unsure",
            f"Too little anatomy shows in {_list_volumes(unsure)} to measure motion of about a voxel or "
            "less, so such motion may remain.",
        )
    if unproven.any():
        yield Finding(
            "motion-unproven",
            f"Registration proposed to move {_list_volumes(unproven)} by more than half a voxel, but that "
            "fitted no better than leaving them, so it was not done. Look through the series for motion. "
            "For an object that cannot move, use --no-motion-correction.",
        )
    if wild.any():
        yield Finding(
            "motion-implausible",
            f"Registration failed for {_list_volumes(wild)}: the transform was far larger than an object of "
            "this size can move, and was not applied. Look at the scan for corrupt volumes.",
        )


def repeat_warnings(
    volume: Array, grid: Grid, reference: Array, reference_grid: Grid, mask: Mask, matrix: Array
) -> list[str]:
    """Warn if one run's b=0 volume, moved by a world matrix, does not match another's within its `mask`."""
    lattice = Lattice.around(mask, reference_grid)
    moved = lattice.sample(lattice.blur(volume, grid), grid, matrix)
    target = lattice.sample(lattice.blur(reference, reference_grid), reference_grid, np.eye(4))
    agreement = correlation(moved, target, lattice.inside & np.isfinite(target))
    warning = Finding(
        "repeat-mismatch",
        f"Two repeats match poorly after alignment (their b=0 images correlate at {agreement:.2f}), "
        "so errors against their average are unreliable.",
    )
    return [warning] if agreement < _MIN_REPEAT_CORRELATION else []


def _groups(table: GradientTable) -> list[Array]:
    """Index b=0, then each shell. One with few volumes joins the next if their contrast is alike."""
    shells = table.shells
    groups = [np.flatnonzero(table.is_b0)]
    for bvalue in np.unique(shells[~table.is_b0]):
        members = np.flatnonzero(shells == bvalue)
        if min(len(groups[-1]), len(members)) < _MIN_GROUP and bvalue <= 1.5 * shells[groups[-1][0]]:
            members = np.concatenate([groups.pop(), members])
        groups.append(members)
    return groups


def _eddy_offset(matrices: Array, table: GradientTable, members: Array, lattice: Lattice) -> Array:
    """Return the stretch that a shell's volumes share, as they do if its directions fill half a sphere.

    Eddy currents are linear in the gradient, so the stretch at no gradient is that of b=0.
    """
    gradients = table.bvecs[members] * np.sqrt(table.bvals[members] / table.bvals[members].max())[:, None]
    design = np.column_stack([np.ones(len(members)), gradients])
    if len(members) < _MIN_GROUP or np.linalg.cond(design) > 20:
        return np.eye(4)
    rows, columns = np.triu_indices(3)
    stretches = (matrices[:, rows, columns] + matrices[:, columns, rows]) / 2 - (rows == columns)
    fit, squares, *_ = np.linalg.lstsq(design, stretches)
    variances = np.linalg.inv(design.T @ design)[0, 0] * squares / (len(members) - 4)
    # If most volumes are stretched, their mean is a steadier guess at none than the median was.
    tenth = len(members) // 10
    usual = np.sort(stretches, axis=0)[tenth : len(members) - tenth].mean(axis=0) * (
        stretches.any(axis=1).mean() > 0.7
    )
    offset = np.zeros((3, 4))
    offset[rows, columns] = offset[columns, rows] = -usual - supported(fit[0] - usual, np.diag(variances))
    return lattice.matrices(offset.ravel())


def _aligned_mean(matrices: Array, shell: Shell) -> Array:
    grid = shell.grid

    def move(index: int, matrix: Array) -> tuple[Array, Mask]:
        matrix = np.eye(4) if shell.lattice.voxels(matrix) < _NEGLIGIBLE_VOXELS else matrix
        return resample_series(shell.data[..., index, None], matrix[None], grid, grid)

    total, count = (np.zeros(grid.shape, np.float32, order="F") for _ in range(2))
    for moved, seen in shell.pool.map(move, shell.members, matrices):
        total += finite(moved[..., 0])
        count += seen[..., 0] & np.isfinite(moved[..., 0])
    return total / np.maximum(count, 1)


def _list_volumes(chosen: Mask) -> str:
    indices = np.flatnonzero(chosen)
    listed = ", ".join(str(index) for index in indices[:8]) + (", …" if len(indices) > 8 else "")
    return f"{len(indices)} volume{'' if len(indices) == 1 else 's'} ({listed}; the first is 0)"
