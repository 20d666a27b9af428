"""Register a shell's mean, or another run's b=0 volume, to b=0."""

from collections.abc import Callable

import numpy as np
from nibabel.affines import from_matvec
from scipy import linalg
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid, rotation_of
from kpca_bids.voxels import finite

from .alignment import MIN_POINTS, align_alike, align_unlike, correlation
from .checks import STANDARD_ERRORS, improvement
from .deep_csf import DeepCsf
from .lattice import TO_RIGID, Lattice
from .misalignment import misalignment, supported

_DARK_CSF_B = 700  # from here on CSF is darker than tissue
_OUTLINE_REACH_VOXELS = 2  # twice the outline's bias: a match of the CSF further from it is a false one
_LEVELS = 12
_MIN_OUTLINE_CORRELATION = 0.5
_OUTLINE_TURN_VOXELS = 0.1  # the outline's bias in each angle
_CAUTION = 1.5  # less than for one volume, since a mean has no anisotropy to mislead


def align_shell(
    mean: Array, bvalue: float, b0: Array, grid: Grid, mask: Mask, lattice: Lattice
) -> tuple[Array, bool] | None:
    """Find the world matrix from a shell's (X, Y, Z) mean to b=0, and tell whether it fits better than none.

    It is the identity if no motion stands out from its error. There is none if the images share no outline.
    """
    found = _align_outline(mean, b0, grid, mask, lattice)
    if found is None:
        return None
    outline, error = found
    if bvalue >= _DARK_CSF_B and (csf := DeepCsf.find(mean, b0, grid, mask)):
        best = max((csf.align(start) for start in (np.eye(4), outline)), key=csf.agreement)
        apart = csf.lattice.voxels(np.linalg.inv(outline) @ best)
        if csf.matches(best) and apart < _OUTLINE_REACH_VOXELS:
            return _combine(outline, error, best, csf, lattice), True
    # The outline alone is believed only beyond its bias, which grows as the CSF around the brain fades.
    matrix = lattice.matrices(supported(lattice.parameters(outline), error))
    if lattice.voxels(matrix) < np.clip(bvalue / _DARK_CSF_B, 0.3, 1.2):
        return np.eye(4), True
    return matrix, _fits_better(mean, b0, grid, matrix, lattice)


def align_references(
    volume: Array,
    grid: Grid,
    reference: Array,
    reference_grid: Grid,
    mask: Mask,
    register: Callable[[Array, Grid, Array, Grid], Array] | None = None,
) -> Array:
    """Return the rigid world matrix from one run's b=0 volume to another's, whose brain is `mask`.

    It is the identity unless it fits better than that. `register` finds it in place of the built-in search.
    """
    lattice = Lattice.around(mask, reference_grid)
    moving, fixed = lattice.blur(volume, grid), lattice.blur(reference, reference_grid)
    if register:
        matrix = register(moving, grid, fixed, reference_grid)
    else:
        matrix = _search(volume, grid, reference, reference_grid, lattice)
    moved, unmoved = (lattice.sample(moving, grid, tried) for tried in (matrix, np.eye(4)))
    target = lattice.sample(fixed, reference_grid, np.eye(4))
    where = lattice.inside & np.isfinite(moved + target)
    # Left where it is, a volume may be out of view, and then there is nothing to weigh.
    in_view = correlation(unmoved, target, where) > 0
    return (
        matrix
        if not in_view or improvement(moved, unmoved, target, where, lattice) > STANDARD_ERRORS
        else np.eye(4)
    )


