"""FA and MD, colour FA, a run's fODFs, and the fibre peaks of several arms side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.peaks import unit_peaks
from kpca_bids.evaluate.quality import MD_UNITS
from kpca_bids.models.harmonics import basis
from kpca_bids.models.tensor import TensorMaps
from kpca_bids.reports.figure import Figure, Panel, Scale, Strip
from kpca_bids.reports.slices import CORONAL, Slicer, edge_labels, encode, paint, upper_level

_FULL_BRIGHTNESS_FA = 0.8
_COLOUR_KEY = "Red is left–right, green front–back and blue up–down."
_FA_SCALE = Scale(0, 1, "FA")
_MD_OVER_TISSUE = 3  # a top of the scale that leaves tissue dark grey and CSF white
_LOCATOR_ZOOM = 3
_WINDOW = 14  # voxels
_VOXEL_PIXELS, _GLYPH_PIXELS = 32, 56
_GLYPH_ANGLES, _GLYPH_TILTS = 72, 15


@dataclass(frozen=True)
class _Window:
    plane: int
    index: int
    area: tuple[slice, slice]


def tensor_figure(fa: Array, md: Array, raw: TensorMaps | None, slicer: Slicer) -> Figure:
    """The final FA and MD (µm²/ms), each beside the `raw` scan's, which need hold only the centre cuts."""
    top = upper_level(_MD_OVER_TISSUE * md[md > 0], 50)
    scales, final = {"FA": _FA_SCALE, "MD": Scale(0, top, "µm²/ms")}, {"FA": fa, "MD": md}
    bad = "Blurred or doubled tracts, stripes, or a bright rim of FA in the final maps."
    if raw is None:
        strips = [
            Strip(name, slicer.three_planes(final[name], scale), scale) for name, scale in scales.items()
        ]
        return Figure("FA and MD", "", bad, priority=0, strips=strips)
    versions = {"Raw": {"FA": raw.fa, "MD": MD_UNITS * raw.md}, "Final": final}
    cuts = slicer.centre_cuts()
    if len(cuts) == 3:
        del cuts[CORONAL]
    strips = [
        Strip(
            name if row == 1 else "",
            [slicer.panel(maps[name], scale, *cut, label) for label, maps in versions.items()],
            scale if row == len(cuts) else None,
        )
        for row, cut in enumerate(cuts.items(), start=1)
        for name, scale in scales.items()
    ]
    caption = "Raw is the same fit to the scan after any repairs, but before denoising."
    return Figure("FA and MD", caption, bad, priority=0, strips=strips)


def colour_fa(fa: Array, v1: Array, affine: Array) -> Array:
    """(X, Y, Z, 3) colours from FA and its first eigenvector in dtifit's frame."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # FSL negates x when the affine's determinant is positive.
    to_world = (axes * [-np.sign(np.linalg.det(axes)), 1, 1]).astype(np.float32)
    return np.asarray(np.abs(v1 @ to_world.T) * np.minimum(fa / _FULL_BRIGHTNESS_FA, 1)[..., None])


def colour_fa_figure(colours: Mapping[str, Array], slicer: Slicer) -> Figure:
    """One map in three planes, or the middle slice of several."""
    if len(colours) == 1:
        panels = slicer.three_planes(next(iter(colours.values())), None)
    else:
        panels = [slicer.middle(colour, None, label) for label, colour in colours.items()]
    return Figure(
        "Colour FA" if len(colours) == 1 else "Comparison: colour FA",
        f"The tensor's main direction, with FA as its brightness. {_COLOUR_KEY}",
        "A corpus callosum that is not red, a bright rim around the brain, or speckled grey matter.",
        priority=7,
        strips=[Strip("", panels, Scale(0, _FULL_BRIGHTNESS_FA, "FA"))],
    )


def peaks_figure(peaks: Mapping[str, Array], fa: Array, white_matter: Mask, slicer: Slicer) -> Figure:
    """Each arm's (X, Y, Z, 9) peaks, in the window where the last arm has the most crossings."""
    guide = list(peaks.values())[-1]
    window = _crossing_window(guide, white_matter, slicer)
    lengths = np.linalg.norm(np.nan_to_num(guide[white_matter][:, :3]), axis=1)
    longest = float(np.percentile(lengths[lengths > 0], 75)) if lengths.any() else 1.0
    panels = [_draw_peaks(arm / longest, fa, slicer, window, label) for label, arm in peaks.items()]
    return Figure(
        "Comparison: fibre peaks",
        "Up to three peaks a voxel over FA, in the region with the most crossings. Length is amplitude, on "
        f"one scale. {_COLOUR_KEY}",
        "Peaks that point at random from voxel to voxel, or that run across the bright tracts.",
        priority=8,
        strips=[
            Strip("", [_locator(fa, slicer, window)], _FA_SCALE, large=True),
            *(Strip("", [panel], large=True) for panel in panels),
        ],
    )


