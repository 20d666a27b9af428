"""How far the anatomy test keeps good denoisers from blurs.

    python -m benchmarks.verdict [DWI ...]

Runs on a grid of phantoms, and on each scan given (with its .bval and .bvec beside it). Prints the anatomy
index of each denoiser and of Gaussian blurs; a star marks a verdict that signal was removed. A blur is given
by its standard deviation in voxels. The phantoms span SNRs of 3 to 50, 6 to 90 directions, correlated noise,
rough tissue and a single slice. The paper's own test is a residual spread of at most 1 σ.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import denoise
from kpca_bids.evaluate.pair import ScanPair, brain_box
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.evaluate.quality import assess
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids.names import beside
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import load_scan
from kpca_bids.models.mask import brain_mask

BLURS = (0.5, 1.0)  # standard deviations in voxels
PHANTOMS = {
    "30 directions, SNR 15": {},
    "SNR 3": {"snr": 3},
    "SNR 5, magnitude": {"snr": 5, "noise": "rician"},
    "SNR 50": {"snr": 50},
    "6 directions": {"shells": {1000: 6}, "b0_count": 1},
    "three shells": {"shells": {1000: 20, 2000: 30, 3000: 40}},
    "correlated noise": {"noise_correlation": (0.45, 0.45, 0)},
    "rough tissue": {"texture": 1},
    "smooth tissue": {"texture": 0},
    "one slice": {"shape": (48, 56, 1)},
    "16×16×8": {"shape": (16, 16, 8), "shells": {1000: 12}},
}


def scans(paths: list[Path]) -> Iterator[tuple[str, Array, Array, Mask]]:
    for name, options in PHANTOMS.items():
        phantom = make_phantom(**options)
        yield name, phantom.data, phantom.bvals, phantom.mask
    for path in paths:
        scan = load_scan(path, beside(path, ".bval"), beside(path, ".bvec"))
        mask = brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))
        box = brain_box(mask)
        yield path.name, scan.data[box], scan.table.shells, mask[box]


def cell(pair: ScanPair) -> str:
    metrics = assess(pair)
    star = "*" if judge(metrics).denoising == "removed_signal" else ""
    return f"{metrics.get('anatomy_index', float('nan')):.2f}{star} ({metrics['residual_sd']:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dwi", nargs="*", type=Path)
    parser.add_argument("--methods", nargs="+", default=["kpca", "mppca"])
    args = parser.parse_args()
    columns = [*args.methods, *(f"blur {width}" for width in BLURS)]
    print("Anatomy index (residual spread in σ)\n")
    print("| Scan |", " | ".join(columns), "|\n|---" + "|---" * len(columns) + "|")
    for name, data, shells, mask in scans(args.dwi):
        results = [denoise(data, shells, method=method, nthreads=1) for method in args.methods]
        arms = [(result.data, result.sigma) for result in results]
        arms += [(ndimage.gaussian_filter(data, width, axes=(0, 1, 2)), results[0].sigma) for width in BLURS]
        print(
            f"| {name} |",
            " | ".join(cell(ScanPair(data, *arm, mask, shells)) for arm in arms),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
