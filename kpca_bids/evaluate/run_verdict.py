"""The verdict on a whole run: its input, its steps' checks of themselves, and its denoising."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from kpca_bids.evaluate.verdict import judge
from kpca_bids.findings import Finding, code_of, level_of

RunOutcome = Literal["sound", "repaired", "check", "failed", "skipped"]

#: Flags of the denoiser's verdict that stand for damage which no step mends.
_UNREPAIRED_FLAGS = ("dropped_slices", "motion")
#: Release 0.1.0 stored neither codes nor levels. These are the words of its warnings that are problems.
_RELEASED_PROBLEMS = {"b-vectors look": "bvec-orientation", "mask is empty": "empty-mask"}


@dataclass(frozen=True)
class RunVerdict:
    """Whether a run's results can be used as they are, in a word and in a sentence.

    Attributes
    ----------
    problems
        Why they may be wrong.
    repairs
        The faults of the input that were mended.
    """

    outcome: RunOutcome
    headline: str
    problems: tuple[Finding, ...] = ()
    repairs: tuple[Finding, ...] = ()


def judge_run(row: Mapping[str, Any]) -> RunVerdict:
    """Judge a run by the cells of its QC table."""
    denoising = judge(row)
    if (status := row.get("status") or "done") != "done":
        return RunVerdict("skipped" if status == "skipped" else "failed", denoising.headline)
    notices = [_as_notice(warning) for warning in row.get("warnings") or ()]
    repairs = tuple(notice for notice in notices if notice.level == "repaired")
    problems = [notice for notice in notices if notice.level == "problem"]
    problems += [
        Finding(f.flag, f.text, "problem") for f in denoising.findings if f.flag in _UNREPAIRED_FLAGS
    ]
    if denoising.outcome == "removed_signal":
        problems.append(Finding("removed_signal", denoising.headline, "problem"))
    if problems:
        headline = f"Check this run before you use it: its results may be wrong ({_codes(problems)})."
        return RunVerdict("check", headline, tuple(problems), repairs)
    if repairs:
        headline = f"The input was repaired for the models ({_codes(list(repairs))}). {denoising.headline}"
        return RunVerdict("repaired", headline, (), repairs)
    return RunVerdict("sound", denoising.headline)


def run_verdict_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """The verdict as cells of the QC table. A run that has no table has none."""
    if row.get("status") == "missing":
        return {}
    verdict = judge_run(row)
    return {"run_verdict": verdict.outcome, "problems": list(dict.fromkeys(p.code for p in verdict.problems))}


def _as_notice(warning: str) -> Finding:
    if not isinstance(warning, Finding):
        for words, code in _RELEASED_PROBLEMS.items():
            if words in warning:
                return Finding(code, warning, "problem")
    return Finding(code_of(warning), warning, level_of(warning))


def _codes(notices: list[Finding]) -> str:
    return ", ".join(dict.fromkeys(notice.code for notice in notices))
