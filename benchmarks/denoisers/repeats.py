"""Error left, signal kept and time on a real scan, judged by its repeat.

The two runs share their signal and not their noise, so a product with the repeat measures signal alone.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask

from .changes import SHAPES, fibre_changes, shifted, turned_crossings
from .commands import Runner, Scan, print_header, print_row, read, read_scan
from .tissue import angular_parts, brain_of, pooled_fa, white_matter

# In voxels: the deviation of a restless head's shifts, and the slices at each end that it may leave.
SHIFT, LOST_SLICES = 0.5, 3
HEADLINE = {
    "Error left": "Error left",
    "Moving": "Error left, moving head",
    "Order 2": "Anisotropy kept",
    "Order 4": "Fine angular detail kept",
    "Crossing": "Turned crossing kept",
    "Voxel": "One voxel kept",
    "Diagonal": "Thin diagonal kept",
    "FA shift": "FA shift",
    "Time": "Time",
}


def signal_kept(denoised: Array, scan: Scan, repeat: Array, white: Mask) -> list[float]:
    """Return the shares of order 2, of its fine part and of order 4, and the match with the true order 4."""
    parts = []
    for data in (denoised, scan.data, repeat):
        second, fourth = angular_parts(data, scan)
        fine = second - ndimage.gaussian_filter(second, (1, 1, 1, 0))
        parts.append([values[white].astype(float) for values in (second, fine, fourth)])
    kept = [np.vdot(ours, other) / np.vdot(raw, other) for ours, raw, other in zip(*parts, strict=True)]
    ours, raw, other = (part[-1] for part in parts)
    return [*kept, np.vdot(ours, other) / np.sqrt(np.vdot(ours, ours) * np.vdot(raw, other))]


def run(runner: Runner, first: Path, second: Path, mask: Path | None) -> None:
    scan, repeat = read_scan(first), read(second)
    if scan.data.shape != repeat.shape:
        raise SystemExit(f"{first} and {second} are not repeats: their shapes differ.")
    brain = read(mask) > 0 if mask else brain_of(scan)
    white = white_matter(replace(scan, data=(scan.data + repeat) / 2), brain)
    sigma = np.median(np.abs(scan.data - repeat)[brain][:, scan.weighted]) / 0.6745 / 2**0.5
    bvecs = scan.bvecs * scan.weighted[:, None]
    changes = dict(zip(SHAPES, fibre_changes(bvecs, brain, sigma), strict=True))
    crossings = turned_crossings(bvecs, brain, sigma)
    shifts = np.random.default_rng(0).normal(0, SHIFT, bvecs.shape) * scan.weighted[:, None]
    variants = (
        scan.data,
        scan.data + sum(changes.values()),
        scan.data + crossings,
        shifted(scan.data, shifts),
    )
    in_view = brain.copy()
    in_view[:, :, :LOST_SLICES] = in_view[:, :, -LOST_SLICES:] = False
    true_fa = pooled_fa(scan.data, repeat, scan, white)

    def error_left(denoised: Array, where: Mask) -> float:
        # The repeat's own noise is independent of the result, so its variance comes off.
        after, before = (
            np.mean(np.square((data - repeat)[where][:, scan.weighted], dtype=float))
            for data in (denoised, scan.data)
        )
        return float(np.sqrt(max(2 * after / before - 1, 0)))

    def kept(response: Array, change: Array) -> float:
        return float(np.vdot(response, change) / np.vdot(change, change))

    rows: dict[str, dict[str, object]] = {}
    seconds = None
    for name in runner.commands:
        outcomes = [runner.timed(name, replace(scan, data=data)) for data in variants]
        plain, planted, crossed, moved = (outcome.data for outcome in outcomes)
        fastest = min(outcome.seconds for outcome in outcomes[:3])
        seconds = seconds or fastest
        rows[name] = {
            "Error left": error_left(plain, brain),
            "Moving": error_left(shifted(moved, -shifts), in_view),
            **dict(
                zip(
                    ("Order 2", "Fine", "Order 4", "Match"),
                    signal_kept(plain, scan, repeat, white),
                    strict=True,
                )
            ),
            "Crossing": kept(crossed - plain, crossings),
            **{shape: kept(planted - plain, change) for shape, change in changes.items()},
            "FA shift": f"{pooled_fa(plain, plain, scan, white) - true_fa:+.3f}",
            "Time": fastest / seconds,
        }
    print_header(f"Headline: {first.name} against its repeat", "Method", *HEADLINE.values())
    for name, row in rows.items():
        print_row(name, *(f"{row[key]:.2f}" if key != "FA shift" else row[key] for key in HEADLINE))
    print_header("The same in full", "Method", *next(iter(rows.values())))
    for name, row in rows.items():
        print_row(name, *row.values())
    raw_fa = pooled_fa(scan.data, scan.data, scan, white)
    print(f"\nThe white matter's FA that the repeats share is {true_fa:.3f}; the raw scan has {raw_fa:.3f}.")
