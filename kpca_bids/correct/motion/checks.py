"""What a transform must pass before it is applied, whichever program found it."""

import numpy as np
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import rotation_of

from .alignment import MIN_POINTS
from .lattice import Lattice

_MAX_STRETCH = 1.2
_MAX_DEGREES = 25
# Twelve parameters fitted to noise alone gain about 1.7 standard errors, and 3 once in 3000 volumes.
STANDARD_ERRORS = 3


def is_plausible(matrix: Array, lattice: Lattice) -> bool:
    """Tell whether an object in a coil could cause a world matrix. The limits follow the object's size."""
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) <= 0:
        return False
    stretch = np.abs(np.log(np.linalg.svd(matrix[:3, :3], compute_uv=False))).max()
    degrees = np.degrees(Rotation.from_matrix(rotation_of(matrix)).magnitude())
    # In standard deviations of the object's extent that way, so a slab may move less across than along.
    shift = lattice.parameters(matrix)[3::4]
    reach = shift @ np.linalg.solve(lattice.extent, shift)
    return bool(stretch < np.log(_MAX_STRETCH) and degrees < _MAX_DEGREES and reach < 1)


def improvement(
    moved: Array, unmoved: Array, target: Array, where: Mask, lattice: Lattice, weights: Array | None = None
) -> float:
    """Say by how many standard errors `moved` fits a target better than `unmoved`. All are on the lattice.

    The error comes from how the gain varies among blocks of the object. So it allows for correlated noise,
    and a gain in one place alone, as from an artefact, counts for little.
    """
    both = where & np.isfinite(moved + unmoved + target)
    if both.sum() < max(MIN_POINTS, 0.4 * where.sum()):
        return 0.0
    trust = np.ones(both.sum()) if weights is None else weights[both].astype(float)
    wanted, after, before = (_standardised(image[both], trust) for image in (target, moved, unmoved))
    gains, blocks = trust * ((before - wanted) ** 2 - (after - wanted) ** 2), lattice.blocks[both]
    error = np.linalg.norm(np.bincount(blocks, gains - gains.mean()))
    return float(gains.sum() / error) if error else 0.0


def _standardised(values: Array, weights: Array) -> Array:
    centred = values - np.average(values, weights=weights)
    return np.asarray(centred / (np.sqrt(np.average(centred**2, weights=weights)) or 1))
