"""The points at which volumes are compared during registration."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.interpolation import grid_points, interpolate, within
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

_BLOCKS_AN_AXIS = 6  # blocks this large err independently
_FINEST_STEP = 0.87  # in voxels
_MOST_STRETCH, _MOST_DEGREES = 1.2, 25  # neither eddy currents nor a head in a coil go further


@dataclass(frozen=True)
class Lattice:
    """N points of a regular grid over a region. Their number does not grow with the scan's size.

    Attributes
    ----------
    grid
        Off the scan's voxel centres. Interpolation smooths noise more between the centres than on them,
        which would push a still volume half a voxel aside.
    indices : (3, N) array
        The points' places in the grid, block by block.
    inside : (N,) bool array
        The others are a rim, which only serves to take slopes.
    blocks
        The points of each block of the region.
    to_unit : (4, 4) array
        From world space to one in which the region is centred and has unit spread, so that all
        parameters of a transform move it by like amounts.
    voxel_mm, blur_mm
        The scan's mean voxel size, and the Gaussian σ that suits the grid.
    deep
        The world's axes along which the scan shows enough to tell motion from a change of contrast.
    """

    grid: Grid
    indices: Array
    inside: Mask
    blocks: list[slice]
    to_unit: Array
    voxel_mm: float
    blur_mm: float
    deep: tuple[bool, ...] = True, True, True

    @classmethod
    def around(cls, mask: Mask, grid: Grid, points: int = 8000, margin: int = 2) -> "Lattice":
        """Lay at most about so many `points` over a mask on `grid`, and `margin` more layers around it."""
        voxel_mm = float(np.cbrt(grid.spacing.prod()))
        step_mm = voxel_mm * max(np.cbrt(mask.sum() / points), _FINEST_STEP)
        occupied = np.argwhere(mask)
        low, high, step = occupied.min(axis=0), occupied.max(axis=0), step_mm / grid.spacing
        # A step of whole voxels would keep an axis at one distance from their centres.
        step = np.where((step > 0.5) & (np.abs(step - np.rint(step)) < 0.1), step + 0.2, step)
        # A thin slab needs layers on both sides of a point, short of its outermost slices.
        step = np.minimum(step, np.maximum(np.array(mask.shape) - 3, 1) / 4)
        shape = tuple((np.ceil((high - low) / step).astype(int) + 2 * margin + 5).tolist())
        to_voxels = from_matvec(np.diag(step), (low + high - step * (np.array(shape) - 1)) / 2)
        places = grid_points(to_voxels, shape)
        inside = (interpolate(mask, places) > 0.4) & within(places, mask.shape, 0)
        inside = grown(inside.T, margin)
        indices = np.argwhere(grown(inside))
        numbers = (indices * _BLOCKS_AN_AXIS // shape) @ _BLOCKS_AN_AXIS ** np.arange(3)
        ends = np.unique(np.cumsum(np.bincount(numbers))).tolist()
        indices = indices[np.argsort(numbers, kind="stable")].T
        world = grid.points(mask)
        spread = np.sqrt(world.var(axis=0).mean()) + voxel_mm
        return cls(
            Grid(shape, grid.affine @ to_voxels),
            indices,
            inside[*indices],
            list(map(slice, [0, *ends], ends)),
            from_matvec(np.eye(3) / spread, -world.mean(axis=0) / spread),
            voxel_mm,
            max(0.45 * step_mm, 0.8 * voxel_mm),
        )

    @property
    def voxel(self) -> float:
        """One of the scan's voxels in unit space."""
        return float(self.voxel_mm * self.to_unit[0, 0])

    @property
    def reach(self) -> float:
        """The blur in unit space. Slopes say little of a shift beyond it."""
        return float(self.blur_mm * self.to_unit[0, 0])

    def blurrier(self, factor: float) -> "Lattice":
        """Return the same points, for images that are smoothed more."""
        return replace(self, blur_mm=factor * self.blur_mm)

    @cached_property
    def places(self) -> Array:
        """The points' (4, N) homogeneous coordinates in unit space."""
        indices = np.vstack([self.indices, np.ones(self.indices.shape[1])])
        return np.asarray(self.to_unit @ self.grid.affine @ indices, dtype=np.float32)

    @cached_property
    def moments(self) -> Array:
        """The (4, 4) second moments of the region's `places`."""
        inside = self.places[:, self.inside].astype(float)
        return np.asarray(inside @ inside.T / max(self.inside.sum(), 1))

    def blur(self, volume: Array, grid: Grid) -> Array:
        """Smooth a volume on `grid` so that the lattice can sample it."""
        return smooth(finite(volume), self.blur_mm / grid.spacing)

    def sample(self, volume: Array, grid: Grid, matrix: Array) -> Array:
        """Move a volume on `grid` by a world matrix onto the points; NaN at and beyond its edge."""
        points = np.linalg.inv(self.to_unit @ matrix @ grid.affine)[:3].astype(np.float32) @ self.places
        # The outermost slices are often dark or half filled.
        return np.where(within(points, grid.shape, -1), interpolate(volume, points), np.nan)

    def slopes(self, values: Array) -> Array:
        """Return the (3, N) gradients in unit space of (N,) values; NaN on the rim and beside a NaN."""
        image = np.full(self.grid.shape, np.nan, dtype=np.float32)
        image[*self.indices] = values
        along_axes = np.where(self.inside, [slope[*self.indices] for slope in np.gradient(image)], np.nan)
        return np.asarray(np.linalg.inv(self.to_unit @ self.grid.affine)[:3, :3].T @ along_axes, np.float32)

    def parameters(self, matrices: Array) -> Array:
        """Express (..., 4, 4) world matrices as (..., 12) departures from the identity in unit space.

        This is Cayley's transform, under which a rotation of any size is antisymmetric. The norm is about
        the root-mean-square displacement of the region.
        """
        unit = self.to_unit @ matrices @ np.linalg.inv(self.to_unit)
        change = 2 * np.linalg.solve(unit + np.eye(4), unit - np.eye(4))
        return np.asarray(change[..., :3, :].reshape(*matrices.shape[:-2], 12))

    def matrices(self, parameters: Array) -> Array:
        """Undo `parameters`. Zeros give exactly the identity."""
        change = np.zeros((*parameters.shape[:-1], 4, 4))
        change[..., :3, :] = parameters.reshape(*parameters.shape[:-1], 3, 4)
        departure = np.linalg.solve(np.eye(4) - change / 2, change)
        return np.asarray(np.eye(4) + np.linalg.inv(self.to_unit) @ departure @ self.to_unit)

    def voxels(self, matrices: Array) -> Array:
        """Say about how many voxels each of (..., 4, 4) world matrices moves the region."""
        return np.asarray(np.linalg.norm(self.parameters(matrices), axis=-1) / self.voxel)

    def plausible(self, matrices: Array) -> Mask:
        """Tell which (n, 4, 4) world matrices an object in a coil could cause. The limits follow its size."""
        matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
        left, stretches, right = np.linalg.svd(matrices[:, :3, :3])
        cosines = (np.trace(left @ right, axis1=1, axis2=2) - 1) / 2
        # In standard deviations of the object's extent that way, so a slab may move less across than along.
        shifts = (self.to_unit @ matrices @ np.linalg.inv(self.to_unit))[:, :3, 3]
        reach = np.vecdot(shifts @ np.linalg.pinv(self.moments[:3, :3]), shifts)
        unstretched = (stretches[:, 0] < _MOST_STRETCH) & (stretches[:, 2] > 1 / _MOST_STRETCH)
        return np.asarray(unstretched & (cosines > np.cos(np.radians(_MOST_DEGREES))) & (reach < 1))


def grown(mask: Mask, layers: int = 1) -> Mask:
    """Add layers of neighbours to a mask. They wrap around at the image's edge, so it should stay clear."""
    for _ in range(layers):
        mask = mask | np.any([np.roll(mask, side, axis) for side in (-1, 1) for axis in range(3)], axis=0)
    return mask
