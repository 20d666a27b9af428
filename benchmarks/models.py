"""Measure the masks, registration, tensor and CSD against known answers and against FSL and MRtrix.

python -m benchmarks.models DATA

DATA holds the real scans and FSL's recorded results: bids/, bids-more/, fsl-dtifit/ and fsl-flirt/.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.correct.motion.alignment import align_unlike
from kpca_bids.correct.motion.lattice import Lattice
from kpca_bids.correct.motion.motion import estimate_motion
from kpca_bids.correct.resampling import resample_series
from kpca_bids.interfaces.external.fsl import flirt_affine, read_matrices
from kpca_bids.interfaces.external.mrtrix import deconvolve_with_mrtrix
from kpca_bids.models.csd import fit_csd
from kpca_bids.models.deconvolution import deconvolve_builtin
from kpca_bids.models.mask import brain_mask, tissue_masks
from kpca_bids.models.tensor import fit_tensor
from tests.models import scans
from tests.models.scans import Scan, angle, displacement, read


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result, and the core-seconds of this process and its children."""
    start = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - start


def ours(scan: Scan) -> Array:
    return estimate_motion(scan.data, scan.table, scan.grid, scan.mask)[0]


def with_flirt(scan: Scan) -> Array:
    return estimate_motion(scan.data, scan.table, scan.grid, scan.mask, register=flirt_affine)[0]


def peer(scan: Scan) -> Array:
    """Register each volume straight to b=0, rigidly, by mutual information."""
    grid, lattice = scan.grid, Lattice.around(scan.mask, scan.grid)
    first, *others = (lattice.blur(volume, grid) for volume in np.moveaxis(scan.data, 3, 0))
    target = lattice.sample(first, grid, np.eye(4))
    return np.array(
        [np.eye(4), *(align_unlike(volume, grid, np.eye(4), target, lattice) for volume in others)]
    )


def voxels(matrices: Array, scan: Scan) -> str:
    moved = displacement(matrices[1:], scan)
    return f"{moved.mean():.2f} (worst {moved.max():.2f})"


def recorded_results(data: Path) -> None:
    scan, bet = scans.real_scan(data, "prisma"), read(data / "fsl-dtifit/bet_mask.nii.gz") > 0
    print(f"Dice with bet: {scans.dice(scan.mask, bet):.3f}")
    maps = fit_tensor(scan.data, scan.table, bet)
    for name, tolerance in [("FA", 1e-3), ("MD", 1e-6), ("tensor", 1e-6)]:
        error = np.abs(getattr(maps, name.lower()) - read(data / f"fsl-dtifit/dti_{name}.nii.gz"))[bet]
        print(f"{name} within {tolerance:g} of dtifit's: {np.mean(error < tolerance):.2%}")
    close = angle(maps.v1, read(data / "fsl-dtifit/dti_V1.nii.gz"))[bet] < 0.1
    print(f"V1 within 0.1° of dtifit's: {close.mean():.2%}")
    scan = scans.real_scan(data, "flirt")
    matrices = read_matrices(sorted((data / "fsl-flirt/mats").iterdir()), scan.grid, scan.grid)
    moved, _ = resample_series(scan.data, matrices, scan.grid, scan.grid)
    difference = np.abs(moved - read(data / "fsl-flirt/corrected.nii.gz")).mean()
    print(f"Mean difference from FLIRT's integer output: {difference:.2f}")


def masks(data: Path) -> None:
    for name in scans.REAL:
        scan = scans.real_scan(data, name)
        over = np.mean(fit_tensor(scan.data, scan.table, scan.mask).fa[scan.mask] > 1)
        print(f"{name}: {scan.mask.sum() * scan.grid.spacing.prod() / 1000:.0f} ml, FA over 1 in {over:.2%}")
    bundles = scans.bundle_scan()
    found = brain_mask(bundles.data, bundles.table.is_b0, bundles.grid.spacing)
    print(f"Simulated fibre phantom: {found[bundles.mask].mean():.1%} of the fibres kept")


def registration(data: Path) -> None:
    still = {f"phantom, b={b}": scans.head_scan(shells={b: 20}) for b in (2000, 3000)}
    for name, scan in (still | {"object": scans.real_scan(data, "object")}).items():
        print(f"Still {name}: moved {voxels(ours(scan), scan)}; peer {voxels(peer(scan), scan)}")
    trials = [(name, ours) for name in ("prisma", "trio", "flirt", "pair-AP")]
    for name, method in trials + [("prisma", with_flirt)] * bool(shutil.which("flirt")):
        scan = scans.real_scan(data, name)
        own, seconds = timed(partial(method, scan))
        moved, planted = scans.plant_motion(scan)
        left = method(moved) @ np.linalg.inv(own @ planted)
        print(
            f"{name}, {method.__name__}: moved {voxels(own, scan)}; peer {voxels(peer(scan), scan)}; "
            f"planted {voxels(planted, scan)}, left {voxels(left, scan)}; "
            f"{seconds / len(own):.2f} core-s a volume"
        )


def deconvolution(data: Path) -> None:
    solvers = deconvolve_builtin, deconvolve_with_mrtrix
    for deconvolve in solvers:
        worst = 0.0
        for known in map(scans.crossing_scan, scans.AFFINES.values()):
            fit = fit_csd(
                known.data, known.table, known.affine, known.mask, known.mask, deconvolve=deconvolve
            )
            errors = angle(fit.peaks.reshape(*known.mask.shape, 1, 3, 3), known.fibres[..., None, :])
            worst = max(worst, errors.min(axis=-1)[known.fibres.any(axis=-1)].max())
        print(f"{deconvolve.__name__}: known fibres found within {worst:.1f}°")
    several = scans.head_scan((20, 24, 12), shells={1000: 30, 2500: 45})
    for name, scan in {"prisma": scans.real_scan(data, "prisma"), "two-shell phantom": several}.items():
        maps = fit_tensor(scan.data, scan.table, scan.mask)
        white, _ = tissue_masks(maps.fa, maps.md, scan.mask)
        fit_with = partial(fit_csd, scan.data, scan.table, scan.affine, scan.mask, white)
        (own, seconds), (mrtrix, peer_seconds) = (timed(partial(fit_with, deconvolve=one)) for one in solvers)
        apart = np.median(angle(own.peaks[white][:, :3], mrtrix.peaks[white][:, :3]))
        difference = np.linalg.norm(own.fod - mrtrix.fod) / np.linalg.norm(mrtrix.fod)
        print(
            f"{name}: first peaks a median {apart:.2f}° from MRtrix's, fODFs {difference:.1%} from its, "
            f"in {seconds / peer_seconds:.2f} of its time"
        )


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        recorded_results(folder)
        masks(folder)
        registration(folder)
        if shutil.which("dwi2fod"):
            deconvolution(folder)
