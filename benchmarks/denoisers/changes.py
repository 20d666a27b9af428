"""Known changes to plant in a scan, and a known motion to give it."""

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask

SPACING, DEPTH = 8, 4  # in voxels: between changes, and from the brain's surface
FIBRE_SIGMAS, CROSSING_SIGMAS = 1.5, 0.4
# Each is planted in all orientations.
SHAPES = {
    "Voxel": [(0, 0, 0)],
    "Line": [(step, 0, 0) for step in range(4)],
    "Block": list(np.ndindex(2, 2, 2)),
    "Sheet": list(np.ndindex(3, 3, 1)),
    "Diagonal": [(step, step, 0) for step in range(3)],
}


def _sites(brain: Mask) -> Array:
    inside = ndimage.binary_erosion(brain, iterations=DEPTH)
    return np.argwhere(inside[::SPACING, ::SPACING, ::SPACING]) * SPACING


def fibre_changes(bvecs: Array, brain: Mask, sigma: float) -> list[Array]:
    """Return an image for each shape, of scattered changes with a fibre's angular pattern."""
    rng, weighted = np.random.default_rng(0), np.flatnonzero(bvecs.any(axis=1))
    images = {name: np.zeros((*brain.shape, len(bvecs)), np.float32) for name in SHAPES}
    for index, site in enumerate(_sites(brain)):
        name = list(SHAPES)[index % len(SHAPES)]
        pattern = np.square(bvecs[weighted] @ rng.normal(size=3))
        for voxel in site - rng.integers(0, 2, 3) + np.array(SHAPES[name])[:, rng.permutation(3)]:
            images[name][(*voxel, weighted)] = (
                FIBRE_SIGMAS * sigma * (pattern - pattern.mean()) / pattern.std()
            )
    return list(images.values())


def turned_crossings(bvecs: Array, brain: Mask, sigma: float) -> Array:
    """Return the change when a right-angled crossing turns by 45° in scattered cubes of 3×3×3 voxels."""
    rng, weighted = np.random.default_rng(1), bvecs.any(axis=1)
    change = np.zeros((*brain.shape, len(bvecs)), np.float32)
    for site in _sites(brain) if weighted.any() else ():
        u, v = (bvecs @ np.linalg.qr(rng.normal(size=(3, 2)))[0]).T
        pattern, corner = np.real((u + 1j * v) ** 4), site - rng.integers(0, 3, 3)
        change[tuple(map(slice, corner, corner + 3))] = pattern / np.sqrt(np.mean(pattern[weighted] ** 2))
    return change * np.float32(CROSSING_SIGMAS * sigma)


def shifted(data: Array, shifts: Array) -> Array:
    """Move each volume by its (M, 3) shift in voxels, in k-space, which does not blur."""
    moved, margin = np.empty_like(data), 8
    for volume, shift in enumerate(shifts):
        # An even length has a frequency that cannot be shifted.
        padded = np.pad(
            data[..., volume], [(margin, margin + 1 - n % 2) for n in data.shape[:3]], "symmetric"
        )
        whole = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(padded), shift))
        moved[..., volume] = np.abs(whole[tuple(slice(margin, margin + n) for n in data.shape[:3])])
    return moved