def _search(volume: Array, grid: Grid, reference: Array, reference_grid: Grid, lattice: Lattice) -> Array:
    # The headers are right unless the table moved or the head was placed anew.
    offset = _centre_of_mass(reference, reference_grid) - _centre_of_mass(volume, grid)
    candidates = [np.eye(4), from_matvec(np.eye(3), offset)]
    for blur in (4, 2, 1):
        moving = lattice.blur(volume, grid, blur)
        target = lattice.sample(lattice.blur(reference, reference_grid, blur), reference_grid, np.eye(4))
        scores = [correlation(lattice.sample(moving, grid, m), target, lattice.inside) for m in candidates]
        matrix = candidates[int(np.argmax(scores))]
        sampled = lattice.sample(moving, grid, matrix)
        where = lattice.inside & np.isfinite(sampled + target)
        gain = sampled[where].sum() / (target[where].sum() or 1)
        candidates = [align_alike(moving, grid, matrix, gain * target, where, lattice, rigid=True)]
    return np.asarray(candidates[0])


def _fits_better(mean: Array, b0: Array, grid: Grid, matrix: Array, lattice: Lattice) -> bool:
    """Hold a matrix against none, with b=0 recoloured in the mean's contrast as both would have it."""
    moving = lattice.blur(mean, grid)
    moved, unmoved = (lattice.sample(moving, grid, tried) for tried in (matrix, np.eye(4)))
    target = lattice.sample(lattice.blur(b0, grid), grid, np.eye(4))
    where = lattice.inside & np.isfinite(moved + unmoved + target)
    if where.sum() < MIN_POINTS:
        return False
    levels = np.array_split(np.argsort(target[where]), _LEVELS)
    old, new = ([v[level].mean() for level in levels] for v in (target[where], (moved + unmoved)[where]))
    return improvement(moved, unmoved, np.interp(target, old, new), where, lattice) > STANDARD_ERRORS


def _align_outline(
    mean: Array, b0: Array, grid: Grid, mask: Mask, lattice: Lattice
) -> tuple[Array, Array] | None:
    """Return a rigid world matrix and the covariance of its `Lattice.parameters`, if the outline shows."""
    # Clipping CSF leaves the outline that both images share.
    moving, fixed = (lattice.blur(np.minimum(v, np.quantile(v[mask], 0.75)), grid) for v in (mean, b0))
    target = lattice.sample(fixed, grid, np.eye(4))
    matrix = align_unlike(moving, grid, np.eye(4), target, lattice)
    sampled = lattice.sample(moving, grid, matrix)
    if correlation(sampled, target, lattice.inside) < _MIN_OUTLINE_CORRELATION:
        return None
    where = lattice.inside & np.isfinite(sampled + target)
    target *= sampled[where].std() / target[where].std()
    return matrix, misalignment(sampled - target, target, where, lattice)[1]


def _combine(outline: Array, outline_error: Array, matched: Array, csf: DeepCsf, lattice: Lattice) -> Array:
    """Take the shift from the CSF, and weigh its rotation against the outline's.

    The CSF lies near the middle, so it says most about shifts, where the outline is biased. Neither is
    asked about stretch: both read the contrast as one.
    """
    settled, error = csf.measure(matched)
    # The two fits of the CSF err differently in their rotation, so their mean is better than either.
    turns = [Rotation.from_matrix(rotation_of(matrix)).as_rotvec() for matrix in (outline, matched + settled)]
    errors = [TO_RIGID[:3] @ covariance @ TO_RIGID[:3].T for covariance in (outline_error, error)]
    errors[0] += np.eye(3) * (_OUTLINE_TURN_VOXELS * lattice.voxel) ** 2
    belief = errors[0] @ np.linalg.inv(errors[0] + errors[1])

    pose = np.concatenate([turns[0] + belief @ (turns[1] - turns[0]), csf.lattice.parameters(settled)[3::4]])
    covariance = linalg.block_diag(belief @ errors[1], error[3::4, 3::4])
    return csf.lattice.rigid(supported(pose, covariance, _CAUTION))


def _centre_of_mass(volume: Array, grid: Grid) -> Array:
    bright = finite(volume) > finite(volume).mean()
    return np.asarray(grid.points(bright).mean(axis=0) if bright.any() else grid.affine[:3, 3])
