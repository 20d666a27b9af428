"""The bias of the app's final FA against the amount of motion, beside dwidenoise with the same correction.

``python -m benchmarks.motion [DATA]`` needs MRtrix on PATH.

Motion is planted in the weighted volumes of the second Trio run (2 mm, b=1000, 20 directions), which kept
still. Shifts and turns are drawn anew for each volume and axis, with the standard deviation named. A step
happens once, half way. The whole head is moved by phase ramps, which neither blur it nor colour its noise,
the b-vectors are turned to match, and a slab of 22 slices is then cut out. The app denoises with such ramps
too, and this scan also served to develop the registration. A real head moves within volumes as well, and
changes its distortion as it turns; neither is simulated.

The app runs with its defaults. The output of dwidenoise gets the app's registration, resampling and tensor
fit. Each bias is the mean over white matter, less that of the same denoiser on the still head. FA over 1 is
counted in the whole mask. Most such voxels lie beside the ventricles, where the b=0 image rings.
"""

import csv
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from benchmarks.data import DATA
from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.correct.motion.motion import estimate_motion
from kpca_bids.correct.transforms import rotate_bvecs
from kpca_bids.interfaces.resampling import correct_series
from kpca_bids.models.tensor import fit_tensor
from tests.models.scans import Scan, read, real_scan

SLAB = np.s_[12:90, 4:98, 22:44]
#: FA, MD, and the voxels that were fitted.
Maps = tuple[Array, Array, Mask]


def motions(count: int) -> dict[str, Array]:
    """Name each kind of motion, and give its (M, 6) shifts in voxels and turns in degrees."""
    draws = np.random.default_rng(0).standard_normal((count, 6)) * (np.arange(count) > 0)[:, None]
    sizes = {"None": (0, 0), "Shifts of 0.25 voxel": (0.25, 0), "Shifts of 0.5 voxel": (0.5, 0)}
    sizes |= {"Turns of 1°": (0, 1), "Shifts of 1 voxel and turns of 2°": (1, 2)}
    step = np.outer(np.arange(count) > count // 2, [0.6, 1.6, 1, 3, 0, 4])
    return {name: draws * np.repeat(size, 3) for name, size in sizes.items()} | {
        "A step of 2 voxels and 5°": step
    }


def moved_slab(scan: Scan, poses: Array) -> Scan:
    frame, grid = HeadFrame(poses, scan.mask.shape, scan.grid.spacing), scan.grid
    volumes = [np.abs(frame.back(scan.data[..., n], n))[SLAB] for n in range(len(poses))]
    in_world = scan.affine @ frame.matrices @ np.linalg.inv(scan.affine)
    table = replace(scan.table, bvecs=rotate_bvecs(scan.table.bvecs, in_world, grid, grid))
    return Scan(np.stack(volumes, axis=3), table, scan.affine, scan.mask[SLAB])


def run_app(scan: Scan, folder: Path) -> tuple[Maps, float]:
    """Return the app's maps, and its mean absolute motion in mm."""
    for path in map(Path, scan.write(folder / "bids/sub-01/dwi").values()):
        path.rename(path.with_name(f"sub-01_{path.name}") if "dwi" in path.name else folder / path.name)
    (folder / "bids/dataset_description.json").write_text('{"Name": "motion", "BIDSVersion": "1.10.0"}')
    subprocess.run(["kpca-bids", "bids", "out", "participant"], cwd=folder, check=True, capture_output=True)
    names = "param-fa_dwimap", "param-md_dwimap", "desc-brain_mask"
    fa, md, mask = (read(next(folder.glob(f"out/sub-01/dwi/*{name}.nii.gz"))) for name in names)
    with next(folder.glob("out/sub-01/dwi/*_qc.tsv")).open() as stream:
        return (fa, md, mask > 0), float(next(csv.DictReader(stream, delimiter="\t"))["motion_absolute"])


def run_peer(scan: Scan, mask: Mask, folder: Path) -> Maps:
    subprocess.run(["dwidenoise", "-quiet", scan.write(folder)["dwi"], folder / "peer.nii"], check=True)
    data, grid = read(folder / "peer.nii"), scan.grid
    matrices = estimate_motion(data, scan.table, grid, mask).applied
    data, table, fitted = correct_series(
        data, scan.table, matrices, (grid, grid), [None] * len(matrices), mask, nthreads=1
    )
    maps = fit_tensor(data, table, fitted)
    return maps.fa, maps.md, fitted


def white_matter(fa: Array, md: Array, mask: Mask) -> Mask:
    """Chosen on a smoothed FA, so that noise does not choose it."""
    inside = ndimage.binary_erosion(mask, iterations=3)
    return np.asarray(inside & (ndimage.gaussian_filter(fa, 1) > 0.3) & (md < 1.5 * np.median(md[inside])))


def main(data: Path) -> None:
    scan, still = real_scan(data, "bids/sub-trio/dwi/sub-trio_run-2_dwi"), None
    print("## Bias of the final maps\n")
    print(
        "| Planted motion | Absolute motion measured, mm | FA | FA after dwidenoise | MD "
        "| MD after dwidenoise | FA over 1 | FA over 1 after dwidenoise |\n" + "|---" * 8 + "|"
    )
    for name, poses in motions(scan.data.shape[3]).items():
        slab = moved_slab(scan, poses)
        with tempfile.TemporaryDirectory() as folder:
            own, measured = run_app(slab, Path(folder))
            arms = own, run_peer(slab, own[2], Path(folder))
        still = still or arms
        white, pairs = white_matter(*still[0]) & own[2] & arms[1][2], list(zip(arms, still, strict=True))
        cells = [f"{np.mean((now[0] - before[0])[white]):+.3f}" for now, before in pairs]
        cells += [f"{now[1][white].mean() / before[1][white].mean() - 1:+.1%}" for now, before in pairs]
        cells += [f"{np.mean(fa[mask] > 1):.2%}" for fa, _, mask in arms]
        print(f"| {name} | {measured:.2f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else DATA)
