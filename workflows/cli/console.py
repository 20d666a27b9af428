"""The plain lines that the user reads."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kpca_bids import __version__
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids.results.current import OUT_OF_DATE, read_results
from kpca_bids.io.headers import format_shape
from kpca_bids.words import counted, listed

from ..engine.logs import CONSOLE
from ..engine.pool import TaskResult
from ..planning.memory import peak_gb
from ..planning.output_folder import runs_with_other_settings
from ..planning.plan import Plan
from ..planning.resume import obsolete_files, optional_files
from ..planning.run_plan import RunPlan
from ..steps import STEPS
from ..subject import name_parts, step_name
from .progress import Progress, earlier_results_note
from .reports_only import MOST_NAMED, show_reports


def show_plan(plan: Plan) -> None:
    """List every problem that the checks found, and what will be done. A dry run names each run's steps."""
    settings = plan.settings
    CONSOLE.info(
        "kpca-bids %s: method %s; %s, %d a step; %.1f GB of memory",
        *(__version__, settings.method, counted(settings.nprocs, "core"), plan.nthreads, settings.mem_gb),
    )
    if programs := plan.recipe.programs:
        CONSOLE.info("Back ends: %s", "; ".join(f"{step}: {name}" for step, name in programs.items()))
    for subject, runs in plan.by_subject().items():
        _show_stored(subject, runs, plan)
        for run in runs:
            _show_problems(run, plan)
            if settings.dry_run and run.state == "todo":
                titles = ", ".join(STEPS[step].title for step in run.steps)
                CONSOLE.info("%s: %s; %s", run.stem, _describe(run), titles)
    for subject in plan.unplanned_subjects():
        _show_stored(subject, [], plan)
    states: Counter[str] = Counter(run.state for run in plan.runs)
    words = {"todo": "to do", "finished": "already finished", "skipped": "skipped", "refused": "refused"}
    CONSOLE.info(
        "%s of %s: %s",
        counted(len(plan.runs), "run"),
        counted(len(plan.by_subject()), "subject"),
        ", ".join(f"{states[state]} {word}" for state, word in words.items() if states[state]),
    )


def run_started(plan: RunPlan) -> None:
    CONSOLE.info("%s: started; %s", plan.stem, _describe(plan))


def step_ended(outcome: TaskResult) -> None:
    task = outcome.task
    workflow = name_parts(task.name)[:-1][:2] or [task.name]
    CONSOLE.debug(
        "  %s: %s %s %.1f s on %s, %.1f core-seconds, peak %.2f GB of %.2f set aside",
        *(
            workflow[-1].removesuffix("_wf"),
            step_name(task.name),
            "failed after" if outcome.error else "took",
        ),
        *(outcome.seconds, counted(task.cores, "core"), outcome.core_seconds, outcome.peak_gb, task.mem_gb),
    )


def warn_of_mixed_settings(plan: Plan) -> None:
    replaced = {run.stem for run in plan.runs if run.state == "todo" and plan.settings.dry_run}
    if others := [stem for stem in runs_with_other_settings(plan.recipe) if stem not in replaced]:
        CONSOLE.warning(
            "Warning: the output folder also holds %s made with other settings (%s), or by a release whose "
            "results differ. Process them again, or keep each setting in its own folder. "
            "%s lists the settings.",
            *(
                counted(len(others), "run"),
                listed(others, MOST_NAMED),
                plan.settings.out_dir / "logs" / "settings",
            ),
        )


def show_summary(plan: Plan, progress: Progress, log: Path) -> None:
    """Count the outcomes, and end with the reports."""
    states = Counter(run.state for run in plan.runs)
    failures = [run.stem for run in plan.runs if run.state == "refused"] + progress.failures
    counts = {"already finished": progress.finished_before, "skipped": states["skipped"]}
    parts = [f"{progress.done} done", *(f"{count} {word}" for word, count in counts.items() if count)]
    if failures:
        parts.append(f"{len(failures)} failed ({listed(failures, MOST_NAMED)})")
    if progress.failures and plan.settings.stop_on_first_crash:
        parts.append("and stopped at the first failure")
    CONSOLE.info("Runs: %s", ", ".join(parts))
    _show_verdicts(plan, failures)
    CONSOLE.info("Log: %s", log)
    show_reports(sorted(progress.reports))


