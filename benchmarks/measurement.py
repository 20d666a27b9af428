"""Hold the figures that a scan gives of its own denoising against the truth.

    python benchmarks/measurement.py [--repeat RUN1 RUN2] [--scans white ...] [--methods kpca ...]

The truth is a phantom's own signal, or a repeat of a real scan (.bval and .bvec beside RUN1). Each cell is
"measured ± uncertainty (true)". Time is the measurement's processor time over the denoiser's. A second table
shows how the figures depend on σ. The exit status is 1 if error left is off by more than 0.05, or signal kept
by more than 0.10.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage, signal
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array, Mask
from kpca_bids.cli.outside_denoiser import run_command, split_command
from kpca_bids.denoise import METHODS, denoise
from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import FIGURES, Estimate, Measurement, estimate
from kpca_bids.evaluate.measurement.methods import find_noise, measure_method
from kpca_bids.evaluate.measurement.mosaic import draw_mosaic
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

TOLERANCE = dict(zip(FIGURES, (0.05, np.inf, 0.10, 0.10), strict=True))
SHAPE = (52, 60, 36)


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


def protocol(seed: int, name: str) -> Phantom:
    return make_protocol(name, SHAPE, seed=seed)[0].scan


PHANTOMS: dict[str, Callable[[int], Phantom]] = {
    "white": plain,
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


def cases(names: list[str], repeat: list[Path] | None) -> Iterator[Case]:
    if repeat:
        scan = load_scan(repeat[0], beside(repeat[0], ".bval"), beside(repeat[0], ".bvec"))
        brain = brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))
        yield Case("repeat", scan, load_signal(repeat[1])[0], None, brain)
    for name in names:
        one, other = map(PHANTOMS[name], (0, 1))
        scan = Scan(one.data, nib.Nifti1Image(one.data, one.affine), GradientTable(one.bvals, one.bvecs))
        yield Case(name, scan, other.data, one.truth, one.mask)


def true_figures(case: Case, bench: Bench, denoised: Array, denoiser: Denoiser) -> dict[str, float]:
    """A real repeat shares the signal and not the noise, so a product with it measures signal alone."""
    raw, table = case.scan.data, case.scan.table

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
    for name, basis in zip(FIGURES[2:], (orders.second, orders.fourth), strict=True):
        if basis.size:
            ours, theirs, before = (
                x[bench.white] @ basis.astype(float) for x in (denoised, reference, shared)
            )
            found[name] = float(np.sum(ours * theirs) / np.sum(before * theirs))
    return found


def run(case: Case, bench: Bench, method: str, brain_only: bool) -> tuple[Measurement, dict[str, float], str]:
    """Our methods are measured as the app does it, and any other as ``kpca-evaluate`` does."""
    raw, table, spacing = case.scan.data, case.scan.table, voxel_size(case.scan.image)
    if method not in METHODS:
        other: Denoiser = partial(ndimage.gaussian_filter, sigma=0.7, axes=(0, 1, 2))
        if method != "blur":
            other = partial(run_command, split_command(method), case.scan)
        denoised = other(raw)
        return bench.measure(denoised, other), true_figures(case, bench, denoised, other), "–"
    mask = case.brain if brain_only and method != "kpca" else None
    ours = partial(denoise, bvals=table.bvals, method=method, mask=mask, voxel_size=spacing, nthreads=1)
    start, result, between = time.process_time(), ours(raw), time.process_time()
    measured = measure_method(
        *(raw, result.data, result.sigma, result.parameters | {"noise_correlation": result.correlation}),
        shells=table.shells,
        bvecs=table.bvecs,
        brain=case.brain,
        voxel_size=spacing,
    )
    cost = f"{(time.process_time() - between) / (between - start):.2f}" if mask is None else "–"
    return measured, true_figures(case, bench, result.data, lambda noisy: ours(noisy).data), cost


def bench_of(case: Case) -> Bench:
    raw, table = case.scan.data, case.scan.table
    return Bench(raw, table.shells, table.bvecs, case.brain, find_noise(raw, table.shells))


def cell(found: Estimate | None, true: float | None = None) -> str:
    if not found:
        return "withheld"
    return f"{found.value:.2f} ± {found.uncertainty:.2f}" + ("" if true is None else f" ({true:.2f})")


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_sensitivity(case: Case) -> None:
    bench, table = bench_of(case), case.scan.table
    ours = partial(denoise, bvals=table.bvals, voxel_size=voxel_size(case.scan.image), nthreads=1)
    result, mosaic, noise = ours(bench.raw), draw_mosaic(bench.brain, bench.white, 20_000), bench.noise
    again = partial(ours, sigma=mosaic.twice.cut(noise.sigma), like=result.parameters)
    print(f"\nkpca on the scan '{case.name}', measured with a misstated σ\n")
    print_row("σ", *FIGURES)
    print_row(*["---"] * 5)
    for factor in (0.9, 0.95, 1.05, 1.1, 1):
        bench.noise = replace(noise, sigma=factor * noise.sigma)
        totals = bench.totals(result.data, lambda noisy: again(noisy).data, mosaic)
        print_row(f"The map × {factor}", *map(cell, map(estimate(totals).found.get, FIGURES)))
    for factor in (0.98, 0.99, 1.01, 1.02):
        print_row(f"The level × {factor}", *map(cell, map(estimate(totals, factor**2).found.get, FIGURES)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--repeat", nargs=2, type=Path, metavar=("RUN1", "RUN2"))
    add("--scans", nargs="*", choices=[*PHANTOMS, "all"], default=["white", "correlated"])
    add("--methods", nargs="+", default=[*METHODS, "blur"], help="ours, blur, or 'COMMAND {dwi} {out}'")
    add("--brain-only", action="store_true", help="spare the slow methods the background, and give no time")
    add("--no-sensitivity", action="store_true", help="leave out the second table")
    args = parser.parse_args()
    scans = [*PHANTOMS] if "all" in args.scans else args.scans
    print_row("Scan", "Method", *FIGURES, "Called out", "Time")
    print_row(*["---"] * 8)
    misses = []
    for case in cases(scans, args.repeat):
        bench = bench_of(case)
        for method in args.methods:
            measured, true, cost = run(case, bench, method, args.brain_only)
            cells = (cell(measured.found.get(name), true.get(name)) for name in FIGURES)
            called_out = judge(measured.as_cells()).denoising == "removed_signal"
            print_row(case.name, method, *cells, "yes" if called_out else "no", cost)
            misses += [
                f"{case.name}, {method}: {name} by {off:.3f}"
                for name, found in measured.found.items()
                if (off := abs(found.value - true.get(name, found.value))) > TOLERANCE[name]
            ]
    if not args.no_sensitivity:
        print_sensitivity(next(cases(scans, args.repeat)))
    print("\nOutside the tolerance:", "; ".join(misses) or "none")
    return 1 if misses else 0


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
