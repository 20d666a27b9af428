"""A run's QC table as the record of what became of it."""

from collections.abc import Sequence
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import Row, read_qc, write_qc
from kpca_bids.io.hashes import file_digest

from .recipe import Recipe
from .results_version import results_version
from .run_plan import RunPlan


def read_record(path: Path) -> Row:
    """Read a QC table. One that is absent or damaged records nothing."""
    try:
        return read_qc(path)
    except InputError:
        return {}


def new_record(plan: RunPlan, recipe: Recipe, status: str) -> Row:
    """Give the cells that are known without the run's results."""
    return {
        "status": status,
        "cause": None,
        "fingerprint": plan.fingerprint,
        "image_hash": file_digest(plan.run.dwi) if status == "done" and not plan.parts else None,
        "settings": recipe.digest,
        "results_version": results_version(),
        "method": recipe.settings.method,
        "backends": [f"{step}: {program}" for step, program in recipe.programs.items() if step in plan.steps],
        "skipped_steps": [f"{step}: {reason}" for step, reason in plan.skipped_steps.items()],
        "warnings": list(plan.warnings),
        **({"distortion_corrected": 0, "distortion_reason": why} if (why := plan.distortion.reason) else {}),
        **({"combined_runs": [part.stem for part in plan.parts]} if plan.parts else {}),
    }


def has_whole_results(out_dir: Path, plan: RunPlan) -> bool:
    """Tell whether some call, with whatever settings, has completed the run."""
    return bool(read_record(names.qc(out_dir, plan.run.stem)).get("status") == "done")


def record_unfinished(
    plan: RunPlan, recipe: Recipe, status: str, cause: str, warnings: Sequence[str] = ()
) -> None:
    """Record a run as failed or skipped, unless that would overwrite the record of whole results."""
    out_dir = recipe.settings.out_dir
    path = names.qc(out_dir, plan.run.stem)
    before = read_record(path)
    if before.get("status") != "done":
        all_warnings = list(dict.fromkeys([*plan.warnings, *warnings]))
        write_qc(path, new_record(plan, recipe, status) | {"cause": cause, "warnings": all_warnings})
        if read_record(path) != before:
            names.subject_report(out_dir, plan.run.subject).unlink(missing_ok=True)
