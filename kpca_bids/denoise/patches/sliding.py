"""A window around every voxel, block by block, written back in place."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.prepare import Job

from .shapes import Box, Shape, grid_starts, voxel_indices


@dataclass(frozen=True)
class Windows:
    """The windows of the B voxels that a block must denoise. At the image's edge they shift inward."""

    signals: Array  # (V, M) rows of the block and its margin
    valid: Mask  # (V,)
    rows: Array  # (B, N) rows of each window
    own: Array  # (B,) place of each voxel in its window
    voxels: Array  # (B, 3) image coordinates


Estimator = Callable[[Windows], tuple[Array, Array]]


def slide(
    job: Job,
    volumes: Array,
    wanted: Mask,
    estimate: Estimator,
    maps: Array,
    *,
    block_side: int,
    write: bool = True,
) -> None:
    """Replace `volumes` of the wanted voxels by `estimate`'s (B, M) signals; fill `maps` with its (B, k)."""
    data, valid, patch = job.data, job.screening.valid, job.patch
    blocks = [block for block in _blocks(valid.shape, block_side) if wanted[block].any()]

    def process(block: Box) -> tuple[Array, Array]:
        windows = _read_windows(data, volumes, valid, wanted, patch, block)
        signals, values = estimate(windows)
        maps[tuple(windows.voxels.T)] = values
        return windows.voxels, signals

    finished: deque[tuple[int, Array, Array]] = deque()

    def write_below(plane: int) -> None:
        while finished and finished[0][0] <= plane:
            _, voxels, signals = finished.popleft()
            data[(*voxels.T[..., None], volumes)] = signals

    for block, outcome in zip(blocks, job.workers.map(process, blocks, "Denoising"), strict=True):
        if write:
            finished.append((block[2].stop, *outcome))
            write_below(block[2].start - patch[2] + 1)  # later windows still need the planes above
    write_below(valid.shape[2])


def _blocks(image: Shape, side: int) -> list[Box]:
    axes = []
    for length in image:
        edges = grid_starts(length + 1, 1, side).tolist()  # the same blocks when the image is flipped
        axes.append([slice(low, high) for low, high in itertools.pairwise(edges)])
    return [(x, y, z) for z in axes[2] for y in axes[1] for x in axes[0]]


def _read_windows(
    data: Array, volumes: Array, valid: Mask, wanted: Mask, patch: Shape, block: Box
) -> Windows:
    voxels = np.argwhere(wanted[block]) + np.array([part.start for part in block])
    corners = np.clip(voxels - np.array(patch) // 2, 0, np.subtract(valid.shape, patch))
    low, high = corners.min(0), corners.max(0) + patch
    margin = tuple(map(slice, low, high))
    return Windows(
        signals=np.ascontiguousarray(data[margin][..., volumes]).reshape(-1, len(volumes)),
        valid=valid[margin].ravel(),
        rows=voxel_indices(tuple(high - low), corners - low, patch),
        own=np.ravel_multi_index(tuple((voxels - corners).T), patch),
        voxels=voxels,
    )
