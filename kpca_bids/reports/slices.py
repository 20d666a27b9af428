"""Slices of a volume as pictures, the right way up, with the subject's left on the left."""

import base64
import io
from functools import cache

import matplotlib
import numpy as np
from nibabel import orientations
from PIL import Image
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.reports.figure import Panel, Scale

SAGITTAL, CORONAL, AXIAL = range(3)
SIGNAL_UNIT = "signal units"
_FEWEST_SLICES_TO_CUT = 8
# The palette holds a scale's levels, and then these two.
_LEVELS, _BLANK, MARK = 128, 128, 129
_MARK_COLOUR, _OUTLINE_ZOOM = (255, 70, 60), 3


class Slicer:
    """Cuts volumes on one grid along the voxel axes nearest to the anatomical planes, without resampling.

    The brain's `mask` says where to cut. `slice_axis` runs across the acquired slices, and `plane` is their
    anatomical plane. `origin` is where the arrays begin in the run's own grid, for numbering slices as other
    viewers do. The columns of `axes` are the world directions of the axes of `upright` volumes.
    """

    def __init__(
        self, affine: Array, mask: Mask, slice_axis: int = 2, origin: tuple[int, ...] = (0, 0, 0)
    ) -> None:
        self._orientation = orientations.io_orientation(affine)
        steps = (affine @ orientations.inv_ornt_aff(self._orientation, mask.shape))[:3, :3]
        self.spacing = np.linalg.norm(steps, axis=0)
        self.axes = steps / self.spacing
        self.mask = self.upright(mask if mask.any() else ~mask)
        self.plane = int(self._orientation[slice_axis, 0])
        numbers = origin[slice_axis] + np.arange(mask.shape[slice_axis])
        self._numbers = numbers[:: int(self._orientation[slice_axis, 1])]
        self._centre = np.argwhere(self.mask).mean(axis=0).round().astype(int)

    def upright(self, volume: Array) -> Array:
        """A view whose first three axes run to the right, the front and the top."""
        return np.asarray(orientations.apply_orientation(volume, self._orientation))

    def cut(self, volume: Array, plane: int, index: int) -> Array:
        """One slice in a picture's order: rows from the top, columns from the left."""
        return np.asarray(np.moveaxis(self.upright(volume), plane, 0)[index]).swapaxes(0, 1)[::-1]

    def positions(self, count: int) -> list[int]:
        """Up to `count` acquired slices, spread through the brain."""
        sizes = np.moveaxis(self.mask, self.plane, 0).sum(axis=(1, 2))
        useful = np.flatnonzero(sizes >= 0.1 * sizes.max())
        return sorted(set(useful[np.linspace(0, len(useful) - 1, count).round().astype(int)].tolist()))

    def position_of(self, number: int) -> int:
        """Where the acquired slice of that number in the file lies in an `upright` volume."""
        return int(np.flatnonzero(self._numbers == number)[0])

    def acquired(self, volume: Array, scale: Scale | None, index: int) -> Panel:
        """An acquired slice, labelled with its number in the file."""
        return self.panel(volume, scale, self.plane, index, f"slice {self._numbers[index]}")

    def middle(self, volume: Array, scale: Scale | None, label: str) -> Panel:
        """The acquired slice through the brain's centre."""
        return self.panel(volume, scale, self.plane, self._centre[self.plane], label)

    def centre_cuts(self) -> dict[int, int]:
        """A slice near the brain's centre for each plane, but those of a slab too thin to show anything."""
        # The mid-sagittal slice is mostly the fissure between the hemispheres.
        indices = self._centre - [self.mask.shape[0] // 12 * (self.plane != SAGITTAL), 0, 0]
        return {
            plane: max(int(indices[plane]), 0)
            for plane in (AXIAL, CORONAL, SAGITTAL)
            if plane == self.plane or min(np.delete(self.mask.shape, plane)) >= _FEWEST_SLICES_TO_CUT
        }

    def on_centre_cuts(self, mask: Mask) -> Mask:
        """The voxels of `mask` that `centre_cuts` show."""
        shown = np.zeros_like(mask)
        for plane, index in self.centre_cuts().items():
            np.moveaxis(self.upright(shown), plane, 0)[index] = True
        return shown & mask

    def three_planes(self, volume: Array, scale: Scale | None, outline: Mask | None = None) -> list[Panel]:
        """The `centre_cuts`, at one magnification."""
        cuts = self.centre_cuts()
        height = max(np.delete(self.spacing * self.mask.shape, plane)[1] for plane in cuts)
        return [self.panel(volume, scale, *cut, "", height, outline) for cut in cuts.items()]

    def panel(
        self,
        volume: Array,
        scale: Scale | None,
        plane: int,
        index: int,
        label: str,
        height: float = 0,
        outline: Mask | None = None,
    ) -> Panel:
        """One slice. Padding to `height` mm gives panels side by side the same magnification."""
        values, (across, up) = self.cut(volume, plane, index), np.delete(self.spacing, plane)
        margin = max(round((height / up - len(values)) / 2), 0)
        padding = [(margin, margin)] + [(0, 0)] * (values.ndim - 1)
        picture = paint(np.pad(values.astype(np.float32), padding, constant_values=np.nan), scale)
        if outline is not None:
            picture = _outlined(picture, np.pad(self.cut(outline, plane, index), padding))
        aspect = round(across * picture.width / (up * picture.height), 3)
        return Panel(encode(picture), aspect, *edge_labels(plane), label)


def _outlined(picture: Image.Image, inside: Mask) -> Image.Image:
    """Enlarge a painted picture, so that the line is thinner than a voxel."""
    inside = inside.repeat(_OUTLINE_ZOOM, 0).repeat(_OUTLINE_ZOOM, 1)
    picture = picture.resize(inside.shape[::-1], Image.Resampling.NEAREST)
    picture.paste(MARK, mask=Image.fromarray(inside & ~ndimage.binary_erosion(inside)))
    return picture


def edge_labels(plane: int) -> tuple[str, str]:
    """What lies at a picture's left and right edges."""
    return ("P", "A") if plane == SAGITTAL else ("L", "R")


def paint(values: Array, scale: Scale | None) -> Image.Image:
    """Colour (H, W) values by `scale`, or take (H, W, 3) values from 0 to 1 as they are. NaN is black."""
    if scale is None:
        return Image.fromarray((255 * np.nan_to_num(values).clip(0, 1)).round().astype(np.uint8))
    levels = ((values - scale.low) / ((scale.high - scale.low) or 1)).clip(0, 1)
    # 128 levels are more than an eye can tell apart in noise, and keep the file a little smaller.
    picture = Image.fromarray(np.nan_to_num(levels * (_LEVELS - 1) + 0.5, nan=_BLANK).astype(np.uint8))
    picture.putpalette(colour_table(scale.colours, _LEVELS).tobytes() + bytes((0, 0, 0, *_MARK_COLOUR)))
    return picture


@cache
def colour_table(name: str, count: int) -> Array:
    """(count, 3) bytes from a matplotlib colour map."""
    return np.asarray(matplotlib.colormaps[name](np.linspace(0, 1, count), bytes=True))[:, :3].copy()


def encode(picture: Image.Image, image_format: str = "png") -> str:
    """A picture as base64. PNG is the default because a lossy format would itself denoise."""
    file = io.BytesIO()
    # Noise hardly compresses, so trying harder would only cost time.
    picture.save(file, image_format, quality=88, subsampling=0, compress_level=1)
    return base64.b64encode(file.getvalue()).decode()


def upper_level(values: Array, percentile: float = 99.5) -> float:
    """A round top for a scale that shows nearly all of `values`."""
    finite = values[np.isfinite(values)]
    level = float(np.percentile(finite, percentile)) if finite.size else 0.0
    return float(f"{level:.2g}") if level > 0 else 1.0
