"""The plain lines that the user reads."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from kpca_bids import __version__
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import run_stem
from kpca_bids.io.bids.results.current import OUT_OF_DATE, read_results
from kpca_bids.io.headers import format_shape

from ..engine.logs import CONSOLE
from ..engine.pool import TaskResult
from ..planning.memory import peak_gb
from ..planning.output_folder import runs_with_other_settings
from ..planning.plan import Plan
from ..planning.records import has_whole_results, read_record
from ..planning.resume import obsolete_files, optional_files, why_redone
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
        *(__version__, settings.method, _count(settings.nprocs, "core"), plan.nthreads, settings.mem_gb),
    )
    if programs := plan.recipe.programs:
        CONSOLE.info("Back ends: %s", "; ".join(f"{step}: {name}" for step, name in programs.items()))
    for subject, runs in plan.by_subject().items():
        _show_stored(subject, runs, plan)
        for run in runs:
            _show_problems(run, plan)
            if settings.dry_run and run.state == "todo":
                titles = ", ".join(STEPS[step].title for step in run.steps)
                CONSOLE.info("%s: %s; %s", run.run.stem, _describe(run), titles)
    for subject in plan.unplanned_subjects():
        _show_stored(subject, [], plan)
    states: Counter[str] = Counter(run.state for run in plan.runs)
    words = {"todo": "to do", "finished": "already finished", "skipped": "skipped", "refused": "refused"}
    CONSOLE.info(
        "%s of %s: %s",
        _count(len(plan.runs), "run"),
        _count(len(plan.by_subject()), "subject"),
        ", ".join(f"{states[state]} {word}" for state, word in words.items() if states[state]),
    )


def run_started(plan: RunPlan) -> None:
    CONSOLE.info("%s: started; %s", plan.run.stem, _describe(plan))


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
        *(outcome.seconds, _count(task.cores, "core"), outcome.core_seconds, outcome.peak_gb, task.mem_gb),
    )


def warn_of_mixed_settings(plan: Plan) -> None:
    replaced = {run.run.stem for run in plan.runs if run.state == "todo" and plan.settings.dry_run}
    if others := [stem for stem in runs_with_other_settings(plan.recipe) if stem not in replaced]:
        CONSOLE.warning(
            "Warning: the output folder also holds %s made with other settings (%s), or by a release whose "
            "results differ. Process them again, or keep each setting in its own folder. "
            "%s lists the settings.",
            *(_count(len(others), "run"), _some(others), plan.settings.out_dir / "logs" / "settings"),
        )


def show_summary(plan: Plan, progress: Progress, log: Path) -> None:
    """Count the outcomes, and end with the reports."""
    states = Counter(run.state for run in plan.runs)
    failures = [run.run.stem for run in plan.runs if run.state == "refused"] + progress.failures
    counts = {"already finished": progress.finished_before, "skipped": states["skipped"]}
    parts = [f"{progress.done} done", *(f"{count} {word}" for word, count in counts.items() if count)]
    if failures:
        parts.append(f"{len(failures)} failed ({_some(failures)})")
    if progress.failures and plan.settings.stop_on_first_crash:
        parts.append("and stopped at the first failure")
    CONSOLE.info("Runs: %s", ", ".join(parts))
    _show_verdicts(plan, failures)
    CONSOLE.info("Log: %s", log)
    show_reports(sorted(progress.reports))


def _show_verdicts(plan: Plan, failures: Sequence[str]) -> None:
    """Name the runs that are no plain success, whether this call did them or an earlier one."""
    stems = [run.run.stem for run in plan.runs if run.steps and run.run.stem not in failures]
    records = [read_record(names.qc(plan.settings.out_dir, stem)) for stem in stems]
    by_reason: dict[str, list[str]] = {}
    for stem, record in zip(stems, records, strict=True):
        if "distortion_corrected" in record and not plan.settings.denoise_only:
            by_reason.setdefault(record.get("distortion_reason") or "", []).append(stem)
    for reason, named in sorted(by_reason.items()):
        words = "Distortion not corrected" if reason else "Distortion corrected"
        CONSOLE.info(
            "%s: %s (%s)%s", words, _count(len(named), "run"), _some(named), reason and f". {reason}"
        )
    outcomes = [judge(record).outcome for record in records]
    for outcome, words in {"repaired": "Repaired", "check": "Check before use"}.items():
        if named := [stem for stem, own in zip(stems, outcomes, strict=True) if own == outcome]:
            CONSOLE.warning("%s: %s (%s)", words, _count(len(named), "run"), _some(named))


def _show_stored(subject: str, runs: list[RunPlan], plan: Plan) -> None:
    """Say what becomes of the subject's stored results, before anything does."""
    settings, todo = plan.settings, {run.run.stem: run for run in runs if run.state == "todo"}
    obsolete, optional = [], []
    for stem, run in todo.items():
        if has_whole_results(settings.out_dir, run):
            reason = why_redone(run, plan.recipe_of(run)) or "it shares a step with a run that is computed"
            wider = ", with all that it had before" * (stem in plan.wider)
            CONSOLE.info("%s: %s, so it will be recomputed%s", stem, reason[0].lower() + reason[1:], wider)
        obsolete += obsolete_files(run, plan.recipe_of(run), runs)
        optional += optional_files(run, plan.recipe_of(run))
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
    for path, row in read_results(settings.out_dir, subject, settings.bids_dir).items():
        if row["status"] == OUT_OF_DATE and run_stem(path) not in todo:
            CONSOLE.warning("%s: warning: %s They are kept, but not counted.", run_stem(path), row["cause"])


def _show_problems(run: RunPlan, plan: Plan) -> None:
    stem, settings = run.run.stem, plan.settings
    if run.state == "refused":
        CONSOLE.error("%s: REFUSED. %s%s", stem, run.cause, earlier_results_note(settings.out_dir, run))
    elif run.state == "skipped":
        CONSOLE.info("%s: skipped. %s%s", stem, run.cause, earlier_results_note(settings.out_dir, run))
    elif run.state == "todo":
        for warning in run.warnings:
            CONSOLE.warning("%s: warning: %s", stem, warning)
        for step, reason in run.skipped_steps.items():
            CONSOLE.info("%s: cannot %s: %s", stem, STEPS[step].title, reason)
        if (needed := peak_gb(run, plan.recipe_of(run).settings, plan.nthreads)) > settings.mem_gb:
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


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + (", …" if len(names) > MOST_NAMED else "")
