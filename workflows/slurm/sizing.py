"""Which subjects need a job, and how much memory and time to ask for, from the image headers."""

import math

from kpca_bids.io.bids import names
from kpca_bids.io.bids.export.subject import is_exported
from kpca_bids.models.requirements import multi_tissue_volumes

from ..planning.memory import job_gb
from ..planning.plan import Plan
from ..planning.run_plan import RunPlan
from ..settings import Settings
from ..steps import STEPS
from .scripts import JobArray

# As `Step.microseconds`, for each denoiser with its noise map.
_DENOISER_COSTS = {"kpca": (20, 0.4, 0), "kpca-paper": (600, 6.1, 0), "mppca": (0, 0, 0.17)}
# These cost far more than their rows say: FLIRT, and multi-tissue CSD by MRtrix and by the built-in code.
_FLIRT, _MRTRIX_TISSUES, _BUILTIN_TISSUES = (0, 6, 0), (2000, 0, 0), (70, 0, 0)
_COMPARISON = ("mppca", "motion", *2 * ("tensor", "csd", "evidence"))
# A job that runs out of time costs far more than one that waits a little longer in the queue.
_TIME_MARGIN = 4
_START_MINUTES = 10


def unfinished_subjects(plan: Plan) -> dict[str, list[RunPlan]]:
    """The subjects that lack a result, a record of a skipped or refused run, their report or their export."""
    out_dir, export_dir = plan.settings.out_dir, plan.settings.export_dir
    return {
        subject: runs
        for subject, runs in plan.by_subject().items()
        if any(run.state == "todo" or not names.qc(out_dir, run.stem).exists() for run in runs)
        or not names.subject_report(out_dir, subject).exists()
        or (export_dir and not is_exported(plan.settings.bids_dir, out_dir, export_dir, subject))
    }


def split_into_arrays(
    subjects: dict[str, list[RunPlan]],
    settings: Settings,
    size: int,
    mem_gb: float | None,
    minutes: int | None,
) -> list[JobArray]:
    """Give arrays of at most `size` subjects. Each asks for its largest's needs, so like joins like."""
    needs = {
        subject: (job_gb(runs, settings), _minutes(runs, settings)) for subject, runs in subjects.items()
    }
    ordered = sorted(needs, key=lambda subject: needs[subject])
    groups = [sorted(ordered[start : start + size]) for start in range(0, len(ordered), size)]
    return [
        JobArray(
            tuple(group),
            settings.nprocs,
            mem_gb or max(needs[subject][0] for subject in group),
            minutes or max(needs[subject][1] for subject in group),
        )
        for group in groups
    ]


def _minutes(runs: list[RunPlan], settings: Settings) -> int:
    """No credit is taken for further cores, since not every step can use them."""
    seconds = sum(_seconds(run, settings) for run in runs if run.state == "todo")
    return _START_MINUTES + math.ceil(_TIME_MARGIN * seconds / 60)


def _seconds(run: RunPlan, settings: Settings) -> float:
    """Only ``--backend external`` takes the slow programs, whichever the jobs find."""
    known: dict[str, tuple[float, float, float]] = dict(_DENOISER_COSTS)
    if settings.backend == "external":
        known["motion"] = _FLIRT
    if run.check.table and multi_tissue_volumes(run.check.table):
        known["csd"] = _MRTRIX_TISSUES if settings.backend == "external" else _BUILTIN_TISSUES
    work = [settings.method if step == "denoise" else step for step in run.steps]
    if "compare" in work:
        work += [*_COMPARISON, *2 * len(run.repeats) * ["motion"]]
    *grid, volumes = run.check.shape
    costs = (known.get(step) or STEPS[step].microseconds for step in work)
    return math.prod(grid) * sum(a + b * volumes + c * volumes**2 for a, b, c in costs) / 1e6
