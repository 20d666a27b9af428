"""Threads and the progress bar that all denoisers share."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits

from kpca_bids.errors import InputError
from kpca_bids.resources import available_cpus

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Workers:
    """Maps a function over tasks in order, so that no result depends on the thread count."""

    pool: ThreadPoolExecutor
    threads: int
    progress: bool

    def map(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], label: str | None = None
    ) -> Iterator[Outcome]:
        """Yield each task's outcome. A task with a `label` shows a bar on a terminal."""
        tasks = list(tasks)
        outcomes = map(function, tasks) if self.threads == 1 else self._ahead(function, tasks)
        if label and self.progress and sys.stderr.isatty():
            from tqdm import tqdm  # slow to import, and a batch job never needs it

            yield from tqdm(outcomes, desc=label, total=len(tasks), leave=False, unit="block")
        else:
            yield from outcomes

    def run(self, function: Callable[[Task], None], tasks: Iterable[Task]) -> None:
        """Run tasks that write their own, separate parts of an array."""
        deque(self.map(function, tasks), maxlen=0)

    def _ahead(self, function: Callable[[Task], Outcome], tasks: list[Task]) -> Iterator[Outcome]:
        # The queue bounds the memory of waiting outcomes. With a shorter one, threads run out of tasks.
        waiting: deque[Future[Outcome]] = deque()
        for task in tasks:
            waiting.append(self.pool.submit(function, task))
            if len(waiting) > 8 * self.threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


@contextmanager
def start_workers(threads: int | None, progress: bool = False) -> Iterator[Workers]:
    """Start `threads` threads, or one a core, and hold BLAS to one each: its own lose on small matrices."""
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads must be at least 1, not {threads}.")
    threads = threads or available_cpus()
    pool = ThreadPoolExecutor(threads)
    try:
        with threadpool_limits(1):
            yield Workers(pool, threads, progress)
    finally:
        pool.shutdown(cancel_futures=True)
