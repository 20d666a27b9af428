"""Joint against separate denoising, and unringing against mrdegibbs."""

import argparse
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.denoise.gibbs import gibbs_removal
from scipy import fft, ndimage, signal

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.unringing import unring
from kpca_bids.denoise import denoise
from kpca_bids.denoise.joint import Series, denoise_runs, join
from kpca_bids.evaluate.phantom.noise import unit_noise
from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.io.bids.names import beside
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import Scan, load_scan
from kpca_bids.models.mask import brain_mask

TWO_SHELLS, ONE_SHELL = {1000: 12, 2000: 36}, {1000: 30}
SLICES = 24  # of each real scan, which keeps the benchmark short
# The options of both runs, and those that the second has instead.
PHANTOMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Still, 14 + 38 volumes": ({}, {}),
    "Still, 12 + 22 volumes of one shell": ({"shells": ONE_SHELL}, {}),
    "Still, 5 + 22 volumes": ({"shells": {1000: 3, 2000: 20}}, {}),
    "The same, with three times the noise in the first": (
        {"shells": {1000: 3, 2000: 20}, "snr": 10},
        {"snr": 30},
    ),
    "The same, with three times the noise in the second": (
        {"shells": {1000: 3, 2000: 20}, "snr": 30},
        {"snr": 10},
    ),
    "Still, 34 + 92 volumes": ({"shells": {1000: 32, 2000: 90}}, {}),
    "Still, magnitudes at SNR 8": ({"snr": 8, "noise": "rician"}, {}),
    "Still, SNR 50": ({"snr": 50}, {}),
    "Three times the noise in the second": ({"snr": 30}, {"snr": 10}),
    "Three times the noise in the first": ({"snr": 10}, {"snr": 30}),
    "Another noise map in the second": ({"noise_variation": 0}, {"noise_variation": 2}),
    "Correlated noise in the second": ({}, {"noise_correlation": (0.4, 0.4, 0)}),
    **{
        f"Moved by {far:g} voxels": ({"protocol": "moved", "displacement": far}, {})
        for far in (0.25, 0.75, 1.5, 3)
    },
    "Moved by 0.5 voxels, SNR 50": ({"protocol": "moved", "displacement": 0.5, "snr": 50}, {}),
    "Moved by 0.5 voxels, magnitudes": ({"protocol": "moved", "displacement": 0.5, "noise": "rician"}, {}),
    **{
        f"Opposite encodings, up to {far:g} voxels each way": (
            {"protocol": "opposed", "shells": ONE_SHELL, "displacement": far},
            {},
        )
        for far in (0.5, 1.5)
    },
}


@dataclass(frozen=True)
class Case:
    """Two runs, and what each is judged by. `floor` is that truth's own variance."""

    title: str
    runs: list[Series]
    truths: Sequence[Array]
    brain: Mask
    floor: float = 0


def compare(case: Case) -> None:
    """Print each run's weighted error, denoised together, over that of denoising it alone."""
    runs, brain = case.runs, case.brain
    apart = [denoise(run.data, run.table.bvals, nthreads=1) for run in runs]
    chosen = denoise_runs(runs, nthreads=1)
    together = bool(chosen[0].parameters["denoised_with"])

    def ratios(results: Sequence[Array]) -> str:
        errors = [
            [
                np.mean((x - truth)[brain][:, run.table.is_directed] ** 2) - case.floor
                for x in (ours, alone.data)
            ]
            for run, ours, alone, truth in zip(runs, results, apart, case.truths, strict=True)
        ]
        return ", ".join(f"{np.sqrt(ours / alone):.2f}" for ours, alone in errors)

    def forced() -> list[Array]:
        scales = [float(np.median(one.sigma[brain] / apart[0].sigma[brain])) for one in apart]
        whole = denoise(join(runs, scales).data, nthreads=1).data
        parts = np.split(whole, [runs[0].data.shape[3]], axis=3)
        return [part * scale for part, scale in zip(parts, scales, strict=True)]

    cells = [
        "together" if together else "apart",
        ratios([one.data for one in chosen] if together else forced()),
    ]
    print(f"| {case.title} | {' | '.join(cells)} |", flush=True)


def phantoms() -> Iterator[Case]:
    usual: dict[str, Any] = {"protocol": "split", "shape": (36, 42, 22), "shells": TWO_SHELLS, "b0_count": 4}
    for title, (both, second) in PHANTOMS.items():
        scans = [make_protocol(**usual | both | own)[n].scan for n, own in enumerate(({}, second))]
        runs = [Series(str(n), s.data, GradientTable(s.bvals, s.bvecs)) for n, s in enumerate(scans)]
        case = Case(title, runs, [scan.truth for scan in scans], scans[0].mask)
        yield case
        if title in ("Still, 14 + 38 volumes", "Moved by 0.25 voxels"):
            filled = [replace(run, data=zero_filled(run.data)) for run in runs]
            brain = case.brain.repeat(2, axis=0).repeat(2, axis=1)
            yield Case("The same, zero-filled", filled, list(map(zero_filled, case.truths)), brain)


