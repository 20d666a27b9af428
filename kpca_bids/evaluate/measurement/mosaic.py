"""Where to measure: white matter, and the blocks of the head that are denoised again."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.pair import Box, brain_box

# Nearly all of a denoiser's weight lies within two voxels, so only that much of a block's rim is spoilt.
_MARGIN = 2
_BLOCK_SIDE = 16
# The blocks are denoised with a step along the probe, with a step against it, and with crossings.
TRIALS = 3
# The default denoiser learns from the whole scan, and behaves as it does there from about this many voxels.
_FEWEST_VOXELS = 30_000
# More would add time and little precision.
_MOST_VOXELS = 250_000


@dataclass(frozen=True)
class Mosaic:
    """Equal blocks of a grid, stacked along the third axis into one image: the mosaic."""

    grid: tuple[int, ...]
    boxes: tuple[Box, ...]
    margins: tuple[int, ...] = (_MARGIN,) * 3

    @classmethod
    def whole(cls, grid: tuple[int, ...]) -> "Mosaic":
        """The sample that is the scan itself."""
        x, y, z = (slice(0, length) for length in grid)
        return cls(grid, ((x, y, z),))

    @property
    def is_whole(self) -> bool:
        """Whether the mosaic is the scan itself."""
        return self == self.whole(self.grid)

    def cut(self, image: Array) -> Array:
        """The mosaic of an (X, Y, Z, ...) image."""
        if self.is_whole:
            return image
        return np.asfortranarray(np.concatenate([image[box] for box in self.boxes], axis=2))

    @property
    def core(self) -> Mask:
        """The mosaic's voxels that have their own surroundings."""
        sides = [side.stop - side.start for side in self.boxes[0]]
        rims = [
            margin * (side < length)
            for margin, side, length in zip(self.margins, sides, self.grid, strict=True)
        ]
        block = np.pad(np.ones(np.subtract(sides, np.multiply(rims, 2)), dtype=bool), np.c_[rims, rims])
        return np.tile(block, len(self.boxes))


def draw_mosaic(brain: Mask, white: Mask, voxels: float, strides: Sequence[int] = (1, 1, 1)) -> Mosaic:
    """Spread blocks over the brain, favouring white matter. A small or thin grid is its own sample.

    The blocks, once for each of the `TRIALS`, hold about `voxels`.
    In an interpolated image, a voxel as acquired spans `strides` voxels, and so the blocks are larger.
    """
    grid, margins = brain.shape, tuple(_MARGIN * stride for stride in strides)
    sides = [min(_BLOCK_SIDE * stride, length) for stride, length in zip(strides, grid, strict=True)]
    least, most = np.multiply((_FEWEST_VOXELS, _MOST_VOXELS), math.prod(strides))
    count = math.ceil(np.clip(voxels, least, most) / (TRIALS * math.prod(sides)))
    # Along the third axis even a block that spans the image has a stranger beside it, and needs a margin.
    sides[2] = min(sides[2], grid[2] - 1)
    if TRIALS * count * math.prod(sides) >= brain.size or sides[2] <= 2 * margins[2] or not brain.any():
        return Mosaic.whole(grid)
    boxes = [
        (slice(x, x + sides[0]), slice(y, y + sides[1]), slice(z, z + sides[2]))
        for x, y, z in itertools.product(*map(_block_starts, brain_box(brain), sides, margins, grid))
    ]
    core = Mosaic(grid, (boxes[0],), margins).core
    worth = np.array([brain[box][core].sum() + 2 * white[box][core].sum() for box in boxes], dtype=float) ** 2
    steps = (np.arange(count) + 0.5) / count * worth.sum()
    return Mosaic(grid, tuple(boxes[i] for i in np.unique(np.searchsorted(np.cumsum(worth), steps))), margins)


def white_matter(raw: Array, brain: Mask, second_order: Array) -> Mask:
    """The more anisotropic half of the brain's interior.

    It comes from the raw scan, so that every denoiser is judged on the same voxels, and from smoothed
    values, so that it does not pick the voxels whose noise happens to look like a fibre.
    """
    white = np.zeros(brain.shape, dtype=bool)
    if not second_order.size:
        return white
    box = brain_box(brain)
    inside = ndimage.binary_erosion(brain[box], iterations=2, border_value=1)
    if not inside.any():
        return white
    # As (Z, K, Y, X): a slice at a time needs no copy of the scan.
    planes = (np.tensordot(second_order.T, plane.T, 1) for plane in np.moveaxis(raw[box], 2, 0))
    smooth = ndimage.gaussian_filter(np.nan_to_num([*planes], posinf=0, neginf=0), (1, 0, 1, 1), truncate=2)
    anisotropy = ndimage.gaussian_filter(np.square(smooth).sum(axis=1), 1, truncate=2).T
    white[box] = inside & (anisotropy > np.median(anisotropy[inside]))
    return white


def _block_starts(span: slice, side: int, margin: int, length: int) -> list[int]:
    """Starts of blocks whose cores tile `span` without overlap."""
    if side == length:
        return [0]
    step, stop = side - 2 * margin, min(span.stop, length)
    spare = (stop - span.start - side) % step
    return list(range(span.start + spare // 2, stop - side + 1, step)) or [min(span.start, length - side)]
