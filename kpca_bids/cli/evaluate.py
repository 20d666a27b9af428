"""``kpca-evaluate``: measure any denoiser on one scan, beside our default."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from kpca_bids.cli.exit_status import exit_status
from kpca_bids.cli.options import at_least, new_parser
from kpca_bids.defaults import B0_THRESHOLD


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = _parser().parse_args(argv)

    def run() -> None:
        from kpca_bids.cli.evaluate_files import evaluate_files  # slow to import, and --help needs none of it

        evaluate_files(args)

    return exit_status("kpca-evaluate", run)


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        prog="kpca-evaluate",
        description="Measure how much noise a denoiser removes from your scan and how much signal it keeps. "
                    "No repeat is needed. It prints one table, with the default of kpca-denoise first.",
    )
    add = parser.add_argument
    add("dwi", type=Path, metavar="DWI", help="a raw diffusion series, as NIfTI or .mif")
    add("--command", dest="commands", action="append", default=[], metavar="COMMAND",
        help="a denoiser that reads {dwi} and writes {out}, such as 'dwidenoise {dwi} {out}'. {bval} and "
             "{bvec} are the gradient files. It is split into words and run three times, without a shell. "
             "May be given several times.")
    add("--bval", type=Path, metavar="FILE", help="(default: beside DWI, or in a .mif's header)")
    add("--bvec", type=Path, metavar="FILE", help="(default: beside DWI, or in a .mif's header)")
    add("--mask", type=Path, metavar="FILE", help="where to measure (default: the brain)")
    add("--b0-threshold", type=at_least(0, float), default=B0_THRESHOLD, metavar="B",
        help="the highest b-value that counts as b=0 (default: %(default)g)")
    add("--nthreads", type=at_least(1), metavar="N", help="for our denoiser (default: all allowed)")
    return parser
# fmt: on
