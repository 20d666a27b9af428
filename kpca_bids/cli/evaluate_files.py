"""What ``kpca-evaluate`` does: load the scan, measure each denoiser, print the table."""

import argparse
import sys
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.audit import audit
from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.cli.outside_denoiser import run_command, split_command
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.errors import about
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import FIGURES
from kpca_bids.evaluate.measurement.probe import Denoiser
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.evaluate.quality import residual_cells
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids.names import beside
from kpca_bids.io.checks import require_series
from kpca_bids.io.gradients import read_gradients
from kpca_bids.io.images import open_image, value_step, voxel_size
from kpca_bids.io.maps import load_mask
from kpca_bids.io.mif.scheme import read_scheme
from kpca_bids.io.scan import Scan, load_signal, series_shape
from kpca_bids.models.mask import brain_mask
from kpca_bids.resources import available_cpus

_OURS = "kpca (our default)"
_HEADINGS = (*FIGURES, "seconds", "verdict".ljust(len("removed_signal")), "denoiser")


def evaluate_files(args: argparse.Namespace) -> None:
    """Print a row for each denoiser as soon as it is measured, and then what the rows cannot say."""
    commands = {text: split_command(text) for text in args.commands}
    nthreads = args.nthreads or available_cpus()
    with threadpool_limits(1), np.errstate(invalid="ignore", over="ignore"):
        scan = _load(args, nthreads)
        bench = _set_up(args, scan, nthreads)

        def ours(noisy: Array) -> Array:
            options = {"voxel_size": voxel_size(scan.image), "b0_threshold": args.b0_threshold}
            return denoise(noisy, scan.table.bvals, nthreads=nthreads, **options).data

        denoisers: dict[str, Denoiser] = {_OURS: ours}
        denoisers |= {text: partial(run_command, words, scan) for text, words in commands.items()}
        _print_row(*_HEADINGS)
        notes = [note for name, one in denoisers.items() for note in _report(name, one, scan, bench)]
    print("\nerror_left is 1 for the raw scan and 0 for a perfect one. A share kept of 1 is all of it.")
    print("crossing_kept is the share of a planted change: a crossing turned by 45°, in cubes of 27 voxels.")
    for note in dict.fromkeys(notes):
        print(note)


def _load(args: argparse.Namespace, nthreads: int) -> Scan:
    """The real-valued measurements, as the app would give them to its denoiser."""
    image = open_image(args.dwi)
    volumes = series_shape(image)[3]
    table = None if args.bval or args.bvec else read_scheme(image, volumes, args.b0_threshold)
    if table is None:
        bval, bvec = args.bval or beside(args.dwi, ".bval"), args.bvec or beside(args.dwi, ".bvec")
        table = read_gradients(bval, bvec, volumes=volumes, b0_threshold=args.b0_threshold)
    require_series(args.dwi, volumes, table)
    data = load_signal(args.dwi)[0]
    found = audit(data, table, step=value_step(image))
    for warning in (*found.table.warnings, *found.findings):
        print(f"kpca-evaluate: warning: {warning}", file=sys.stderr)
    data = found.measurements(data)
    if np.iscomplexobj(data):
        data = correct_phase(data, nthreads=nthreads).real
    return Scan(np.nan_to_num(data, copy=False, posinf=0, neginf=0), image, found.table.take(found.kept))


def _set_up(args: argparse.Namespace, scan: Scan, nthreads: int) -> Bench:
    data, image, table = scan.data, scan.image, scan.table
    brain = load_mask(args.mask, image) if args.mask else brain_mask(data, table.is_b0, voxel_size(image))
    with about(args.dwi):
        noise = estimate_noise(data, voxel_size=voxel_size(image), nthreads=nthreads)
    frame = HeadFrame(noise.poses, data.shape, voxel_size(image))
    if mended := len(find_bad_slices(data, frame.matrices).mend(data)):
        print(f"kpca-evaluate: bad slices are replaced first, as in the app: {mended}.", file=sys.stderr)
    return Bench(data, table.shells, table.bvecs, brain, noise, voxel_size(image))


def _report(name: str, denoiser: Denoiser, scan: Scan, bench: Bench) -> list[str]:
    """Print a denoiser's row, and return the notes on it."""
    start = time.perf_counter()
    denoised = denoiser(scan.data)
    seconds = time.perf_counter() - start
    measured, noise = bench.measure(denoised, denoiser), bench.noise
    pair = ScanPair(
        scan.data, denoised, noise.sigma, bench.brain, scan.table.shells, scales=noise.volume_scales
    )
    verdict = judge(measured.as_cells() | residual_cells(pair))
    found = (measured.found.get(figure) for figure in FIGURES)
    cells = (f"{one.value:.2f} ± {one.uncertainty:.2f}" if one else "n/a" for one in found)
    _print_row(*cells, f"{seconds:.1f}", str(verdict.denoising), name)
    notes = [f"{figure} is withheld: {reason}." for figure, reason in measured.withheld.items()]
    return notes + [f"{name}: {finding}" for finding in verdict.findings if finding.level != "note"]


def _print_row(*cells: str) -> None:
    widths = (max(len(heading), len("0.00 ± 0.00") * (heading in FIGURES)) for heading in _HEADINGS)
    print(
        "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip(), flush=True
    )
