"""The arms of a comparison side by side, each figure on one scale."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.comparison import Arm, voxel_nrmse
from kpca_bids.evaluate.peaks import angular_errors
from kpca_bids.reports.fibre_figures import colour_fa, colour_fa_figure, peaks_figure
from kpca_bids.reports.figure import Chart, Figure, Line, Scale, Strip
from kpca_bids.reports.slices import SIGNAL_UNIT, Slicer, upper_level

_AFTER_RUN_FIGURES = 10


def image_figure(arms: Mapping[str, Arm], brain: Mask, slicer: Slicer) -> Figure:
    """One diffusion-weighted volume of each arm."""
    images = {label: np.zeros(brain.shape, dtype=np.float32) for label in arms}
    for label, arm in arms.items():
        images[label][brain] = arm.signal[:, arm.signal.shape[1] // 2]
    return Figure(
        "Comparison: images",
        "One diffusion-weighted volume of each arm, after the same motion correction.",
        "A denoised arm that lacks detail which the others agree on.",
        priority=_AFTER_RUN_FIGURES,
        strips=[_side_by_side("", images, brain, slicer, SIGNAL_UNIT, "gray")],
    )


def model_figures(arms: Mapping[str, Arm], white_matter: Mask, affine: Array, slicer: Slicer) -> list[Figure]:
    """Colour FA and, if there are any, fibre peaks. The last arm chooses the region."""
    guide = list(arms.values())[-1].maps
    colours = {label: colour_fa(arm.maps["fa"], arm.maps["v1"], affine) for label, arm in arms.items()}
    figures = [colour_fa_figure(colours, slicer)]
    if "peaks" in guide and white_matter.any():
        peaks = {label: arm.maps["peaks"] for label, arm in arms.items()}
        figures.append(peaks_figure(peaks, guide["fa"], white_matter, slicer))
    return [replace(figure, priority=_AFTER_RUN_FIGURES + figure.priority) for figure in figures]


def error_figure(arms: Mapping[str, Arm], reference: Arm, brain: Mask, slicer: Slicer) -> Figure:
    """Where each arm differs from the mean of the other repeats."""
    signal = {label: voxel_nrmse(arm, reference, brain) for label, arm in arms.items()}
    strips = [_side_by_side("Signal", signal, brain, slicer, "% NRMSE", "inferno")]
    for kind, factor, unit in (("fa", 1, "FA"), ("md", 1000, "µm²/ms")) if "fa" in reference.maps else ():
        errors = {
            label: np.where(brain, factor * np.abs(arm.maps[kind] - reference.maps[kind]), np.nan)
            for label, arm in arms.items()
        }
        strips.append(
            _side_by_side(f"{kind.upper()}, absolute error", errors, brain, slicer, unit, "inferno")
        )
    return Figure(
        "Comparison: error maps",
        "Each arm against the mean of the other repeats. Darker is better. CSF has little weighted signal, "
        "so its relative error is always high.",
        "Edges that are brighter in a denoised arm than in the raw one. Edges bright in all are "
        "misalignment.",
        priority=_AFTER_RUN_FIGURES + 1,
        strips=strips,
    )


def angle_figure(
    arms: Mapping[str, Arm], kappas: Mapping[str, Array], reference: Arm | None, white_matter: Mask
) -> Figure:
    """The distributions of κ and, with a reference, of the angular error."""
    lines = [Line.density(label, kappa, 30, 0, 1) for label, kappa in kappas.items()]
    charts = [Chart("coherence κ", "density in white matter", lines)]
    if reference:
        wanted = reference.maps["peaks"]
        errors = {
            label: angular_errors(arm.maps["peaks"], wanted, white_matter) for label, arm in arms.items()
        }
        lines = [Line.density(label, angles, 30, 0, 60) for label, angles in errors.items()]
        charts.append(Chart("angular error against the other repeats (degrees)", "density (1/degree)", lines))
    return Figure(
        "Comparison: fibre directions",
        "κ is 1 where a voxel's first peak is parallel to its neighbours'.",
        "A denoised arm whose κ lies left of the raw one's"
        + (", or whose errors lie right." if reference else "."),
        priority=_AFTER_RUN_FIGURES + 8,
        charts=charts,
    )


def _side_by_side(
    title: str, images: Mapping[str, Array], brain: Mask, slicer: Slicer, unit: str, colours: str
) -> Strip:
    scale = Scale(0, upper_level(next(iter(images.values()))[brain]), unit, colours)
    panels = [slicer.middle(image, scale, label) for label, image in images.items()]
    return Strip(title, panels, scale, large=True)
