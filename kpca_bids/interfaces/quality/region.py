"""The part of a run's images that is measured and drawn."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.pair import Box, brain_box
from kpca_bids.io.images import grid_shape, load_data, voxel_size
from kpca_bids.reports import input_figures
from kpca_bids.reports.figure import Figure
from kpca_bids.reports.slices import Slicer


class BrainRegion:
    """The box around a run's brain mask. Cutting images to it about halves the work."""

    def __init__(self, mask_path: str, audit: Mapping[str, Any]) -> None:
        mask, image = load_data(mask_path)
        self.whole_mask: Mask = mask.reshape(grid_shape(mask.shape)) > 0
        self.box: Box = brain_box(self.whole_mask)
        self.mask: Mask = self.whole_mask[self.box]
        self.affine: Array = image.affine
        self.voxel_mm = voxel_size(image)
        self.slice_axis = "ijk".index(audit.get("SliceAxis", "k"))
        self.slicer = Slicer(self.affine, self.mask, self.slice_axis, tuple(side.start for side in self.box))

    def load(self, path: str) -> Array:
        """The part of a map that lies in the box."""
        data = load_data(path)[0]
        return np.array(data.reshape(*self.whole_mask.shape, *data.shape[3:])[self.box], order="F")

    @cached_property
    def whole_slicer(self) -> Slicer:
        """Cuts images of the whole field of view."""
        return Slicer(self.affine, self.whole_mask, self.slice_axis)

    def mask_figure(self, image: Array) -> Figure:
        """The mask's outline on an image of the whole field of view."""
        return input_figures.mask_figure(image, self.whole_mask, self.whole_slicer)
