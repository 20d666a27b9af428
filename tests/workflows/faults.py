"""Faults to plant in a call of the app. Each function returns what `app.Call` takes as `fault`."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

from nipype.interfaces.base import SimpleInterface


def before_step(step, action, *arguments, run=""):
    """Do `action` in the worker of each node named `step`, of the workflows named `*run_wf`."""
    return partial(_plant, step, run, partial(action, *arguments))


def fail():
    raise RuntimeError("a planted failure")


def kill_worker():
    os.kill(os.getpid(), signal.SIGKILL)


def start_program_and_wait(note):
    """Start a long external program, and write its process id and the worker's to `note`."""
    program = subprocess.Popen(["sleep", "3600"])
    Path(f"{note}.new").write_text(f"{os.getpid()} {program.pid}")
    Path(f"{note}.new").rename(note)
    program.wait()


def wait_for_file(note, go):
    note.touch()
    while not go.exists():
        time.sleep(0.02)


def kill_app_at_write(name):
    """Kill the app and the worker when a file whose name ends in `name` is half written."""
    return partial(_plant_kill, name)


def disk_full_at(name):
    """Fail the copy of any file whose final name ends in `name`, part of the way through."""
    return partial(_plant_full_disk, name)


def file_size_limit(size):
    """A real limit, under which every write past `size` bytes fails."""
    return partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))


def _plant(step, run, action):
    real = SimpleInterface._pre_run_hook

    def planted(interface, runtime):
        if Path(runtime.cwd).name.rpartition("__")[2] == step and f"{run}_wf" in str(runtime.cwd):
            action()
        return real(interface, runtime)

    SimpleInterface._pre_run_hook = planted


def _plant_kill(name):
    app, real = os.getpid(), Path.replace

    def planted(partial_file, target):
        if str(target).endswith(name):
            os.truncate(partial_file, partial_file.stat().st_size // 2)
            os.kill(app, signal.SIGKILL)
            kill_worker()
        return real(partial_file, target)

    Path.replace = planted


def _plant_full_disk(name):
    real = shutil.copyfile

    def planted(source, target):
        if str(target).endswith(name):
            Path(target).write_bytes(Path(source).read_bytes()[:100])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(source), None, str(target))
        return real(source, target)

    shutil.copyfile = planted
