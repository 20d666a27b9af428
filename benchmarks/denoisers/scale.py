"""How time grows with voxels and falls with threads, and the memory needed at the paper's size."""

import hashlib
import os
import shlex
import subprocess
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise import denoise
from kpca_bids.evaluate.phantom.scan import Phantom, make_phantom

from .commands import KPCA, Runner, print_header, print_row
from .grid import as_scan, error_left

PHANTOM: dict[str, Any] = {"shape": (64, 64, 40), "shells": {1500: 64}, "b0_count": 4, "snr": 10}
PAPER_SHAPE = (332, 180, 230)
GB = 2**30


def _seconds(data: Array, threads: int) -> float:
    copy = data.copy(order="F")
    start = time.perf_counter()
    denoise(copy, nthreads=threads, overwrite=True)
    return time.perf_counter() - start


def _tiled(phantom: Phantom, tiles: tuple[int, int, int]) -> Array:
    """Tile the phantom's truth under fresh noise: repeated noise would count as signal."""
    sigma, volumes = np.tile(phantom.sigma, tiles), phantom.truth.shape[3]
    data, rng = np.empty((*sigma.shape, volumes), np.float32, order="F"), np.random.default_rng(0)
    for volume in range(volumes):
        noise = sigma * rng.standard_normal(sigma.shape, np.float32)
        data[..., volume] = np.tile(phantom.truth[..., volume], tiles) + noise
    return data


def speed(runner: Runner) -> None:
    phantom = make_phantom(**PHANTOM)
    print_header(
        "64×64×40×68 phantom; time over the first row's", "Method", "Error left", "Noise map error", "Time"
    )
    seconds = None
    for name in runner.commands:
        outcome = runner.timed(name, as_scan(phantom))
        seconds = seconds or outcome.seconds
        miss = (
            ""
            if outcome.sigma is None
            else float(np.median(np.abs(outcome.sigma / phantom.sigma - 1)[phantom.mask]))
        )
        print_row(name, error_left(outcome.data, phantom), miss, outcome.seconds / seconds)


def _seconds_side_by_side(data: Array) -> float:
    """Time two processes of one thread each: they share nothing, so only the machine holds them back."""
    processes = [get_context("fork").Process(target=_seconds, args=(data, 1)) for _ in range(2)]
    start = time.perf_counter()
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return time.perf_counter() - start


def scaling(rounds: int = 5) -> None:
    """Time the sizes and the thread counts in turn, so that a drift in the machine's speed cancels."""
    phantom = make_phantom(**PHANTOM)
    small, large = _tiled(phantom, (1, 1, 1)), _tiled(phantom, (2, 1, 5))
    ratios = []
    for _ in range(rounds):
        one, two, apart = _seconds(small, 1), _seconds(small, 2), _seconds_side_by_side(small)
        large_one, large_two = _seconds(large, 1), _seconds(large, 2)
        ratios.append([large_one / one / 10, one / two, large_one / large_two, 2 * one / apart])
    columns = ("Time a voxel at ×10", "Two threads' speed", "At ×10", "Two processes' speed")
    print_header(f"denoise() on that phantom, and tiled to ten times it; medians of {rounds}", *columns)
    print_row(*np.median(ratios, axis=0).tolist())


def _write_large_scan(path: Path) -> None:
    data = _tiled(make_phantom((83, 90, 46), shells={1500: 64}, b0_count=7, snr=8), (4, 2, 5))
    nib.save(nib.Nifti1Image(data, np.eye(4)), path)


def memory(threads: int) -> None:
    size = np.prod(PAPER_SHAPE) * 71 * 4 / GB
    print_header(
        f"332×180×230×71, {size:.2f} GiB", "--mem-gb", "Peak GiB", "Over the data", "Seconds", "Result"
    )
    with tempfile.TemporaryDirectory() as folder:
        dwi, out = Path(folder, "dwi.nii"), Path(folder, "out.nii")
        # A child starts with its parent's peak, so the parent must never hold the scan.
        writer = get_context("spawn").Process(target=_write_large_scan, args=(dwi,))
        writer.start()
        writer.join()
        command = [word.format(dwi=dwi, out=out, threads=threads) for word in shlex.split(KPCA)]
        for limit in ([], ["--mem-gb", "4.8"]):
            start = time.perf_counter()
            _, status, usage = os.wait4(
                subprocess.Popen([*command, "--quiet", *limit], stdout=subprocess.DEVNULL).pid, 0
            )
            seconds, peak = time.perf_counter() - start, usage.ru_maxrss * 1024 / GB
            if status:
                raise SystemExit("kpca-denoise failed.")
            with out.open("rb") as result:
                digest = hashlib.file_digest(result, "sha256").hexdigest()[:12]
            out.unlink()
            print_row(limit[-1] if limit else "none", peak, float(peak / size), round(seconds), digest)
