"""What ``kpca-denoise`` does: check, load, denoise, save."""

import argparse
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

from kpca_bids import __version__
from kpca_bids.arrays import Array, Mask
from kpca_bids.audit import audit
from kpca_bids.audit.axis import slice_axis
from kpca_bids.audit.wrapped import find_wrap
from kpca_bids.cli import coils, dwidenoise
from kpca_bids.denoise import DenoiseResult, denoise
from kpca_bids.denoise.patches.shapes import CUBE
from kpca_bids.denoise.phase.floor import rician_options
from kpca_bids.errors import InputError, about
from kpca_bids.io.bids.names import beside
from kpca_bids.io.checks import require_series
from kpca_bids.io.geometry import geometry_warnings
from kpca_bids.io.gradients import GradientTable, read_bvals, read_bvecs, read_gradients
from kpca_bids.io.headers import MIF_SUFFIXES
from kpca_bids.io.images import Image, is_complex, open_image, save_like, value_step, voxel_size
from kpca_bids.io.maps import load_mask, load_noise_map
from kpca_bids.io.mif.image import mif_keys
from kpca_bids.io.mif.scheme import read_scheme, scheme_keys
from kpca_bids.io.outputs import check_outputs
from kpca_bids.io.scan import load_signal, series_shape
from kpca_bids.io.text import read_json
from kpca_bids.resources import available_cpus


def denoise_files(args: argparse.Namespace) -> None:
    """Denoise ``args.dwi``. Whatever can be refused is refused before the data is loaded."""
    _warn(dwidenoise.without_effect(args))
    with dwidenoise.pipes(args):
        _denoise_image(args)


def _denoise_image(args: argparse.Namespace) -> None:
    image = open_image(args.dwi)
    outputs = {"sigma": args.noise, "width": args.width, "rank": args.rank, "coils": args.keep_coils}
    # The series goes last, so that its presence vouches for the maps.
    outputs["data"] = args.out
    inputs = [args.dwi, args.phase, args.imag, args.mask, args.noise_in, args.noise_scan, args.covariance]
    check_outputs(outputs.values(), inputs, force=args.force)
    args.nthreads = available_cpus() if args.nthreads is None else max(args.nthreads, 1)
    args.mif_keys = (("command_history", f"{args.command}  (version={__version__})"),)
    if args.extent:  # MRtrix turns every image's axes to the nearest of right, front and up
        args.patch_size = tuple(args.extent[int(axis)] for axis in io_orientation(image.affine)[:, 0])
        if args.method == "kpca" and math.prod(args.extent) > CUBE:
            _note(args, "this denoiser gains nothing from an -extent above 5, and is much faster without it")
    if args.bval or "dw_scheme" not in dict(mif_keys(image)):
        # One that merely lies beside a .mif may be that of a NIfTI image, whose axes run another way.
        args.embeds_table = bool(args.bvec) or not args.dwi.name.lower().endswith(MIF_SUFFIXES)
        args.bval = args.bval or _beside(args.dwi, ".bval")
        args.bvec = args.bvec or _beside(args.dwi, ".bvec")
    coils.refuse_options(args, has_coils := sum(size > 1 for size in image.shape[3:]) > 1)
    result = coils.run(args, _options(args, image)) if has_coils else _denoise_series(args, image)
    _warn(result.warnings)
    for name, path in outputs.items():
        if path:
            save_like(path, getattr(result, name), image, args.mif_keys)


def _options(args: argparse.Namespace, image: Image) -> dict[str, Any]:
    names = ("method", "noise_method", "patch_size", "b0_threshold", "rician", "seed", "nthreads", "mem_gb")
    given = {name: getattr(args, name) for name in names}
    return given | {"voxel_size": voxel_size(image), "progress": not args.quiet, "overwrite": True}


