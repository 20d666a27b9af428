"""The figures of what a run was given: where its brain is, and how bright its volumes and slices are."""

from collections.abc import Mapping, Sequence

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.reports.figure import Chart, Figure, Line, Panel, Scale, Strip
from kpca_bids.reports.slices import SIGNAL_UNIT, Slicer, encode, paint, upper_level

_LEAST_BRIGHTNESS_RANGE = 10  # percent
_VOXELS_FOR_A_MEAN = 20_000
_DISPLACEMENTS = {
    "absolute_displacement": "absolute",
    "relative_displacement": "relative",
    "framewise_displacement": "framewise",
    "eddy_displacement": "eddy currents",
}


def mask_figure(image: Array, mask: Mask, slicer: Slicer) -> Figure:
    """The outline of `mask` on an (X, Y, Z) image of the whole field of view."""
    scale = Scale(0, upper_level(image[mask] if mask.any() else image, 97), SIGNAL_UNIT)
    return Figure(
        "Brain mask",
        "The outline of the voxels that were measured and fitted. Denoising itself uses no mask.",
        "An outline that cuts through the brain, or that takes in the eyes or the scalp.",
        priority=3,
        strips=[Strip("", slicer.three_planes(image, scale, outline=mask))],
    )


def brightness_figure(pair: ScanPair, gains: Sequence[float] = ()) -> Figure:
    """Each volume's mean in the brain, against its shell's. The input's volumes were divided by `gains`."""
    voxels = np.argwhere(pair.valid)
    levels = pair.raw[tuple(voxels[:: 1 + len(voxels) // _VOXELS_FOR_A_MEAN].T)].mean(axis=0, dtype=float)
    percent, numbers = np.full(len(levels), np.nan), pair.numbers
    for volumes in pair.shell_volumes.values():
        if (usual := np.median(levels[volumes])) > 0:
            percent[volumes] = 100 * levels[volumes] / usual
    lines = [
        Line.through(label, numbers[chosen], percent[chosen] - 100, dots=True)
        for label, chosen in (("diffusion-weighted", pair.shells > 0), ("b=0", pair.shells == 0))
        if chosen.any()
    ]
    if gains:
        before = percent * np.take(gains, numbers) - 100
        lines.append(Line.through("before the repair", numbers, before, reference=True))
    span = _LEAST_BRIGHTNESS_RANGE
    return Figure(
        "Brightness by volume",
        "Each volume's mean in the brain, against the median of the volumes with its b-value. It "
        "differs by a few percent between directions.",
        "A slope (drift), a step (a change of gain), or one dark volume.",
        priority=4,
        charts=[Chart("volume", "brightness (%)", lines, least_top=span, least_bottom=-span)],
    )


def dropout_figure(slice_signal: Array, first_slice: int) -> Figure:
    """Each slice's signal in each volume, from `relative_slice_signal`."""
    scale = Scale(0.5, 1.5, "× usual signal", "RdBu")
    rows = np.flatnonzero(np.isfinite(slice_signal).any(axis=1))
    picture = paint(np.nan_to_num(slice_signal[rows[0] : rows[-1] + 1][::-1], nan=1), scale)
    title = (
        f"Volumes 0 to {slice_signal.shape[1] - 1} from the left; "
        f"slices {first_slice + rows[0]} to {first_slice + rows[-1]} from the bottom"
    )
    return Figure(
        "Slice signal",
        "Each cell is one slice of one volume: its mean in the brain, over the usual for that slice and "
        "shell.",
        "An isolated dark red cell is a dropped slice. Smooth bands are anisotropy, or motion across the "
        "slices.",
        priority=5,
        strips=[Strip(title, [Panel(encode(picture), aspect=5)], scale)],
    )


def motion_figure(motion: Mapping[str, Array]) -> Figure:
    """The columns of a run's motion table, whose rotations are in radians."""
    volumes = np.arange(len(motion["framewise_displacement"]))
    displacement = [
        Line.through(label, volumes, motion[name]) for name, label in _DISPLACEMENTS.items() if name in motion
    ]
    shifts = [Line.through(axis, volumes, motion[f"trans_{axis}"]) for axis in "xyz"]
    turns = [Line.through(axis, volumes, np.degrees(motion[f"rot_{axis}"])) for axis in "xyz"]
    return Figure(
        "Motion",
        "How far the brain lay from its first position (absolute) and from that in the volume before "
        "(relative), and how far eddy currents displaced each volume.",
        "Steps or spikes larger than a voxel.",
        priority=6,
        charts=[
            Chart("volume", "displacement (mm)", displacement, least_top=2),
            Chart("volume", "translation (mm)", shifts, least_top=1),
            Chart("volume", "rotation (degrees)", turns, least_top=1),
        ],
    )
