"""``kpca-simulate``: run the paper's Monte-Carlo experiment."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from kpca_bids.cli.exit_status import exit_status
from kpca_bids.cli.options import at_least, new_parser
from kpca_bids.errors import InputError
from kpca_bids.evaluate.simulation.experiment import Design, simulate
from kpca_bids.io.outputs import check_writable
from kpca_bids.reports.simulation import summary, write_simulation
from kpca_bids.resources import available_cpus

QUICK = {"draws": 10, "block": 5}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = _parser().parse_args(argv)
    return exit_status("kpca-simulate", lambda: _run(args))


def _run(args: argparse.Namespace) -> None:
    design = _design(args)
    if (args.out_dir / "simulation.tsv").exists():
        raise InputError(f"{args.out_dir} holds a simulation already. Name another folder.")
    check_writable(args.out_dir)
    outcomes = simulate(design, nthreads=args.nthreads or available_cpus(), progress=True)
    table = write_simulation(args.out_dir, design, outcomes)
    print(f"{summary(outcomes)}\nWrote {table} and the bar plots beside it.")


def _design(args: argparse.Namespace) -> Design:
    chosen: dict[str, Any] = dict(QUICK) if args.quick else {}
    for field in fields(Design):
        if (value := getattr(args, field.name)) is not None:
            chosen[field.name] = tuple(sorted(set(value))) if isinstance(value, list) else value
    design = Design(**chosen)
    if max(design.fas) >= 1 or design.signal_floor >= 1:
        raise InputError("--fa and --signal-floor must be below 1.")
    return design


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        prog="kpca-simulate",
        description="Compare the published kernel PCA with MP-PCA on simulated patches of 125 tensors.",
    )
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR", help="for the table and the bar plots")

    add = parser.add_argument_group("the paper's grid").add_argument
    add("--directions", type=at_least(6), nargs="+", metavar="M", help="(default: 32 64 128)")
    add("--bvalue", dest="bvalues", type=at_least(1), nargs="+", metavar="B",
        help="(default: 1200 1500 2500)")
    add("--snr", dest="snrs", type=at_least(0.1, float), nargs="+", metavar="S", help="(default: 5 8 15)")
    add("--fa", dest="fas", type=at_least(0.01, float), nargs="+", metavar="FA", help="(default: 0.2 0.6)")
    add("--draws", type=at_least(1), metavar="N", help="noise realisations a cell (default: 5000)")
    add("--quick", action="store_true", help="{draws} draws a cell, in blocks of {block}".format(**QUICK))

    add = parser.add_argument_group("what the paper leaves open").add_argument
    add("--spread", type=at_least(0, float), metavar="DEGREES",
        help="RMS angle between the tensors' axes and the patch's; 90 is close to uniform (default: 10)")
    add("--block", type=at_least(1), metavar="N",
        help="draws that share a noise-free patch and SURE's choice; 1 chooses in every draw (default: 50)")
    add("--b0-count", type=at_least(0), metavar="N",
        help="noisy b=0 signals for the tensor fit (default: 0, which gives it the true one)")
    add("--signal-floor", type=at_least(1e-12, float), metavar="F",
        help="the least signal whose logarithm is taken, relative to b=0 (default: 0.01)")

    add = parser.add_argument_group("running").add_argument
    add("--random-seed", dest="seed", type=at_least(0), metavar="N", help="(default: 0)")
    add("--nthreads", type=at_least(1), metavar="N", help="(default: what affinity, cgroup and SLURM allow)")
    return parser
# fmt: on
