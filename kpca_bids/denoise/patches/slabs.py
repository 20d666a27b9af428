"""Cuts an image into slabs whose working arrays fit in memory, and walks through them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.prepare import Job
from kpca_bids.errors import InputError

GB = 2**30
# These three are peaks measured by `benchmarks/denoisers scale`, rounded up.
INTERPRETER_BYTES = 100 * 2**20
THREAD_BYTES = 24 * 2**20
MAP_BYTES_PER_VOXEL = 36
# Without a limit, slabs take this much: thicker ones were hardly faster.
USUAL_SHARE_OF_DATA, USUAL_BYTES = 0.15, 0.35 * GB
# A thread finishes about this many voxels at a time, which stay in the processor's cache.
PART_VOXELS = 100_000
# What a pass holds for each voxel, and its margin in planes, before a scan has shown what it needs.
USUAL_CHANNELS, USUAL_MARGIN = 50, 8


@dataclass(frozen=True)
class Slab:
    write: range  # planes that it finishes
    read: range  # those, and the margin that they depend on

    def parts(self, plane_voxels: int, reach: int, threads: int) -> list[tuple[range, slice]]:
        """Share the planes out among threads, each part with the slice of the slab within its `reach`."""
        first = self.read.start
        return [
            (planes, slice(max(planes.start - reach, 0) - first, planes.stop + reach - first))
            for planes in share_out(self.write, max(2 * reach, PART_VOXELS // plane_voxels), threads)
        ]


def needed_bytes(
    shape: Sequence[int], threads: int, channels: int = USUAL_CHANNELS, margin: int = USUAL_MARGIN
) -> tuple[int, int]:
    """Return the least and the usual memory of a process that denoises an (X, Y, Z, M) scan."""
    fixed, least, usual = _budget(shape, threads, channels, margin)
    return fixed + least, fixed + min(usual, 4 * channels * math.prod(shape[:3]))


def plan(
    shape: Sequence[int], channels: int, margin: int, mem_gb: float | None, threads: int, held: int = 0
) -> list[Slab]:
    """Return the slabs for a pass that holds `channels` values a voxel, in a process of `mem_gb`.

    Bytes that are `held` for a moving head make the slabs thinner, but never refuse a run.
    """
    fixed, least, room = _budget(shape, threads, channels, margin)
    if mem_gb is not None:
        if mem_gb * GB < fixed + least:
            raise InputError(
                f"Denoising this image on {threads} threads needs {(fixed + least) / GB + 0.005:.2f} GB "
                f"of memory, but the limit is {mem_gb:g} GB. Raise the limit or use fewer threads."
            )
        room = min(room, max(int(mem_gb * GB) - fixed - held, least))
    planes, fitting = shape[2], room // (4 * channels * shape[0] * shape[1])
    thickness = planes if fitting >= planes else max(fitting - 3 * margin, margin)
    return [
        Slab(
            range(first, min(first + thickness, planes)),
            range(max(first - margin, 0), min(first + thickness + margin, planes)),
        )
        for first in range(0, planes, thickness)
    ]


def walk(
    job: Job,
    channels: int,
    margin: int,
    plane_shape: tuple[int, ...],
    read: Callable[[int], Array],
    finish: Callable[[Slab, Array], None],
) -> None:
    """Hand each slab to `finish` with what `read` gives for its planes, read before any was overwritten."""
    slabs = plan(job.data.shape, channels, margin, job.options.mem_gb, job.workers.threads, job.held_bytes)
    carried = np.empty((0, *plane_shape), np.float32)
    for slab, following in zip(slabs, [*slabs[1:], None], strict=True):
        values = np.empty((len(slab.read), *plane_shape), np.float32)
        values[: len(carried)] = carried
        for index, plane in enumerate(job.workers.map(read, slab.read[len(carried) :]), len(carried)):
            values[index] = plane
        carried = values[following.read.start - slab.read.start if following else len(values) :].copy()
        finish(slab, values)
        del values


def share_out(planes: range, thickest: int, threads: int) -> list[range]:
    """Cut planes into even parts, as many for each thread, so that none waits for another at the end."""
    count = min(threads * math.ceil(len(planes) / thickest / threads), len(planes))
    return [planes[low:high] for low, high in pairwise(len(planes) * n // count for n in range(count + 1))]


def _budget(shape: Sequence[int], threads: int, channels: int, margin: int) -> tuple[int, int, int]:
    """Return the bytes that no slab changes, those of the thinnest slab, and those of the usual one."""
    plane, planes, volumes = shape[0] * shape[1], shape[2], shape[3]
    data = 4 * plane * planes * volumes
    # A thread blurs a part with its margins, in about three copies, and rewrites one plane of the image.
    per_thread = THREAD_BYTES + 4 * plane * (min(planes, 24) * channels + 4 * volumes)
    fixed = data + INTERPRETER_BYTES + MAP_BYTES_PER_VOXEL * plane * planes + threads * per_thread
    # One margin's worth to write, a margin each side, and the margins carried over.
    least = 4 * plane * channels * min(planes, 4 * margin)
    return fixed, least, max(int(USUAL_SHARE_OF_DATA * data + USUAL_BYTES), least)
