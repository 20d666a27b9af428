"""Turn a crossing in small cubes of a scan, to see how much of that change a denoiser lets through.

Turning a right-angled crossing by 45° changes order 4 alone, so nothing that a tensor predicts can supply it.
"""

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.measurement.probe import admissible

# The change's root mean square, over the cubes' median σ: below the noise of a voxel, and clear of a cube's.
STRENGTH = 0.4
# Cubes of 3×3×3 voxels this far apart do not meet in a denoiser's window.
_SPACING = 8
# The cubes keep so many voxels away from the brain's surface, where there are no fibres.
_DEPTH = 4


def find_cubes(brain: Mask, core: Mask) -> tuple[Array, ...]:
    """The (N, 27) indices, along each axis, of cubes that lie within `core` and deep in the `brain`."""
    room = ndimage.binary_erosion(brain, iterations=_DEPTH, border_value=1)
    room &= ndimage.minimum_filter(core, 3, mode="constant")
    lattice = np.argwhere(np.ones(np.add(brain.shape, _SPACING // 2 - 1) // _SPACING)) * _SPACING
    # Odd and even places alike, since a denoiser's patches may lie on a lattice too.
    centres = lattice + _SPACING // 2 - np.random.default_rng(0).integers(0, 2, lattice.shape)
    return tuple((centres[room[tuple(centres.T)]][:, None] + np.array([*np.ndindex(3, 3, 3)]) - 1).T.mT)


def turn_crossings(noisy: Array, cubes: tuple[Array, ...], bvecs: Array, sigma: Array) -> Array:
    """The change to `noisy` that turns a crossing in each cube, in its own plane. `bvecs` are 0 at b=0."""
    planes = np.linalg.qr(np.random.default_rng(0).standard_normal((len(cubes[0]), 3, 2)))[0]
    u, v = np.moveaxis(bvecs @ planes, 2, 0)
    change = u**4 + v**4 - 6 * u**2 * v**2
    size = STRENGTH * np.median(sigma[cubes]) if len(change) else 0
    change *= size / np.sqrt(np.square(change).sum(1, keepdims=True) / bvecs.any(axis=1).sum())
    planted = np.zeros(noisy.shape, np.float32, order="F")
    planted[cubes] = admissible(change[:, None], noisy[cubes])
    return planted


def cube_shares(change: Array, response: Array, removed: Array) -> Array:
    """The (N,) shares of each cube's (N, 27, M) `change` that are in the `response` to it.

    More is kept where the noise, of which the denoiser `removed` most, happens to lie along the change.
    That luck is nil on average, and taking it out nearly halves the number of cubes that are needed.
    """
    along, lucky, energy = (
        np.einsum("nvm,nvm->n", change, x, dtype=float) for x in (response, removed, change)
    )
    shares, luck = along / energy, lucky / energy
    slope = np.linalg.lstsq(np.column_stack([luck, np.ones_like(luck)]), shares)[0][0]
    return np.asarray(shares - slope * luck)
