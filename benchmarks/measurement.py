"""Hold the figures that a scan gives of its own denoising against the truth.

    python -m benchmarks.measurement [--scans trio white ...] [--methods kpca ...]

Each cell is "measured ± uncertainty (true)". The truth is a phantom's own signal. For `trio`, a real scan of
20 directions, it is what the scan shares with its repeat; the denoiser's constants were set on that scan. For
`restless`, each weighted volume is moved by about half a voxel and a degree, and the truth is taken in the
head's frame. The true `crossing_kept` comes from crossings that are turned all over the scan, with other
random planes than the measurement's.

Our methods are measured on a sample, as in the app. `blur` is a Gaussian with a deviation of 0.7 voxel, and
is measured on the whole scan, as by kpca-evaluate. "Called out" says whether the figures alone give the
verdict that signal was removed. Time is the measurement's processor time over the denoiser's.

A repeat counts what changed between the runs as error, which no single scan can show, so it reads a good
denoiser's error a little high. The sample has a least size, so its cost is high on a head as small as a
phantom's.

A second table shows how the figures depend on the noise map. The exit status is 1 if error left is off by
more than 0.05, or a share kept by more than 0.10. `--scans all` takes every phantom, and `--methods` also
takes mppca, kpca-paper and any command, which are far slower.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage, signal
from threadpoolctl import threadpool_limits

from benchmarks.data import DATA
from benchmarks.denoisers.changes import turned_crossings
from kpca_bids.arrays import Array, Mask
from kpca_bids.cli.outside_denoiser import run_command, split_command
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.denoise import METHODS, denoise, estimate_noise
from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import FIGURES, Estimate, Measurement
from kpca_bids.evaluate.measurement.methods import measure_method
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.measurement.probe import Denoiser
from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.evaluate.phantom.scan import Phantom, make_phantom
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids.names import beside
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import Scan, load_scan, load_signal
from kpca_bids.models.mask import brain_mask

TOLERANCE = dict(zip(FIGURES, (0.05, np.inf, 0.10, 0.10, 0.10), strict=True))
SHAPE = (52, 60, 36)
# The two b=0 volumes stay where they are.
POSES = np.random.default_rng(0).normal(0, (0.5, 0.5, 0.5, 1, 1, 1), (34, 6)) * (np.arange(34) > 1)[:, None]
RESTLESS = HeadFrame(POSES, SHAPE, (1, 1, 1))


def plain(seed: int, **options: Any) -> Phantom:
    return make_phantom(seed=seed, **{"shape": SHAPE, "shells": {1500: 32}} | options)


def magnitude(seed: int) -> Phantom:
    scan = plain(seed, snr=10, noise="rician")
    return replace(scan, truth=expected_magnitude(scan.truth, scan.sigma[..., None]))


def phase_corrected(seed: int) -> Phantom:
    scan = plain(seed, snr=10, noise="complex")
    return replace(scan, data=correct_phase(scan.data, nthreads=1).real)


def unequal(seed: int) -> Phantom:
    scan = plain(seed, shells={1000: 24, 2000: 30}, snr=25)
    louder = np.where((scan.bvals == 2000) | (np.arange(len(scan.bvals)) % 4 == 0), 2, 1).astype(np.float32)
    return replace(scan, data=scan.truth + louder * (scan.data - scan.truth))


def zero_filled(seed: int, factor: float) -> Phantom:
    scan = plain(seed, shape=(40, 48, 30))

    def fill(image: Array) -> Array:
        for axis in (0, 1):
            image = signal.resample(image, round(factor * image.shape[axis]), axis=axis)
        return np.asfortranarray(image, np.float32)

    return replace(scan, data=fill(scan.data), truth=fill(scan.truth), mask=fill(1.0 * scan.mask) > 0.5)


def restless(seed: int) -> Phantom:
    scan = plain(seed)
    truth = np.stack([RESTLESS.back(image, n) for n, image in enumerate(np.moveaxis(scan.truth, 3, 0))], 3)
    return replace(scan, data=truth + scan.data - scan.truth, truth=truth)


def protocol(seed: int, name: str) -> Phantom:
    return make_protocol(name, SHAPE, seed=seed)[0].scan


PHANTOMS: dict[str, Callable[[int], Phantom]] = {
    "white": plain,
    "restless": restless,
    "correlated": partial(plain, noise_correlation=(0.3, 0.45, 0)),
    "correlated-3d": partial(plain, noise_correlation=(0.3, 0.3, 0.3)),
    "magnitude": magnitude,
    "complex": phase_corrected,
    "unequal-noise": unequal,
    "zero-filled-1.5": partial(zero_filled, factor=1.5),
    "zero-filled-2": partial(zero_filled, factor=2),
    "clean": partial(plain, shells={2500: 20}, snr=60),
    "rough": partial(plain, texture=1),
    "two-shells": partial(plain, shells={1000: 30, 2500: 60}, snr=20),
    "12-directions": partial(plain, shells={1000: 12}),
    "6-directions": partial(plain, shells={1000: 6}),
    **{name: partial(protocol, name=name) for name in ("ivim", "spherical", "planar", "echoes")},
}


@dataclass(frozen=True)
class Case:
    """A scan, a repeat of it, and its signal without noise if that is known."""

    name: str
    scan: Scan
    repeat: Array
    truth: Array | None
    brain: Mask


def load_case(name: str) -> Case:
    if name == "trio":
        first, second = sorted(DATA.glob("bids/sub-trio/dwi/*_dwi.nii.gz"))
        scan = load_scan(first, beside(first, ".bval"), beside(first, ".bvec"))
        brain = brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))
        return Case(name, scan, load_signal(second)[0], None, brain)
    one, other = map(PHANTOMS[name], (0, 1))
    scan = Scan(one.data, nib.Nifti1Image(one.data, one.affine), GradientTable(one.bvals, one.bvecs))
    return Case(name, scan, other.data, one.truth, one.mask)


def true_figures(case: Case, bench: Bench, denoised: Array, denoiser: Denoiser) -> dict[str, float]:
    """A real repeat shares the signal and not the noise, so a product with it measures signal alone."""
    raw, table = case.scan.data, case.scan.table
    still = HeadFrame(np.zeros((raw.shape[3], 6)), raw.shape, (1, 1, 1))
    frame = RESTLESS if case.name == "restless" else still

    def energy(difference: Array) -> float:
        return float(np.square(difference[bench.brain][:, table.shells > 0], dtype=float).sum())

    if case.truth is None:
        # No noise reduction: between real runs the head moves, which would count as noise that stayed.
        found = {"error_left": (2 * energy(denoised - case.repeat) / energy(raw - case.repeat) - 1) ** 0.5}
        reference, shared = case.repeat, raw
    else:
        found = {
            "error_left": (energy(denoised - case.truth) / energy(raw - case.truth)) ** 0.5,
            "noise_reduction": (energy(raw - case.repeat) / energy(denoised - denoiser(case.repeat))) ** 0.5,
        }
        reference = shared = case.truth
    orders = split_orders(table.shells, table.bvecs)
    images = [frame.aligned(image)[bench.white] for image in (denoised, reference, shared)]
    for name, basis in zip(FIGURES[2:4], (orders.second, orders.fourth), strict=True):
        if basis.size:
            ours, theirs, before = (image @ basis.astype(float) for image in images)
            found[name] = float(np.sum(ours * theirs) / np.sum(before * theirs))
    sigma = np.median(bench.noise.sigma[bench.brain])
    change = turned_crossings(table.bvecs * (table.shells > 0)[:, None], bench.brain, sigma)
    if orders.fourth.size and change.any():
        change = np.stack([frame.back(image, n) for n, image in enumerate(np.moveaxis(change, 3, 0))], 3)
        found["crossing_kept"] = float(
            np.vdot(denoiser(raw + change) - denoised, change) / np.vdot(change, change)
        )
    return found


def run(case: Case, bench: Bench, method: str) -> tuple[Measurement, Array, Denoiser, str]:
    """Return the figures, the denoised scan, the denoiser, and the measurement's cost."""
    raw, table, spacing = case.scan.data, case.scan.table, voxel_size(case.scan.image)
    if method not in METHODS:
        other: Denoiser = partial(ndimage.gaussian_filter, sigma=0.7, axes=(0, 1, 2))
        if method != "blur":
            other = partial(run_command, split_command(method), case.scan)
        denoised = other(raw)
        return bench.measure(denoised, other), denoised, other, "–"
    ours = partial(denoise, bvals=table.bvals, method=method, voxel_size=spacing, nthreads=1)
    start, result, between = time.process_time(), ours(raw), time.process_time()
    measured = measure_method(
        *(raw, result.data, result.sigma, result.parameters | {"noise_correlation": result.correlation}),
        shells=table.shells,
        bvecs=table.bvecs,
        brain=case.brain,
        voxel_size=spacing,
    )
    cost = f"{(time.process_time() - between) / (between - start):.2f}"
    return measured, result.data, lambda noisy: ours(noisy).data, cost


