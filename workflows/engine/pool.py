"""Run each task in a process of its own, within a budget of cores and memory.

Nipype's MultiProc engine waits for ever on a worker that the system has killed. Here a death is an
outcome like any other, it costs only that task, and a task's memory goes back when it ends.
"""

import contextlib
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from .failures import cause_of_death, cause_of_error
from .logs import DETAIL, send_output_to_log

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_GRACE_SECONDS = 3
_POLL_SECONDS = 1


@dataclass(frozen=True, eq=False)
class Task:
    """A call, and what it needs while it runs. Its return value must be picklable."""

    name: str
    call: Callable[[], Any]
    cores: int = 1
    mem_gb: float = 0.5


@dataclass(frozen=True)
class TaskResult:
    """How a task ended: with a value, or with an error in words for the user."""

    task: Task
    value: Any = None
    error: str | None = None
    seconds: float = 0.0
    core_seconds: float = 0.0
    peak_gb: float = 0.0


@dataclass(frozen=True)
class _Worker:
    task: Task
    process: BaseProcess
    started: float


class Pool:
    """Workers are forked, so they share the libraries that this process has already imported."""

    def __init__(self, cores: int, mem_gb: float) -> None:
        self._cores, self._mem_gb = cores, mem_gb
        self._workers: dict[Connection, _Worker] = {}

    def has_room(self, cores: int = 1, mem_gb: float = 0.0) -> bool:
        """Tell whether a task may start. One that exceeds the whole budget may run alone."""
        running = [worker.task for worker in self._workers.values()]
        return not running or (
            cores + sum(task.cores for task in running) <= self._cores
            and mem_gb + sum(task.mem_gb for task in running) <= self._mem_gb
        )

    def start(self, task: Task) -> None:
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(task, sender), name=task.name)
        # Held back until the worker has dropped this process's handlers and is on record.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            sender.close()
        self._workers[receiver] = _Worker(task, process, time.monotonic())

    def wait(self) -> list[TaskResult]:
        """Collect the tasks that have ended, waiting a second at most."""
        answered = wait(list(self._workers), _POLL_SECONDS)
        return [
            _collect(receiver, self._workers.pop(receiver))
            for receiver, worker in list(self._workers.items())
            if receiver in answered or not worker.process.is_alive()
        ]

    def stop(self) -> None:
        """End every task that is still running."""
        stop_workers([worker.process for worker in self._workers.values()])
        self._workers.clear()


def stop_workers(processes: Iterable[BaseProcess]) -> None:
    """End workers and the programs that they started: politely first, then by force."""
    processes = list(processes)
    for process in processes:
        _signal_group(process, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE_SECONDS
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
        _signal_group(process, signal.SIGKILL)
        process.kill()
        process.join(_GRACE_SECONDS)


def _collect(receiver: Connection, worker: _Worker) -> TaskResult:
    answer = None
    with receiver, contextlib.suppress(EOFError, OSError):
        answer = receiver.recv() if receiver.poll() else None
    # Also ends whatever program a dead worker has left running.
    _signal_group(worker.process, signal.SIGKILL)
    worker.process.join()
    value, error, usage = answer or (None, cause_of_death(worker.process.exitcode), ())
    worker.process.close()
    return TaskResult(worker.task, value, error, time.monotonic() - worker.started, *usage)


def _signal_group(process: BaseProcess, number: int) -> None:
    if process.pid is not None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)


def _work(task: Task, sender: Connection) -> None:
    os.setpgid(0, 0)
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    send_output_to_log()
    try:
        sender.send((task.call(), None, _usage()))
    except Exception as error:
        DETAIL.exception("%s failed", task.name)
        sender.send((None, cause_of_error(error), _usage()))


def _die_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers, so they watch it."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.killpg(0, signal.SIGKILL)


def _usage() -> tuple[float, float]:
    """Give the core-seconds and the peak memory, in GiB, of this worker and its programs."""
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    peak = max(part.ru_maxrss for part in used) / 1024 ** (3 if sys.platform == "darwin" else 2)
    return sum(part.ru_utime + part.ru_stime for part in used), peak