def _show_verdicts(plan: Plan, failures: Sequence[str]) -> None:
    """Name the runs that are no plain success, whether this call did them or an earlier one."""
    rows = {run.stem: run.stored.row for run in plan.runs if run.steps and run.stem not in failures}
    by_reason: dict[str, list[str]] = {}
    for stem, row in rows.items():
        if "distortion_corrected" in row and not plan.settings.denoise_only:
            by_reason.setdefault(row.get("distortion_reason") or "", []).append(stem)
    for reason, named in sorted(by_reason.items()):
        CONSOLE.info(
            "Distortion %scorrected: %s%s", reason and "not ", _runs(named), reason and f". {reason}"
        )
    for outcome, words in {"repaired": "Repaired", "check": "Check before use"}.items():
        if named := [stem for stem, row in rows.items() if judge(row).outcome == outcome]:
            CONSOLE.warning("%s: %s", words, _runs(named))


def _show_stored(subject: str, runs: list[RunPlan], plan: Plan) -> None:
    """Say what becomes of the subject's stored results, before anything does."""
    settings, todo = plan.settings, {run.stem: run for run in runs if run.state == "todo"}
    obsolete, optional = [], []
    for stem, run in todo.items():
        if run.stored.is_whole:
            wider = ", with all that it had before" * (run.recipe is not plan.recipe)
            CONSOLE.info("%s: %s, so it will be recomputed%s", stem, run.cause, wider)
        obsolete += obsolete_files(run, runs)
        optional += optional_files(run)
    if doubtful := [path.name for path in optional if path not in obsolete]:
        CONSOLE.info(
            "sub-%s: these maps depend on what the data allow, and will be removed unless the new results "
            "have them too: %s.",
            *(subject, ", ".join(doubtful)),
        )
    if obsolete:
        CONSOLE.warning(
            "sub-%s: warning: these files become obsolete, and will be removed with their sidecars once the "
            "new results are stored: %s. To keep them, choose another output folder.",
            *(subject, ", ".join(dict.fromkeys(path.name for path in obsolete))),
        )
    for stem, row in read_results(settings.out_dir, subject, settings.bids_dir).items():
        if row["status"] == OUT_OF_DATE and stem not in todo:
            CONSOLE.warning("%s: warning: %s They are kept, but not counted.", stem, row["cause"])


def _show_problems(run: RunPlan, plan: Plan) -> None:
    stem, settings = run.stem, plan.settings
    if run.state == "refused":
        CONSOLE.error("%s: REFUSED. %s%s", stem, run.cause, earlier_results_note(run))
    elif run.state == "skipped":
        CONSOLE.info("%s: skipped. %s%s", stem, run.cause, earlier_results_note(run))
    elif run.state == "todo":
        for warning in run.warnings:
            CONSOLE.warning("%s: warning: %s", stem, warning)
        for step, reason in run.skipped_steps.items():
            CONSOLE.info("%s: cannot %s: %s", stem, STEPS[step].title, reason)
        if (needed := peak_gb(run, run.settings, plan.nthreads)) > settings.mem_gb:
            CONSOLE.warning(
                "%s: warning: it may need %.1f GB of memory, and %.1f GB is allowed. "
                "Its largest steps will run alone.",
                *(stem, needed, settings.mem_gb),
            )


def _describe(plan: RunPlan) -> str:
    assert plan.check.table is not None
    shells = Counter(plan.check.table.shells.tolist())
    weighting = ", ".join(f"{shells[b]} at b={b:g}" for b in sorted(shells))
    if len(shells) > MOST_NAMED:
        weighting = f"{shells.total()} volumes up to b={max(shells):g}"
    return f"{format_shape(plan.check.shape[:3])}{' complex' * plan.check.is_complex} voxels, {weighting}"


def _runs(stems: Sequence[str]) -> str:
    return f"{counted(len(stems), 'run')} ({listed(stems, MOST_NAMED)})"
