"""Which volumes each step uses, and why a scan cannot have it."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.audit.sample import directed_shells
from kpca_bids.io.gradients import GradientTable

_TENSOR_MAX_B = 1500  # above it the decay is clearly not Gaussian
_CSD_MAX_B = 5000  # above it little signal is left
_MIN_SHELL_VOLUMES = 6  # fewer say too little of a shell's mean in a voxel
_TISSUE_MIN_B = 250  # below it white and grey matter decay alike
_DISTINCT_SHELLS = 1.4  # the ratio of b-values from which two shells tell tissues apart, as 700 and 1000 do
_MIN_REGISTRATION_VOXELS = 8
_SAME_DIRECTION = np.cos(np.radians(3))
# Harmonic order: the number of its coefficients, and so of the directions that it needs.
_COEFFICIENTS = {8: 45, 6: 28, 4: 15}


def motion_skip_reason(table: GradientTable, shape: tuple[int, ...]) -> str | None:
    """Say why motion cannot be corrected in a scan of this shape, or return None."""
    if not table.is_b0.any():
        return "there is no b=0 volume to register to"
    if min(shape[:3]) < _MIN_REGISTRATION_VOXELS:
        return (
            f"registration needs at least {_MIN_REGISTRATION_VOXELS} voxels along each axis, "
            f"and the scan has {min(shape[:3])}"
        )
    return None


def tensor_skip_reason(table: GradientTable, shape: tuple[int, ...]) -> str | None:
    """Say why no tensor can be fitted, or return None. Any shape will do."""
    if not table.is_b0.any():
        return "there is no b=0 volume"
    if not _determines_tensor(table.bvecs[table.is_directed]):
        count = count_directions(table.bvecs[table.is_directed])
        return f"a tensor needs 6 well-spread directions, and the scan's {count} do not determine one"
    return None


def csd_skip_reason(table: GradientTable, shape: tuple[int, ...]) -> str | None:
    """Say why fibre orientations cannot be estimated, or return None."""
    if reason := tensor_skip_reason(table, shape):
        return f"it needs the tensor's white-matter mask, but {reason}"
    most = max(count_directions(table.bvecs[shell]) for shell in directed_shells(table).values())
    if most < _COEFFICIENTS[4]:
        return f"CSD needs {_COEFFICIENTS[4]} directions in one shell, and the scan has {most}"
    return None


def tensor_volumes(table: GradientTable) -> Array:
    """Index b=0 and the shells up to b=1500, with higher ones only until a tensor is determined."""
    chosen = np.zeros(len(table.bvals), dtype=bool)
    # Shells of very low b mostly see perfusion, and cannot stand alone.
    sufficient = table.shells >= 500
    for bvalue, shell in directed_shells(table).items():
        if bvalue > _TENSOR_MAX_B and _determines_tensor(table.bvecs[chosen & sufficient]):
            break
        chosen |= shell
    return np.flatnonzero(chosen | table.is_b0)


def csd_volumes(table: GradientTable) -> tuple[Array, int]:
    """Index the shell that supports the highest harmonic order, at the highest b; give that order too."""
    shells = directed_shells(table)
    orders = {b: harmonic_order(count_directions(table.bvecs[shell])) for b, shell in shells.items()}
    best = max(shells, key=lambda b: (orders[b] > 0, 700 <= b <= _CSD_MAX_B, orders[b], b))
    return np.flatnonzero(shells[best]), orders[best]


def multi_tissue_volumes(table: GradientTable) -> tuple[Array, int] | None:
    """Index b=0 and the shells for multi-tissue CSD, with its order; None if they are too alike."""
    shells = {b: shell for b, shell in directed_shells(table).items() if shell.sum() >= _MIN_SHELL_VOLUMES}
    telling = [b for b in shells if b >= _TISSUE_MIN_B]
    if not (table.is_b0.any() and telling) or max(telling) < _DISTINCT_SHELLS * min(telling):
        return None
    order = harmonic_order(count_directions(table.bvecs[np.any([shells[b] for b in telling], axis=0)]))
    return (np.flatnonzero(np.any([table.is_b0, *shells.values()], axis=0)), order) if order else None


def harmonic_order(directions: int) -> int:
    """Return the highest even order, from 4 to 8, that the directions determine; 0 if there is none."""
    return next((order for order, needed in _COEFFICIENTS.items() if directions >= needed), 0)


def count_directions(bvecs: Array) -> int:
    """Count (M, 3) unit vectors, taking repeated and opposite ones as one."""
    repeats_earlier = np.tril(np.abs(bvecs @ bvecs.T) > _SAME_DIRECTION, -1).any(axis=1)
    return int(np.sum(~repeats_earlier))


def _determines_tensor(bvecs: Array) -> bool:
    if len(bvecs) < 6:
        return False
    singular = np.linalg.svd((bvecs[:, :, None] * bvecs[:, None, :]).reshape(-1, 9), compute_uv=False)
    return bool(singular[5] > 0.02 * singular[0])