def fod_figure(fod: Array, peaks: Array, fa: Array, white_matter: Mask, slicer: Slicer) -> Figure:
    """The (X, Y, Z, coefficients) fODFs, in the window where their peaks have the most crossings."""
    window = _crossing_window(peaks, white_matter, slicer)
    return Figure(
        "Fibre orientations",
        "The fibre orientation distribution (fODF) of each voxel over FA, in the region with the most "
        f"crossings. Each lobe is a bundle, and a longer one holds more fibres. {_COLOUR_KEY}",
        "Lobes that point at random from voxel to voxel, or round blobs where bundles should cross.",
        priority=8,
        strips=[
            Strip("", [_locator(fa, slicer, window)], _FA_SCALE),
            Strip("", [_draw_fods(fod, fa, slicer, window)], close_up=True),
        ],
    )


def _draw_fods(fod: Array, fa: Array, slicer: Slicer, window: _Window) -> Panel:
    """Each fODF's silhouette, coloured by the direction that reaches farthest at each angle."""
    fod, fa = (
        np.nan_to_num(slicer.cut(image, window.plane, window.index)[window.area]) for image in (fod, fa)
    )
    turn = np.arange(_GLYPH_ANGLES)[:, None] * np.pi / _GLYPH_ANGLES
    tilt = np.linspace(-1.3, 1.3, _GLYPH_TILTS)
    right, up = np.delete(slicer.axes, window.plane, axis=1).T
    in_plane = np.cos(turn)[..., None] * right + np.sin(turn)[..., None] * up
    directions = np.cos(tilt)[:, None] * in_plane + np.sin(tilt)[:, None] * slicer.axes[:, window.plane]
    order = round((np.sqrt(8 * fod.shape[2] + 1) - 3) / 2)
    amplitudes = (fod @ basis(directions.reshape(-1, 3), order).T).reshape(*fa.shape, *directions.shape[:2])
    seen = amplitudes * np.cos(tilt)
    reach = seen.max(axis=3) / max(np.percentile(amplitudes.max(axis=(2, 3)), 70), 1e-12)
    reach /= np.maximum(reach.max(axis=2, keepdims=True), 1)
    colours = 60 + 195 * np.abs(directions[np.arange(_GLYPH_ANGLES), seen.argmax(axis=3)])

    spacing = np.delete(slicer.spacing, window.plane)
    cell = np.maximum(_GLYPH_PIXELS * spacing / spacing.max(), 2).round().astype(int)
    x, y = np.meshgrid(*((np.arange(size) - (size - 1) / 2) / (cell.min() / 2) for size in cell))
    angle = np.rint(np.arctan2(-y, x) / np.pi * _GLYPH_ANGLES).astype(int) % _GLYPH_ANGLES
    cover = np.clip((reach[:, :, angle] - np.hypot(x, y)) * cell.min() / 2 + 0.5, 0, 1)[..., None]
    cover *= np.abs(fod).max(axis=2)[..., None, None, None] > 0
    cells = cover * colours[:, :, angle] + (1 - cover) * 70 * fa.clip(0, 1)[..., None, None, None]
    picture = Image.fromarray(cells.swapaxes(1, 2).reshape(len(cells) * cell[1], -1, 3).astype(np.uint8))
    aspect = round(picture.width / picture.height, 3)
    return Panel(encode(picture, "jpeg"), aspect, *edge_labels(window.plane), format="jpeg")


