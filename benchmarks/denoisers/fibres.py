"""Whether CSD finds the phantom's known fibres after denoising, and how many peaks it invents."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.evaluate.peaks import angular_errors, unit_peaks
from kpca_bids.evaluate.phantom.scan import Phantom, Tissue, make_phantom
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.csd import fit_csd

from .commands import Runner, print_header, print_row
from .grid import as_scan

PROTOCOLS = ({1000: 20}, {2000: 60})
FALSE_ANGLE = 25


def score(data: Array, phantom: Phantom) -> tuple[str, ...]:
    white = phantom.labels == Tissue.WM
    peaks = fit_csd(
        data, GradientTable(phantom.bvals, phantom.bvecs), phantom.affine, phantom.mask, white
    ).peaks
    truth = (phantom.fibres * phantom.fibre_fractions[..., None]).reshape(peaks.shape)
    bundles = unit_peaks(truth[white]).any(-1).sum(-1)
    errors = angular_errors(peaks, truth, white)
    false = np.sum(angular_errors(truth, peaks, white) > FALSE_ANGLE, axis=1)
    return (
        f"{np.nanmean(errors[bundles == 1]):.1f}",
        f"{np.nanmean(errors[bundles > 1]):.1f}",
        f"{false.mean():.2f}",
    )


def run(runner: Runner) -> None:
    columns = ("Single fibres (°)", "Crossings (°)", "False peaks a voxel")
    print_header(
        "Mean angle from each true fibre to the nearest peak, at SNR 12", "Protocol", "Method", *columns
    )
    for shells in PROTOCOLS:
        phantom = make_phantom((36, 42, 24), shells=shells, snr=12)
        protocol = ", ".join(f"{count} at b={b}" for b, count in shells.items())
        print_row(protocol, "noise-free", *score(phantom.truth, phantom))
        print_row(protocol, "raw", *score(phantom.data, phantom))
        for name in runner.commands:
            print_row(protocol, name, *score(runner.denoised(name, as_scan(phantom)), phantom))
