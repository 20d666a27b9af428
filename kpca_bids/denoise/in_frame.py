"""Takes a series into the head's frame for denoising, in place, and brings the result back."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.correct.motion.frame import HeadFrame, Overhang
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.errors import InputError

from .prepare import Job

# The head fades into a zeroed background over so many voxels. A sharp edge would ring when it is moved.
_FADE = 6


@dataclass(frozen=True)
class Steadied:
    """A series' frame, what the user should know of it, and how to give it its bad slices back."""

    frame: HeadFrame
    parameters: dict[str, Any]
    warnings: Sequence[str] = ()
    put_back: Callable[[Array], None] = lambda data: None


def steady(
    job: Job, spacing: Array, poses: ArrayLike | None, slice_axis: int | None, wanted: bool
) -> Steadied:
    """Find the head's frame, and mend the bad slices in place. Whoever gives `poses` has seen to both."""
    count = job.data.shape[3]
    given = np.zeros((count, 6)) if poses is None else np.asarray(poses, float)
    if given.shape != (count, 6) or not np.isfinite(given).all():
        raise InputError(f"The poses must be six finite numbers for each of the {count} volumes.")
    if slice_axis not in (None, 0, 1, 2):
        raise InputError(f"The slice axis must be 0, 1 or 2, not {slice_axis}.")
    if not wanted or poses is not None:
        taking_part = np.isin(np.arange(count), job.volumes) & wanted
        frame = HeadFrame(np.where(taking_part[:, None], given, 0), job.data.shape, spacing)
        return Steadied(frame, pose_parameters(frame.poses))
    frame = find_frame(job.data, spacing, job.volumes, job.screening.valid, job.workers.map)
    bad = find_bad_slices(job.data, frame.matrices, slice_axis, job.volumes)
    listed = {"slice_axis": bad.axis, "bad_slices": list(map(list, bad.places))} if bad.count else {}
    put_back = partial(bad.put_back, acquired=bad.mend(job.data))
    return Steadied(frame, pose_parameters(frame.poses) | listed, bad.left_as_acquired(), put_back)


def pose_parameters(poses: Array) -> dict[str, Any]:
    """Return the entry of a result's parameters that holds the poses. A still head has none."""
    return {"poses": poses.tolist()} if poses.any() else {}


@contextmanager
def aligned(job: Job, frame: HeadFrame, wanted: Mask) -> Iterator[tuple[Job, Mask]]:
    """Align the job's data for the length of a block, and give the job and the voxels to denoise there.

    The move is undone exactly, so each volume loses just the noise that the block took from it.
    A mask stays with the grid, so the voxels that are not `wanted` are set aside, and then put back.
    """
    if not frame.moved.any():
        yield job, wanted
        return
    valid, moved = job.screening.valid, np.flatnonzero(frame.moved).tolist()
    images, empty, unwanted = job.data.T, ~valid.T, (valid & ~wanted).T
    spared = [images[volume][unwanted] for volume in job.volumes]
    rim, sources, shares = _rim(valid.T)

    def align(volume: int) -> Overhang:
        images[volume][rim] = images[volume][sources] * shares
        job.data[..., volume], overhang = frame.align_whole(job.data[..., volume], volume)
        return overhang

    def take_back(volume: int) -> None:
        job.data[..., volume] = frame.back(job.data[..., volume], volume, overhangs.pop(volume))
        if not job.screening.signed:  # a sharp edge rings, but a magnitude is never negative
            np.maximum(images[volume], 0, out=images[volume])
        np.copyto(images[volume], job.screening.peak.T, where=empty)  # such a voxel has but one value

    overhangs = dict(zip(moved, job.workers.map(align, moved, "Aligning"), strict=True))
    held = sum(part.nbytes for parts in (spared, *overhangs.values()) for part in parts)
    yield replace(job, held_bytes=held), valid
    job.workers.run(take_back, moved)
    for volume, values in zip(job.volumes, spared, strict=True):
        images[volume][unwanted] = values


def _rim(valid: Mask) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
    """Return the voxels near the valid ones, each one's nearest valid voxel, and its share of that."""
    nearest = np.where(valid, np.arange(valid.size, dtype=np.int32).reshape(valid.shape), -1)
    steps = np.zeros(valid.shape, np.int8)
    for step in range(1, 1 if valid.all() else _FADE + 1):
        grown = nearest.copy()
        for axis in range(3):
            old, new = np.moveaxis(nearest, axis, 0), np.moveaxis(grown, axis, 0)
            np.copyto(new[1:], old[:-1], where=new[1:] < 0)
            np.copyto(new[:-1], old[1:], where=new[:-1] < 0)
        steps[grown != nearest], nearest = step, grown
    rim = np.nonzero(steps)
    shares = np.cos(np.pi / 2 * steps[rim] / (_FADE + 1), dtype=np.float32) ** 2
    return rim, np.unravel_index(nearest[rim], valid.shape), shares
