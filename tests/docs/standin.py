"""Stand-ins for the programs in the manual's examples that a test cannot have, chosen by the first argument.

The container engines run the real command on the mounted folders. The others check what they are given.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def _parse(words, *options, flags=()):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for option in options:
        parser.add_argument(option, action="append", default=[])
    for flag in flags:
        parser.add_argument(flag, action="store_true")
    parser.add_argument("rest", nargs=argparse.REMAINDER)
    return parser.parse_args(words)


def _run_mounted(command, mounts):
    for host, inside, *_ in (mount.split(":") for mount in mounts if ":" in mount):
        assert Path(host).is_absolute() and Path(host).is_dir(), f"{host} would be made for root"
        command = [re.sub(f"^{inside}(?=/|$)", host, word) for word in command]
    os.execvp(command[0], command)


def docker(verb, *words):
    args = _parse(words, "-t", "--target", "-v", "--user", "--entrypoint", flags=["--rm"])
    if verb == "build":
        assert all(f" AS {stage}\n" in (ROOT / "Dockerfile").read_text() for stage in args.target)
    elif verb == "save":
        Path(words[words.index("-o") + 1]).touch()
    else:
        assert verb == "run" and args.user == [f"{os.getuid()}:{os.getgid()}"], "root would own the results"
        _run_mounted([*(args.entrypoint or ["kpca-bids"]), *args.rest[1:]], args.v)


def apptainer(verb, *words):
    args = _parse(words, "--bind", flags=["--cleanenv"])
    if verb == "build":
        Path(args.rest[0]).write_bytes(Path(args.rest[1].removeprefix("docker-archive://")).read_bytes())
    else:
        _run_mounted([*{"run": ["kpca-bids"], "exec": []}[verb], *args.rest[1:]], args.bind)


def eddy(*words):
    given = dict(word.split("=") for word in words)
    assert all(Path(given[option]).is_file() for option in given.keys() - {"--topup", "--out"})


def qsiprep(dataset, *_):
    assert Path(dataset, "dataset_description.json").is_file()
    assert list(Path(dataset).glob("sub-*/dwi/sub-*_dwi.nii.gz"))


def sbatch(*words):
    subprocess.run(["bash", "-n", words[-1]], check=True)
    print(1)


def make(*targets):
    """The targets install packages and run these very tests, so they are only planned."""
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, env={"PATH": os.defpath}, check=True)


def pip(verb, source):
    """tests/test_wheel.py installs the package for real."""
    assert verb == "install" and (ROOT / source / "setup.cfg").is_file()


STANDINS = {program.__name__: program for program in (apptainer, docker, eddy, make, pip, qsiprep, sbatch)}

if __name__ == "__main__":
    STANDINS[sys.argv[1]](*sys.argv[2:])
