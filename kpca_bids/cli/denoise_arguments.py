"""The command line of ``kpca-denoise``."""

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from kpca_bids.cli import coils, dwidenoise
from kpca_bids.cli.options import add_denoiser_options, at_least, new_parser, three_sizes


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """Read a command line."""
    parser = _parser()
    args = parser.parse_args(dwidenoise.respell(words, parser))
    args.command = shlex.join([parser.prog, *words])
    args.quiet = args.quiet or bool(os.environ.get("MRTRIX_QUIET"))
    if args.nthreads is None and os.environ.get("MRTRIX_NTHREADS", "").isdecimal():
        args.nthreads = int(os.environ["MRTRIX_NTHREADS"])
    if args.noise_in and args.noise_method:
        parser.error("--noise-in and --noise-method both choose the noise map: give one")
    if args.extent and args.patch_size:
        parser.error("-extent and --patch-size set the same thing: give one")
    args.patch_size = args.patch_size and three_sizes(args.patch_size)
    if (args.width or args.rank) and args.method != "kpca-paper":
        parser.error("--width and --rank need --method kpca-paper: only it chooses them for each voxel")
    return args


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        "kpca-denoise",
        "Remove thermal noise from one diffusion MRI series. Run it before any step that interpolates it.",
        usage="%(prog)s [options] DWI OUT",
        epilog="Exit status: 0 done, 1 failed, 2 the call or its input was refused.",
    )
    parser.add_argument("dwi", type=Path, metavar="DWI",
                        help="4-D, real or complex, or 5-D with coils: .nii, .nii.gz, .mif or .mif.gz")
    parser.add_argument("out", type=Path, metavar="OUT", help="the denoised series, in any of those formats")

    inputs = parser.add_argument_group("other inputs")
    inputs.add_argument("--bval", type=Path, metavar="FILE",
                        help="b-values (default: those in a .mif header or beside DWI, if there are any)")
    inputs.add_argument("--bvec", type=Path, metavar="FILE", help="b-vectors (default: found likewise)")
    inputs.add_argument("--mask", type=Path, metavar="FILE",
                        help="denoise only inside this mask, and leave the other voxels as they are")
    partner = inputs.add_mutually_exclusive_group()
    partner.add_argument("--phase", type=Path, metavar="FILE", help="the phase, where DWI is the magnitude")
    partner.add_argument("--imag", type=Path, metavar="FILE",
                         help="the imaginary part, where DWI is the real part")

    add = parser.add_argument_group("denoising").add_argument
    add_denoiser_options(add)
    add("--noise-in", type=Path, metavar="FILE", help="your own map of the noise's standard deviation")

    add = parser.add_argument_group("other outputs").add_argument
    add("--noise", type=Path, metavar="OUT", help="the noise's standard deviation, per real channel")
    add("--width", type=Path, metavar="OUT", help="with kpca-paper, the chosen kernel width")
    add("--rank", type=Path, metavar="OUT", help="with kpca-paper, the chosen rank")

    coils.add_arguments(parser)

    add = parser.add_argument_group("running").add_argument
    add("--nthreads", type=at_least(0), metavar="N",
        help="threads to use; 0 means 1 (default: MRTRIX_NTHREADS, or what affinity, cgroup and SLURM allow)")
    add("--mem-gb", type=at_least(0.1, float), metavar="GB",
        help="memory to stay within (default: what the machine, cgroup and SLURM allow)")
    add("--force", action="store_true", help="replace outputs that exist")
    add("--quiet", action="store_true", help="show warnings and errors only")

    dwidenoise.add_arguments(parser)
    return parser
# fmt: on