def bench_of(case: Case) -> Bench:
    raw, table, spacing = case.scan.data, case.scan.table, voxel_size(case.scan.image)
    noise = estimate_noise(raw, voxel_size=spacing, nthreads=1)
    return Bench(raw, table.shells, table.bvecs, case.brain, noise, spacing)


def cell(found: Estimate | None, true: float | None = None) -> str:
    if not found:
        return "withheld"
    return f"{found.value:.2f} ± {found.uncertainty:.2f}" + ("" if true is None else f" ({true:.2f})")


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    print_row(*names)
    print_row(*["---"] * len(names))


def print_sensitivity(case: Case) -> None:
    bench = bench_of(case)
    noise, raw = bench.noise, case.scan.data
    result = denoise(raw, voxel_size=voxel_size(case.scan.image), nthreads=1)
    again = partial(denoise, sigma=result.sigma, voxel_size=voxel_size(case.scan.image), nthreads=1)
    print_header(f"kpca on the scan {case.name}, measured with a misstated noise map", "σ", *FIGURES)
    for factor in (0.9, 1, 1.1):
        bench.noise = replace(noise, sigma=factor * noise.sigma)
        measured = bench.measure(result.data, lambda noisy: again(noisy).data)
        print_row(f"× {factor}", *map(cell, map(measured.found.get, FIGURES)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    usual = ["trio"] * DATA.is_dir() + ["white", "correlated", "restless", "magnitude", "rough", "two-shells"]
    add("--scans", nargs="+", choices=["trio", *PHANTOMS, "all"], default=usual)
    add("--methods", nargs="+", default=["kpca", "blur"], help="ours, blur, or 'COMMAND {dwi} {out}'")
    add("--no-sensitivity", action="store_true", help="leave out the second table")
    args = parser.parse_args()
    scans = list(dict.fromkeys([*usual, *PHANTOMS])) if "all" in args.scans else args.scans
    print_header("Measured and true", "Scan", "Method", *FIGURES, "Called out", "Time")
    misses = []
    for case in map(load_case, scans):
        bench = bench_of(case)
        for method in args.methods:
            measured, denoised, denoiser, cost = run(case, bench, method)
            true = true_figures(case, bench, denoised, denoiser)
            cells = (cell(measured.found.get(name), true.get(name)) for name in FIGURES)
            called_out = judge(measured.as_cells()).denoising == "removed_signal"
            print_row(case.name, method, *cells, "yes" if called_out else "no", cost)
            misses += [
                f"{case.name}, {method}: {name} by {off:.3f}"
                for name, found in measured.found.items()
                if (off := abs(found.value - true.get(name, found.value))) > TOLERANCE[name]
            ]
    print("\nOutside the tolerance:", "; ".join(misses) or "none")
    if not args.no_sensitivity:
        print_sensitivity(load_case(scans[0]))
    return 1 if misses else 0


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
