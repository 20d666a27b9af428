"""Run FSL's and MRtrix's programs on files of our own making.

Each call gets a scratch folder with plain file names, so no program meets a user's path, header or
spelling of a gradient table.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Make a folder in the node's own, and remove it afterwards."""
    with TemporaryDirectory(prefix="scratch", dir=Path.cwd()) as folder:
        yield Path(folder)


def run_program(command: Sequence[str], folder: Path | None = None) -> str:
    """Run a command without a shell and return what it printed. A failure raises with its message."""
    # PATH may hold relative folders, which would mean something else in `folder`.
    program = shutil.which(command[0])
    if program is None:
        raise RuntimeError(f"{command[0]} is not on PATH. Install it, or use --backend builtin.")
    result = subprocess.run(
        [str(Path(program).absolute()), *command[1:]],
        cwd=folder,
        env=os.environ | _ONE_THREAD | {"FSLOUTPUTTYPE": "NIFTI"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if result.returncode != 0:
        message = " ".join((result.stderr or result.stdout).split())[-500:]
        raise RuntimeError(f"{command[0]} failed with status {result.returncode}: {message}")
    return result.stdout


def program_version(program: str, flag: str) -> str:
    """Ask a program for its version number."""
    found = re.search(r"\d+\.\d+[\w.-]*", run_program([program, flag]))
    return found.group() if found else "(unknown version)"


def write_image(path: Path, data: Array, affine: Array) -> None:
    """Write float32 NIfTI-1 whose qform and sform agree, so that every program reads one geometry."""
    image = nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine)
    image.set_qform(affine, code=1)
    image.set_sform(affine, code=1)
    image.header.set_xyzt_units("mm")
    image.to_filename(path)
