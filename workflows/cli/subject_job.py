"""One subject's way through a call: lock, workflow, records, report, tidying."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from kpca_bids.io.bids import names
from kpca_bids.io.bids.results.current import OUT_OF_DATE, OUT_OF_DATE_WORDS, read_results
from kpca_bids.reports.subject import write_subject_report

from ..dwi.outputs import RECORD, first_store
from ..engine.failures import cause_of_error
from ..engine.graph import TaskGraph
from ..engine.lock import Lock
from ..engine.logs import DETAIL
from ..engine.plugins import Plugin
from ..engine.pool import Task, TaskResult
from ..planning.plan import Plan
from ..planning.records import record_unfinished
from ..planning.resume import identify, obsolete_merges, redo_whole_groups
from ..planning.run_plan import RunPlan
from ..planning.work_folder import lock_files, prepare_work, remove_partial_files, remove_work
from ..subject import init_subject_wf, node_name, step_name
from . import console
from .progress import Progress


class SubjectJob:
    """Hands out the subject's tasks and takes their outcomes. No failure here reaches another subject."""

    def __init__(self, subject: str, runs: list[RunPlan], plan: Plan, progress: Progress) -> None:
        self.subject = subject
        self._runs, self._plan, self._progress = runs, plan, progress
        self._lock = Lock(lock_files(plan.settings, subject))
        self._report = names.subject_report(plan.settings.out_dir, subject)
        self._graph: TaskGraph | None = None
        self._unsettled = [run for run in runs if run.state == "todo"]
        self._running: set[Task] = set()
        self._reporting: Task | None = None
        self._failed = False
        self._opened = 0.0

    def open(self, plugin: Plugin | None) -> bool:
        """Take the subject and build its workflow. Return False if another job is at work on it."""
        self._opened = time.monotonic()
        try:
            if not self._lock.acquire():
                return False
            self._prepare(plugin)
        except Exception as error:
            DETAIL.exception("sub-%s could not start", self.subject)
            for run in list(self._unsettled):
                self._fail(run, f"It could not start: {cause_of_error(error)}")
        return True

    def ready(self) -> list[Task]:
        """List the tasks that may start. The report comes last, also after a failure."""
        tasks = self._graph.ready() if self._graph else []
        if tasks or self._running or self._reporting or self._report.exists():
            return tasks
        settings = self._plan.settings
        write = partial(write_subject_report, settings.out_dir, self.subject, settings.bids_dir)
        return [Task(f"sub-{self.subject}.report", write)]

    def start(self, task: Task) -> None:
        self._running.add(task)
        if self._graph and task in self._graph.ready():
            self._graph.start(task)
        else:
            self._reporting = task

    def finish(self, outcome: TaskResult) -> None:
        self._running.remove(outcome.task)
        console.step_ended(outcome)
        if outcome.task is self._reporting:
            if outcome.error:
                self._failed = True
                self._progress.report_failed(self.subject, outcome.error)
        elif self._graph:
            self._graph.finish(outcome)
            for run in list(self._unsettled):
                self._settle(run, self._graph)

    @property
    def is_over(self) -> bool:
        return not self._running and not self.ready()

    def close(self) -> None:
        """Let go of the subject. Its cache stays if anything is left to resume."""
        if self._runs and not self._failed and not self._unsettled:
            remove_work(self._plan.settings, self.subject)
        else:
            with suppress(OSError):
                remove_partial_files(self._plan.settings.out_dir, self.subject)
        if self._report.exists():
            self._progress.reports.append(self._report)
        self._lock.release()

    def _prepare(self, plugin: Plugin | None) -> None:
        settings = self._plan.settings
        remove_partial_files(settings.out_dir, self.subject)
        # Only now, under the lock: another job may have finished or replaced a run since the plan.
        runs = redo_whole_groups([identify(run) for run in self._runs])
        self._remove_stale_report()
        self._progress.finished_before += sum(run.state == "finished" for run in runs)
        self._unsettled = [run for run in runs if run.state == "todo"]
        for run in runs:
            if run.state in ("skipped", "refused"):
                status = "skipped" if run.state == "skipped" else "failed"
                record_unfinished(run, status, run.cause)
        for run in self._unsettled:
            prepare_work(run)
        if self._unsettled:
            workflow = init_subject_wf(self.subject, self._unsettled, self._plan)
            self._graph = TaskGraph(workflow, settings, plugin)
        for run in self._unsettled:
            console.run_started(run)

    def _remove_stale_report(self) -> None:
        """The page is written again if a result is out of date, or was so when it was written."""
        settings = self._plan.settings
        rows = read_results(settings.out_dir, self.subject, settings.bids_dir, remember=True).values()
        if self._report.exists() and (
            any(row["status"] == OUT_OF_DATE for row in rows)
            or OUT_OF_DATE_WORDS.encode() in self._report.read_bytes()
        ):
            self._report.unlink()

    def _settle(self, run: RunPlan, graph: TaskGraph) -> None:
        store, record = (node_name(step, run) for step in (first_store(run), RECORD))
        stored, failure = graph.is_done(store), graph.failure(record)
        if graph.is_done(record):
            self._unsettled.remove(run)
            for merged in obsolete_merges(run, self._runs):
                merged.remove()
            self._progress.run_done(run, time.monotonic() - self._opened)
        # Storing the series clears the run's record, so a failure is recorded only once that is decided.
        elif failure and (stored or graph.failure(store)):
            node, cause = failure
            is_first = not (run.parts or run.stored.is_whole)
            kept = " The denoised series was stored." if stored and is_first else ""
            self._fail(run, f"The step {step_name(node)} failed: {cause}{kept}", graph.warnings(record))

    def _fail(self, run: RunPlan, cause: str, warnings: Sequence[str] = ()) -> None:
        self._failed = True
        self._unsettled.remove(run)
        try:
            record_unfinished(run, "failed", cause, warnings)
        except OSError:
            DETAIL.exception("The failure of %s could not be recorded", run.stem)
        self._progress.run_failed(run, cause, warnings)
