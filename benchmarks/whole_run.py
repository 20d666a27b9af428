"""Each step of one run, and the whole call, beside MRtrix's dwidenoise on the same file and cores.

``python -m benchmarks.whole_run [options]`` times a Trio run of one shell, and a phantom of two shells.
``python -m benchmarks.whole_run BIDS_DIR RUN [options of kpca-bids]`` times another.
RUN is a run's entities, such as sub-01_run-1. With --compare its repeats are processed too.

dwidenoise only denoises, from and to .nii.gz. More cores favour it, since start-up and several of the app's
steps use one.
"""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout, suppress
from pathlib import Path

import nibabel as nib

from benchmarks.data import DATA
from kpca_bids.cli import phantom
from kpca_bids.io.bids.names import run_folder, split_name
from kpca_bids.workflows.cli.parser import parse_settings

STEP = re.compile(r"^  \S+: (.+?) took ([\d.]+) s on .*, ([\d.]+) core-seconds, peak ([\d.]+) GB")


def size_of(folder: Path) -> int:
    """Count the bytes in a folder that is changing."""
    total = 0
    for path in folder.rglob("*"):
        try:
            total += path.stat().st_size
        except FileNotFoundError:
            continue
    return total


def selection(stem: str, options: list[str], scratch: Path) -> list[str | Path]:
    entities = split_name(f"{stem}_dwi")[0]
    chosen: list[str | Path] = ["--participant-label", entities["sub"]]
    if "run" in entities and "--compare" not in options:
        (scratch / "filter.json").write_text(json.dumps({"dwi": {"run": entities["run"]}}))
        chosen += ["--bids-filter-file", scratch / "filter.json"]
    return chosen + (["--session-label", entities["ses"]] if "ses" in entities else [])


def run_app(bids: str, stem: str, options: list[str], scratch: Path) -> tuple[list[str], float, int]:
    """Give the console's lines, the seconds taken, and the largest size of the work folder."""
    command = [sys.executable, "-m", "kpca_bids.workflows.cli", bids, scratch / "out", "participant", "-v"]
    command += ["-w", scratch / "work", *selection(stem, options, scratch), *options]
    start, largest = time.monotonic(), 0
    with (scratch / "console").open("w") as console, subprocess.Popen(command, stdout=console) as app:
        while app.poll() is None:
            largest = max(largest, size_of(scratch / "work"))
            with suppress(subprocess.TimeoutExpired):
                app.wait(1)
    if app.returncode:
        sys.exit(f"kpca-bids ended with status {app.returncode}")
    return (scratch / "console").read_text().splitlines(), time.monotonic() - start, largest


def run_dwidenoise(image: Path, cores: int, scratch: Path) -> tuple[float, float]:
    """Give the seconds and the core-seconds that denoising alone takes, to a .nii.gz."""
    start, used = time.monotonic(), sum(os.times()[2:4])
    subprocess.run(
        ["dwidenoise", image, scratch / "peer.nii.gz", "-quiet", "-nthreads", str(cores)], check=True
    )
    return time.monotonic() - start, sum(os.times()[2:4]) - used


def measure(bids: str, stem: str, *options: str) -> None:
    image = next(run_folder(bids, stem).glob(f"{stem}_*dwi.nii*"))
    data_bytes = 4 * math.prod(nib.load(image).shape)
    computed_before = sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as scratch:
        lines, seconds, work_bytes = run_app(bids, stem, list(options), Path(scratch))
        computed_in_all = sum(os.times()[2:4]) - computed_before
        cores = parse_settings([bids, scratch, "participant", *options]).nprocs
        peer = run_dwidenoise(image, cores, Path(scratch)) if shutil.which("dwidenoise") else None

    steps: dict[str, list[tuple[float, ...]]] = {}
    for match in filter(None, map(STEP.match, lines)):
        name = "storing" if match[1].startswith(("store_", "record")) else match[1]
        steps.setdefault(name, []).append(tuple(map(float, match.groups()[1:])))
    runs = sum(": done in" in line for line in lines)
    print(f"\n## {stem}, {'×'.join(map(str, nib.load(image).shape))}\n")
    print(*lines[:2], "\n| Step | Seconds a run | Core-seconds a run | Peak memory, GB |", sep="\n")
    print("|---|---|---|---|")
    for name, measured in steps.items():
        spent, computed, peaks = zip(*measured, strict=True)
        print(f"| {name} | {sum(spent) / runs:.1f} | {sum(computed) / runs:.1f} | {max(peaks):.2f} |")
    print(f"\n{runs} run(s) of {data_bytes / 2**30:.3f} GB as float32.")
    print(f"The whole call: {seconds:.1f} s, {computed_in_all:.1f} core-seconds.")
    if peer:
        print(f"dwidenoise, one run: {peer[0]:.1f} s, {peer[1]:.1f} core-seconds.")
        ratios = seconds / runs / peer[0], computed_in_all / runs / peer[1]
        print(f"The ratio a run: {ratios[0]:.2f} in time, {ratios[1]:.2f} in core-seconds.")
    print(f"The work folder at its largest: {work_bytes / (runs * data_bytes):.2f} times that data.")


def main() -> None:
    words = sys.argv[1:]
    if words and not words[0].startswith("-"):
        if len(words) < 2:
            sys.exit(__doc__)
        measure(*words)
        return
    measure(str(DATA / "bids"), "sub-trio_run-1", *words)
    with tempfile.TemporaryDirectory() as bids:
        with redirect_stdout(sys.stderr):
            phantom.main([bids, "--shape", "60", "70", "40", "--shells", "1000:30", "2000:60"])
        measure(bids, "sub-01", *words)


if __name__ == "__main__":
    main()
