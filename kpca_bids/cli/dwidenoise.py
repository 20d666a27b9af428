"""What lets ``kpca-denoise`` stand in for MRtrix's ``dwidenoise``: its spellings, and its pipes."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kpca_bids.errors import InputError

PIPE = Path("-")
#: The options of dwidenoise 3.0, and the number of values that each takes.
OPTIONS = {
    **dict.fromkeys(("info", "quiet", "debug", "force", "help", "version"), 0),
    **dict.fromkeys(("mask", "extent", "noise", "datatype", "estimator", "nthreads"), 1),
    "config": 2,
}
_NO_EFFECT = {
    "datatype": "the precision is fixed, and the output is float32",
    "estimator": "it chooses between dwidenoise's own noise estimators",
    "config": "MRtrix's settings are not read",
    "info": "there are no further messages to show",
    "debug": "there are no further messages to show",
}
# MRtrix takes typographic dashes too, which a command gets when it is copied from a paper or a slide.
_DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\ufe58\ufe63\uff0d"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that only dwidenoise's users need."""
    add = parser.add_argument_group(
        "in place of dwidenoise",
        "Every option may be written with one dash. Those of dwidenoise may be shortened while they stay "
        "unambiguous: -noise, -mask, -nthreads, -force, -quiet and the following. DWI or OUT may be a dash, "
        "for an MRtrix pipe.",
    ).add_argument
    add("--extent", type=_extent, metavar="N[,N,N]", help="the patch size, along MRtrix's axes")
    ignored = "accepted, with a warning that it has no effect"
    add("--datatype", type=str.lower, choices=("float32", "float64"), help=ignored)
    add("--estimator", type=str.capitalize, choices=("Exp1", "Exp2"), help=ignored)
    add("--config", nargs=2, metavar=("KEY", "VALUE"), help=ignored)
    add("--info", action="store_true", help=ignored)
    add("--debug", action="store_true", help=ignored)


def respell(words: Sequence[str], parser: argparse.ArgumentParser) -> list[str]:
    """Write options in full. As in MRtrix, any dashes will do, and dwidenoise's may be shortened."""
    spelled: list[str] = []
    values = 0
    for position, word in enumerate(words):
        if word == "--":
            return [*spelled, *words[position:]]
        name = word.lstrip(_DASHES)
        is_option = not values and name != word and name[:1].isalpha()
        values = max(values - 1, 0)
        matches = [option for option in OPTIONS if is_option and option.startswith(name)]
        if len(matches) > 1:
            parser.error(f"{word} could be {' or '.join(f'-{option}' for option in matches)}: write it out")
        if matches:
            word, values = f"--{matches[0]}", OPTIONS[matches[0]]
        elif is_option:
            word = f"--{name}"
        spelled.append(word)
    return spelled


def without_effect(args: argparse.Namespace) -> list[str]:
    """A sentence for each option that was given and changes nothing."""
    return [
        f"-{option} has no effect: {cause}." for option, cause in _NO_EFFECT.items() if getattr(args, option)
    ]


@contextmanager
def pipes(args: argparse.Namespace) -> Iterator[None]:
    """Replace each dash in `args` by a file. MRtrix's pipes carry the name of a temporary image."""
    piped_in = [name for name in ("dwi", "mask") if getattr(args, name) == PIPE]
    piped_out = [name for name in ("out", "noise") if getattr(args, name) == PIPE]
    if len(piped_in) > 1 or len(piped_out) > 1:
        raise InputError("A pipe carries one image. Give file names for the others.")
    if piped_out and sys.stdout.isatty():
        raise InputError("The output is a dash, but no command follows. Give a file name, or add a pipe.")
    # MRtrix deletes a piped image whose name starts like this, once it has read it.
    prefix = os.environ.get("MRTRIX_TMPFILE_PREFIX") or "mrtrix-tmp-"
    for name in piped_in:
        line = "" if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
        if not line:
            raise InputError("No image came through the pipe. Check the command before this one.")
        setattr(args, name, Path(line))
    for name in piped_out:
        import tempfile

        folder = os.environ.get("MRTRIX_TMPFILE_DIR") or tempfile.gettempdir()
        setattr(args, name, Path(folder, f"{prefix}{os.urandom(6).hex()}.mif"))
    try:
        yield
    finally:
        for path in (getattr(args, name) for name in piped_in):
            if path.name.startswith(prefix):
                path.unlink(missing_ok=True)
    for name in piped_out:
        print(getattr(args, name))


def _extent(text: str) -> list[int]:
    sizes = text.split(",")
    if len(sizes) not in (1, 3) or not all(size.strip().isdecimal() and int(size) for size in sizes):
        raise argparse.ArgumentTypeError(f"must be one size or three, such as 5 or 7,7,3, not {text}")
    return [int(size) for size in sizes] * (3 // len(sizes))
