"""A run's QC table as the record of what became of it."""

from collections.abc import Sequence

from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import Row, write_qc
from kpca_bids.io.hashes import file_digest

from .results_version import results_version
from .run_plan import RunPlan


def new_record(plan: RunPlan, status: str) -> Row:
    """Give the cells that are known without the run's results."""
    return {
        "status": status,
        "cause": None,
        "fingerprint": plan.fingerprint,
        "image_hash": file_digest(plan.run.dwi) if status == "done" and not plan.parts else None,
        "settings": plan.recipe.digest,
        "results_version": results_version(),
        "method": plan.settings.method,
        "backends": [
            f"{step}: {program}" for step, program in plan.recipe.programs.items() if step in plan.steps
        ],
        "skipped_steps": [f"{step}: {reason}" for step, reason in plan.skipped_steps.items()],
        "warnings": list(plan.warnings),
        **({"distortion_corrected": 0, "distortion_reason": why} if (why := plan.distortion.reason) else {}),
        **({"combined_runs": [part.stem for part in plan.parts]} if plan.parts else {}),
    }


def record_unfinished(plan: RunPlan, status: str, cause: str, warnings: Sequence[str] = ()) -> None:
    """Record a run as failed or skipped, unless that would overwrite the record of whole results."""
    if not (before := plan.stored).is_whole:
        found = {"cause": cause, "warnings": list(dict.fromkeys([*plan.warnings, *warnings]))}
        write_qc(names.qc(before.out_dir, plan.stem), new_record(plan, status) | found)
        if plan.stored.row != before.row:
            names.subject_report(before.out_dir, plan.run.subject).unlink(missing_ok=True)
