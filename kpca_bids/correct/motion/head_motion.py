"""Tell the object's motion from eddy-current distortion, for the motion table.

Eddy currents move signal only along the phase-encoding axis, and in proportion to the diffusion gradient.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid, rotation_of
from kpca_bids.defaults import HEAD_RADIUS_MM
from kpca_bids.io.gradients import GradientTable

_HEAD_SPREAD_MM = 33  # the standard deviation of a small adult brain's points along its length
_SAME_POSE_VOXELS = 0.25
_FEWEST_VOLUMES = 10  # with fewer, any shifts fit the gradient's three components
_CHI_SQUARED = 16.3  # of 3 parameters, exceeded by chance once in 1000


@dataclass(frozen=True)
class HeadMotion:
    """A series' motion.

    Attributes
    ----------
    columns : dict of (M,) arrays
        ``trans_*``, the shift of the object's centre in mm, and ``rot_*``, in radians, on the world's axes;
        ``framewise_displacement`` from the volume before in mm, NaN for the first; ``eddy_displacement``,
        the mean distortion in mm.
    distances : dict of (M,) arrays
        As FSL's eddy defines them: the root-mean-square displacement of the brain by rigid motion, in mm,
        from the reference (``absolute_displacement``) and from the volume before (``relative_displacement``).
    still
        The volumes whose pose counts as no motion.
    radius
        In mm. Rotations count as arcs of it.
    """

    columns: dict[str, Array]
    distances: dict[str, Array]
    still: Array
    radius: float


def head_motion(
    matrices: Array,
    reference: int,
    table: GradientTable,
    grid: Grid,
    mask: Mask,
    phase_axis: int | None = None,
) -> HeadMotion:
    """Describe the (M, 4, 4) world matrices that take a series to its `reference` volume.

    Without a `phase_axis`, the voxel axis along which the volumes are most distorted is taken for it.
    """
    points = grid.points(mask)
    points, centre = points[:: 1 + len(points) // 2000], points.mean(axis=0)
    spread = np.sqrt(np.linalg.eigvalsh(np.cov(points.T, bias=True))[-1]) + grid.spacing.min()
    radius = HEAD_RADIUS_MM * min(1.0, float(spread) / _HEAD_SPREAD_MM)
    seen = np.linalg.inv(matrices)
    axes = grid.bvec_axes.T
    along = axes[phase_axis] if phase_axis is not None else min(axes, key=lambda a: _strain_across(seen, a))

    shifts = np.array([apply_affine(pose, centre) - centre for pose in seen])
    shifts -= np.outer(_eddy_shifts(shifts @ along, table), along)
    turns = [_turn_across(pose, along) for pose in seen]
    poses = np.array([from_matvec(t, centre + s - t @ centre) for t, s in zip(turns, shifts, strict=True)])
    places = np.vstack([points.T, np.ones(len(points))])
    eddy = np.linalg.norm((seen - poses) @ places, axis=1)
    moves = {"absolute": poses - poses[reference], "relative": np.diff(poses, axis=0, prepend=poses[:1])}
    distances = {
        f"{kind}_displacement": np.linalg.norm(move @ places, axis=(1, 2)) / np.sqrt(len(points))
        for kind, move in moves.items()
    }

    tolerance = _SAME_POSE_VOXELS * float(np.cbrt(grid.spacing.prod()))
    still = _still_volumes(_as_vectors(poses, centre) * ([1] * 3 + [radius] * 3), reference, tolerance)
    motion = _as_vectors(poses @ np.linalg.inv(np.median(poses[still], axis=0)), centre)
    steps = np.abs(np.diff(motion, axis=0)) @ ([1] * 3 + [radius] * 3)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    columns = dict(zip(names, motion.T, strict=True)) | {
        "framewise_displacement": np.concatenate([[np.nan], steps]),
        "eddy_displacement": eddy.mean(axis=1),
    }
    return HeadMotion(columns, distances, still, radius)


def _strain_across(poses: Array, along: Array) -> float:
    """Measure how far from rigid the poses are in the plane across an axis."""
    across = np.eye(3) - np.outer(along, along)
    linear = across @ poses[:, :3, :3]
    return float(np.sum((linear @ linear.swapaxes(1, 2) - across) ** 2))


def _turn_across(pose: Array, along: Array) -> Array:
    """Find the rotation from the two coordinates that eddy currents leave alone."""
    across = np.linalg.svd(along[None])[2][1:]
    rows = across @ pose[:3, :3]
    return rotation_of(across.T @ rows + np.outer(np.cross(*across), np.cross(*rows)))


def _eddy_shifts(shifts: Array, table: GradientTable) -> Array:
    """Return the part of (M,) shifts that follows the gradient, if chance cannot explain it.

    A head mostly stays where it is from one volume to the next, so the changes are fitted, and robustly.
    """
    gradients = table.bvecs * (np.sqrt(table.bvals) * ~table.is_b0)[:, None]
    design, changes = np.diff(gradients, axis=0), np.diff(shifts)
    if len(shifts) < _FEWEST_VOLUMES or not changes.any():
        return np.zeros_like(shifts)
    roots, usual = np.ones_like(changes), np.abs(changes).mean()
    for _ in range(20):
        gains = np.linalg.lstsq(design * roots[:, None], changes * roots)[0]
        left = np.abs(changes - design @ gains) + 1e-3 * usual
        roots = left**-0.5
    evident = 2 * len(changes) * np.log(usual / left.mean()) > _CHI_SQUARED
    return np.asarray(gradients @ gains * evident)


def _as_vectors(poses: Array, centre: Array) -> Array:
    shifts = np.array([apply_affine(pose, centre) - centre for pose in poses])
    return np.hstack([shifts, Rotation.from_matrix(rotation_of(poses)).as_euler("xyz")])


def _still_volumes(poses: Array, reference: int, tolerance: float) -> Array:
    """Index the most volumes that share a pose, if they are a third of all; else the reference."""
    alike = np.linalg.norm(poses[:, None] - poses, axis=2) < tolerance
    counts = alike.sum(axis=1)
    if counts.max() < len(poses) / 3:
        return np.array([reference])
    return np.flatnonzero(alike[reference if counts[reference] == counts.max() else counts.argmax()])
