"""CSD beside MRtrix's, and the checks of the final maps.

``python -m benchmarks.fibres [DATA]`` needs MRtrix on PATH.

Both back ends deconvolve the same voxels, not denoised, and each fits its own response function. Times are
processor times on one thread. They include the response and the search for three peaks, which is `sh2peaks`
for MRtrix. The fODFs' difference is the norm over all voxels and coefficients, as a share of MRtrix's. Angles
and amplitudes are the first peak's, as medians over white matter. The several shells are phantoms, since no
real multi-shell scan of a brain was at hand. The phantoms also served to choose the solver's steps.

The checks run on raw scans, which is harder than the corrected series that the app gives them. The Philips
scan is left out, since its head moved, and the checks rightly say so until that is corrected. Each fault is
planted in each head. A cell names the findings, and a dash means none. The Prisma and Pair scans have little
air that is not zeroed, so a floor can go unseen there. The checks' limits were set on these scans, except for
the column "flirt".
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from benchmarks.data import DATA
from kpca_bids.arrays import Array
from kpca_bids.denoise import estimate_noise
from kpca_bids.denoise.noise.floor import count_channels
from kpca_bids.evaluate.checks.continuity import orientation_findings
from kpca_bids.evaluate.checks.fit import fat_findings, fit_findings
from kpca_bids.evaluate.checks.floor import floor_findings
from kpca_bids.interfaces.external.mrtrix import deconvolve_with_mrtrix
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.csd import CsdResult, Deconvolver, fit_csd
from kpca_bids.models.deconvolution import deconvolve_builtin
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.tensor import fit_tensor
from tests.models.scans import REAL, Scan, angle, head_scan, real_scan


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def header(title: str, *cells: str) -> None:
    print(f"\n## {title}\n")
    row(*cells)
    row(*["---"] * len(cells))


def timed_fit(scan: Scan, white: Array, deconvolve: Deconvolver) -> tuple[CsdResult, float]:
    """Give the fit, and the microseconds that it takes a voxel."""
    start = sum(os.times()[:4])
    result = fit_csd(scan.data, scan.table, scan.affine, scan.mask, white, deconvolve=deconvolve)
    return result, 1e6 * (sum(os.times()[:4]) - start) / scan.mask.sum()


def deconvolution(data: Path) -> None:
    prisma = real_scan(data, "prisma")
    scans = {"Prisma, 20 at b=2000": replace(prisma, mask=prisma.mask & (np.arange(36) % 4 == 0))}
    for shells in {1000: 64}, {1000: 30, 2000: 60}, {1000: 30, 2000: 30, 3000: 30}, {700: 15, 1000: 32}:
        name = ", ".join(f"{count} at b={b}" for b, count in shells.items())
        scans[f"Phantom, {name}"] = head_scan((22, 26, 12), shells=shells, snr=50)
    header(
        "CSD beside MRtrix's",
        *("Scan", "µs a voxel", "MRtrix's", "fODFs differ by", "Peaks apart", "Amplitude over MRtrix's"),
        "Grey matter and CSF differ by (RMS, of pure tissue)",
    )
    for name, scan in scans.items():
        maps = fit_tensor(scan.data, scan.table, scan.mask)
        white = tissue_masks(maps.fa, maps.md, scan.mask)[0] if "Phantom" in name else maps.fa > 0.3
        (own, time), (peer, peer_time) = (
            timed_fit(scan, white, one) for one in (deconvolve_builtin, deconvolve_with_mrtrix)
        )
        first, second = own.peaks[white][:, :3], peer.peaks[white][:, :3]
        tissues = "–"
        if own.tissues is not None and peer.tissues is not None:
            tissues = f"{np.sqrt(4 * np.pi * np.mean((own.tissues - peer.tissues)[scan.mask, 1:] ** 2)):.1%}"
        row(
            *(name, f"{time:.0f}", f"{peer_time:.0f}"),
            f"{np.linalg.norm(own.fod - peer.fod) / np.linalg.norm(peer.fod):.1%}",
            f"{np.nanmedian(angle(first, second)):.2f}°",
            f"{np.linalg.norm(first, axis=1).sum() / np.linalg.norm(second, axis=1).sum():.3f}",
            tissues,
        )


def faults(scan: Scan, sigma: Array) -> Iterator[tuple[str, Scan]]:
    def with_bvecs(change: Callable[[Array], Array]) -> Scan:
        bvecs, directed = scan.table.bvecs.copy(), scan.table.is_directed
        bvecs[directed] = change(bvecs[directed])
        return replace(scan, table=GradientTable(scan.table.bvals, bvecs))

    def swapped(bvecs: Array) -> Array:
        other = np.abs(bvecs @ bvecs[0]).argmin()
        bvecs[[0, other]] = bvecs[[other, 0]]
        return bvecs

    yield "None", scan
    yield "y flipped", with_bvecs(lambda bvecs: bvecs * [1, -1, 1])
    yield "Turned by 12°", with_bvecs(Rotation.from_euler("x", 12, degrees=True).apply)
    yield "One row off", with_bvecs(lambda bvecs: np.roll(bvecs, 1, axis=0))
    yield "Two rows swapped", with_bvecs(swapped)
    flat, level = np.ones((3, 3, 1)), np.median(scan.data[..., 0][scan.mask])
    scalp = ndimage.binary_dilation(scan.mask, flat, 3) & ~ndimage.binary_dilation(scan.mask, flat, 1)
    fat = np.float32(0.8 * level) * np.roll(scalp, 10, axis=1)[..., None]
    yield "Fat, as bright as 0.8 of b=0", replace(scan, data=np.hypot(scan.data, fat))
    others = 2 * np.random.default_rng(0).standard_gamma(15, scan.data.shape, np.float32)
    raised = np.sqrt(scan.data**2 + sigma[..., None] ** 2 * others) * (scan.data > 0)
    yield "The floor of 16 coils", replace(scan, data=raised)


def findings(scan: Scan, sigma: Array) -> str:
    data, table, mask, volumes = scan.data, scan.table, scan.mask, np.arange(scan.data.shape[3])
    maps = fit_tensor(data, table, mask)
    white, _ = tissue_masks(maps.fa, maps.md, mask)
    found = [
        *fit_findings(data, table, mask, white, sigma, volumes),
        *fat_findings(data[..., table.is_b0].mean(axis=3), data[..., table.is_directed].mean(axis=3), mask),
        *orientation_findings(maps.v1, maps.fa, white, scan.affine),
        *floor_findings(data, table, white, sigma, count_channels(data, volumes)),
    ]
    return ", ".join(f"`{finding.code}`" for finding in found) or "–"


def checks(data: Path) -> None:
    columns = {}
    for name in (name for name in REAL if name not in ("object", "philips")):
        scan = real_scan(data, name)
        sigma = estimate_noise(scan.data, scan.table.bvals, nthreads=1).sigma
        columns[name] = {fault: findings(faulty, sigma) for fault, faulty in faults(scan, sigma)}
    header("The checks of the final maps", "Fault", *columns)
    for fault in columns["prisma"]:
        row(fault, *(column[fault] for column in columns.values()))


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve() if sys.argv[1:] else DATA
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        deconvolution(folder)
        checks(folder)
