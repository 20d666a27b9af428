"""A plain verdict on a run, from its QC row alone."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from kpca_bids.defaults import HEAD_RADIUS_MM
from kpca_bids.findings import code_of
from kpca_bids.io.checks import INTERPOLATED_RATIO

Outcome = Literal["helped", "little_effect", "removed_signal", "untested", "merged", "failed", "skipped"]

RESIDUAL_SD_LIMIT = 1.1  # 1, and the noise map's own error
RESIDUAL_MEAN_LIMIT = 0.25
REPEAT_ERROR_LIMIT = 1.02
#: A denoiser is called out if it keeps less than this of an order, by more than half the uncertainty.
LEAST_KEPT = {"signal_kept_order2": 0.8, "signal_kept_order4": 0.5}
USEFUL_REDUCTION = 1.1
USEFUL_RESIDUAL_SD = 0.3
LOW_SNR = 3.0
MEAN_DISPLACEMENT_LIMIT, DISPLACEMENT_LIMIT = 2.0, 5.0  # mm, for a head
CORRELATED, INTERPOLATED = 0.15, 0.3
_MOST_SLICES_NAMED = 8
# These follow from the protocol, so a whole study has them, and no run needs a look for them.
_ROUTINE = ("denoised-together", "denoised-apart", "not-merged", "volumes-not-fitted", "b0-stand-in")
_SIGNALS = dict(zip(LEAST_KEPT, ("the anisotropy", "the crossing-fibre detail"), strict=True))
_EFFECTS = dict(zip(LEAST_KEPT, ("FA will be too low.", "Crossing fibres will merge in fODFs."), strict=True))


@dataclass(frozen=True)
class Remark:
    """Something that the reader should know. A warning asks for a look or a change; a note does not."""

    flag: str
    text: str
    warning: bool = True
    lost_signal: bool = False


@dataclass(frozen=True)
class Verdict:
    """Whether denoising helped, in a word and in a sentence, and what else was found."""

    outcome: Outcome
    headline: str
    findings: tuple[Remark, ...]

    @property
    def warnings(self) -> list[Remark]:
        """The findings that ask for a look."""
        return [finding for finding in self.findings if finding.warning]


def judge(row: Mapping[str, Any]) -> Verdict:
    """Judge a run by the cells of its QC table. Missing cells are checks that could not be made."""
    cells = {name: value for name, value in row.items() if value is not None}
    passed_on = [
        Remark("pipeline", text, code_of(text) not in _ROUTINE) for text in cells.get("warnings", ())
    ]
    passed_on += [Remark("skipped_step", f"Skipped {text}", False) for text in cells.get("skipped_steps", ())]
    if (status := cells.get("status", "done")) != "done":
        outcome: Outcome = "skipped" if status == "skipped" else "failed"
        return Verdict(
            outcome, f"{outcome.title()}: {cells.get('cause', 'no cause recorded')}", (*passed_on,)
        )
    losses = [replace(finding, lost_signal=True) for finding in _signal_losses(cells)]
    others = [
        *_unmeasured(cells),
        *_noise_floor(cells),
        *_artefacts(cells),
        *_interpolation(cells),
        *_phase(cells),
    ]
    # Earlier steps each see one sign of interpolation, and our own finding gives them all.
    named = any(finding.flag == "interpolated" for finding in others)
    others += [finding for finding in passed_on if not (named and code_of(finding.text) == "interpolated")]
    findings = sorted(losses + others, key=lambda finding: not finding.warning)
    return Verdict(*_headline(cells, losses), tuple(findings))


def verdict_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """The verdict as cells of the QC table."""
    verdict = judge(row)
    return {"verdict": verdict.outcome, "flags": list(dict.fromkeys(f.flag for f in verdict.warnings))}


def shells_of(row: Mapping[str, Any]) -> list[int]:
    """The b-values for which a row has an SNR."""
    found = (re.fullmatch(r"snr_before_b(\d+)", name) for name, value in row.items() if value is not None)
    return sorted(int(match[1]) for match in found if match)


def _headline(cells: Mapping[str, Any], losses: list[Remark]) -> tuple[Outcome, str]:
    if losses:
        kept = _kept(cells) if losses[0].flag in LEAST_KEPT else ""
        return "removed_signal", f"Denoising removed signal as well as noise{kept and f': it kept {kept}'}."
    if parts := cells.get("combined_runs"):
        return "merged", f"This series joins {', '.join(parts)}. The denoising of each is judged on its own."
    if cells.get("brain_voxels") == 0:
        return "untested", "No brain was found, so the denoising could not be judged."
    spread, reduction = cells.get("residual_sd", 0), cells.get("noise_reduction")
    if reduction < USEFUL_REDUCTION if reduction else spread < USEFUL_RESIDUAL_SD:
        return "little_effect", "Denoising changed little: it found next to no noise that it could remove."
    if "anatomy_index" not in cells:
        return "untested", "Denoised, with too few voxels or volumes to test for lost anatomy."
    if "withheld" not in cells:
        return (
            "helped",
            f"Denoising removed {spread:.2f} σ of noise. What it cost in signal was not measured.",
        )
    if not reduction:
        return "untested", "Denoised, but what that did to the noise and the signal could not be measured."
    kept = _kept(cells)
    return (
        "helped",
        f"Denoising helped: it cut the noise {reduction:.1f} times{kept and f', and kept {kept}'}.",
    )


def _kept(cells: Mapping[str, Any]) -> str:
    return " and ".join(
        f"{as_percent(cells[name])} of {what}" for name, what in _SIGNALS.items() if name in cells
    )


def as_percent(share: float) -> str:
    """A share that was kept. Chance can carry its estimate a little beyond none or all."""
    return f"{min(max(share, 0), 1):.0%}"


def _unmeasured(cells: Mapping[str, Any]) -> Iterator[Remark]:
    if "withheld" not in cells and "volumes" in cells:
        yield Remark(
            "unmeasured",
            "Release 0.1.0 made this run, and did not measure the signal kept. Its default denoiser can lose "
            "three quarters of the detail that tells crossing fibres apart. Run the participant level again.",
            False,
        )


def _signal_losses(cells: Mapping[str, Any]) -> Iterator[Remark]:
    for name, least in LEAST_KEPT.items():
        if name in cells and cells[name] + cells[f"{name}_uncertainty"] / 2 < least:
            yield Remark(
                name,
                f"Denoising kept only {as_percent(cells[name])} of {_SIGNALS[name]} in white matter (angular "
                f"order {name[-1]}). {_EFFECTS[name]}",
            )
    if cells.get("error_left", 0) - cells.get("error_left_uncertainty", 0) > 1:
        yield Remark(
            "error_left",
            f"The denoised scan is {cells['error_left']:.2f} times as far from the truth as the raw one.",
        )
    if "anatomy_index" in cells and cells["anatomy_index"] > cells["anatomy_limit"]:
        yield Remark(
            "anatomy",
            f"The residuals hold anatomy: they are {cells['anatomy_index']:.1f} times as strong along the "
            f"scan's own contrasts as elsewhere (limit {cells['anatomy_limit']:.1f}). The image was blurred.",
        )
    if cells.get("residual_sd", 0) > RESIDUAL_SD_LIMIT:
        yield Remark(
            "residual_spread",
            f"The residuals' standard deviation is {cells['residual_sd']:.2f} σ, and noise explains at most "
            "1 σ. Either signal was removed or the noise map is too low.",
        )
    if abs(cells.get("residual_mean", 0)) > RESIDUAL_MEAN_LIMIT:
        yield Remark(
            "residual_mean",
            f"Denoising shifted the mean signal by {-cells['residual_mean']:+.2f} σ, which biases "
            "diffusivity.",
        )
    # The repeats keep their noise floor, so removing it counts as error against them.
    if cells.get("repeat_error", 0) > REPEAT_ERROR_LIMIT and not cells.get("rician"):
        yield Remark(
            "repeat_error",
            f"Against its repeats, the denoised scan has {cells['repeat_error']:.2f} times the raw scan's "
            "error.",
        )


def _noise_floor(cells: Mapping[str, Any]) -> Iterator[Remark]:
    low = [b for b in shells_of(cells) if cells[f"snr_before_b{b}"] < LOW_SNR]
    if low and cells.get("data_kind") == "magnitude" and not cells.get("rician"):
        where = ", ".join(f"{cells[f'snr_before_b{b}']:.1f} at b={b}" for b in low)
        yield Remark(
            "noise_floor",
            f"The SNR is low ({where}), so the noise floor raises the magnitude signal, and denoising keeps "
            "that bias. Run again with --rician or, better, with the phase images.",
        )


def _artefacts(cells: Mapping[str, Any]) -> Iterator[Remark]:
    if dropped := cells.get("dropped_slices"):
        named = ", ".join(dropped[:_MOST_SLICES_NAMED]) + (", …" if len(dropped) > _MOST_SLICES_NAMED else "")
        yield Remark(
            "dropped_slices",
            f"Signal dropped out of {_count(len(dropped), 'slice')} ({named}; counting from 0). Denoising "
            "does not repair this: use eddy --repol, or leave those volumes out.",
        )
    if count := cells.get("nonfinite_voxels"):
        yield Remark(
            "nonfinite",
            f"The input is NaN or infinite in {_count(count, 'voxel')}, which no metric here includes.",
        )
    size = cells.get("fd_radius", HEAD_RADIUS_MM) / HEAD_RADIUS_MM
    mean, largest = cells.get("fd_mean", 0), cells.get("fd_max", 0)
    if mean > size * MEAN_DISPLACEMENT_LIMIT or largest > size * DISPLACEMENT_LIMIT:
        yield Remark(
            "motion",
            f"Large motion: framewise displacement is {mean:.2g} mm on average and {largest:.2g} mm at most.",
        )


def _interpolation(cells: Mapping[str, Any]) -> Iterator[Remark]:
    correlation = [cells.get(f"noise_correlation_{axis}", 0.0) for axis in "ijk"]
    acquired, recon = cells.get("acquired_matrix"), cells.get("recon_matrix")
    measured = "Neighbouring voxels' noise correlates by {:.2f}, {:.2f} and {:.2f} along the three axes."
    measured = measured.format(*correlation) if "noise_correlation_i" in cells else ""
    if acquired and recon and recon > INTERPOLATED_RATIO * acquired:
        cause = f"The scanner interpolated this scan, from {acquired:g} acquired lines to {recon:g}."
    elif sorted(correlation)[1] > INTERPOLATED:
        cause = "This scan seems to have been interpolated, by the scanner or by an earlier step."
    else:
        if max(correlation) > CORRELATED:
            yield Remark("correlated", f"{measured} Partial Fourier and k-space filters do this.", False)
        return
    effect = "The default method allows for this, but correlated noise is harder to tell from signal."
    yield Remark("interpolated", " ".join(filter(None, (cause, measured, effect))), False)


def _phase(cells: Mapping[str, Any]) -> Iterator[Remark]:
    # The phase correction raises its own warnings; this note gives its figures in every case.
    if "phase_imaginary_spread" in cells:
        yield Remark(
            "phase",
            f"The phase was removed with a filter {cells['phase_filter_width']:.1f} voxels wide. The "
            f"discarded imaginary part has a spread of {cells['phase_imaginary_spread']:.2f} σ in tissue (1 "
            f"is pure noise; more is lost signal, as in {cells['phase_leaking_slices']:.0%} of the slices), "
            f"and {cells['phase_imaginary_to_magnitude']:.2f} times the magnitude's noise (well under 1 "
            "means that the noise floor stays).",
            False,
        )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
