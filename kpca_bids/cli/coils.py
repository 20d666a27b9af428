"""The part of ``kpca-denoise`` that takes multi-coil data."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpca_bids.errors import InputError, about
from kpca_bids.io.coils import load_coil_scan
from kpca_bids.io.mif.scheme import read_scheme

if TYPE_CHECKING:
    from kpca_bids.denoise import CoilResult

_COIL_OPTIONS = ("kspace", "noise_scan", "covariance", "no_whitening", "keep_coils")
_SERIES_OPTIONS = ("noise_in", "width", "rank")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the multi-coil options."""
    group = parser.add_argument_group(
        "multi-coil data",
        "DWI is complex, with the axes (x, y, slice, volume, coil). OUT is the coils' root sum of squares.",
    )
    group.add_argument(
        "--kspace", action="store_true", help="DWI is fully sampled, centred Cartesian k-space"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--noise-scan", type=Path, metavar="FILE", help="whiten from this complex image of noise, coils last")
    add(
        "--covariance",
        type=Path,
        metavar="FILE",
        help="whiten with this matrix (default: from the background)",
    )
    add("--no-whitening", action="store_true", help="take the coils' noise as independent and equal")
    group.add_argument("--keep-coils", type=Path, metavar="OUT", help="the denoised coil images, complex")


def refuse_options(args: argparse.Namespace, has_coils: bool) -> None:
    """Refuse the options that would do nothing for this kind of image."""
    cause = "is multi-coil data" if has_coils else "has no coil axis"
    for option in _SERIES_OPTIONS if has_coils else _COIL_OPTIONS:
        if getattr(args, option):
            flag = f"--{option.replace('_', '-')}"
            raise InputError(f"{args.dwi} {cause}, so {flag} does not apply. Leave it out.")


def run(args: argparse.Namespace, options: dict[str, Any]) -> "CoilResult":
    """Denoise the 5-D image ``args.dwi``, with the `options` of `denoise`."""
    # Slow to import, and most scans have no coil axis.
    from kpca_bids.denoise.coils.joint import denoise_coils

    files = {
        name: getattr(args, name) for name in ("phase", "imag", "bval", "mask", "noise_scan", "covariance")
    }
    scan = load_coil_scan(args.dwi, **files, mem_gb=args.mem_gb)
    scheme = None if args.bval else read_scheme(scan.image, scan.coils.shape[3], args.b0_threshold)
    with about(args.dwi):
        return denoise_coils(
            scan.coils,
            scheme.bvals if scheme else scan.bvals,
            kspace=args.kspace,
            covariance=scan.covariance,
            noise_scan=scan.noise_scan,
            whiten=not args.no_whitening,
            mask=scan.mask,
            **options,
        )
