"""Take the subjects through the pool, a few at a time, so that memory does not grow with the study."""

from collections import deque

from ..engine.logs import CONSOLE
from ..engine.plugins import Plugin
from ..engine.pool import Pool, Task
from ..planning.plan import Plan
from .progress import Progress
from .subject_job import SubjectJob


class Scheduler:
    """Earlier subjects go first. The next is opened only when cores would otherwise stand idle."""

    def __init__(self, plan: Plan, plugin: Plugin | None, progress: Progress) -> None:
        self._plan, self._plugin, self._progress = plan, plugin, progress
        self._pool = Pool(plan.settings.nprocs, plan.settings.mem_gb)
        self._queue = deque(plan.by_subject().items())
        self._queue.extend((subject, []) for subject in plan.unplanned_subjects())  # for their reports
        self._jobs: list[SubjectJob] = []
        self._owners: dict[Task, SubjectJob] = {}
        self._awaited: set[str] = set()

    def run(self) -> None:
        try:
            while (self._queue or self._jobs) and not self._must_stop():
                if not (self._start_tasks() and self._pool.has_room() and self._open_subject()):
                    for outcome in self._pool.wait():
                        self._owners.pop(outcome.task).finish(outcome)
                for job in [job for job in self._jobs if job.is_over]:
                    self._jobs.remove(job)
                    job.close()
        finally:
            self._pool.stop()
            for job in self._jobs:
                job.close()

    def _must_stop(self) -> bool:
        return self._plan.settings.stop_on_first_crash and bool(self._progress.failures)

    def _start_tasks(self) -> bool:
        """Start the ready tasks that fit, and tell whether all did."""
        all_started = True
        for job in self._jobs:
            for task in job.ready():
                if self._pool.has_room(task.cores, task.mem_gb):
                    job.start(task)
                    self._owners[task] = job
                    self._pool.start(task)
                else:
                    all_started = False
        return all_started

    def _open_subject(self) -> bool:
        """Open the next subject that no other job holds. Those that are held go to the back."""
        for _ in range(len(self._queue)):
            subject, runs = self._queue.popleft()
            job = SubjectJob(subject, runs, self._plan, self._progress)
            if job.open(self._plugin):
                self._jobs.append(job)
                return True
            self._queue.append((subject, runs))
            if subject not in self._awaited:
                self._awaited.add(subject)
                CONSOLE.info("sub-%s: waiting for another job that is working on it", subject)
        return False
