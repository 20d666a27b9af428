"""Rebuild subject reports from the derivatives alone."""

from collections.abc import Sequence
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.bids.folders import list_subjects
from kpca_bids.io.bids.results.current import stored_results
from kpca_bids.reports.subject import write_subject_report

from ..engine.failures import cause_of_error
from ..engine.logs import CONSOLE
from ..settings import Settings

MOST_NAMED = 5


def rebuild_reports(settings: Settings) -> int:
    """Return the exit status: 1 if any report could not be written."""
    subjects = _processed_subjects(settings)
    if settings.dry_run:
        CONSOLE.info("This was a dry run. Reports to rebuild: %s", ", ".join(f"sub-{s}" for s in subjects))
        return 0
    reports = []
    for subject in subjects:
        try:
            reports.append(write_subject_report(settings.out_dir, subject, settings.bids_dir))
        except (InputError, OSError) as error:
            CONSOLE.error("sub-%s: the report FAILED: %s", subject, cause_of_error(error))
    show_reports(reports)
    return 0 if len(reports) == len(subjects) else 1


def show_reports(reports: Sequence[Path]) -> None:
    """Name the reports, or only their pattern if there are many."""
    if len(reports) > MOST_NAMED:
        CONSOLE.info("Reports: %d, at %s", len(reports), reports[0].with_name("sub-*.html"))
    else:
        for report in reports:
            CONSOLE.info("Report: %s", report)


def _processed_subjects(settings: Settings) -> list[str]:
    out_dir = settings.out_dir
    wanted = settings.participants or (list_subjects(out_dir) if out_dir.is_dir() else [])
    subjects = [subject for subject in wanted if stored_results(out_dir, subject)]
    missing = [f"sub-{subject}" for subject in settings.participants if subject not in subjects]
    if missing or not subjects:
        raise InputError(
            f"{out_dir} holds no results for {', '.join(missing) or 'any subject'}. "
            "Run the participant level without --reports-only first."
        )
    return subjects
