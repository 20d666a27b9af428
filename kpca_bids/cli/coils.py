"""The part of ``kpca-denoise`` that takes multi-coil data."""

import argparse
import sys
from pathlib import Path

from kpca_bids.errors import InputError, about
from kpca_bids.io.coils import load_coil_scan
from kpca_bids.io.images import save_like, voxel_size
from kpca_bids.io.mif.scheme import read_scheme
from kpca_bids.io.outputs import check_outputs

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


def refuse_options(args: argparse.Namespace) -> None:
    """Refuse multi-coil options for a 4-D series, where they would do nothing."""
    _refuse(args, _COIL_OPTIONS, "has no coil axis")


def run(args: argparse.Namespace) -> None:
    """Denoise the 5-D image ``args.dwi``."""
    # Slow to import, and most scans have no coil axis.
    from kpca_bids.denoise.coils.joint import denoise_coils

    _refuse(args, _SERIES_OPTIONS, "is multi-coil data")
    check_outputs(
        [args.out, args.noise, args.keep_coils],
        [args.dwi, args.phase, args.imag, args.mask, args.noise_scan, args.covariance],
        force=args.force,
    )
    files = {
        name: getattr(args, name) for name in ("phase", "imag", "bval", "mask", "noise_scan", "covariance")
    }
    scan = load_coil_scan(args.dwi, **files, mem_gb=args.mem_gb)
    scheme = None if args.bval else read_scheme(scan.image, scan.coils.shape[3], args.b0_threshold)
    with about(args.dwi):
        result = denoise_coils(
            scan.coils,
            scheme.bvals if scheme else scan.bvals,
            kspace=args.kspace,
            covariance=scan.covariance,
            noise_scan=scan.noise_scan,
            whiten=not args.no_whitening,
            method=args.method,
            noise_method=args.noise_method,
            rician=args.rician,
            mask=scan.mask,
            patch_size=args.patch_size,
            voxel_size=voxel_size(scan.image),
            b0_threshold=args.b0_threshold,
            seed=args.random_seed,
            nthreads=args.nthreads,
            mem_gb=args.mem_gb,
            progress=not args.quiet,
            overwrite=True,
        )
    for warning in result.warnings:
        print(f"kpca-denoise: warning: {warning}", file=sys.stderr)
    for path, values in (args.noise, result.sigma), (args.keep_coils, result.coils), (args.out, result.data):
        if path:
            save_like(path, values, scan.image, args.mif_keys)


def _refuse(args: argparse.Namespace, options: tuple[str, ...], cause: str) -> None:
    for option in options:
        if getattr(args, option):
            raise InputError(
                f"{args.dwi} {cause}, so --{option.replace('_', '-')} does not apply. Leave it out."
            )
