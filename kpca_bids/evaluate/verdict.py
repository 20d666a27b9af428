"""The verdict on a run, from its QC row alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from kpca_bids.evaluate.row_findings import LEAST_KEPT, observations, shares_kept, signal_losses
from kpca_bids.findings import LEVELS, Finding, as_finding

Outcome = Literal["sound", "repaired", "check", "failed", "skipped"]
Denoising = Literal["helped", "little_effect", "removed_signal", "untested", "merged"]

# Less than a tenth off the noise, or 0.3 σ removed where that was not measured, shows in no map.
USEFUL_REDUCTION, USEFUL_RESIDUAL_SD = 1.1, 0.3


@dataclass(frozen=True)
class Verdict:
    """Whether a run's results can be used as they are.

    Attributes
    ----------
    outcome, headline
        In a word and in a sentence.
    findings
        The gravest first.
    denoising, denoising_headline
        The same of the denoising alone, if the run is done.
    flags
        The codes that the figures raise, and ``pipeline`` if a step raised any.
    problems
        Why the outcome is ``check``. All signs of lost signal count as one.
    """

    outcome: Outcome
    headline: str
    findings: tuple[Finding, ...]
    denoising: Denoising | None = None
    denoising_headline: str = ""
    flags: tuple[str, ...] = ()
    problems: tuple[Finding, ...] = ()


def judge(row: Mapping[str, Any]) -> Verdict:
    """Judge a run by the cells of its QC table. Missing cells are checks that could not be made."""
    cells = {name: value for name, value in row.items() if value is not None}
    raised = [as_finding(warning) for warning in cells.get("warnings", ())]
    raised += [Finding("skipped_step", f"Skipped {text}") for text in cells.get("skipped_steps", ())]
    if (status := cells.get("status", "done")) != "done":
        outcome: Outcome = "skipped" if status == "skipped" else "failed"
        return Verdict(outcome, f"{outcome.title()}: {cells.get('cause', 'no cause recorded')}", (*raised,))

    losses, seen = list(signal_losses(cells)), observations(cells)
    denoising, effect = _denoising(cells, losses)
    flags = _codes(one for one in losses + seen if one.level != "note")
    flags += ["pipeline"] * any(one.level != "note" for one in raised)
    problems = [one for one in raised + seen if one.level == "problem"]
    problems += [Finding("removed_signal", effect)] * bool(losses)
    outcome, headline = "sound", effect
    if problems:
        named = ", ".join(_codes(problems))
        outcome, headline = "check", f"Check this run before you use it: its results may be wrong ({named})."
    elif named := ", ".join(_codes(one for one in raised if one.level == "repaired")):
        outcome, headline = "repaired", f"The input was repaired for the models ({named}). {effect}"
    findings = sorted(losses + seen + raised, key=lambda one: LEVELS.index(one.level))
    return Verdict(outcome, headline, (*findings,), denoising, effect, (*flags,), (*problems,))


def verdict_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """The verdict as cells of the QC table. A run that has no table, or no current results, has none."""
    if row.get("status") in ("missing", "out_of_date"):
        return {"run_verdict": None}
    verdict = judge(row)
    cells = {"verdict": verdict.denoising, "flags": list(verdict.flags)} if verdict.denoising else {}
    return cells | {"run_verdict": verdict.outcome, "problems": _codes(verdict.problems)}


def _denoising(cells: Mapping[str, Any], losses: list[Finding]) -> tuple[Denoising, str]:
    if losses:
        kept = shares_kept(cells) if losses[0].code in LEAST_KEPT else ""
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
    kept = shares_kept(cells)
    return (
        "helped",
        f"Denoising helped: it cut the noise {reduction:.1f} times{kept and f', and kept {kept}'}.",
    )


def _codes(findings: Iterable[Finding]) -> list[str]:
    return list(dict.fromkeys(finding.code for finding in findings))