def _crossing_window(peaks: Array, white_matter: Mask, slicer: Slicer) -> _Window:
    # Callosal, projection and association fibres meet in the coronal plane.
    plane = CORONAL if min(white_matter.shape) >= _WINDOW else slicer.plane
    in_plane = unit_peaks(peaks[white_matter], smallest=0.4) @ np.delete(slicer.axes, plane, axis=1)
    first, second = in_plane[:, 0], in_plane[:, 1]
    score = np.zeros(white_matter.shape, dtype=np.float32)
    amplitudes = np.linalg.norm(np.nan_to_num(peaks[white_matter][:, :3]), axis=1)
    score[white_matter] = amplitudes * (0.3 + np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]))
    pictures = np.array([slicer.cut(score, plane, index) for index in range(slicer.mask.shape[plane])])
    totals = ndimage.uniform_filter(pictures, (1, _WINDOW, _WINDOW), mode="constant")
    index, *centre = np.unravel_index(totals.argmax(), totals.shape)
    corner = np.clip(
        np.subtract(centre, _WINDOW // 2), 0, np.maximum(np.subtract(totals.shape[1:], _WINDOW), 0)
    )
    rows, columns = (slice(int(start), int(start) + _WINDOW) for start in corner)
    return _Window(plane, int(index), (rows, columns))


def _locator(fa: Array, slicer: Slicer, window: _Window) -> Panel:
    values = slicer.cut(fa, window.plane, window.index)
    picture = paint(values.repeat(_LOCATOR_ZOOM, 0).repeat(_LOCATOR_ZOOM, 1), _FA_SCALE)
    rows, columns = window.area
    start = _LOCATOR_ZOOM * np.array([columns.start, rows.start])
    end = np.minimum(start + _LOCATOR_ZOOM * _WINDOW, picture.size) - 1
    ImageDraw.Draw(picture).rectangle((*start.tolist(), *end.tolist()), outline=(255, 200, 0))
    width, height = np.delete(slicer.spacing, window.plane) * picture.size
    return Panel(encode(picture), round(width / height, 3), *edge_labels(window.plane), "region")


def _draw_peaks(peaks: Array, fa: Array, slicer: Slicer, window: _Window, label: str) -> Panel:
    vectors = np.nan_to_num(slicer.cut(peaks, window.plane, window.index)[window.area])
    background = paint(slicer.cut(fa, window.plane, window.index)[window.area], Scale(0, 2.5, "FA"))
    spacing = np.delete(slicer.spacing, window.plane)
    # Drawn at twice the size and then reduced, since Pillow does not smooth lines.
    cell = 2 * _VOXEL_PIXELS * spacing / spacing.max()
    width, height = np.maximum(cell * background.size, 2).round().astype(int).tolist()
    picture = background.resize((width, height), Image.Resampling.NEAREST).convert("RGB")
    draw = ImageDraw.Draw(picture)
    to_picture = np.delete(slicer.axes, window.plane, axis=1) * [1, -1] * cell.min() * 0.48
    vectors = vectors.reshape(*vectors.shape[:2], 3, 3)[:, :, ::-1]
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    halves = vectors / np.maximum(lengths, 1) @ to_picture
    colours = (70 + 185 * np.abs(vectors) / np.maximum(lengths, 1e-12)).astype(int)
    for row, column, peak in np.argwhere(lengths[..., 0] > 0):
        centre, half = cell * (column + 0.5, row + 0.5), halves[row, column, peak]
        draw.line([*(centre - half), *(centre + half)], tuple(colours[row, column, peak].tolist()), width=7)
    data = encode(picture.reduce(2), "jpeg")
    return Panel(data, round(width / height, 3), *edge_labels(window.plane), label, "jpeg")
