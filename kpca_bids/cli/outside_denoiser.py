"""Run a user's denoising command on an array. It gets temporary copies, never the user's files."""

import re
import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.gradients import write_gradients
from kpca_bids.io.headers import format_shape
from kpca_bids.io.images import check_same_grid, save_like
from kpca_bids.io.scan import Scan, load_signal

_FILES = {"{dwi}": "dwi.nii", "{out}": "out.nii", "{bval}": "dwi.bval", "{bvec}": "dwi.bvec"}
_PLACEHOLDER = re.compile("|".join(map(re.escape, _FILES)))
_SHELL_WORDS = {"|", "||", "&&", ";", ">", ">>", "<", "2>", "2>&1"}
_LAST_WORDS = 1000  # characters of a failed command's output


def split_command(text: str) -> list[str]:
    """The words of a command, as a shell would quote them. Refuses one that could not work."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"The command {text!r} cannot be split into words: {str(error).lower()}.") from None
    if lacking := [name for name in ("{dwi}", "{out}") if not any(name in word for word in words)]:
        raise InputError(
            f"The command {text!r} lacks {' and '.join(lacking)}. Try 'dwidenoise {{dwi}} {{out}}'."
        )
    for word in words:
        if word in _SHELL_WORDS:
            raise InputError(
                f"The command {text!r} is run without a shell, so {word} cannot work. Use a script."
            )
        if re.fullmatch(r"\{\w+\}", word) and word not in _FILES:
            raise InputError(f"The command {text!r} has {word}, which is none of {', '.join(_FILES)}.")
    if not shutil.which(words[0]):
        raise InputError(f"The program {words[0]} was not found, or cannot be run. Put it on PATH.")
    return words


def run_command(words: list[str], scan: Scan, noisy: Array) -> Array:
    """What the command makes of `noisy`, which has the grid and the gradients of `scan`."""
    name = f"The command {shlex.join(words)!r}".replace("'{", "{").replace("}'", "}")
    with TemporaryDirectory(prefix="kpca-evaluate-") as folder:
        paths = {key: Path(folder, file) for key, file in _FILES.items()}
        save_like(paths["{dwi}"], noisy, scan.image)
        write_gradients(scan.table, paths["{bval}"], paths["{bvec}"])
        _call([_PLACEHOLDER.sub(lambda match: str(paths[match[0]]), word) for word in words], name)
        # FSL's programs choose the extension themselves.
        written = [path for path in (paths["{out}"], Path(folder, "out.nii.gz")) if path.exists()]
        if not written:
            raise InputError(f"{name} ended without writing {{out}}.")
        try:
            denoised, image = load_signal(written[0], ignore_phase=True)
            check_same_grid(image, scan.image)
        except InputError as error:
            raise InputError(f"{name} wrote an image that cannot be used: {error}") from None
    if denoised.shape != noisy.shape:
        raise InputError(
            f"{name} turned {format_shape(noisy.shape)} values into {format_shape(denoised.shape)}."
        )
    # A voxel that the command gave up on counts as lost.
    return np.nan_to_num(denoised, copy=False, posinf=0, neginf=0)


def _call(words: list[str], name: str) -> None:
    try:
        process = subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
    except OSError as error:
        raise InputError(f"{name} could not be started: {error.strerror}.") from None
    with process:
        try:
            output = process.communicate()[0]
        except BaseException:
            _end_family(process.pid)
            raise
    if process.returncode:
        said = output.decode(errors="replace").strip()[-_LAST_WORDS:]
        raise InputError(f"{name} failed with status {process.returncode}.\n{said}".strip())


def _end_family(pid: int) -> None:
    """A wrapper script passes no signal on to the programs that it started."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        parent.suspend()  # so that it starts no other
        for process in [*parent.children(recursive=True), parent]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
