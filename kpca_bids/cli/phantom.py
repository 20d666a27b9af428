"""``kpca-phantom``: write a synthetic BIDS dataset with its truth."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kpca_bids.cli.exit_status import exit_status
from kpca_bids.cli.options import at_least, new_parser
from kpca_bids.cli.phantom_dataset import DEMO_SHAPE, KINDS, write_phantom_dataset
from kpca_bids.errors import InputError
from kpca_bids.evaluate.phantom.protocols import PROTOCOLS
from kpca_bids.resources import available_memory_gb

_BYTES_PER_VALUE = 32  # truth, complex data and their parts


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = _parser().parse_args(argv)
    return exit_status("kpca-phantom", lambda: _write(args))


def _write(args: argparse.Namespace) -> None:
    if args.out_dir.exists() and (not args.out_dir.is_dir() or any(args.out_dir.iterdir())):
        raise InputError(f"{args.out_dir} exists and is not an empty folder. Name a new one.")
    shells = dict(args.shells)
    if len(shells) < len(args.shells):
        raise InputError("--shells names a b-value twice. Give each once.")
    options: dict[str, Any] = {}
    if args.kind in ("coils", "kspace"):
        options = {"coils": args.coils or 8, "coil_correlation": args.coil_correlation or 0.0}
    elif args.coils or args.coil_correlation:
        raise InputError("--coils and --coil-correlation need --kind coils or --kind kspace.")
    values = math.prod(args.shape) * (args.b0_count + sum(shells.values())) * options.get("coils", 1)
    values *= 1 if args.protocol == "shells" else 4  # twice the volumes, or a finer grid
    if values * _BYTES_PER_VALUE / 2**30 > available_memory_gb():
        raise InputError("A phantom of this size would not fit in memory. Give a smaller --shape.")

    images = write_phantom_dataset(
        args.out_dir,
        subjects=args.subjects,
        sessions=args.sessions,
        runs=args.runs,
        shape=tuple(args.shape),
        kind=args.kind,
        protocol=args.protocol,
        voxel_size=(args.voxel_size,) * 3,
        seed=args.random_seed,
        shells=shells,
        b0_count=args.b0_count,
        snr=args.snr,
        phase_gradient=args.phase_gradient,
        **options,
    )
    print(f"Wrote {len(images)} run{'s' * (len(images) > 1)} and the truth to {args.out_dir}")


def _shell(text: str) -> tuple[int, int]:
    bval, _, count = text.partition(":")
    if not (bval.isdecimal() and count.isdecimal() and int(bval) > 0 and int(count) > 0):
        raise argparse.ArgumentTypeError(f"give a b-value and a count of directions, as 1000:30, not {text}")
    return int(bval), int(count)


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        prog="kpca-phantom", description="Write a synthetic diffusion MRI dataset in BIDS, with its truth.",
    )
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR", help="a new or empty folder")

    add = parser.add_argument_group("dataset").add_argument
    add("--kind", choices=KINDS, default="magnitude", help="how the data is stored (default: magnitude)")
    add("--subjects", type=at_least(1), default=1, metavar="N", help="each with another head (default: 1)")
    add("--sessions", type=at_least(0), default=0, metavar="N", help="(default: no session folders)")
    add("--runs", type=at_least(1), default=1, metavar="N", help="repeats with new noise (default: 1)")
    add("--random-seed", type=at_least(0), default=0, metavar="N", help="of the noise (default: 0)")

    add = parser.add_argument_group("scan").add_argument
    add("--protocol", choices=PROTOCOLS, default="shells",
        help="split runs, other encodings or Gibbs ringing (default: shells, one ordinary run)")
    add("--shape", type=at_least(1), nargs=3, default=DEMO_SHAPE, metavar=("X", "Y", "Z"),
        help="in voxels (default: {} {} {})".format(*DEMO_SHAPE))
    add("--voxel-size", type=at_least(0.01, float), default=3.0, metavar="MM", help="(default: 3)")
    add("--shells", type=_shell, nargs="+", default=[(1000, 30)], metavar="B:N",
        help="b-values with their numbers of directions (default: 1000:30)")
    add("--b0-count", type=at_least(0), default=2, metavar="N", help="b=0 volumes (default: 2)")
    add("--snr", type=at_least(0.01, float), default=15.0,
        help="of white matter at b=0; 4.5 gives about 2 at b=1000 (default: 15)")
    add("--phase-gradient", type=at_least(0, float), default=0.08, metavar="RAD",
        help="the phase's change from voxel to voxel; 0.4 is rough (default: 0.08)")
    add("--coils", type=at_least(2), metavar="N", help="(default: 8)")
    add("--coil-correlation", type=at_least(0, float), metavar="R",
        help="of the noise in neighbouring coils, below 1 (default: 0)")
    return parser
# fmt: on
