"""Finds each volume's rigid motion in a raw series, quickly, and without a gradient table.

Volumes of like brightness have like contrast, so small copies of them are aligned as a shell is. The means
of these groups are then aligned by their outlines.
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

from .b0_alignment import align_images, align_outlines
from .frame import HeadFrame, matrix_pose
from .lattice import Lattice
from .misalignment import RIGID
from .shell_alignment import Mapper, Shell

# A head has moved if the test supports one move of so many voxels. Less lowers the FA by about 0.005.
_CLEAR_MOVE = 0.4
# In the copies' voxels: how far apart a still head may seem in two contrasts. Fluid lies on top of the brain,
# which therefore seems higher at b=0.
_CONTRAST_BIAS = 1
# Volumes within this factor in brightness count as one contrast. Common shells lie further apart.
_SAME_CONTRAST = 1.4
# A volume this near to them joins them too, since tracts make some directions darker than the rest.
_STRAY = 1.2
# The copies have every second voxel, but no fewer and no more than these along an axis.
_LEAST_SIDE, _MOST_SIDE = 28, 48
# With fewer slices, motion through them cannot be told from a change of contrast. Their average is repeated.
_LEAST_SLICES = 5
# A voxel of a copy takes part if this much of it comes from voxels that were measured.
_LEAST_VALID_SHARE = 0.3
# A blur, in the copies' voxels, that carries the head beyond its outline, and the share of it that is near.
_MARGIN, _NEAR_HEAD = 2, 0.05
_POINTS = 5000  # more cost a still head time, and place a moved one only a hundredth of a voxel better


def find_frame(
    data: Array,
    voxel_size: ArrayLike,
    volumes: Array | None = None,
    valid: Mask | None = None,
    each: Mapper = map,
) -> HeadFrame:
    """Find the head's pose in each of `volumes` of real (X, Y, Z, M) data, beside its median pose.

    Voxels that are not `valid`, by default those that are zero throughout or ever not finite, take no part.
    `each` can share the volumes out among threads.
    """
    chosen = np.arange(data.shape[3]) if volumes is None else np.asarray(volumes, int)
    copies = _Copies(data, voxel_size, chosen, _measured(data) if valid is None else valid, each)
    poses, clear = np.zeros((data.shape[3], 6)), False
    if lattice := copies.lattice:
        means = []
        for members in _contrasts(copies.levels):
            plain_mean = np.full((len(members), 1), len(members) ** -0.5)
            shell = Shell(copies.data, members, plain_mean, copies.grid, lattice, each, RIGID)
            likely, found = shell.align()
            means.append(shell.mean(lattice.matrices(likely)))
            offset = copies.offset(means[-1], means[0], lattice) if means[1:] else np.eye(4)
            matrices = offset @ lattice.matrices(likely)
            plausible = lattice.plausible(matrices)
            poses[chosen[members]] = np.array(list(map(copies.pose, matrices))) * plausible[:, None]
            believed = plausible & (found.supports(likely) | (offset != np.eye(4)).any())
            clear |= any(lattice.voxels(matrices[believed]) * copies.stride > _CLEAR_MOVE)
    # Rounded, so that a sidecar holds the very poses that were used.
    return HeadFrame(poses.round(3) * clear + 0.0, data.shape, voxel_size)


def find_move(image: Array, reference: Array, voxel_size: ArrayLike, alike: bool) -> Array:
    """Find the head's pose in `image` beside that in `reference`, which may be `alike` in contrast."""
    valid = _measured(image[..., None]) & _measured(reference[..., None])
    copies = _Copies(np.stack([image, reference], axis=3), voxel_size, np.arange(2), valid, map)
    if not (lattice := copies.lattice):
        return np.zeros(6)
    own, wanted, grid = copies.data[..., 0], copies.data[..., 1], copies.grid
    if alike:
        return copies.pose(align_images(own, grid, wanted, grid, lattice).accepted(lattice))
    return copies.pose(copies.offset(own, wanted, lattice))


class _Copies:
    """Small copies of some volumes, each divided by its level in the head, and a lattice if they show one."""

    def __init__(self, data: Array, spacing: ArrayLike, volumes: Array, valid: Mask, each: Mapper) -> None:
        self._full, full = Grid(valid.shape, np.diag(np.append(spacing, 1.0))), np.array(valid.shape)
        deep = full >= _LEAST_SLICES
        sides = np.where(deep, np.minimum(np.clip(full // 2, _LEAST_SIDE, _MOST_SIDE), full), 1)
        shape, strides = np.maximum(sides, _LEAST_SLICES), np.where(deep, full / sides, 1)
        to_full = from_matvec(np.diag(strides), (full - 1 - strides * (shape - 1)) / 2)
        self.grid, self.stride = Grid(tuple(shape), self._full.affine @ to_full), np.cbrt(strides.prod())

        def shrunk(image: Array) -> Array:
            small = smooth(finite(image), np.sqrt((full / sides) ** 2 - 1) / 2, onto=sides.tolist())
            return np.broadcast_to(small, self.grid.shape)

        def copy(number: int) -> None:
            small = self.data[..., number] = shrunk(data[..., volumes[number]]) / share
            if not whole.all():  # an edge that a mask has cut stays put when the head moves, so it is hidden
                np.copyto(self.data[..., number], smooth(small * whole, _MARGIN) / cover, where=~whole)

        share = np.maximum(shrunk(valid), _LEAST_VALID_SHARE)
        whole = share > _LEAST_VALID_SHARE
        cover = smooth(whole, _MARGIN) + 1e-6
        self.data = np.empty((*shape, len(volumes)), np.float32, order="F")
        list(each(copy, range(len(volumes))))
        self._head = head_mask(self.data.sum(axis=3) * whole)
        self.levels = np.abs([volume.T[self._head].mean() for volume in self.data.T])
        self.data /= np.where(self.levels, self.levels, 1)
        self.lattice = None
        if (region := whole & (smooth(self._head, _MARGIN) > _NEAR_HEAD)).any():
            self.lattice = replace(Lattice.around(region, self.grid, _POINTS, margin=0), deep=tuple(deep))

    def offset(self, image: Array, target: Array, lattice: Lattice) -> Array:
        """Give the world matrix to a copy of another contrast, unless the contrast alone could cause it."""
        matrix = align_outlines(image, target, self.grid, self._head, lattice).accepted(lattice)
        return matrix if lattice.voxels(matrix) > _CONTRAST_BIAS else np.eye(4)

    def pose(self, matrix: Array) -> Array:
        """Give the pose on the full grid that a world matrix undoes."""
        full = self._full
        return matrix_pose(np.linalg.inv(matrix @ full.affine) @ full.affine, full.shape, full.spacing)


def _measured(data: Array) -> Mask:
    with np.errstate(invalid="ignore", over="ignore"):
        total = data.sum(axis=3)
    return np.asarray(np.isfinite(total) & (total != 0))


def _contrasts(levels: Array) -> list[Array]:
    """Group volumes by their brightness. Most signal comes first."""
    volumes, groups = np.arange(len(levels)), []
    while len(volumes):
        alike = (levels >= levels[:, None]) & (levels <= _SAME_CONTRAST * levels[:, None])
        core = levels[alike[np.argmax(alike @ levels)]]
        members = (levels * _STRAY >= core.min()) & (levels <= _STRAY * core.max())
        groups.append(volumes[members])
        volumes, levels = volumes[~members], levels[~members]
    return groups
