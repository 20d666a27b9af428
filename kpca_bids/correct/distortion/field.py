"""A run's field from two images of opposite phase encoding, and whether it can be trusted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask
from kpca_bids.correct.interpolation import carry, grid_points, interpolate
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite, mean_volume

from .fit import fit_field, fit_pose
from .pair import Encoded, in_view

_STEEPEST = 0.95  # the slope that no displacement passes, so that the image never folds
_ROUNDS = 3  # a run is aligned once it is unwarped, and unwarped once it is aligned
_STILL_VOXELS = 0.3  # b=0 volumes that differ by less than such a shift are averaged
# The share of the b=0 images' mismatch that is left. True pairs leave 0.1 to 0.3, and real repeats of one
# encoding 0.45 or more. Beyond the first, the images must also be a plausible pair; beyond the second, the
# field does not help.
_POOR, _MOST_LEFT = 0.35, 0.6
# The displacement's spread over the head, in fields of view, since scanners interpolate to finer voxels.
_LEAST_SPREAD = 0.005  # repeats of one encoding read up to 0.0033
_MOST_APART = 0.035  # of the brightness, in a typical voxel; one head reads up to 0.026, and two over 0.05
_WORSE = 1.1  # in the weighted images, whose mismatch also holds eddy currents that no field removes
_NO_MISMATCH = 1e-3  # of the brightness
_MOST_SHIFT = 0.25  # of the field of view
_MOST_DEGREES = 20  # the field changes when the head turns, and a coil allows no more


@dataclass(frozen=True)
class Field:
    """An estimate, which must not be applied if there is a `doubt`.

    Attributes
    ----------
    hertz, of_pair : (X, Y, Z) arrays
        In undistorted space: on the run's grid and in its pose, and on those of the pair's first image.
    pose : (4, 4) array
        The world matrix from the head in that image to the head in the second.
    b0_left, weighted_left
        The share of the images' mismatch that is left. Weighted images take no part in the estimate.
    largest_shift
        In mm, over all but a thousandth of the head.
    covered
        The share of the run's head that both images show. Elsewhere the field is only continued.
    """

    hertz: Array
    of_pair: Array
    pose: Array
    b0_left: float
    weighted_left: float | None
    largest_shift: float
    covered: float
    doubt: str


def estimate_field(
    run: Encoded, first: Encoded, second: Encoded, weighted: tuple[Array, Array] | None = None
) -> Field:
    """Find the field from two b=0 images, of which the `first` may be the `run`'s own, and test it.

    `weighted` holds the means of a shell that both were acquired with.
    """
    of_pair, pose = fit_field(first, second)
    head, covered = _head(first), in_view(first.grid, pose, second.grid)
    shifts = of_pair * first.readout
    largest = float(np.quantile(np.abs(of_pair[head]), 0.999) * np.linalg.norm(run.travel))
    view = run.grid.shape[run.axis] * run.grid.spacing[run.axis]
    (b0_left, apart), weighted_left = _mismatch(first, second, of_pair, pose), None
    if weighted:
        pair = replace(first, volume=weighted[0]), replace(second, volume=weighted[1])
        weighted_left = _mismatch(*pair, of_pair, pose)[0]

    hertz, poses = of_pair, [pose]
    if first is not run:
        poses.append(np.eye(4))
        for _ in range(_ROUNDS):
            tried = unwarp(run, carry(of_pair, first.grid, poses[1], run.grid))
            poses[1] = fit_pose(unwarp(first, of_pair), tried)[0]
        hertz = carry(of_pair, first.grid, poses[1], run.grid)
        covered = carry(covered, first.grid, poses[1], run.grid) > 0.5
        covered &= in_view(run.grid, np.linalg.inv(poses[1]), first.grid)
    degrees = np.degrees(Rotation.from_matrix(np.array(poses)[:, :3, :3]).magnitude().max())
    poor, alike = b0_left > _POOR, shifts[head].std() < _LEAST_SPREAD * first.grid.shape[first.axis]
    doubts = {
        f"they still differ by {apart:.0%} once corrected": poor and apart > _MOST_APART,
        "they are distorted alike, so their encodings are not opposite": poor and alike,
        f"the field leaves {b0_left:.0%} of their mismatch": not b0_left < _MOST_LEFT,
        "the field makes their weighted volumes agree less": (weighted_left or 0) > _WORSE,
        f"the field would move tissue by {largest:.0f} mm": largest > _MOST_SHIFT * view,
        f"the head turned by {degrees:.0f}° between them": degrees > _MOST_DEGREES,
    }
    return Field(
        unfold(hertz * run.readout, run.axis) / np.float32(run.readout),
        of_pair,
        pose,
        b0_left,
        weighted_left,
        largest,
        float(covered[_head(run)].mean()),
        next((doubt for doubt, holds in doubts.items() if holds), ""),
    )


def unfold(shifts: Array, axis: int) -> Array:
    """Limit the slope of a displacement along its axis. Where it is gentle, it stays as it is."""
    lines = np.moveaxis(shifts, axis, -1)
    ramp = _STEEPEST * np.arange(lines.shape[-1], dtype=np.float32)

    def above(values: Array) -> Array:
        """The lowest curve of that slope which no value exceeds."""
        forwards = np.maximum.accumulate(values + ramp, axis=-1) - ramp
        return np.asarray(np.maximum.accumulate(forwards[..., ::-1] + ramp, axis=-1) - ramp)[..., ::-1]

    return np.asarray(np.moveaxis((above(lines) - above(-lines)) / 2, -1, axis))


def still_mean(data: Array, volumes: Array) -> Array:
    """Average those of the listed `volumes` that show the head where the first of them does."""
    first = smooth(finite(data[..., volumes[0]]), 1)
    edges = np.sqrt(sum(np.sum(np.diff(first, axis=axis) ** 2) for axis in range(3)) / 3)
    apart = np.array([np.linalg.norm(smooth(finite(data[..., index]), 1) - first) for index in volumes])
    return mean_volume(data, volumes[apart <= _STILL_VOXELS * edges])


def unwarp(image: Encoded, hertz: Array) -> Encoded:
    """Correct one image on its own grid, quickly. Its edge repeats."""
    shifts, points = hertz * np.float32(image.readout), grid_points(np.eye(4), image.grid.shape)
    points[image.axis] += shifts.T
    stretch = 1 + np.gradient(shifts, axis=image.axis)
    return replace(image, volume=interpolate(finite(image.volume), points).T * stretch)


def _head(image: Encoded) -> Mask:
    return head_mask(smooth(finite(image.volume), 1))


def _mismatch(first: Encoded, second: Encoded, hertz: Array, pose: Array) -> tuple[float, float]:
    """Give what the field leaves of the images' mismatch: as a share of it, and in a typical voxel.

    They are aligned both with the field and without, so that it gets no credit for motion.
    """
    corrected = unwarp(first, hertz), unwarp(second, carry(hertz, first.grid, pose, second.grid))
    before, after = fit_pose(first, second)[1], fit_pose(*corrected)[1]
    left = (after.size + _NO_MISMATCH) / (before.size + _NO_MISMATCH)
    return left if before.size < np.inf else 1.0, after.scatter
