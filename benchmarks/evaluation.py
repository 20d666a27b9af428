"""The paper's Table 1 from real repeats.

    python -m benchmarks.evaluation BIDS_DIR OUT_DIR LABEL [--method kpca-paper] [--crop X0:X1 Y0:Y1 Z0:Z1]

Runs `kpca-bids --compare` on one subject and averages over its runs. Finished runs are not computed again.
--crop works on a copy cut to those voxels, for the slow kpca-paper. Other options go to kpca-bids.

sub-trio has two runs of 20 directions at b=1000, with 2 mm voxels, magnitudes only, and a weighted SNR of 6.
The default denoiser's constants were set on it. Its raw runs disagree on their second and third peaks by so
much that most of those are noise. The paper's scans have far smaller voxels, 64 directions, real-valued data
and more noise, with three repeats at 660 µm and four at 860 µm. A smaller lead here therefore does not refute
its results, which are these, against the mean of all repeats (brain / white matter / grey matter):

| Scan | Arm | Signal NRMSE (%) | FA NRMSE (%) | MD NRMSE (%) | Angular error (°) | SNR gain | κ |
|---|---|---|---|---|---|---|---|
| 660 µm | raw | 32 / 34 / 29 | 43 / 29 / 61 | 14 / 8 / 16 | 15.7 | 1 | 0.709 |
| | MP-PCA | 28 / 29 / 25 | 32 / 23 / 40 | 9 / 6 / 10 | 14.3 | 1.63 | 0.757 |
| | KPCA | 22 / 23 / 20 | 27 / 21 / 30 | 8 / 5 / 9 | 13.1 | 2.25 | 0.787 |
| 860 µm | raw | 52 / 57 / 48 | 51 / 39 / 65 | 21 / 26 / 14 | 15.8 | 1 | 0.705 |
| | MP-PCA | 40 / 42 / 36 | 38 / 32 / 44 | 15 / 20 / 9 | 13.7 | 1.81 | 0.705 |
| | KPCA | 32 / 34 / 33 | 32 / 29 / 35 | 14 / 19 / 8 | 12.6 | 2.71 | 0.731 |
"""

import argparse
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from statistics import mean

import nibabel as nib

from kpca_bids.evaluate.comparison import GOLD, LEAVE_ONE_OUT
from kpca_bids.io.bids.qc import COMPARE_SUFFIX, Row, read_table

REGIONS = ("brain", "wm", "gm")
ERRORS = {
    "Signal NRMSE (%)": ([f"signal_nrmse_{region}" for region in REGIONS], 1),
    "FA NRMSE (%)": ([f"fa_nrmse_{region}" for region in REGIONS], 1),
    "MD NRMSE (%)": ([f"md_nrmse_{region}" for region in REGIONS], 1),
    "Angular error (°)": (["angular_error"], 1),
    "Peaks 1 / 2 / 3 (°)": ([f"angular_error_{rank}" for rank in (1, 2, 3)], 0),
    "Tensor's direction (°)": (["v1_error"], 1),
}
WITHOUT_REFERENCE = {
    "SNR gain": (["snr_gain"], 2),
    "κ": (["kappa"], 3),
    "Residual spread (σ)": (["residual_sd"], 2),
    "Anatomy index": (["anatomy_index"], 2),
    "FA, WM / GM": (["fa_wm", "fa_gm"], 3),
    "MD, WM / GM (µm²/ms)": (["md_wm", "md_gm"], 3),
}


def cell(rows: list[Row], name: str, decimals: int) -> str:
    values = [row[name] for row in rows if row.get(name) is not None]
    return f"{mean(values):.{decimals}f}" if values else "–"


def print_table(title: str, arms: dict[str, list[Row]], columns: dict[str, tuple[list[str], int]]) -> None:
    print(f"\n{title}\n\n| Arm |", " | ".join(columns), "|\n|---" + "|---" * len(columns) + "|")
    for arm, rows in arms.items():
        cells = [
            " / ".join(cell(rows, name, decimals) for name in names) for names, decimals in columns.values()
        ]
        print(f"| {arm} |", " | ".join(cells), "|")


def cropped_copy(bids_dir: Path, folder: Path, label: str, ranges: list[str]) -> Path:
    box = tuple(slice(*map(int, text.split(":"))) for text in ranges)
    for source in [*bids_dir.glob("*.*"), *bids_dir.glob(f"sub-{label}/**/*_dwi.*")]:
        target = folder / source.relative_to(bids_dir)
        target.parent.mkdir(parents=True, exist_ok=True)
        if ".nii" in source.suffixes:
            nib.save(nib.load(source).slicer[box], target)
        elif source.is_file():
            shutil.copyfile(source, target)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("out_dir", type=Path)
    parser.add_argument("label")
    parser.add_argument("--crop", nargs=3, metavar="START:STOP")
    args, options = parser.parse_known_args()
    bids, out = args.bids_dir, args.out_dir / "derivatives"
    if args.crop:
        bids = cropped_copy(bids, args.out_dir / "cropped", args.label, args.crop)
    call = ["kpca-bids", bids, out, "participant", "--participant-label", args.label, "--compare", *options]
    subprocess.run(call, check=True, stdout=sys.stderr)
    found: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(out.glob(f"sub-{args.label}/**/*{COMPARE_SUFFIX}")):
        for row in read_table(path):
            found[row["reference"]][row["arm"]].append(row)
    print_table("Against the mean of all repeats (brain / WM / GM)", found[GOLD], ERRORS)
    print_table("Against the mean of the other repeats", found[LEAVE_ONE_OUT], ERRORS)
    print_table("Without a reference", found[GOLD], WITHOUT_REFERENCE)


if __name__ == "__main__":
    main()
