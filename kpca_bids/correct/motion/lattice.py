"""The points at which volumes are compared during registration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.interpolation import grid_points, interpolate, within
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

_SAMPLES = 8000
_BLOCKS_AN_AXIS = 6
#: From small `Lattice.parameters` to a rotation vector and a shift.
TO_RIGID = np.vstack([(np.eye(12)[[9, 2, 4]] - np.eye(12)[[6, 8, 1]]) / 2, np.eye(12)[3::4]])


@dataclass(frozen=True)
class Lattice:
    """A grid over a region, whose size does not grow with the scan's.

    Attributes
    ----------
    grid
        Off the scan's voxel centres. Interpolation smooths noise more between the centres than on them,
        which would push a still volume half a voxel aside.
    inside : bool array
        The grid's points in the region.
    to_unit : (4, 4) array
        From world space to one in which the region is centred and has unit spread, so that all
        parameters of a transform move it by like amounts.
    voxel_mm, blur_mm
        The scan's mean voxel size, and the Gaussian σ that suits the grid.
    """

    grid: Grid
    inside: Mask
    to_unit: Array
    voxel_mm: float
    blur_mm: float

    @classmethod
    def around(cls, mask: Mask, grid: Grid, margin: int = 2) -> "Lattice":
        """Lay a lattice over a mask on `grid`, and over `margin` more points around it."""
        voxel_mm = float(np.cbrt(grid.spacing.prod()))
        step_mm = voxel_mm * max(np.cbrt(mask.sum() / _SAMPLES), 0.87)
        occupied = np.argwhere(mask)
        low, high, step = occupied.min(axis=0), occupied.max(axis=0), step_mm / grid.spacing
        # A step of whole voxels would keep an axis at one distance from their centres.
        step = np.where((step > 0.5) & (np.abs(step - np.rint(step)) < 0.1), step + 0.2, step)
        shape = tuple((np.ceil((high - low) / step).astype(int) + 2 * margin + 3).tolist())
        to_voxels = from_matvec(np.diag(step), (low + high - step * (np.array(shape) - 1)) / 2)
        inside = ndimage.affine_transform(mask.astype(np.float32), to_voxels, 0, shape, order=1) > 0.4
        if margin:
            inside = ndimage.binary_dilation(inside, iterations=margin)
        points = grid.points(mask)
        spread = np.sqrt(points.var(axis=0).mean()) + voxel_mm
        to_unit = from_matvec(np.eye(3) / spread, -points.mean(axis=0) / spread)
        blur_mm = max(0.45 * step_mm, 0.8 * voxel_mm)
        return cls(Grid(shape, grid.affine @ to_voxels), inside, to_unit, voxel_mm, blur_mm)

    @property
    def voxel(self) -> float:
        """One of the scan's voxels in unit space."""
        return float(self.voxel_mm * self.to_unit[0, 0])

    @cached_property
    def blocks(self) -> Array:
        """Number each point by its block. Blocks are large enough to err independently."""
        along = np.indices(self.grid.shape).T * _BLOCKS_AN_AXIS // self.grid.shape
        return np.asarray(np.ravel_multi_index(along.T, (_BLOCKS_AN_AXIS,) * 3))

    @cached_property
    def extent(self) -> Array:
        """The (3, 3) covariance of the region's points in unit space."""
        return np.cov(self.places(self.inside)[:3])

    def places(self, where: Mask) -> Array:
        """Return (4, N) homogeneous coordinates in unit space."""
        return np.asarray(self._places.compress(where.ravel(), axis=1))

    @cached_property
    def _places(self) -> Array:
        indices = np.indices(self.grid.shape).reshape(3, -1)
        places = self.to_unit @ self.grid.affine @ np.vstack([indices, np.ones(indices.shape[1])])
        return np.asarray(places, dtype=np.float32)

    def blur(self, volume: Array, grid: Grid, factor: float = 1.0) -> Array:
        """Smooth a volume on `grid` so that the lattice can sample it."""
        return smooth(finite(volume), factor * self.blur_mm / grid.spacing)

    def sample(self, volume: Array, grid: Grid, matrix: Array) -> Array:
        """Move a volume on `grid` by a world matrix onto the lattice; NaN at and beyond its edge."""
        points = grid_points(np.linalg.inv(matrix @ grid.affine) @ self.grid.affine, self.grid.shape)
        # The outermost slices are often dark or half filled.
        return np.where(within(points, grid.shape, -1), interpolate(volume, points), np.nan).T.copy()

    def slopes(self, image: Array, where: Mask) -> Array:
        """Return the (3, N) gradients in unit space of an image on the lattice."""
        along_axes = np.stack([finite(slope[where]) for slope in np.gradient(image)])
        return np.asarray(np.linalg.inv(self.to_unit @ self.grid.affine)[:3, :3].T @ along_axes)

    def parameters(self, matrices: Array) -> Array:
        """Express (..., 4, 4) world matrices as (..., 12) departures from the identity in unit space.

        Their norm is about the root-mean-square displacement of the region.
        """
        change = self.to_unit @ matrices @ np.linalg.inv(self.to_unit) - np.eye(4)
        return np.asarray(change[..., :3, :].reshape(*matrices.shape[:-2], 12))

    def voxels(self, matrices: Array) -> Array:
        """Say about how many voxels each of (..., 4, 4) world matrices moves the region."""
        return np.asarray(np.linalg.norm(self.parameters(matrices), axis=-1) / self.voxel)

    def matrices(self, parameters: Array) -> Array:
        """Undo `parameters`. Zeros give exactly the identity."""
        change = np.zeros((*parameters.shape[:-1], 4, 4))
        change[..., :3, :] = parameters.reshape(*parameters.shape[:-1], 3, 4)
        return np.asarray(np.eye(4) + np.linalg.inv(self.to_unit) @ change @ self.to_unit)

    def rigid(self, pose: Array) -> Array:
        """Return the world matrix of a (6,) rotation vector and shift in unit space."""
        change = from_matvec(Rotation.from_rotvec(pose[:3]).as_matrix(), pose[3:]) - np.eye(4)
        return self.matrices(change[:3].ravel())
