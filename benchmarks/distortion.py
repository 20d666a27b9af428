"""Measure the susceptibility field: what it leaves of a real pair's mismatch, its error, and its cost.

The real pair is sub-pair, which was also used to tune the method. Its raw b=0 images give the field. The
mismatch is that of the two runs' mean weighted images over the head, unblurred and without any correction of
motion or eddy currents, as a share of what it was. Times are CPU seconds on one thread: the estimate with its
checks, and MRtrix's dwidenoise on one of the runs. topup's field is a stored result of FSL 6.0.0.

The simulated pairs are sub-trio's two repeats, distorted by a known field that peaks at 2 or 6 voxels, and
the phantom. The error is the root mean square over the brain.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from benchmarks.data import DATA
from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.distortion.field import estimate_field
from kpca_bids.correct.distortion.pair import Encoded
from kpca_bids.correct.resampling import Displacement, resample_volume
from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.protocols import distort, susceptibility
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.images import load_data

READOUT = 0.0475693  # of sub-pair


def head_of(volume: Array) -> Mask:
    return np.asarray(ndimage.binary_erosion(ndimage.gaussian_filter(volume, 1) > volume.mean()))


def mismatch_left(means: list[Array], hertz: Array) -> float:
    head = head_of(means[0] + means[1])
    one, two = (
        resample_volume(mean, np.eye(4), mean.shape, Displacement(1, np.float32(sign * READOUT) * hertz))[0]
        for mean, sign in zip(means, (-1, 1), strict=True)
    )
    return float(np.linalg.norm((one - two)[head]) / np.linalg.norm((means[0] - means[1])[head]))


def dwidenoise_seconds(path: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        before = sum(os.times()[2:4])
        subprocess.run(["dwidenoise", path, f"{folder}/out.nii", "-nthreads", "0", "-quiet"], check=True)
        return sum(os.times()[2:4]) - before


def real_pair(data: Path) -> None:
    paths = [data / f"bids-more/sub-pair/dwi/sub-pair_dir-{name}_dwi.nii.gz" for name in ("AP", "PA")]
    (ap, image), (pa, _) = map(load_data, paths)
    grid, means = Grid(ap.shape[:3], image.affine), [run[..., 1:].mean(axis=3) for run in (ap, pa)]
    one, two = Encoded(ap[..., 0], grid, 1, -READOUT), Encoded(pa[..., 0], grid, 1, READOUT)
    start = time.process_time()
    field = estimate_field(one, one, two, (means[0], means[1]))
    seconds = time.process_time() - start
    print("## A real pair\n\n| Field | Mismatch left | Voxels from ours |\n|---|---|---|")
    print(f"| kpca-bids | {mismatch_left(means, field.hertz):.3f} | |")
    if (stored := data / "fsl-topup/field_hz.nii.gz").exists():
        topup, head = load_data(stored)[0], head_of(means[0] + means[1])
        apart = READOUT * (topup - field.hertz)[head].std()
        print(f"| topup | {mismatch_left(means, topup):.3f} | {apart:.2f} |")
    if shutil.which("dwidenoise"):
        peer = dwidenoise_seconds(paths[0])
        tracemalloc.start()
        estimate_field(one, one, two)
        volumes = tracemalloc.get_traced_memory()[1] / one.volume.nbytes
        tracemalloc.stop()
        print("\n| Estimate | dwidenoise | Ratio | Peak memory |\n|---|---|---|---|")
        print(f"| {seconds:.1f} s | {peer:.1f} s | {seconds / peer:.2f} | {volumes:.0f} volumes |")


def simulated(name: str, volumes: list[Array], affine: Array, axis: int, peak: float) -> None:
    shifts, grid = peak * susceptibility(volumes[0].shape), Grid(volumes[0].shape, affine)
    one, two = (
        Encoded(distort(volume, sign * shifts, axis), grid, axis, sign * READOUT)
        for volume, sign in zip(volumes, (-1, 1), strict=True)
    )
    field, brain = estimate_field(one, one, two), head_of(volumes[0])
    before, after = (np.sqrt(np.mean(v[brain] ** 2)) for v in (shifts, READOUT * field.hertz - shifts))
    print(f"| {name} | {'ijk'[axis]} | {before:.2f} | {after:.2f} | {'no' if field.doubt else 'yes'} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DATA, help="the folder of the real scans")
    data = parser.parse_args().data
    real_pair(data)
    print("\n## Known fields\n\n| Scan | Axis | Voxels displaced | Error | Applied |\n|---|---|---|---|---|")
    repeats = [nib.load(data / f"bids/sub-trio/dwi/sub-trio_run-{n}_dwi.nii.gz") for n in (1, 2)]
    for axis, peak in ((1, 2), (0, 6)):
        volumes = [np.float32(image.dataobj[..., 0]) for image in repeats]
        simulated("sub-trio", volumes, repeats[0].affine, axis, peak)
    for snr in (15, 5):
        scan = make_phantom((36, 42, 30), shells={1000: 1}, snr=snr, noise="rician")
        for axis in range(3):
            simulated(f"Phantom, SNR {snr}", [scan.data[..., 0], scan.data[..., 1]], scan.affine, axis, 2)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
