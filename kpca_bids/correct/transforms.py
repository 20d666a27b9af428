"""Affine transforms of volumes: FLIRT's convention, resampling and b-vectors.

In memory, a matrix takes world coordinates in a volume to world coordinates in its reference.
On disk it is in FLIRT's convention.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import linalg

from kpca_bids.arrays import Array, Mask
from kpca_bids.voxels import finite

from .interpolation import grid_points, interpolate, within

_PADDING = 1  # voxels beyond the edge that repeat it, as with FLIRT's -paddingsize 1
_CHUNK_VOXELS = 30_000  # the arrays of this many fit in the processor's cache


@dataclass(frozen=True)
class Grid:
    """An image's three spatial sizes, and its (4, 4) voxel-to-world matrix."""

    shape: tuple[int, ...]
    affine: Array

    @property
    def spacing(self) -> Array:
        """The voxel size in mm."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def bvec_axes(self) -> Array:
        """The orthogonal (3, 3) matrix that takes FSL's b-vectors to world space."""
        axes = rotation_of(self.affine[:3, :3] / self.spacing)
        return np.asarray(axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1])

    def points(self, mask: Mask) -> Array:
        """Return the (N, 3) world coordinates of a mask's voxels."""
        return np.asarray(apply_affine(self.affine, np.argwhere(mask)))


def rotation_of(matrix: Array) -> Array:
    """Return the (3, 3) orthogonal matrix nearest to an affine's linear part."""
    return np.asarray(linalg.polar(matrix[:3, :3])[0])


def from_flirt(matrices: Array, source: Grid, reference: Grid) -> Array:
    """Turn (M, 4, 4) FLIRT matrices into world matrices."""
    return np.asarray(np.linalg.inv(_flirt_space(reference)) @ matrices @ _flirt_space(source))


def to_flirt(matrices: Array, source: Grid, reference: Grid) -> Array:
    """Turn (M, 4, 4) world matrices into FLIRT matrices."""
    return np.asarray(_flirt_space(reference) @ matrices @ np.linalg.inv(_flirt_space(source)))


def resample_series(
    data: Array, matrices: Array, source: Grid, reference: Grid, *, nthreads: int = 1, overwrite: bool = False
) -> tuple[Array, Mask]:
    """Move each volume to the reference with one trilinear interpolation, as FLIRT does.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    matrices : (M, 4, 4) array
    source, reference
    nthreads
    overwrite
        Allow the result to use the memory of `data`.

    Returns
    -------
    moved : (X', Y', Z', M) float32 array
        Zero outside a volume's field of view. A value that is not finite stays with the nearest voxel.
    covered : (X', Y', Z') bool array
        The voxels that every volume saw.
    """
    shape = (*reference.shape, data.shape[3])
    reuse = overwrite and data.shape == shape and data.dtype == np.float32
    moved = data if reuse else np.empty(shape, dtype=np.float32, order="F")

    def move(index: int) -> Mask:
        to_source = np.linalg.inv(matrices[index] @ source.affine) @ reference.affine
        moved[..., index], seen = _resample(data[..., index], to_source, reference.shape)
        return seen

    covered = np.ones(reference.shape, dtype=bool, order="F")
    with ThreadPoolExecutor(nthreads) as pool:
        for seen in pool.map(move, range(data.shape[3])):
            covered &= seen
    return moved, covered


def rotate_bvecs(bvecs: Array, matrices: Array, source: Grid, reference: Grid) -> Array:
    """Turn each of the (M, 3) b-vectors with its volume, into FSL's frame for the reference."""
    rotations = reference.bvec_axes.T @ np.array([rotation_of(m) for m in matrices]) @ source.bvec_axes
    return np.asarray(np.einsum("mij,mj->mi", rotations, bvecs))


def _flirt_space(grid: Grid) -> Array:
    """From world space to FLIRT's: index times voxel size, with x reversed if the determinant is positive."""
    scaled = np.diag([*grid.spacing, 1])
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = grid.spacing[0] * np.array([-1, 0, 0, grid.shape[0] - 1])
    return np.asarray(scaled @ np.linalg.inv(grid.affine))


def _resample(volume: Array, to_source: Array, shape: tuple[int, ...]) -> tuple[Array, Mask]:
    """Return the volume on another grid, and the voxels of that grid which it covers."""
    seen = np.ones(shape, dtype=bool, order="F")
    if volume.shape == tuple(shape) and np.allclose(to_source, np.eye(4), rtol=0, atol=1e-5):
        return volume, seen
    known, values = np.isfinite(volume), np.asfortranarray(finite(volume))
    weights = None if known.all() else np.asfortranarray(known, dtype=np.float32)
    moved, thickness = (
        np.empty(shape, dtype=np.float32, order="F"),
        _CHUNK_VOXELS // (shape[0] * shape[1]) or 1,
    )
    for start in range(0, shape[2], thickness):
        slab = slice(start, start + thickness)
        points = grid_points(to_source, shape, slab)
        found, seen.T[slab] = interpolate(values, points), within(points, volume.shape, _PADDING)
        if weights is not None:
            weight = interpolate(weights, points)
            found = np.where(weight > 0.5, found / np.maximum(weight, 0.5), np.nan)
        moved.T[slab] = np.where(seen.T[slab], found, 0)
    return moved, seen
