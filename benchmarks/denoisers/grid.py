"""The error that each denoiser leaves, over a grid of phantoms."""

import subprocess

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.evaluate.phantom.scan import Phantom, make_phantom

from .cells import NOISES, PROTOCOLS, SHAPE, TISSUES, cells
from .commands import Runner, Scan, print_header, print_row


def error_left(denoised: Array, phantom: Phantom) -> float:
    """Return the root-mean-square error of the brain's diffusion-weighted signal, over the raw scan's."""
    after, before = (
        (data - phantom.truth)[phantom.mask][:, phantom.bvals > 0] for data in (denoised, phantom.data)
    )
    return float(np.sqrt(np.mean(np.square(after, dtype=float)) / np.mean(np.square(before, dtype=float))))


def as_scan(phantom: Phantom) -> Scan:
    return Scan(phantom.data, phantom.bvals, phantom.bvecs, phantom.affine)


def _score(runner: Runner, name: str, phantom: Phantom) -> float:
    try:
        return error_left(runner.denoised(name, as_scan(phantom)), phantom)
    except subprocess.CalledProcessError:
        if name == "kpca":
            raise
        return np.inf  # a peer that cannot take this scan


def run(runner: Runner) -> int:
    """Print the grid. Returns the number of cells in which another denoiser beats kpca."""
    print_header(
        "Error left (1 = not denoised)", "Volumes", "SNR", "Noise", "Tissue", "Geometry", *runner.commands, ""
    )
    rows = []
    for volumes, snr, noise, tissue, geometry in cells():
        options = {"shape": SHAPE, **PROTOCOLS[volumes], **geometry}
        phantom = make_phantom(snr=snr, noise_correlation=NOISES[noise], texture=TISSUES[tissue], **options)
        errors = {name: _score(runner, name, phantom) for name in runner.commands}
        best = min(errors, key=errors.__getitem__)
        shape = " ".join("×".join(f"{n:g}" for n in sizes) for sizes in geometry.values())
        print_row(
            volumes, snr, noise, tissue, shape, *errors.values(), "" if best == "kpca" else f"{best} wins"
        )
        rows.append(errors)
    if "kpca" not in runner.commands:
        return 0
    print_header(f"kpca's error over the peer's, in {len(rows)} cells", "Peer", "Lowest", "Median", "Highest")
    for name in sorted(runner.commands.keys() - {"kpca"}):
        print_row(
            name, *np.quantile([row["kpca"] / row[name] for row in rows if row[name] < np.inf], [0, 0.5, 1])
        )
    return sum(row["kpca"] > min(row.values()) for row in rows)
