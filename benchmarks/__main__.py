"""Run benchmarks, and store each one's method and tables as benchmarks/results/NAME.md."""

import argparse
import ast
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.data import DATA
from kpca_bids import __version__

FOLDER = Path(__file__).parent
TRIO, PAIR = "DATA/bids/sub-trio/dwi/sub-trio_run-", "DATA/bids-more/sub-pair/dwi/sub-pair_dir-"
#: Each result's module, and its arguments. DATA is the real scans' folder, and OUT a scratch folder.
COMMANDS = {
    "headline": "denoisers headline water",
    "tissue": "denoisers tissue",
    "phantoms": "denoisers bias fibres --methods dwidenoise shrinkage kpca",
    "grid": "denoisers grid --methods dwidenoise shrinkage kpca",
    "scale": "denoisers scale",
    "motion": "motion",
    "distortion": "distortion",
    "audit": "audit",
    "models": "models",
    "fibres": "fibres",
    "protocols": f"protocols --repeats {TRIO}1_dwi.nii.gz {TRIO}2_dwi.nii.gz "
    f"--opposed {PAIR}AP_dwi.nii.gz {PAIR}PA_dwi.nii.gz",
    "measurement": "measurement",
    "anatomy": "verdict",
    "complex": "complex_data",
    "repeats": "evaluation DATA/bids OUT trio",
    "repeats-paper": "evaluation DATA/bids OUT trio --method kpca-paper --crop 16:86 8:94 24:36",
    "simulation": "simulation",
    "whole-run": "whole_run",
    "sizing": "sizing DATA/bids --nprocs 1",
    "reports": "reports",
    "startup": "startup",
    "study-size": "study_size",
}


def method(module: str) -> str:
    """A benchmark's docstring says how it measures."""
    path = FOLDER / f"{module}.py"
    source = path if path.exists() else FOLDER / module / "__main__.py"
    return ast.get_docstring(ast.parse(source.read_text(encoding="utf-8"))) or ""


def processor() -> str:
    cpus = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores"


def record(name: str) -> bool:
    """Store a result, unless the benchmark broke off. Return whether it met its own limits."""
    module, *words = COMMANDS[name].split()
    with tempfile.TemporaryDirectory() as scratch:
        words = [scratch if word == "OUT" else word.replace("DATA", str(DATA)) for word in words]
        command = [sys.executable, "-m", f"benchmarks.{module}", *words]
        ended = subprocess.run(command, cwd=FOLDER.parent, capture_output=True, text=True, check=False)
    sys.stderr.write(ended.stderr)
    if "Traceback" not in ended.stderr and ended.stdout:
        head = f"Written by `python -m benchmarks {name}`, with kpca-bids {__version__} on {processor()}."
        missed = "\n**The benchmark missed one of its own limits.**\n" * bool(ended.returncode)
        text = f"# {name.capitalize()}\n\n{head}\n\n{method(module)}\n\n{ended.stdout.strip()}\n{missed}"
        (FOLDER / "results").mkdir(exist_ok=True)
        (FOLDER / "results" / f"{name}.md").write_text(text, encoding="utf-8")
    return not ended.returncode


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*COMMANDS, "all"], metavar="NAME", help="%(choices)s")
    names = parser.parse_args().names
    failed = [name for name in (COMMANDS if "all" in names else names) if not record(name)]
    print(f"Failed: {', '.join(failed)}" if failed else f"See {FOLDER / 'results'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
