"""Denoise the runs of one acquisition together, in one frame, unless their anatomy or their noise differs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask, mean_brightness
from kpca_bids.correct.motion.frame import HeadFrame, matrix_pose
from kpca_bids.correct.motion.frame_search import find_frame, find_move
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable, join_tables
from kpca_bids.voxels import finite

from .api import DenoiseResult, denoise, estimate_noise
from .in_frame import pose_parameters
from .matching import displacement, like_images
from .noise.volumes import FARTHEST, read_noise

# In voxels, once the runs are aligned. Beyond it the phantom gains nothing (benchmarks/protocols.py).
MOST_DISPLACEMENT = 0.6
# What leaves the shared frame's view keeps its noise. This share of the head costs about 4% more error.
_MOST_OUT_OF_VIEW = 0.02
_BOX = (48, 48, 24)  # the middle of the head, where the runs' noise is compared
_SAME_CORRELATION = 0.15  # between neighbours; the runs of one real protocol differ by under 0.03
# In a shorter run signal passes for noise: a real scan's correlation read 0.14 too high with 7 volumes.
_VOLUMES_FOR_NOISE = 12
# Of two volumes, beyond what all others explain. Their signal alone leaves far less, and a copy 1.
_SHARED_NOISE = 0.8


@dataclass(frozen=True, eq=False)
class Series:
    """A run: its real (X, Y, Z, M) float32 data, and its noise map and poses where these are known."""

    name: str
    data: Array
    table: GradientTable
    sigma: Array | None = None
    poses: Array | None = None


def denoise_runs(runs: Sequence[Series], **options: Any) -> list[DenoiseResult]:
    """Denoise runs on one grid, together where they are alike. `options` are those of `denoise`."""
    results: dict[Series, DenoiseResult] = {}
    notices: dict[Series, list[str]] = {run: [] for run in runs}
    spacing, aligning = options.get("voxel_size", (1, 1, 1)), options.get("method", "kpca") == "kpca"
    waiting = sorted(runs, key=lambda run: -run.data.shape[3])
    while waiting:
        members, objections = _gather(waiting, spacing, aligning) if waiting[1:] else ({}, {})
        joined, whole = [run for run in runs if run in members or run is waiting[0]], waiting[0]
        for other, objection in objections.items():
            for run, stranger in [(other, waiting[0]), *((run, other) for run in joined)]:
                text = f"It was denoised apart from {stranger.name}: {objection}."
                notices[run].append(Finding("denoised-apart", text))
        if len(joined) > 1:
            poses = np.vstack([members[run].poses for run in joined])
            whole = replace(join(joined, [members[run].scale for run in joined]), poses=poses)
        result = denoise(whole.data, whole.table.bvals, sigma=whole.sigma, poses=whole.poses, **options)
        for run, volumes in zip(joined, _places(joined), strict=True):
            partners = [other.name for other in joined if other is not run]
            own = _cut_out(result, run, volumes, members[run].scale) if partners else result
            warnings = *own.warnings, *notices[run], *([_with(partners)] if partners else [])
            parameters = own.parameters | {"denoised_with": partners}
            results[run] = replace(own, parameters=parameters, warnings=warnings)
        waiting = list(objections)
    return [results[run] for run in runs]


def join(runs: Sequence[Series], scales: Sequence[float]) -> Series:
    """Put runs end to end, each divided by its scale."""
    places = _places(runs)
    data = np.empty((*runs[0].data.shape[:3], places[-1].stop), np.float32, order="F")
    for run, volumes, scale in zip(runs, places, scales, strict=True):
        np.divide(run.data, np.float32(scale), out=data[..., volumes])
    maps = [run.sigma / scale for run, scale in zip(runs, scales, strict=True) if run.sigma is not None]
    table = join_tables([run.table for run in runs])
    return Series(" + ".join(run.name for run in runs), data, table, np.mean(maps, axis=0) if maps else None)


@dataclass(frozen=True)
class _Member:
    """A run in the frame of its set's longest run, with its noise over that one's."""

    poses: Array
    scale: float
    sample: Array  # (N, M) differences between neighbours, which hold less signal than the voxels do


def _cut_out(result: DenoiseResult, run: Series, volumes: slice, scale: float) -> DenoiseResult:
    """Give a run its own `volumes` of a joint result, which holds them divided by `scale`."""
    data = result.data[..., volumes] * np.float32(scale)
    data[~run.data.any(axis=3)] = 0
    typical = np.median(result.volume_scales[volumes])
    scales, parameters = result.volume_scales[volumes] / typical, dict(result.parameters)
    parameters.pop("volume_scales", None)
    parameters |= {"volume_scales": scales.round(3).tolist()} if np.ptp(scales) else {}
    if poses := parameters.pop("poses", None):
        parameters |= pose_parameters(np.array(poses)[volumes])
    sigma = result.sigma * np.float32(scale * typical) if run.sigma is None else run.sigma
    return replace(result, data=data, sigma=sigma, volume_scales=scales, parameters=parameters)


def _gather(
    runs: Sequence[Series], spacing: Any, aligning: bool
) -> tuple[dict[Series, _Member], dict[Series, str]]:
    """Return the runs that can join the first, itself included, and the objection to each of the others."""
    first = runs[0]
    frame = _own_frame(first, spacing, aligning)
    reference = frame.aligned(first.data)
    head = head_mask(mean_brightness(reference))
    box = _central_box(head)
    members = {first: _Member(frame.poses, 1.0, _differences(reference[box], head[box]))}
    correlation, objections = _correlation(reference[box]), {}
    for run in runs[1:]:
        frame = _own_frame(run, spacing, aligning)
        move, objection = _compare_heads(
            replace(first, data=reference), replace(run, data=frame.aligned(run.data)), spacing, aligning
        )
        if not objection:
            poses = [matrix_pose(matrix @ move, head.shape, spacing) for matrix in frame.matrices]
            frame = HeadFrame(np.round(poses, 3) + 0.0, head.shape, spacing)
            middle = frame.aligned(run.data)[box]
            sample = _differences(middle, head[box])
            scale, objection = _compare_noise(sample, [member.sample for member in members.values()])
            if np.abs(_correlation(middle) - correlation).max() > _SAME_CORRELATION:
                objection = "their noise is correlated differently, as after another reconstruction"
        if objection:
            objections[run] = objection
        else:
            members[run] = _Member(frame.poses, scale, sample)
    return members, objections


def _own_frame(run: Series, spacing: Any, aligning: bool) -> HeadFrame:
    if aligning and run.poses is None:
        return find_frame(run.data, spacing)
    poses = run.poses if aligning and run.poses is not None else np.zeros((run.data.shape[3], 6))
    return HeadFrame(poses, run.data.shape, spacing)


def _compare_heads(first: Series, run: Series, spacing: Any, aligning: bool) -> tuple[Array, str]:
    """Return the matrix from the first run's frame to another's, and any objection to sharing it."""
    alike = like_images(first.data, first.table, run.data, run.table, fullest=True)
    reference, image = alike or (mean_brightness(first.data), mean_brightness(run.data))
    pose = find_move(image, reference, spacing, bool(alike)) if aligning else np.zeros(6)
    frame = HeadFrame([pose], image.shape, spacing)
    move = frame.matrices[0]
    places = (np.argwhere(head_mask(image)) - move[:3, 3]) @ np.linalg.inv(move[:3, :3]).T
    lost = np.any((places < -0.5) | (places > np.array(image.shape) - 0.5), axis=1).mean()
    if lost > _MOST_OUT_OF_VIEW:
        return move, f"the head moved so far that {lost:.0%} of it lies outside the other's field of view"
    apart = displacement(reference, frame.align(image, 0))
    cause = (
        "their distortion differs" if aligning else "the head moved between them, or their distortion differs"
    )
    return move, f"{cause}, and their edges lie {apart:.2f} voxels apart" if apart > MOST_DISPLACEMENT else ""


def _compare_noise(sample: Array, members: list[Array]) -> tuple[float, str]:
    """Return a run's noise over the first member's, and any objection."""
    both, count = np.hstack([*members, sample]), sample.shape[1]
    if len(both) < 2 * both.shape[1] or not (sample.any() and members[0].any()):
        return 1.0, "the middle of the image holds too little to compare their noise"
    both = both / (np.linalg.norm(both, axis=0) + 1e-30)
    precision = np.linalg.inv(both.T @ both + 1e-9 * np.eye(both.shape[1]))
    shared = np.abs(precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision))))
    if np.median(shared[-count:, :-count].max(axis=1)) > _SHARED_NOISE:
        return 1.0, "they hold the same noise, as copies or reconstructions of one scan do"
    # Beside the longest run, even a short one's noise can be told from its signal.
    readings = read_noise(np.hstack([members[0], sample]))
    scale = float(np.median(readings[-count:]) / np.median(readings[:-count]))
    if not 1 / FARTHEST < scale * np.std(members[0]) / np.std(sample) < FARTHEST:
        return scale, "one of them has next to no noise"
    return scale, ""


def _differences(box: Array, head: Mask) -> Array:
    axis = int(np.argmax(head.shape))
    return np.diff(finite(box), axis=axis)[np.delete(head, 0, axis)].astype(float)


def _correlation(box: Array) -> Array:
    """The noise's correlation along each axis, or NaN if a run is too small to tell."""
    with suppress(InputError):
        if box.shape[3] >= _VOLUMES_FOR_NOISE:
            return np.array(estimate_noise(box, poses=np.zeros((box.shape[3], 6)), nthreads=1).correlation)
    return np.full(3, np.nan)


def _places(runs: Sequence[Series]) -> list[slice]:
    ends = np.cumsum([run.data.shape[3] for run in runs]).tolist()
    return list(map(slice, [0, *ends], ends))


def _central_box(head: Mask) -> tuple[slice, ...]:
    centre = np.argwhere(head).mean(axis=0)
    # A thin slab makes up for its few slices within them.
    wider = np.sqrt(np.prod(_BOX / np.minimum(_BOX, head.shape)))
    sides = np.minimum(np.multiply(_BOX, wider).astype(int), head.shape)
    starts = np.clip(np.rint(centre - sides / 2).astype(int), 0, head.shape - sides)
    return tuple(map(slice, starts, starts + sides))


def _with(partners: Sequence[str]) -> str:
    text = (
        f"It was denoised together with {', '.join(partners)}. What noise is left is no longer independent "
        "between them, so they cannot serve as a test and a retest."
    )
    return Finding("denoised-together", text)
