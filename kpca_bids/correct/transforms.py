"""Affine transforms of volumes: their grids, and the b-vectors that turn with them.

In memory, a matrix takes world coordinates in a volume to world coordinates in its reference.
On disk it is in FLIRT's convention.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from kpca_bids.arrays import Array, Mask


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
    """Return the (..., 3, 3) orthogonal matrices nearest to the linear parts of affines."""
    left, _, right = np.linalg.svd(matrix[..., :3, :3])
    return np.asarray(left @ right)


def rotate_bvecs(bvecs: Array, matrices: Array, source: Grid, reference: Grid) -> Array:
    """Turn each of the (M, 3) b-vectors with its volume, into FSL's frame for the reference."""
    rotations = reference.bvec_axes.T @ rotation_of(matrices) @ source.bvec_axes
    return np.asarray(np.einsum("mij,mj->mi", rotations, bvecs))
