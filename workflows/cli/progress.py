"""What has become of a call's runs so far, told to the user as it happens."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kpca_bids.evaluate.verdict import judge
from kpca_bids.findings import as_finding

from ..engine.logs import CONSOLE
from ..planning.run_plan import RunPlan


@dataclass
class Progress:
    """Counts runs, and keeps the names of what failed and the paths of the reports."""

    done: int = 0
    finished_before: int = 0
    failures: list[str] = field(default_factory=list)
    reports: list[Path] = field(default_factory=list)

    def run_done(self, plan: RunPlan, seconds: float) -> None:
        self.done += 1
        record = plan.stored.row
        _show_new_warnings(plan, record.get("warnings", ()))
        verdict = judge(record)
        say = CONSOLE.warning if verdict.outcome == "check" else CONSOLE.info
        say("%s: done in %.0f s. %s", plan.stem, seconds, verdict.headline)

    def run_failed(self, plan: RunPlan, cause: str, warnings: Sequence[str]) -> None:
        self.failures.append(plan.stem)
        _show_new_warnings(plan, warnings)
        CONSOLE.error("%s: FAILED. %s%s", plan.stem, cause, earlier_results_note(plan))

    def report_failed(self, subject: str, cause: str) -> None:
        self.failures.append(f"the report of sub-{subject}")
        CONSOLE.error("sub-%s: the report FAILED: %s", subject, cause)


def earlier_results_note(plan: RunPlan) -> str:
    """Say so when a run that cannot be done now still has whole results, which must not pass for new."""
    if plan.stored.is_whole:
        return " Its stored results were left as they are: they come from an earlier call."
    return ""


def _show_new_warnings(plan: RunPlan, warnings: Sequence[str]) -> None:
    """Those from the checks were shown with the plan."""
    for warning in warnings:
        if warning not in plan.warnings:
            CONSOLE.warning("%s: %s: %s", plan.stem, as_finding(warning).level, warning)
