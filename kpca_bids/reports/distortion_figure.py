"""Both phase encodings before and after the correction of distortion, and the field."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from kpca_bids.correct.distortion.field import Field, unwarp
from kpca_bids.correct.distortion.pair import Encoded
from kpca_bids.correct.interpolation import carry
from kpca_bids.reports.figure import Figure, Scale, Strip, Switch
from kpca_bids.reports.slices import SIGNAL_UNIT, Slicer, upper_level


def distortion_figure(first: Encoded, second: Encoded, names: Sequence[str], field: Field) -> Figure:
    """Draw the pair in the first image's pose, with the outline of their corrected mean on both."""
    before, after = [], []
    for image, pose in ((first, np.eye(4)), (second, field.pose)):
        corrected = unwarp(image, carry(field.of_pair, first.grid, pose, image.grid))
        before.append(carry(image.volume, image.grid, np.linalg.inv(pose), first.grid))
        after.append(carry(corrected.volume, image.grid, np.linalg.inv(pose), first.grid))
    level = np.mean([volume / (volume.mean() or 1) for volume in after], axis=0)
    head = ndimage.binary_fill_holes(ndimage.gaussian_filter(level.clip(0, 2), 2) >= 1)
    slicer, switches = Slicer(first.grid.affine, head), []
    for name, *volumes in zip(names, before, after, strict=True):
        scale = Scale(0, upper_level(volumes[1][head], 98), SIGNAL_UNIT)
        old, new = (slicer.three_planes(volume, scale, head) for volume in volumes)
        switches.append(Switch(name, old, new, scale))
    top = upper_level(np.abs(field.of_pair[head]))
    scale = Scale(-top, top, "Hz", "RdBu_r")
    return Figure(
        "Susceptibility distortion" + " (not applied)" * bool(field.doubt),
        "The b=0 images of both phase encodings, before and after the correction. The red line is the same "
        "in all. Below them is the field, which means nothing outside the head.",
        "After the correction, the two still differ in shape, or either has streaks or dark bands.",
        priority=2,
        switches=switches,
        strips=[Strip("Field", slicer.three_planes(field.of_pair, scale, head), scale)],
    )
