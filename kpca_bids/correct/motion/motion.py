"""Estimate head motion and eddy-current distortion as one affine matrix a volume.

A diffusion-weighted volume looks too little like b=0 to be registered to it without bias. So the volumes of
a shell are registered to one another, and their mean, which has far less noise and no direction, to b=0.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.wording import name_volumes
from kpca_bids.correct.transforms import Grid
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .b0_alignment import B0Target
from .lattice import Lattice
from .misalignment import AFFINE, STRAIN, correlation
from .shell_alignment import Register, Shell, angular_modes

_MIN_GROUP = 6
_WORST_CONDITION = 20  # beyond it the directions are too alike to extrapolate from
_NOTABLE_VOXELS = 0.5
_DAMAGED = 1.7  # times the usual error of the b=0 volumes
_MIN_REPEAT_CORRELATION = 0.8


@dataclass(frozen=True)
class Registration:
    """The (M, 4, 4) world matrices to the `reference` volume: as `measured`, and those to be `applied`.

    An applied matrix is exactly the identity where the images do not support the measured one.
    """

    measured: Array
    applied: Array
    reference: int
    warnings: list[Finding]


def estimate_motion(
    data: Array,
    table: GradientTable,
    grid: Grid,
    mask: Mask,
    *,
    register: Register | None = None,
    nthreads: int = 1,
) -> Registration:
    """Register every volume to the first sound b=0 volume.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    table, grid
    mask : (X, Y, Z) bool array
        The brain. It must not be empty.
    register
        A program that proposes each volume's matrix within its shell, in place of the built-in code.
    nthreads
        The result does not depend on it.
    """
    lattice, count = Lattice.around(mask, grid), data.shape[3]
    measured, proposed, applied = np.tile(np.eye(4), (3, count, 1, 1))
    errors, unsure, b0 = np.zeros(count), np.zeros(count, dtype=bool), None
    with ThreadPoolExecutor(nthreads) as pool:
        for members in _groups(table):
            shell = Shell(data, members, angular_modes(table, members), grid, lattice, pool.map, AFFINE)
            likely, found = shell.align()
            within, errors[members] = lattice.matrices(likely), found.error_voxels(lattice)
            unsure[members] = found.unsure(lattice)
            if b0 is None:
                # A damaged volume fits the others badly, which shows in its error.
                sound = errors[members] <= _DAMAGED * np.median(errors[members])
                reference = int(members[sound][0])
                link = kept = np.linalg.inv(within[sound][0])
                mean = replace(shell, members=members[sound]).mean(link @ within[sound])
                b0 = B0Target(mean, grid, mask, lattice)
            else:
                offset = lattice.matrices(_eddy_offset(likely, table, members))
                to_b0 = b0.align_shell(shell.mean(offset @ within), table.bvals[members].mean())
                link = lattice.matrices(to_b0.likely()) @ offset
                unsure[members] |= to_b0.unsure(lattice)
                # If most volumes are resampled anyway, a likely transform costs nothing.
                free = found.supports(likely).mean() > 0.5 and not to_b0.unsure(lattice)
                kept = link if free or to_b0.supports(to_b0.likely()) else offset
            own = shell.register_with(register, within) if register and len(members) > 1 else within
            proposed[members] = kept @ own
            tried = _or_identity(kept @ own, lattice.plausible(kept @ own))
            whole = replace(found, parameters=lattice.parameters(kept @ lattice.matrices(found.parameters)))
            earned = whole.supports(lattice.parameters(tried))
            applied[members] = _or_identity(tried, earned)
            measured[members] = link @ np.where(earned[:, None, None], own, within)
    measured[reference] = proposed[reference] = applied[reference] = np.eye(4)
    plausible = lattice.plausible(proposed)
    refused = lattice.voxels(_or_identity(proposed, plausible) @ np.linalg.inv(applied))
    unproven = refused > np.maximum(_NOTABLE_VOXELS, 2 * errors)
    warnings = _warnings(*map(np.flatnonzero, (unsure & ~unproven, unproven, ~plausible)))
    return Registration(_or_identity(measured, lattice.plausible(measured)), applied, reference, [*warnings])


def _or_identity(matrices: Array, chosen: Mask) -> Array:
    return np.where(chosen[:, None, None], matrices, np.eye(4))


def _warnings(unsure: Array, unproven: Array, wild: Array) -> Iterator[Finding]:
    if unsure.size:
        yield Finding(
            "motion-unsure",
            f"Too little anatomy shows in {name_volumes(unsure)} to measure motion of about a voxel or "
            "less, so such motion may remain.",
        )
    if unproven.size:
        yield Finding(
            "motion-unproven",
            f"Registration proposed to move {name_volumes(unproven)} by more than half a voxel, but that "
            "fitted no better than leaving them, so it was not done. Look through the series for motion. "
            "For an object that cannot move, use --no-motion-correction.",
        )
    if wild.size:
        yield Finding(
            "motion-implausible",
            f"Registration failed for {name_volumes(wild)}: the transform was far larger than an object of "
            "this size can move, and was not applied. Look at the scan for corrupt volumes.",
        )


def repeat_warnings(
    volume: Array, grid: Grid, reference: Array, reference_grid: Grid, mask: Mask, matrix: Array
) -> list[Finding]:
    """Warn if one run's b=0 volume, moved by a world matrix, does not match another's within its `mask`."""
    lattice = Lattice.around(mask, reference_grid)
    moved = lattice.sample(lattice.blur(volume, grid), grid, matrix)
    target = lattice.sample(lattice.blur(reference, reference_grid), reference_grid, np.eye(4))
    agreement = correlation(moved, target)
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


def _eddy_offset(parameters: Array, table: GradientTable, members: Array) -> Array:
    """Undo the distortion that a shell's volumes share, as they do if its directions fill half a sphere.

    Eddy currents are linear in the gradient, so the distortion at no gradient is that of b=0.
    """
    gradients = table.bvecs[members] * np.sqrt(table.bvals[members] / table.bvals[members].max())[:, None]
    design = np.column_stack([np.ones(len(members)), gradients])
    if len(members) < _MIN_GROUP or np.linalg.cond(design) > _WORST_CONDITION:
        return np.zeros(12)
    fit, squares, *_ = np.linalg.lstsq(design, parameters)
    variances = np.linalg.inv(design.T @ design)[0, 0] * squares / (len(members) - 4)
    # The first guess is the mean strain. A departure counts as far as it exceeds three times its error.
    usual = parameters.mean(axis=0) @ STRAIN
    change = fit[0] - usual
    return np.asarray(-usual - change**5 / (change**4 + (9 * variances) ** 2 + 1e-60))
