"""The documented commands, with the real Apptainer. These need the converted image in KPCA_BIDS_SIF."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.docker.host import LEAKS, make_home
from tests.workflows.app import group_rows, results
from tests.workflows.slurm.cluster import ended_jobs, running_cluster

SIF = os.environ.get("KPCA_BIDS_SIF") and str(Path(os.environ["KPCA_BIDS_SIF"]).resolve())
pytestmark = pytest.mark.skipif(not SIF, reason="set KPCA_BIDS_SIF to an image converted for Apptainer")


def apptainer(*arguments, folder):
    ended = subprocess.run(["apptainer", *arguments], cwd=folder, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.fixture(autouse=True)
def without_privileges(monkeypatch):
    monkeypatch.setenv("APPTAINER_NO_PRIVS", "1")


@pytest.fixture
def bids(tmp_path):
    size = ("--shape", "20", "22", "12", "--shells", "1000:15")
    apptainer("exec", SIF, "kpca-phantom", "l'étude (1)", *size, folder=tmp_path)
    return tmp_path / "l'étude (1)"


def test_a_clean_and_a_leaking_environment_give_the_same_results(bids, tmp_path):
    make_home(tmp_path / "home")
    leaks = [f"--env={name}={value}" for name, value in LEAKS.items() if name != "HOME"]
    conditions = {"clean": ["--cleanenv"], "leaking": [f"--home={tmp_path / 'home'}:/mnt/home", *leaks]}
    for name, options in conditions.items():
        (tmp_path / name).mkdir()
        mounts = ("--bind", f"{bids}:/bids:ro", "--bind", f"{tmp_path / name}:/out")
        printed = apptainer("run", *options, *mounts, SIF, "/bids", "/out", "participant", folder=tmp_path)
        assert "1 done" in printed
    clean = results(tmp_path / "clean")
    assert results(tmp_path / "leaking") == clean and len(clean) > 20


def test_jobs_written_in_the_image_run_in_it(bids, tmp_path, tmp_path_factory):
    out = bids / "derivatives" / "kpca"
    write_jobs = ("exec", "--bind", tmp_path, SIF, "kpca-slurm", bids, out)
    assert "1 to do" in apptainer(*write_jobs, folder=tmp_path)
    (submit,) = out.glob("logs/slurm/*/submit.sh")
    assert SIF in submit.with_name("array-1.sbatch").read_text()
    with running_cluster(tmp_path_factory.mktemp("slurm")):
        subprocess.run(["bash", submit], check=True)
        assert [job["JobState"] for job in ended_jobs(tmp_path)] == ["COMPLETED"] * 2
    assert [row["status"] for row in group_rows(out)] == ["done"]
    assert "0 to do, 1 already finished" in apptainer(*write_jobs, folder=tmp_path)
