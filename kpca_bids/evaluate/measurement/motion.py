"""Measure a head that moved in its own frame. On the scanner's grid, its moving edges look like fibres."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.evaluate.measurement.mosaic import Mosaic
from kpca_bids.evaluate.measurement.probe import admissible
from kpca_bids.evaluate.pair import Box


@dataclass(frozen=True)
class HeadPoses:
    """The (M, 6) poses of a head on a grid, as `HeadFrame` takes them."""

    poses: Array
    grid: Sequence[int]
    voxel_size: Sequence[float]

    @property
    def frame(self) -> HeadFrame:
        """What moves whole volumes."""
        return HeadFrame(self.poses, self.grid, self.voxel_size)

    def within(self, box: Box) -> "HeadPoses":
        """The same motion, for a part of the grid."""
        spans = [range(length)[side] for length, side in zip(self.grid, box, strict=True)]
        centre = np.array([*((span[0] + span[-1]) / 2 for span in spans), 1])
        poses = np.column_stack([(self.frame.matrices @ centre - centre)[:, :3], self.poses[:, 3:]])
        return HeadPoses(poses, [len(span) for span in spans], self.voxel_size)


class Translator:
    """Lets a denoiser that takes a scan as it was acquired be measured in the head's frame.

    `acquired` and `aligned` each hold the raw scan and the denoised one. Only changes to them are moved,
    which are small, so the blocks' edges do not ring.
    """

    def __init__(
        self, acquired: Sequence[Array], aligned: Sequence[Array], mosaic: Mosaic, head: HeadPoses
    ) -> None:
        self._acquired, self._aligned = ([*map(mosaic.cut, pair)] for pair in (acquired, aligned))
        self._frames = [head.within(box).frame for box in mosaic.boxes]

    def to_scanner(self, noisy: Array) -> Array:
        """Turn a changed mosaic of the aligned scan into one of the scan as acquired."""
        change = np.nan_to_num(noisy - self._aligned[0], copy=False)
        for frame, block in self._blocks(change):
            for volume in map(int, np.flatnonzero(frame.moved)):
                block[..., volume] = frame.back(block[..., volume], volume)
        return np.asfortranarray(self._acquired[0] + admissible(change, self._acquired[0]))

    def to_head(self, denoised: Array) -> Array:
        """Take the denoiser's result for that to the head's frame."""
        blocks = [frame.aligned(block) for frame, block in self._blocks(denoised - self._acquired[1])]
        return np.asfortranarray(self._aligned[1] + np.concatenate(blocks, axis=2))

    def _blocks(self, image: Array) -> list[tuple[HeadFrame, Array]]:
        return list(zip(self._frames, np.split(image, len(self._frames), axis=2), strict=True))