def _denoise_series(args: argparse.Namespace, image: Image) -> DenoiseResult:
    table = _read_table(args, image)
    if args.bval and args.bvec and args.embeds_table:
        args.mif_keys += scheme_keys(read_bvals(args.bval), read_bvecs(args.bvec), image)
    mask = load_mask(args.mask, image) if args.mask else None
    sigma = load_noise_map(args.noise_in, image) if args.noise_in else None
    if is_complex(image):
        _note(args, "the input is complex; the output is real, and the noise map is per real channel")
    _warn(geometry_warnings(args.dwi))
    data, table, set_aside, axis = _load_audited(args, table, image)
    bvals, options = table.bvals if table else None, _options(args, image)
    with about(args.dwi):
        return denoise(data, bvals, sigma=sigma, mask=mask, exclude=set_aside, slice_axis=axis, **options)


def _read_table(args: argparse.Namespace, image: Image) -> GradientTable | None:
    volumes = series_shape(image)[3]
    require_series(args.dwi, volumes)
    if not args.bval:
        if args.bvec:
            raise InputError(f"{args.bvec} has no b-values to go with it. Give them with --bval.")
        table = read_scheme(image, volumes, args.b0_threshold)
        if table is None:
            _note(args, f"no {beside(args.dwi, '.bval').name}; going on without b-values")
            return None
    elif args.bvec:
        table = read_gradients(args.bval, args.bvec, volumes=volumes, b0_threshold=args.b0_threshold)
    else:
        bvals = read_bvals(args.bval)
        if len(bvals) != volumes:
            raise InputError(
                f"The counts disagree: {args.dwi} has {volumes} volumes and {args.bval} has {len(bvals)} "
                "b-values. Give one for every volume."
            )
        # Denoising asks only whether a volume has a direction, not which.
        table = GradientTable(bvals, np.tile([1.0, 0, 0], (volumes, 1)), args.b0_threshold)
    require_series(args.dwi, volumes, table)
    return table


def _load_audited(
    args: argparse.Namespace, table: GradientTable | None, image: Image
) -> tuple[Array, GradientTable | None, Mask | None, int]:
    """The real series, its table as the signal shows it, the volumes to set aside, and the slice axis."""
    units = _sidecar(args.phase).get("Units") if args.phase else None
    data, _ = load_signal(args.dwi, phase=args.phase, imag=args.imag, phase_units=units, mem_gb=args.mem_gb)
    step, sidecar, named = value_step(image), _sidecar(args.dwi), image.header.get_dim_info()[2]
    found = audit(data, table, step=step, metadata=sidecar, header_axis=named) if table else None
    axis = found.axis if found else slice_axis(data, sidecar, named)
    wrap = found.wrap if found else find_wrap(data, step)
    _warn((*found.table.warnings, *found.findings) if found else [wrap.finding] if wrap else [])
    if wrap:
        wrap.undo(data)
    data = _make_real(args, data) if np.iscomplexobj(data) else data
    return (data, found.table, ~found.kept, axis) if found else (data, None, None, axis)


def _sidecar(image: Path) -> dict[str, Any]:
    path = _beside(image, ".json")
    return read_json(path)[0] if path else {}


def _make_real(args: argparse.Namespace, data: Array) -> Array:
    args.rician, args.noise_method, notices = rician_options(True, args.rician, args.noise_method)
    _warn(notices)
    # Slow to import, and most scans have no phase.
    from kpca_bids.denoise.phase.correction import correct_phase

    corrected = correct_phase(data, nthreads=args.nthreads)
    _warn(corrected.warnings)
    return corrected.real


def _beside(image: Path, extension: str) -> Path | None:
    """A broken link counts as present, so that content not yet fetched is refused and not passed over."""
    path = beside(image, extension)
    return path if os.path.lexists(path) else None


def _note(args: argparse.Namespace, text: str) -> None:
    if not args.quiet:
        print(f"kpca-denoise: {text}", file=sys.stderr)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"kpca-denoise: warning: {warning}", file=sys.stderr)