def zero_filled(data: Array) -> Array:
    for axis in (0, 1):
        data = signal.resample(data, 2 * data.shape[axis], axis=axis)
    return np.asfortranarray(data, np.float32)


def cut_runs(first: Scan, second: Scan) -> Iterator[Case]:
    """Cut a run in two, and judge the parts by the repeat, which the denoiser never sees."""
    weighted = np.flatnonzero(first.table.is_directed)
    short = np.r_[np.flatnonzero(first.table.is_b0), weighted[::3]]
    parts = [short, np.setdiff1d(weighted, short)]
    brain = outline(first)
    runs = [Series(str(n), first.data[..., part], first.table.take(part)) for n, part in enumerate(parts)]
    truths = [second.data[..., part] for part in parts]
    floor = float(np.mean((first.data - second.data)[brain][:, weighted] ** 2) / 2)
    title = f"A real run, cut into {len(parts[0])} + {len(parts[1])} volumes"
    yield Case(title, runs, truths, brain, floor)
    for far in (0.5, 2):
        moved = [runs[0], replace(runs[1], data=shifted(runs[1].data, far))]
        title = f"The same, the second part moved by {far:g} voxels"
        yield Case(title, moved, [truths[0], shifted(truths[1], far)], brain, floor)


def shifted(data: Array, voxels: float) -> Array:
    """Move in k-space, which leaves the noise as it is."""
    spectrum = ndimage.fourier_shift(fft.fft2(data, axes=(0, 1)), (0.6 * voxels, 0.8 * voxels, 0, 0))
    return np.asfortranarray(fft.ifft2(spectrum, axes=(0, 1)).real, np.float32)


def real_pair(title: str, scans: list[Scan]) -> Case:
    """Take each run's denoised self as its truth, with the real motion and distortion, and add its noise."""
    clean = [denoise(scan.data, scan.table.bvals, nthreads=1) for scan in scans]
    runs = []
    for number, (scan, one) in enumerate(zip(scans, clean, strict=True)):
        rng, correlation = np.random.default_rng([number, 1]), tuple(np.clip(one.correlation, 0, 0.7))
        noise = np.stack([unit_noise(one.sigma.shape, correlation, rng) for _ in scan.table.bvals], 3)
        runs.append(Series(str(number), one.data + noise * one.sigma[..., None], scan.table))
    return Case(title, runs, [one.data for one in clean], outline(scans[0]))


def outline(scan: Scan) -> Mask:
    return brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))


def load(path: Path) -> Scan:
    """Load the middle slices of a scan."""
    scan = load_scan(path, beside(path, ".bval"), beside(path, ".bvec"))
    first = max(scan.data.shape[2] - SLICES, 0) // 2
    return replace(scan, data=np.asfortranarray(scan.data[:, :, first : first + SLICES]))


def unringing(data: Array) -> None:
    with tempfile.TemporaryDirectory() as folder:
        nib.save(nib.Nifti1Image(data, np.eye(4)), Path(folder, "in.nii"))
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(["mrdegibbs", "-quiet", "-nthreads", "0", "in.nii", "out.nii"], cwd=folder, check=True)
        peer = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        theirs = np.asarray(nib.Nifti1Image.from_filename(Path(folder, "out.nii"), mmap=False).dataobj)
    print("\n| Unringing | Difference from mrdegibbs, over its correction | CPU time over mrdegibbs's |")
    print("|---|---|---|")
    methods: dict[str, Callable[[Array], Array | None]] = {"`--unring`": unring, "DIPY": gibbs_removal}
    for name, method in methods.items():
        ours, start = data.copy(order="F"), time.process_time()
        returned = method(ours)
        seconds, ours = time.process_time() - start, ours if returned is None else returned
        off = np.linalg.norm((ours - theirs)[data != 0]) / np.linalg.norm((theirs - data)[data != 0])
        print(f"| {name} | {off:.2%} | {seconds / peer:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", nargs=2, type=Path, metavar="DWI", help="two runs of one protocol")
    parser.add_argument("--opposed", nargs=2, type=Path, metavar="DWI", help="opposite phase encodings")
    args = parser.parse_args()
    print("| Runs | The app's choice | Each run's error together, over its error alone |")
    print("|---|---|---|")
    for case in phantoms():
        compare(case)
    if args.opposed:
        compare(real_pair("Real opposite encodings", list(map(load, args.opposed))))
    if args.repeats:
        scans = list(map(load, args.repeats))
        compare(real_pair("Real repeats", scans))
        for case in cut_runs(*scans):
            compare(case)
        unringing(scans[0].data[..., :3])


if __name__ == "__main__":
    main()
