"""The noise floor in a real bottle of water, whose signal is known to decay as one exponential."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array

from .commands import KPCA, Runner, print_header, print_row, read_scan

# The weighted shells up to this b-value stand clear of the floor, and give the decay.
CLEAR_B = 1000


def run(runner: Runner, path: Path) -> None:
    scan = read_scan(path)
    shells = np.round(scan.bvals, -2)
    bright = scan.data[..., shells == shells.min()].mean(axis=3)
    inside = ndimage.binary_erosion(bright > 0.5 * np.percentile(bright, 99), iterations=3, border_value=1)
    values = np.unique(shells)

    def means(data: Array) -> Array:
        return np.array([data[inside][:, shells == b].mean(dtype=float) for b in values])

    raw, clear = means(scan.data), (values > 0) & (values <= CLEAR_B)
    decay = np.exp(np.polyval(np.polyfit(values[clear], np.log(raw[clear]), 1), values))
    print_header("Mean signal in a bottle of water", "", *(f"b={b:g}" for b in values))
    rows = {
        f"The decay from b={values[clear].min():g} to {values[clear].max():g} predicts": decay,
        "raw": raw,
    }
    both = Runner(runner.commands | {"kpca --rician": f"{KPCA} --rician"}, runner.threads, runner.cache)
    for name, row in rows.items():
        print_row(name, *(f"{value:.1f}" for value in row))
    for name in both.commands:
        print_row(name, *(f"{value:.1f}" for value in means(both.denoised(name, scan))))
