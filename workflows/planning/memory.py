"""The one memory model. The scheduler, the denoiser's slabs and a cluster job's request all come from here.

``benchmarks/sizing.py`` holds its figures, and the ``copies`` of the step table, to measured peaks.
"""

import heapq
import math
from collections.abc import Sequence

from kpca_bids.denoise.kpca.image import MOST_STRONG
from kpca_bids.denoise.patches import slabs

from ..settings import MEMORY_SHARE, Settings
from ..steps import STEPS
from .run_plan import RunPlan

#: A worker's libraries, before it holds any data. The app's own process takes no more.
WORKER_GB = 0.5
# A thread of any step but the denoiser works on one volume, with float64 coordinates and splines.
_VOLUMES_A_THREAD = 16
_OVERHANG = 0.25  # of the data: what the head's frame holds beyond the grid, after moves of a voxel or two
_FIELD_VOLUMES = 160  # the images, derivatives and search directions of the field's fit
_MOST_THREADS = 16  # more hardly speed a step up


def step_gb(run: RunPlan, step: str, settings: Settings, threads: int) -> float:
    """Give the memory to set aside for a step. The denoiser takes less than usual if the budget is short."""
    joint = run.group if step == "denoise" else ()
    *grid, volumes = run.check.shape
    volumes = sum(one.check.shape[3] for one in joint) or volumes
    volume_gb = 4 * math.prod(grid) / slabs.GB
    # Joint denoising also holds the runs that it joined, and their results.
    copies = 2.0 if joint else 0.0
    if step == "denoise" and settings.method == "kpca":
        held = WORKER_GB + (copies + _OVERHANG) * volumes * volume_gb
        least, usual = (held + size for size in _slabbed_gb((*grid, volumes), settings, threads))
        return max(least, min(usual, settings.mem_gb))
    if step == "field":
        # It reads one other series at a time, beside the run's own.
        others = max(math.prod(source.shape) for source in run.distortion.pair) / math.prod(grid)
        return WORKER_GB + (STEPS[step].copies * (volumes + others) + _FIELD_VOLUMES) * volume_gb
    copies += STEPS[step].copies * (2 if step == "check" and run.check.is_complex else 1)
    return WORKER_GB + (copies * volumes + _VOLUMES_A_THREAD * threads) * volume_gb


def denoiser_limit_gb(run: RunPlan, settings: Settings, threads: int) -> float:
    """Give the part of the denoising step's memory that the denoiser fits its slabs into."""
    joined_gb = sum(4 * math.prod(one.check.shape) for one in run.group) / slabs.GB
    outside = WORKER_GB - slabs.INTERPRETER_BYTES / slabs.GB + 2 * joined_gb
    # The extra megabyte keeps rounding from refusing the thinnest slab.
    return step_gb(run, "denoise", settings, threads) - outside + 0.001


def peak_gb(run: RunPlan, settings: Settings, threads: int) -> float:
    """Give the memory of a run's hungriest step."""
    return max((step_gb(run, step, settings, threads) for step in run.steps), default=WORKER_GB)


def threads_a_step(runs: Sequence[RunPlan], settings: Settings) -> int:
    """Share the cores out. Runs side by side use them better than threads, and both must fit in memory."""
    if settings.omp_nthreads:
        return min(settings.omp_nthreads, settings.nprocs)
    largest = _hungriest(runs, settings)
    for side_by_side in range(min(settings.nprocs, _independent(runs)), 1, -1):
        threads = min(settings.nprocs // side_by_side, _MOST_THREADS)
        if _together_gb(largest[:side_by_side], settings, threads) <= settings.mem_gb:
            return threads
    counts = range(min(settings.nprocs, _MOST_THREADS), 1, -1)
    return next((n for n in counts if _together_gb(largest[:1], settings, n) <= settings.mem_gb), 1)


def job_gb(runs: Sequence[RunPlan], settings: Settings) -> int:
    """Give the memory with which a cluster job keeps all its cores busy."""
    threads = threads_a_step(runs, settings)
    steps = _together_gb(_hungriest(runs, settings)[: settings.nprocs // threads], settings, threads)
    return math.ceil(WORKER_GB + max(steps, WORKER_GB) / MEMORY_SHARE)


def _slabbed_gb(shape: tuple[int, ...], settings: Settings, threads: int) -> list[float]:
    """A header does not tell how many components are strong, so allow for as many as there can be."""
    channels = 2 * min(shape[3], MOST_STRONG) + 2
    margin = slabs.USUAL_MARGIN + max(settings.patch_size or (4,))
    needed = slabs.needed_bytes(shape, threads, channels, margin)
    return [(size - slabs.INTERPRETER_BYTES) / slabs.GB for size in needed]


def _independent(runs: Sequence[RunPlan]) -> int:
    """Count the runs that can start at once. Those that share a denoiser count as one."""
    return len({run.group or run for run in runs if run.state == "todo" and not run.parts})


def _hungriest(runs: Sequence[RunPlan], settings: Settings) -> list[RunPlan]:
    """Give as many of the runs that are to do as could go side by side, the hungriest first."""
    todo = (run for run in runs if run.state == "todo")
    return heapq.nlargest(settings.nprocs, todo, key=lambda run: peak_gb(run, settings, 1))


def _together_gb(runs: Sequence[RunPlan], settings: Settings, threads: int) -> float:
    return sum(peak_gb(run, settings, threads) for run in runs)
