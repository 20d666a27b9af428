"""The findings that follow from a run's figures. They are not stored, so older runs get them too."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from kpca_bids.defaults import HEAD_RADIUS_MM
from kpca_bids.findings import Finding
from kpca_bids.words import counted, listed

RESIDUAL_SD_LIMIT = 1.1  # 1, and the noise map's own error
RESIDUAL_MEAN_LIMIT = 0.25
REPEAT_ERROR_LIMIT = 1.02
#: A denoiser is called out if it keeps less than this of an order, by more than half the uncertainty.
LEAST_KEPT = {"signal_kept_order2": 0.8, "signal_kept_order4": 0.5}
LOW_SNR = 3.0
MEAN_DISPLACEMENT_LIMIT, DISPLACEMENT_LIMIT = 2.0, 5.0  # mm, for a head
CORRELATED = 0.15  # between neighbours; less changes no result
_MOST_SLICES_NAMED = 8
_SIGNALS = dict(zip(LEAST_KEPT, ("the anisotropy", "the fine angular detail"), strict=True))
_EFFECTS = dict(zip(LEAST_KEPT, ("FA will be too low.", "Crossing fibres will merge in fODFs."), strict=True))


def observations(cells: Mapping[str, Any]) -> list[Finding]:
    """What the figures show of the scan itself."""
    kinds = (_unmeasured, _noise_floor, _artefacts, _correlation, _phase)
    return [finding for kind in kinds for finding in kind(cells)]


def shells_of(row: Mapping[str, Any]) -> list[int]:
    """The b-values for which a row has an SNR."""
    found = (re.fullmatch(r"snr_before_b(\d+)", name) for name, value in row.items() if value is not None)
    return sorted(int(match[1]) for match in found if match)


def shares_kept(cells: Mapping[str, Any]) -> str:
    """Say how much of each kind of signal was kept."""
    return " and ".join(
        f"{as_percent(cells[name])} of {what}" for name, what in _SIGNALS.items() if name in cells
    )


def as_percent(share: float) -> str:
    """A share that was kept. Chance can carry its estimate a little beyond none or all."""
    return f"{min(max(share, 0), 1):.0%}"


def _unmeasured(cells: Mapping[str, Any]) -> Iterator[Finding]:
    if "withheld" not in cells and "volumes" in cells:
        yield Finding(
            "unmeasured",
            "Release 0.1.0 made this run, and did not measure the signal kept. Its default denoiser can lose "
            "three quarters of the detail that tells crossing fibres apart. Run the participant level again.",
        )


def signal_losses(cells: Mapping[str, Any]) -> Iterator[Finding]:
    """The signs that denoising removed signal."""
    for name, least in LEAST_KEPT.items():
        if name in cells and cells[name] + cells[f"{name}_uncertainty"] / 2 < least:
            yield Finding(
                name,
                f"Denoising kept only {as_percent(cells[name])} of {_SIGNALS[name]} in white matter (angular "
                f"order {name[-1]}). {_EFFECTS[name]}",
            )
    if cells.get("error_left", 0) - cells.get("error_left_uncertainty", 0) > 1:
        yield Finding(
            "error_left",
            f"The denoised scan is {cells['error_left']:.2f} times as far from the truth as the raw one.",
        )
    if "anatomy_index" in cells and cells["anatomy_index"] > cells["anatomy_limit"]:
        yield Finding(
            "anatomy",
            f"The residuals hold anatomy: they are {cells['anatomy_index']:.1f} times as strong along the "
            f"scan's own contrasts as elsewhere (limit {cells['anatomy_limit']:.1f}). The image was blurred.",
        )
    if cells.get("residual_sd", 0) > RESIDUAL_SD_LIMIT:
        yield Finding(
            "residual_spread",
            f"The residuals' standard deviation is {cells['residual_sd']:.2f} σ, and noise explains at most "
            "1 σ. Either signal was removed or the noise map is too low.",
        )
    if abs(cells.get("residual_mean", 0)) > RESIDUAL_MEAN_LIMIT:
        yield Finding(
            "residual_mean",
            f"Denoising shifted the mean signal by {-cells['residual_mean']:+.2f} σ, which biases "
            "diffusivity.",
        )
    # The repeats keep their noise floor, so removing it counts as error against them.
    if cells.get("repeat_error", 0) > REPEAT_ERROR_LIMIT and not cells.get("rician"):
        yield Finding(
            "repeat_error",
            f"Against its repeats, the denoised scan has {cells['repeat_error']:.2f} times the raw scan's "
            "error.",
        )


def _noise_floor(cells: Mapping[str, Any]) -> Iterator[Finding]:
    limit = LOW_SNR * cells.get("noise_channels", 1) ** 0.5
    low = [b for b in shells_of(cells) if cells[f"snr_before_b{b}"] < limit]
    if low and cells.get("data_kind") == "magnitude" and not cells.get("rician"):
        where = ", ".join(f"{cells[f'snr_before_b{b}']:.1f} at b={b}" for b in low)
        yield Finding(
            "noise_floor",
            f"The SNR is low ({where}), so the noise floor raises the magnitude signal, and denoising keeps "
            "that bias. Run again with --rician or, better, with the phase images.",
        )


def _artefacts(cells: Mapping[str, Any]) -> Iterator[Finding]:
    # Releases that did not count outliers did not mend them either.
    if (dropped := cells.get("dropped_slices")) and cells.get("outlier_slices_percent") is None:
        named = listed(dropped, _MOST_SLICES_NAMED)
        yield Finding(
            "dropped_slices",
            f"Signal dropped out of {counted(len(dropped), 'slice')} ({named}; counting from 0). Denoising "
            "does not repair this: use eddy --repol, or leave those volumes out.",
        )
    if count := cells.get("nonfinite_voxels"):
        yield Finding(
            "nonfinite",
            f"The input is NaN or infinite in {counted(count, 'voxel')}, which no metric here includes.",
        )
    size = cells.get("fd_radius", HEAD_RADIUS_MM) / HEAD_RADIUS_MM
    mean, largest = cells.get("fd_mean", 0), cells.get("fd_max", 0)
    if mean > size * MEAN_DISPLACEMENT_LIMIT or largest > size * DISPLACEMENT_LIMIT:
        yield Finding(
            "motion",
            f"Large motion: framewise displacement is {mean:.2g} mm on average and {largest:.2g} mm at most.",
        )


def _correlation(cells: Mapping[str, Any]) -> Iterator[Finding]:
    i, j, k = (cells.get(f"noise_correlation_{axis}", 0.0) for axis in "ijk")
    acquired, stored = cells.get("acquired_matrix", 0), cells.get("recon_matrix", 0)
    cause = "Partial Fourier, k-space filters and interpolation do this."
    if enlarged := 0 < acquired < stored:
        cause = f"The scanner enlarged the matrix from {acquired:g} acquired lines to {stored:g}."
    if enlarged or max(i, j, k) > CORRELATED:
        yield Finding(
            "correlated",
            f"Neighbouring voxels' noise correlates by {i:.2f}, {j:.2f} and {k:.2f} along the axes. {cause}",
        )


def _phase(cells: Mapping[str, Any]) -> Iterator[Finding]:
    # The phase correction raises its own warnings; this note gives its figures in every case.
    if "phase_imaginary_spread" in cells:
        yield Finding(
            "phase",
            f"The phase was removed with a filter {cells['phase_filter_width']:.1f} voxels wide. The "
            f"discarded imaginary part has a spread of {cells['phase_imaginary_spread']:.2f} σ in tissue (1 "
            f"is pure noise; more is lost signal, as in {cells['phase_leaking_slices']:.0%} of the slices), "
            f"and {cells['phase_imaginary_to_magnitude']:.2f} times the magnitude's noise (well under 1 "
            "means that the noise floor stays).",
        )
