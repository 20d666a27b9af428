"""Measure what each subject of a dataset uses, beside what kpca-slurm asks for it.

    python -m benchmarks.sizing BIDS_DIR [options of kpca-slurm, such as --method mppca]

Each subject's job script is run directly, without SLURM. Memory is the highest sum of the resident sizes of
its processes, which counts shared pages more than once, as SLURM does where it has no cgroup.
A second table has each node's highest peak beside the memory set aside for it. The exit status is 1 if any
peak, of a node or of a job, is the larger. Requests for larger scans, other methods and --compare are
extrapolated, so try a few subjects before a whole study.
"""

import argparse
import contextlib
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from kpca_bids.io.bids.find import find_runs
from kpca_bids.io.checks import check_run
from kpca_bids.io.headers import format_shape


def resident_gb(process: psutil.Process) -> float:
    total = 0
    for member in (process, *process.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += member.memory_info().rss
    return total / 2**30


def measure(script: Path, request: dict[str, str]) -> tuple[float, float]:
    """Run an array's first task. Return its core-seconds and its peak memory."""
    before, peak = os.times(), 0.0
    granted = {"SLURM_CPUS_PER_TASK": request["cpus-per-task"], "SLURM_MEM_PER_NODE": request["mem"]}
    environment = os.environ | granted | {"SLURM_ARRAY_TASK_ID": "0"}
    job = psutil.Popen(["bash", script], env=environment, stdout=sys.stderr)
    while job.poll() is None:
        peak = max(peak, resident_gb(job))
        time.sleep(0.25)
    if job.returncode:
        raise SystemExit(f"{script} ended with status {job.returncode}")
    return sum(os.times()[2:4]) - sum(before[2:4]), peak


def node_peaks(out: Path) -> list[tuple[str, float, float]]:
    """Read each node's name, its peak and what was set aside for it from the app's log."""
    log = "".join(path.read_text() for path in out.glob("logs/*.log"))
    found = re.findall(r"(\w+) took .* peak ([\d.]+) GB of ([\d.]+) set aside", log)
    return [(node, float(peak), float(allowed)) for node, peak, allowed in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bids_dir")
    parser.add_argument("--participant-label", nargs="+")
    args, options = parser.parse_known_args()
    shapes: dict[str, list[tuple[int, ...]]] = {}
    for run in find_runs(args.bids_dir, participants=args.participant_label):
        if (check := check_run(run)).status == "ok":
            shapes.setdefault(run.subject, []).append(check.shape)
    print("| Subject | Runs | Million values | Core time | Memory | Requested |\n" + "|---" * 6 + "|")
    peaks = []
    for subject, runs in shapes.items():
        with tempfile.TemporaryDirectory() as out:
            command = [Path(sys.executable).with_name("kpca-slurm"), args.bids_dir, out, *options]
            subprocess.run([*command, "--participant-label", subject], check=True, stdout=subprocess.DEVNULL)
            (script,) = Path(out).glob("logs/slurm/*/array-1.sbatch")
            request = dict(re.findall(r"--(mem|time|cpus-per-task)=(\d+)", script.read_text()))
            core_seconds, peak = measure(script, request)
            peaks += [*node_peaks(Path(out)), ("whole job", peak, int(request["mem"]) / 1024)]
        print(
            f"| {subject} | {len(runs)} of {format_shape(runs[0])} | {sum(map(math.prod, runs)) / 1e6:.0f} "
            f"| {core_seconds:.0f} s | {peak:.1f} GB "
            f"| {request['time']} min, {int(request['mem']) / 1024:g} GB |",
            flush=True,
        )
    tightest = {node: (peak, limit) for node, peak, limit in sorted(peaks, key=lambda row: row[1] / row[2])}
    print("\n| Node | Peak | Set aside |\n|---|---|---|")
    for node, (peak, limit) in tightest.items():
        print(f"| {node} | {peak:.2f} GB | {limit:.2f} GB |")
    sys.exit(any(peak > limit for peak, limit in tightest.values()))


if __name__ == "__main__":
    main()
