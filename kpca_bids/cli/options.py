"""What the commands' parsers share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from kpca_bids import __version__
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError

Add = Callable[..., argparse.Action]


def new_parser(prog: str, description: str, **details: Any) -> argparse.ArgumentParser:
    """Start a command's parser. An abbreviation would stop working when an option is added."""
    parser = argparse.ArgumentParser(prog, description=description, allow_abbrev=False, **details)
    parser.add_argument("--version", action="version", version=f"{prog} {__version__}")
    return parser


# fmt: off
def add_denoiser_options(add: Add) -> None:
    """Add the options that ``kpca-bids`` and ``kpca-denoise`` have alike."""
    from kpca_bids.denoise import METHODS, NOISE_METHODS  # brings NumPy, which other commands' help spares

    add("--method", choices=METHODS, default="kpca", help="the denoiser (default: kpca)")
    add("--noise-method", choices=NOISE_METHODS, help="how to map the noise (default: the denoiser's own)")
    add("--patch-size", type=at_least(1), nargs="+", metavar="N",
        help="one size in voxels, or three (default: follows from the data)")
    add("--rician", action="store_true", help="remove the noise floor's bias from magnitude data")
    add("--b0-threshold", type=at_least(0, float), default=B0_THRESHOLD, metavar="B",
        help=f"b-values up to this count as b=0 (default: {B0_THRESHOLD:g})")
    add("--random-seed", dest="seed", type=at_least(0), default=0, metavar="N",
        help="seed of the random numbers (default: 0)")
# fmt: on


def at_least(least: float, kind: Callable[[str], float] = int) -> Callable[[str], float]:
    """An argparse type for a finite number that is not below `least`."""

    def number(text: str) -> float:
        if not least <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {least:g}, not {text}")
        return kind(text)

    return number


def three_sizes(sizes: list[int]) -> tuple[int, ...]:
    """The patch's size along each axis, from the one or three values of ``--patch-size``."""
    if len(sizes) not in (1, 3) or max(sizes) == 1:
        raise InputError("--patch-size takes one number above 1, or three numbers, such as 7 7 1.")
    return tuple(sizes * (3 // len(sizes)))
