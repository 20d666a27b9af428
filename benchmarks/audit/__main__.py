"""The audit's false alarms, and the planted faults that it finds, on phantoms and real scans.

The real scans are public test scans by Chris Rorden and his colleagues, and a water phantom by Filip
Szczepankiewicz. sub-object is a faint test object with seven volumes. The audit's limits were set with these
same scans and phantoms in view, so the tables are no test on unseen data.

A fault of a volume counts as found if it gives its own finding and no other, and the value is right: the very
volumes, the very b-values or integers, and each volume's gain within 2%. Each real head has one shell and one
b=0 volume. Further b=0 volumes are copies of the first with added noise, and a second shell is computed from
the first, so those rows are easier than a real series would be. Standard error lists each miss and alarm.

Bad slices are planted in the weighted volumes after the head was moved, and the motion is found from the
faulty series. A restless head is off by half a voxel and a degree in each volume. The large move is of three
voxels and five degrees. A slice counts as missed even if it holds too little of the head to be examined. The
planted faults are stand-ins: the one real dropout is in sub-dropout, and there is no real spike.
"""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from kpca_bids.audit import audit
from kpca_bids.audit.head import head_mask
from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.audit.stripes import find_stripes
from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.bids.names import beside
from kpca_bids.io.gradients import read_gradients
from kpca_bids.io.scan import load_signal

from ..data import DATA
from . import clean, slices
from .faults import KINDS, Series

#: The scans in which faults of volumes are planted, and those that are moved and given bad slices.
FOR_VOLUMES, FOR_SLICES = ("sub-prisma", "sub-object"), ("sub-prisma", "sub-pair_dir-AP", "sub-dropout")
PHANTOMS = {
    "two shells": {"shells": {1000: 20, 2500: 30}, "snr": 20, "texture": 1.0},
    "12 directions": {"shells": {1000: 12}, "snr": 10, "noise_correlation": (0.3, 0.45, 0.0)},
}


def read(path: Path, with_noise: bool) -> Series:
    data = load_signal(path)[0]
    table = read_gradients(beside(path, ".bval"), beside(path, ".bvec"))
    return Series(data, table, estimate_noise(data, table.bvals).sigma if with_noise else np.ones(1))


def count_alarms(title: str, cases: Iterable[clean.Case]) -> int:
    """Print a row. Saying that a volume without a direction is a trace is no alarm."""
    total, alarms = 0, 0
    for name, series, sidecar in cases:
        found = audit(series.data, series.table, metadata=sidecar)
        findings = [finding for finding in found.findings if finding.level != "warning"]
        if find_stripes(series.data, found.table, found.axis):
            # The app mends bad slices first.
            find_bad_slices(series.data, axis=found.axis).mend(mended := series.data.copy())
            findings += find_stripes(mended, found.table, found.axis)
        total, alarms = total + 1, alarms + bool(findings)
        for finding in findings[:3]:
            print(f"  {title}, {name}: {finding.code}: {finding[:90]}", file=sys.stderr)
    print(f"| {title} | {total} | {alarms} |", flush=True)
    return alarms


def plant(title: str, series: Series, kinds: list[str]) -> None:
    cells = []
    for kind in kinds:
        outcomes: Counter[str] = Counter()
        for fault in KINDS[kind](series):
            outcome, found = fault.outcome()
            outcomes[outcome] += 1
            if outcome != "right":
                said = [f"{f.code} {f.level}: {f[:75]}" for f in found.findings]
                print(f"  {title}, {kind}, {fault.name}: {outcome} {said}", file=sys.stderr)
        others = ", ".join(f"{count} {name}" for name, count in sorted(outcomes.items()) if name != "right")
        cells.append(f"{outcomes['right']}/{outcomes.total()}" + f" ({others})" * bool(others))
    print(f"| {title} | {' | '.join(cells)} |", flush=True)


def plant_slices(name: str, series: Series) -> None:
    """Print a row for each way that the head moves. Only the scans `FOR_SLICES` are moved."""
    weighted = np.flatnonzero(~series.table.is_b0)
    for how, data in islice(slices.heads(series.data), None if name in FOR_SLICES else 1):
        print(f"| {name} | {how} | {' | '.join(slices.count_slices(data, weighted))} |", flush=True)


def cost(title: str, series: Series) -> None:
    def seconds(work: Callable[[], object]) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    data, table = series.data, series.table
    denoising = seconds(lambda: denoise(data, table.bvals, nthreads=1))
    volumes, bad = seconds(lambda: audit(data, table)), seconds(lambda: find_bad_slices(data, axis=2))
    noisy = series.insert(1, np.abs(series.noise(2)), 0, np.zeros(3))
    sigma = np.median(series.sigma[head_mask(data[..., 0])])
    reading = (audit(noisy.data, noisy.table).noise_sigma or np.nan) / sigma
    print(f"| {title} | {volumes / denoising:.2f} | {bad / denoising:.2f} | {reading:.2f} |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def main() -> int:
    parts = ["clean", "faults", "slices", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DATA, help="the folder of the real scans")
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    args = parser.parse_args()
    paths = {
        path.name.partition("_dwi")[0]: path for path in sorted(args.data.glob("bids*/*/dwi/*_dwi.nii.gz"))
    }
    timed = [name for name in (*FOR_VOLUMES, "sub-trio_run-1") if name in paths]
    scans = {name: read(path, name in timed) for name, path in paths.items()}
    few = {name: series for name, series in scans.items() if name in FOR_VOLUMES}
    alarms = 0
    if "clean" in args.parts:
        header("False alarms about volumes and stripes", "Clean series", "Series", "With a finding")
        alarms += count_alarms("Real scans", ((name, series, {}) for name, series in scans.items()))
        changed = ((f"{name}, {how}", *case) for name, s in few.items() for how, *case in clean.variants(s))
        count_alarms("Real scans, moved, cropped or noisier", changed)
        alarms += count_alarms("The denoisers' phantom grid", clean.phantom_grid())
        alarms += count_alarms("Other protocols, at an SNR of 3 to 100", clean.protocols())
        count_alarms("A ball of water, and a nerve whose fibres all run one way", clean.objects())
    if "faults" in args.parts:
        header("Faults of volumes that were found", "Scan", *args.kinds)
        phantoms = {
            f"Phantom, {name}": clean.as_series(make_phantom(shape=(36, 42, 22), b0_count=1, **options))
            for name, options in PHANTOMS.items()
        }
        for name, series in (few | phantoms).items():
            plant(name, series, args.kinds)
    if "slices" in args.parts:
        title = "Bad slices that were found, and in brackets the sound ones that were marked with them"
        header(title, "Scan", "Head", "Marked with none planted", *slices.FAULTS)
        for name, series in scans.items():
            plant_slices(name, series)
    if "cost" in args.parts:
        title = "Processor time over that of denoising, and the reading of σ from noise-only volumes"
        header(title, "Scan", "Volumes", "Slices", "σ read, over σ planted")
        for name in timed:
            cost(name, scans[name])
    return int(alarms > 0)


if __name__ == "__main__":
    sys.exit(main())
