"""Runs each denoiser as a user would: a command that reads one file and writes another."""

import hashlib
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.io.gradients import read_gradients

KPCA = shlex.quote(str(Path(sys.executable).with_name("kpca-denoise"))) + " {dwi} {out} --nthreads {threads}"
COMMANDS = {
    "dwidenoise": "dwidenoise -quiet -nthreads {threads} -noise {sigma} {dwi} {out}",
    "shrinkage": shlex.join([sys.executable, str(Path(__file__).with_name("shrinkage.py"))]) + " {dwi} {out}",
    **{name: f"{KPCA} --noise {{sigma}} --method {name}" for name in ("mppca", "kpca-paper", "kpca")},
}


@dataclass(frozen=True)
class Scan:
    data: Array
    bvals: Array
    bvecs: Array
    affine: Array

    @property
    def weighted(self) -> Mask:
        return self.bvals > B0_THRESHOLD


@dataclass(frozen=True)
class Outcome:
    data: Array
    sigma: Array | None
    seconds: float


@dataclass(frozen=True)
class Runner:
    commands: dict[str, str]
    threads: int
    cache: Path | None

    def timed(self, name: str, scan: Scan) -> Outcome:
        with tempfile.TemporaryDirectory() as folder:
            dwi, out, sigma = (Path(folder, f"{stem}.nii") for stem in ("dwi", "out", "sigma"))
            nib.save(nib.Nifti1Image(scan.data, scan.affine), dwi)
            np.savetxt(dwi.with_suffix(".bval"), scan.bvals[None], fmt="%g")
            np.savetxt(dwi.with_suffix(".bvec"), scan.bvecs.T, fmt="%.6f")
            names = {"dwi": dwi, "out": out, "sigma": sigma, "threads": self.threads}
            start = time.perf_counter()
            subprocess.run(
                [word.format(**names) for word in shlex.split(self.commands[name])],
                check=True,
                capture_output=True,
            )
            seconds = time.perf_counter() - start
            return Outcome(read(out), read(sigma) if sigma.exists() else None, seconds)

    def denoised(self, name: str, scan: Scan) -> Array:
        """Return the command's result, from the cache if it is a peer's."""
        if self.cache is None or self.commands[name].startswith(KPCA):
            return self.timed(name, scan).data
        key = hashlib.sha256(self.commands[name].encode() + scan.data.tobytes()).hexdigest()
        path = self.cache / f"{key}.npy"
        if not path.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            np.save(path, self.timed(name, scan).data)
        return np.load(path)


def read(path: Path) -> Array:
    return nib.load(path, mmap=False).get_fdata(dtype=np.float32)


def read_scan(path: Path) -> Scan:
    data, stem = read(path), str(path).removesuffix(".gz").removesuffix(".nii")
    table = read_gradients(Path(f"{stem}.bval"), Path(f"{stem}.bvec"), volumes=data.shape[3])
    return Scan(data, table.bvals, table.bvecs, nib.load(path).affine)


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )


def print_header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    print_row(*names)
    print_row(*["---"] * len(names))
