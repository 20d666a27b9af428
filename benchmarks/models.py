"""The masks, the tensor and registration, against known answers and against FSL's recorded results.

``python -m benchmarks.models [DATA]`` uses raw scans, and adds a row for FLIRT if that is on PATH.

The Trio (2 mm, b=1000) and Philips scans, the pair of opposite phase encodings (3 mm, b=2500) and the 7 T
test object are Chris Rorden's (neurolabusc/dcm_qa_stc, dcm_qa_philips, dcm_qa_xa30 and dcm_qa_xa60); the pair
is also Hu Cheng's, Isaiah Innis's and Daniel Levitas's. The Prisma scan (3 mm, b=2000) is Chris Rorden's and
Roger Newman-Norlund's, with FSL's maps by Philip Cook (cookpa/antsDTOrientationTests). The scan named "flirt"
(5 mm slices, b=1000) and its FLIRT results are Jon Clayden's (jonclayden/tractor). The fibre phantom is
simulated; no real one was tried.

Registration is measured as the brain's mean displacement in voxels, averaged over volumes, with the worst
volume in brackets. Planted motion is up to 2° and 1.5 voxels an axis, with up to 3% of shear, and its error
is counted from the scan's own measured motion. How far the real heads truly moved is not known. These scans
also served to set the registration's constants.
"""

import os
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.data import DATA
from kpca_bids.arrays import Array
from kpca_bids.correct.motion.motion import estimate_motion
from kpca_bids.interfaces.external.fsl import flirt_affine
from kpca_bids.models.mask import brain_mask
from kpca_bids.models.tensor import fit_tensor
from tests.models import scans
from tests.models.scans import Scan, angle, displacement, read


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def voxels(matrices: Array, scan: Scan) -> str:
    moved = displacement(matrices[1:], scan)
    return f"{moved.mean():.2f} ({moved.max():.2f})"


def recorded_results(data: Path) -> None:
    heading("Beside FSL, on the Prisma scan", "Comparison", "Result")
    scan, bet = scans.real_scan(data, "prisma"), read(data / "fsl-dtifit/bet_mask.nii.gz") > 0
    print(f"| Dice of the brain mask with `bet` | {scans.dice(scan.mask, bet):.3f} |")
    maps = fit_tensor(scan.data, scan.table, bet)
    for name, tolerance in [("FA", 1e-3), ("MD", 1e-6), ("tensor", 1e-6)]:
        error = np.abs(getattr(maps, name.lower()) - read(data / f"fsl-dtifit/dti_{name}.nii.gz"))[bet]
        print(f"| Voxels with {name} within {tolerance:g} of `dtifit` | {np.mean(error < tolerance):.2%} |")
    close = angle(maps.v1, read(data / "fsl-dtifit/dti_V1.nii.gz"))[bet] < 0.1
    print(f"| Voxels with V1 within 0.1° of `dtifit` | {close.mean():.2%} |")


def masks(data: Path) -> None:
    heading("Brain masks", "Scan", "Volume, ml", "Voxels with FA over 1")
    for name in scans.REAL:
        scan = scans.real_scan(data, name)
        over = np.mean(fit_tensor(scan.data, scan.table, scan.mask).fa[scan.mask] > 1)
        print(f"| {name} | {scan.mask.sum() * scan.grid.spacing.prod() / 1000:.0f} | {over:.2%} |")
    bundles = scans.bundle_scan()
    found = brain_mask(bundles.data, bundles.table.is_b0, bundles.grid.spacing)
    print(f"\nThe mask of the fibre phantom holds {found[bundles.mask].mean():.1%} of its fibres.")


def registration(data: Path) -> None:
    heading("Registration", "Scan", "Measured", "Applied", "Planted", "Left of it", "Core-seconds a volume")
    still = {f"still phantom, b={b}": scans.head_scan(shells={b: 20}) for b in (2000, 3000)}
    for name, scan in (still | {"still object": scans.real_scan(data, "object")}).items():
        own = estimate_motion(scan.data, scan.table, scan.grid, scan.mask)
        print(f"| {name} | {voxels(own.measured, scan)} | {voxels(own.applied, scan)} | | | |")
    trials = [(name, None) for name in ("prisma", "trio", "flirt", "pair-AP")]
    for name, register in [*trials, *[("prisma", flirt_affine)] * bool(shutil.which("flirt"))]:
        scan = scans.real_scan(data, name)
        start = sum(os.times()[:4])
        own = estimate_motion(scan.data, scan.table, scan.grid, scan.mask, register=register)
        seconds = (sum(os.times()[:4]) - start) / len(own.applied)
        moved, planted = scans.plant_motion(scan)
        found = estimate_motion(moved.data, scan.table, scan.grid, scan.mask, register=register).applied
        left = found @ np.linalg.inv(own.measured @ planted)
        cells = " | ".join(voxels(matrices, scan) for matrices in (own.measured, own.applied, planted, left))
        print(f"| {name}{', with FLIRT' * bool(register)} | {cells} | {seconds:.2f} |")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else DATA
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        recorded_results(folder)
        masks(folder)
        registration(folder)
