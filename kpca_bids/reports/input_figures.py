"""The figures of what a run was given: where its brain is, and how bright its volumes and slices are."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.reports.figure import Chart, Figure, Line, Panel, Scale, Strip
from kpca_bids.reports.slices import MARK, SIGNAL_UNIT, Slicer, encode, paint, upper_level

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
        "The brain's outline before any correction, which the stored mask then follows. Denoising uses none.",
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


def slices_figure(
    levels: Array, numbers: Array, bad: Sequence[tuple[int, int]], examples: Sequence[Strip] = ()
) -> Figure:
    """The (slices, M) `levels` of signal over its prediction, with the `bad` (volume, slice) pairs marked.

    `numbers` are the M volumes' places in the input, by which `bad` and the picture count them.
    """
    scale = Scale(0.5, 1.5, "× predicted signal")
    cells, marks = (
        np.full((len(levels), numbers[-1] + 1), np.nan),
        np.zeros((len(levels), numbers[-1] + 1), bool),
    )
    cells[:, numbers] = levels
    by_volume = defaultdict(list)
    for volume, index in bad:
        marks[index, volume] = True
        by_volume[volume].append(str(index))
    picture = paint(cells[::-1], scale)
    picture.paste(MARK, mask=Image.fromarray(marks[::-1]))
    title = f"Volumes 0 to {numbers[-1]} from the left; slices 0 to {len(levels) - 1} from the bottom"
    listed = "; ".join(f"volume {volume}, slice {', '.join(some)}" for volume, some in by_volume.items())
    return Figure(
        f"Bad slices: {len(bad) or 'none'}",
        "Each cell is one slice of one volume: its signal over what the other volumes predict of it. Black "
        "cells were not examined." + f" Red cells were replaced by the prediction: {listed}." * bool(bad),
        "Many red cells in one volume or along one slice.",
        priority=5,
        strips=[Strip(title, [Panel(encode(picture), aspect=3)], scale), *examples],
    )


def mended_strip(acquired: Array, mended: Array, place: tuple[int, int], slicer: Slicer) -> Strip:
    """A bad slice, at the `place` of its volume and its own number, before and after it was replaced."""
    scale, index = Scale(0, upper_level(mended), SIGNAL_UNIT), slicer.position_of(place[1])
    panels = [
        slicer.panel(image, scale, slicer.plane, index, label)
        for label, image in (("As acquired", acquired), ("Replaced", mended))
    ]
    return Strip("The worst: volume {}, slice {}".format(*place), panels, scale)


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
        "How far the brain lay from its place in the reference volume (absolute) and in the one before "
        "(relative), and how far eddy currents displaced each volume.",
        "Steps or spikes larger than a voxel.",
        priority=6,
        charts=[
            Chart("volume", "displacement (mm)", displacement, least_top=2),
            Chart("volume", "translation (mm)", shifts, least_top=1),
            Chart("volume", "rotation (degrees)", turns, least_top=1),
        ],
    )
