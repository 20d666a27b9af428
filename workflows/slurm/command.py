"""``kpca-slurm``: write, and optionally submit, a SLURM job array for a dataset."""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kpca_bids.cli.exit_status import exit_status
from kpca_bids.cli.options import at_least, new_parser
from kpca_bids.errors import InputError

from ..cli.app import require_linux
from ..cli.parser import parse_settings
from ..settings import Settings
from .scripts import Launch, sets_memory, write_scripts

# Jobs start in another folder, and a container must mount these. Option and field of `Settings`.
_PATH_OPTIONS = {
    "--bids-filter-file": "filter_file",
    "--bids-database-dir": "database_dir",
    "--noise-in": "noise_map",
    "--work-dir": "work_dir",
    "--export-bids": "export_dir",
}
# The host that writes the jobs does not run them, so its memory must not refuse a scan.
_ANY_MEMORY_GB = 1e6


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 when the jobs are written, 1 if a run was refused or sbatch failed, 2 if the call was."""
    args, passed_on = _parser().parse_known_args(argv)
    faults: list[bool] = []
    status = exit_status("kpca-slurm", lambda: faults.append(not _schedule(args, passed_on)))
    return status or int(any(faults))


def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        prog="kpca-slurm",
        usage="%(prog)s BIDS_DIR OUT_DIR [options] [options of kpca-bids]",
        description="Write a SLURM job array with a task for each unfinished subject, and a group job that "
        "follows it. Options not listed here are passed to kpca-bids.",
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR")
    add("out_dir", metavar="OUT_DIR", help="the jobs and their logs go to OUT_DIR/logs/slurm")
    # fmt: off
    add("--submit", action="store_true", help="also hand the jobs to sbatch")
    add("--container", type=Path, metavar="IMAGE",
        default=os.environ.get("APPTAINER_CONTAINER") or os.environ.get("SINGULARITY_CONTAINER") or None,
        help="run in this Apptainer image (default: the one this command runs in, else this Python)")
    add("--participant-label", "--participant_label", dest="participants", nargs="+", action="extend",
        default=[], metavar="LABEL", help="subjects (default: all)")
    add("--nprocs", "--n_cpus", "--n-cpus", "--nthreads", type=at_least(1), default=2, metavar="N",
        help="cores a subject (default: 2)")
    add("--mem-gb", "--mem_gb", type=at_least(1, float), metavar="GB",
        help="memory a subject (default: from the image headers)")
    add("--minutes", type=at_least(1), metavar="N", help="time a subject (default: from the image headers)")
    add("--max-running", type=at_least(1), metavar="N", help="subjects at once (default: no limit)")
    add("--max-array-size", type=at_least(1), default=1000, metavar="N",
        help="split into arrays of this many tasks (default: 1000)")
    add("--sbatch", action="append", default=[], metavar="OPTION",
        help="for every job, such as --sbatch=--partition=short; may be repeated")
    # fmt: on
    for option, field in _PATH_OPTIONS.items():
        add(option, *(["-w"] if field == "work_dir" else []), dest=field, help=argparse.SUPPRESS)
    add("-d", "--derivatives", nargs="+", action="extend", default=[], help=argparse.SUPPRESS)
    return parser


def _schedule(args: argparse.Namespace, passed_on: list[str]) -> bool:
    """Return whether every run was accepted and every job, if asked for, was submitted."""
    require_linux()
    # --help should not wait for PyBIDS.
    from ..planning.output_folder import check_folders
    from ..planning.plan import make_plan
    from .sizing import split_into_arrays, unfinished_subjects

    settings = _settings(args, passed_on)
    launch = _launch(args, settings, passed_on)
    if args.submit and not shutil.which("sbatch"):
        raise InputError("sbatch is not on PATH. Leave out --submit, and run submit.sh where it is.")
    check_folders(settings)
    plan = make_plan(settings)
    for run in plan.runs:
        if run.state in ("skipped", "refused"):
            print(f"{run.stem}: {run.state}. {run.cause}", file=sys.stderr)
    if all(run.state == "refused" for run in plan.runs):
        raise InputError("Every run was refused, so no job was written.")

    subjects = unfinished_subjects(plan)
    arrays = split_into_arrays(subjects, settings, args.max_array_size, args.mem_gb, args.minutes)
    script = write_scripts(settings, launch, arrays, args.max_running)
    print(f"Subjects: {len(subjects)} to do, {len(plan.by_subject()) - len(subjects)} already finished")
    for array in arrays:
        print(
            f"Array of {len(array.subjects)}, each with --nprocs {array.cores} "
            f"{'' if sets_memory(args.sbatch) else f'--mem-gb {array.mem_gb:g} '}--minutes {array.minutes}"
        )
    print(f"Jobs and logs: {script.parent}", flush=True)
    if not args.submit:
        print(f"Submit with: bash {shlex.quote(str(script))}")
    submitted = not args.submit or subprocess.call(["bash", script]) == 0
    return submitted and all(run.state != "refused" for run in plan.runs)


def _settings(args: argparse.Namespace, passed_on: list[str]) -> Settings:
    """What the jobs will be asked to do, read by the app's own parser."""
    paths = [
        f"{option}={getattr(args, field)}" for option, field in _PATH_OPTIONS.items() if getattr(args, field)
    ]
    paths += [f"--derivatives={folder}" for folder in args.derivatives]
    labels = [f"--participant-label={label}" for label in args.participants]
    settings = parse_settings([args.bids_dir, args.out_dir, "participant", *passed_on, *paths, *labels])
    if settings.dry_run or settings.reports_only or settings.plugin_file:
        raise InputError(
            "--dry-run, --reports-only and --use-plugin do not belong in a job array. Leave them out: "
            "without --submit, nothing is run."
        )
    return replace(settings, nprocs=args.nprocs, mem_gb=args.mem_gb or _ANY_MEMORY_GB, dry_run=True)


def _launch(args: argparse.Namespace, settings: Settings, passed_on: list[str]) -> Launch:
    for option in args.sbatch:
        if not option.startswith("-"):
            raise InputError(
                f"--sbatch takes one option of sbatch, such as --sbatch=--account=lab, not {option!r}."
            )
    if args.mem_gb and sets_memory(args.sbatch):
        raise InputError("--mem-gb and an option given with --sbatch both set the memory. Give one of them.")
    paths = {option: path for option, field in _PATH_OPTIONS.items() if (path := getattr(settings, field))}
    pairs = [*paths.items(), *(("--derivatives", folder) for folder in settings.derivatives)]
    options = (*passed_on, *(f"{option}={path}" for option, path in pairs))
    mounts = tuple(path for _, path in pairs)
    if args.container is None:
        return Launch(options, tuple(args.sbatch))
    for path in (settings.bids_dir, settings.out_dir, *mounts):
        if set(",:") & set(str(path)):
            raise InputError(f"Apptainer cannot mount {path}, which has a comma or a colon. Rename it.")
    # From inside, the image's own file need not be visible.
    inside = "APPTAINER_CONTAINER" in os.environ or "SINGULARITY_CONTAINER" in os.environ
    if not inside and not args.container.exists():
        raise InputError(f"The image {args.container} does not exist. Build it with `apptainer build`.")
    return Launch(options, tuple(args.sbatch), args.container.absolute(), mounts)
