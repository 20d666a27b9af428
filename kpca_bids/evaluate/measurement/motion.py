"""Measure a head that moved in its own frame. On the scanner's grid, its moving edges look like fibres.

A denoiser may take the scan as it was acquired. Then only changes to its input and output are moved, each
block of a mosaic in a frame of its own. They are small, so the blocks' edges do not ring.
"""

from collections.abc import Sequence

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.evaluate.measurement.probe import admissible
from kpca_bids.evaluate.pair import Box


def frame_within(frame: HeadFrame, box: Box, voxel_size: Sequence[float]) -> HeadFrame:
    """The same motion, for a part of the grid."""
    spans = [range(length)[side] for length, side in zip(frame.shape, box, strict=True)]
    centre = np.array([*((span[0] + span[-1]) / 2 for span in spans), 1])
    poses = np.column_stack([(frame.matrices @ centre - centre)[:, :3], frame.poses[:, 3:]])
    return HeadFrame(poses, [len(span) for span in spans], voxel_size)


def to_scanner(change: Array, acquired: Array, frames: list[HeadFrame]) -> Array:
    """Move a `change` out of the head's frame, in place, and return the `acquired` mosaic with it."""
    for frame, block in zip(frames, np.split(change, len(frames), axis=2), strict=True):
        for volume in map(int, np.flatnonzero(frame.moved)):
            block[..., volume] = frame.back(block[..., volume], volume)
    return np.asfortranarray(acquired + admissible(change, acquired))


def to_head(change: Array, frames: list[HeadFrame]) -> Array:
    """Take a change to the denoiser's result to the head's frame."""
    blocks = map(HeadFrame.aligned, frames, np.split(change, len(frames), axis=2))
    return np.asfortranarray(np.concatenate([*blocks], axis=2))
