"""Finds each volume's rigid motion in a raw series, quickly, and without a gradient table.

Volumes of like brightness have like contrast, and are aligned with their own mean. These means are then
aligned with each other. A move is believed only if it explains a good part of what set the images apart.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask

from .frame import HeadFrame
from .frame_fit import STILL, WIDE_BLUR, SmallGrid, Target

# A head has moved if one volume lies this many voxels off, and that explains this share of its misfit.
# Smaller moves lower the denoised FA by under 0.005. In still objects, tracts and noise explain less.
_CLEAR_MOVE, _CLEAR_SHARE = 0.3, 0.35
# Once it has, a volume is aligned that reaches this part of both.
_LIKELY = 1 / 3
# In the copies' voxels: how far apart a still head may seem in two contrasts that have nothing in common.
# Fluid lies on top of the brain, which therefore seems about a voxel higher at b=0.
_CONTRAST_BIAS = 2.0
# Volumes within this factor in brightness count as one contrast. Common shells lie further apart.
_SAME_CONTRAST = 1.4
# A volume this near to them joins them too, since tracts make some directions darker than the rest.
_STRAY = 1.2
# In voxels. The fine fit reaches twice this far, so the rough one reports no smaller move.
_REACH = 0.5
# The points of each fit, and the step in voxels at which it has settled.
_ROUGH_POINTS, _ROUGH = 1500, 0.2
_FINE_POINTS, _FINE = 5000, 0.05
_MOST_ROUNDS = 8
# No head turns this far in a coil. A damaged volume may seem to. Where a good share of the moves do, the
# object looks alike in many poses, its fibres' contrast was taken for a turn, and no move is believed.
_MOST_DEGREES, _MOST_WILD_SHARE = 25, 0.1
# No voxel is trusted as if the volumes scattered there by less than this share of what is usual.
_LEAST_SCATTER = 0.1

_Mapper = Callable[[Callable[[int], Any], Iterable[int]], Iterable[Any]]


class _Move(NamedTuple):
    matrix: Array
    evidence: float  # 1 for a move that is just clear


def find_frame(
    data: Array,
    voxel_size: ArrayLike,
    volumes: Array | None = None,
    valid: Mask | None = None,
    each: _Mapper = map,
) -> HeadFrame:
    """Find the head's pose in each of `volumes` of real (X, Y, Z, M) data, beside its median pose.

    Voxels that are not `valid`, by default those that are zero throughout or ever not finite, take no part.
    `each` can share the volumes out among threads.
    """
    chosen = list(range(data.shape[3]) if volumes is None else map(int, volumes))
    grid = SmallGrid(_measured(data) if valid is None else valid, voxel_size)
    poses, clearest = np.zeros((data.shape[3], 6)), 0.0
    if chosen and grid.usable.any():
        images = dict(zip(chosen, each(lambda volume: grid.copy(data[..., volume]), chosen), strict=True))
        means: list[Array] = []
        for group in _contrasts(images):
            moves, mean = _align_alike([images[volume] for volume in group], grid, each)
            offset = _align_contrast(mean, means[0], grid) if means else _Move(STILL, 0)
            poses[group] = [grid.pose(move.matrix @ offset.matrix) for move in moves]
            clearest = max(clearest, offset.evidence, *(move.evidence for move in moves))
            means.append(mean)
    wild = np.linalg.norm(poses[:, 3:], axis=1) > _MOST_DEGREES
    poses[wild | (wild.sum() > _MOST_WILD_SHARE * poses.any(axis=1).sum())] = 0
    # Rounded, so that a sidecar holds the very poses that were used.
    return HeadFrame(poses.round(3) * (clearest >= 1) + 0.0, data.shape, voxel_size)


def find_move(image: Array, reference: Array, voxel_size: ArrayLike, alike: bool) -> Array:
    """Return the matrix from `reference`'s voxels to `image`'s, which may be `alike` in contrast."""
    grid = SmallGrid(_measured(image[..., None]) & _measured(reference[..., None]), voxel_size)
    if not grid.usable.any():
        return STILL
    return _align_contrast(grid.copy(image), grid.copy(reference), grid, alike).matrix


def _measured(data: Array) -> Mask:
    with np.errstate(invalid="ignore", over="ignore"):
        total = data.sum(axis=3)
    return np.asarray(np.isfinite(total) & (total != 0))


def _contrasts(images: dict[int, Array]) -> list[list[int]]:
    """Group the volumes by their brightness in the head, and divide by it. Most signal comes first."""
    head = head_mask(sum(images.values(), np.zeros(1, np.float32)))
    volumes, levels = np.array(list(images)), np.abs([image[head].mean() for image in images.values()])
    for image, level in zip(images.values(), levels, strict=True):
        image /= level or 1
    groups = []
    while len(volumes):
        alike = (levels >= levels[:, None]) & (levels <= _SAME_CONTRAST * levels[:, None])
        core = levels[alike[np.argmax(alike @ levels)]]
        members = (levels * _STRAY >= core.min()) & (levels <= _STRAY * core.max())
        groups.append(volumes[members].tolist())
        volumes, levels = volumes[~members], levels[~members]
    return groups


def _align_alike(images: Sequence[Array], grid: SmallGrid, each: _Mapper) -> tuple[list[_Move], Array]:
    """Return each image's move from the median pose, and the aligned images' mean."""
    if len(images) == 1:
        return [_Move(STILL, 0)], images[0]
    rough, _ = _settle(images, [STILL] * len(images), grid, each, rough=True)
    return _settle(images, [move.matrix for move in rough], grid, each, rough=False)


def _settle(
    images: Sequence[Array], starts: list[Array], grid: SmallGrid, each: _Mapper, rough: bool
) -> tuple[list[_Move], Array]:
    """Align images with their mean and take the mean again, until they stay put."""
    view, points, settled = (
        (grid.wide, _ROUGH_POINTS, _ROUGH) if rough else (grid.detail, _FINE_POINTS, _FINE)
    )

    reach = _REACH if rough else 0

    def moved(number: int) -> Array:
        return grid.moved(images[number], starts[number])

    def fit(number: int) -> tuple[Array, _Move]:
        image = view(images[number])
        matrix = target.register(image, starts[number], settled)
        explained = partial(target.explained, image, matrix, starts[number], 1 / len(images))
        return matrix, _weigh(matrix, target.distance(grid.pose(matrix)) - reach, explained)

    for _ in range(_MOST_ROUNDS):
        target, mean = _target(each(moved, range(len(images))), view, grid, points)
        matrices, moves = zip(*each(fit, range(len(images))), strict=True)
        poses = np.array(list(map(grid.pose, matrices)))
        change = np.mean(list(map(target.distance, poses - list(map(grid.pose, starts)))))
        if change < settled or max(map(target.distance, poses)) < _CLEAR_MOVE + reach:
            break
        centre = np.linalg.inv(grid.matrix(np.median(poses, axis=0)))
        starts = [matrix @ centre for matrix in matrices]
    return list(moves), mean


def _align_contrast(image: Array, main: Array, grid: SmallGrid, alike: bool = False) -> _Move:
    """Align the mean of another contrast. The less alike they are, the farther apart they must lie."""
    # Their outlines agree best, once the root has dimmed the fluid.
    own, wanted = (grid.wide(np.linalg.norm(grid.slopes(abs(one) ** 0.5), axis=0)) for one in (image, main))
    matrix = Target(wanted, grid, _ROUGH_POINTS).register(own, STILL, _FINE)
    image, main = grid.detail(image, WIDE_BLUR), grid.detail(main, WIDE_BLUR)
    target = Target(main, grid, _FINE_POINTS)
    matrix = target.register(image, matrix, _FINE)
    distance = target.distance(grid.pose(matrix))
    if alike:
        return _weigh(matrix, distance, partial(target.explained, image, matrix))
    one, other = (values[grid.usable].astype(float) for values in (grid.moved(image, matrix), main))
    unlike = 1 - (one @ other) ** 2 / ((one @ one) * (other @ other) + 1e-300)
    doubt = _CONTRAST_BIAS * grid.strides.max() * np.sqrt(abs(unlike))
    move = _weigh(matrix, distance - doubt, partial(target.explained, image, matrix))
    return move if move.evidence >= 1 else _Move(STILL, 0)


def _weigh(matrix: Array, distance: float, explained: Callable[[], float]) -> _Move:
    """Keep a move if it is likely."""
    evidence = distance / _CLEAR_MOVE
    if evidence >= _LIKELY:
        evidence = min(evidence, explained() / _CLEAR_SHARE)
    return _Move(matrix if evidence >= _LIKELY else STILL, evidence)


def _target(
    images: Iterable[Array], view: Callable[[Array], Array], grid: SmallGrid, points: int
) -> tuple[Target, Array]:
    """Return the target that a `view` of the images' mean gives, and that mean."""
    (total, squares), count = np.zeros((2, *grid.sides), np.float32), 0
    for image in images:
        total, squares, count = total + image, squares + np.square(view(image)), count + 1
    mean = total / count
    seen = view(mean)
    scatter = grid.shrink(np.maximum(squares / count - np.square(seen), 0))
    least = _LEAST_SCATTER * scatter[head_mask(mean)].mean() + 1e-12
    return Target(seen, grid, points, scatter / least + 1), mean
