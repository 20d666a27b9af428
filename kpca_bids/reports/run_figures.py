"""The figures of what denoising did to one run: the images, the residuals and the noise."""

from dataclasses import replace

import numpy as np

from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.reports.figure import Chart, Figure, Line, Scale, Stack, Strip
from kpca_bids.reports.slices import SIGNAL_UNIT, Slicer, upper_level
from kpca_bids.voxels import scatter

RESIDUAL_SCALE = Scale(-3, 3, "σ")
_MOST_SLICES, _PIXELS_A_STACK = 9, 100_000


def denoising_figures(pair: ScanPair, slicer: Slicer) -> list[Figure]:
    """Before and after; and the residuals and noise map, unless there was no noise to measure."""
    figures = [_before_and_after(pair, slicer)]
    if pair.valid.any():
        figures += [_residuals(pair, slicer), _noise_map(pair, slicer)]
    return figures


def _before_and_after(pair: ScanPair, slicer: Slicer) -> Figure:
    # The highest shell comes first: it is the noisiest.
    shells = sorted(pair.shell_volumes, reverse=True)
    shown = shells if len(shells) <= 3 else [shells[0], shells[len(shells) // 2], shells[-1]]
    slice_pixels = slicer.mask.size // slicer.mask.shape[slicer.plane]
    positions = slicer.positions(int(np.clip(_PIXELS_A_STACK // slice_pixels, 3, _MOST_SLICES)))
    return Figure(
        "Before and after",
        "One volume of each shell on one grey scale, and beside it what denoising removed.",
        "Edges that soften or small features that vanish when you switch, or anatomy on the right.",
        priority=1,
        stacks=[_stack(pair, b, slicer, positions) for b in shown],
    )


def _stack(pair: ScanPair, shell: int, slicer: Slicer, positions: list[int]) -> Stack:
    volume = _example_volume(pair, shell)
    raw = pair.raw[..., volume]
    scale = Scale(0, upper_level(raw[pair.mask] if pair.mask.any() else raw), SIGNAL_UNIT)
    layers = (raw, scale), (pair.denoised[..., volume], scale), (pair.residual(volume), RESIDUAL_SCALE)
    slices = [[slicer.acquired(*layer, index) for layer in layers] for index in positions]
    return Stack(f"b={shell} s/mm², volume {pair.numbers[volume]}", slices, scale, RESIDUAL_SCALE)


def _example_volume(pair: ScanPair, shell: int) -> int:
    volumes = pair.shell_volumes[shell]
    return int(volumes[len(volumes) // 2])


def _residuals(pair: ScanPair, slicer: Slicer) -> Figure:
    shell = max(pair.shell_volumes)
    example, volumes = _example_volume(pair, shell), np.flatnonzero(pair.weighted)
    shown = slicer.on_centre_cuts(np.ones_like(pair.mask))
    cuts = replace(pair, raw=pair.raw[shown], denoised=pair.denoised[shown], sigma=pair.sigma[shown])
    pooled = scatter(
        np.sum([cuts.residual(v) for v in volumes.tolist()], axis=0) / len(volumes) ** 0.5, shown
    )
    images = {
        f"Volume {pair.numbers[example]} (b={shell})": pair.residual(example),
        "All weighted volumes, pooled": pooled,
    }
    measured = Line.density("residuals", pair.sample[1][:, pair.weighted], 50, -5, 5)
    x = np.array(measured.x)
    lines = [
        measured,
        Line.through("unit Gaussian", x, np.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5, reference=True),
    ]
    return Figure(
        "Residuals",
        "Raw minus denoised, over σ. Pooling (the sum over √volumes) leaves noise as it is and amplifies "
        "anatomy. Flat grey means that nothing was removed there, which is harmless.",
        "Bright or dark outlines of the ventricles and the cortex, or a curve wider than the Gaussian.",
        priority=2,
        strips=[
            Strip(title, slicer.three_planes(image, RESIDUAL_SCALE), RESIDUAL_SCALE)
            for title, image in images.items()
        ],
        charts=[
            Chart("residual (σ)", "density in the brain", lines),
            Chart("residual (σ)", "density, logarithmic", lines, logarithmic=True),
        ],
    )


def _noise_map(pair: ScanPair, slicer: Slicer) -> Figure:
    scale = Scale(0, upper_level(1.1 * pair.sigma[pair.valid]), SIGNAL_UNIT, "viridis")
    return Figure(
        "Noise map",
        "The noise's standard deviation σ that the denoiser used.",
        "Holes, sharp edges or the shape of the ventricles. A smooth rise towards the centre is normal.",
        priority=2,
        strips=[Strip("", slicer.three_planes(pair.sigma, scale), scale)],
    )
