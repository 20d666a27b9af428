"""kpca-slurm and --use-plugin, on a real one-node SLURM. Apptainer is a stand-in that records its call."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.workflows.slurm import main
from tests.io.samples import add_run, claim_shape
from tests.models import fsl_standins
from tests.workflows.app import group_rows, participant
from tests.workflows.slurm.cluster import ended_jobs, running_cluster

AWKWARD = "l'étude $HOME; (1)"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("slurm")):
        yield


def add_phantoms(root, *subjects):
    scan = make_phantom((16, 16, 8), shells={1000: 7}, b0_count=1)
    return [
        add_run(root, f"sub-{s}", scan.data, scan.bvals, scan.bvecs, affine=scan.affine) for s in subjects
    ]


def write_jobs(capfd, *arguments, status=0):
    """Return the folder of scripts, and what was printed."""
    ended = main([str(argument) for argument in arguments])
    text = "".join(capfd.readouterr())
    assert ended == status, text
    return Path(re.search("Jobs and logs: (.*)", text)[1]), text


def request(script):
    return dict(re.findall(r"#SBATCH --([\w-]+)=(.*)", script.read_text()))


def test_array_runs_each_subject_then_the_group_and_leaves_finished_ones_out(
    cluster, tmp_path, capfd, monkeypatch
):
    # As a user's profile may have them. They must not overrule what the jobs ask for.
    for name, value in {"TIMELIMIT": "1", "MEM_PER_NODE": "10", "JOB_NAME": "mine", "ARRAY_INX": "7"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    bids, out = tmp_path / AWKWARD, tmp_path / AWKWARD / "derivatives" / "kpca"
    images = add_phantoms(bids, "01", "02")
    whole = images[1].read_bytes()
    images[1].write_bytes(whole[:-500])
    options = (bids, out, "--nprocs=1", "--no-motion-correction", "--sbatch=--partition=other")
    folder, text = write_jobs(capfd, *options, "--submit", "--max-array-size=1", "--max-running=1", status=1)
    assert "sub-02: refused" in text and "2 to do, 0 already finished" in text

    jobs = sorted(ended_jobs(folder), key=lambda job: int(job["JobId"]))
    assert [(job["JobName"], job["Partition"], job["ExitCode"]) for job in jobs] == [
        ("kpca-bids", "other", "2:0"),
        ("kpca-bids", "other", "0:0"),
        ("kpca-bids-group", "other", "0:0"),
    ]
    assert jobs[0]["EndTime"] <= jobs[1]["StartTime"] <= jobs[1]["EndTime"] <= jobs[2]["StartTime"]
    assert (jobs[1]["NumCPUs"], jobs[1]["MinMemoryNode"], jobs[1]["TimeLimit"]) == ("1", "2G", "00:11:00")
    rows = [(row["participant_id"], row["status"]) for row in group_rows(out)]
    assert rows == [("sub-01", "done"), ("sub-02", "failed")]
    assert not list(out.glob("sub-01/dwi/*preproc*"))

    images[1].write_bytes(whole)
    folder, text = write_jobs(capfd, *options)
    assert (
        "1 to do, 1 already finished" in text and "subjects=(02)" in (folder / "array-1.sbatch").read_text()
    )
    assert "2 to do" in write_jobs(capfd, *options, "--method", "mppca")[1]


def test_a_job_uses_the_cores_and_memory_that_it_really_got(cluster, tmp_path, capfd):
    add_phantoms(tmp_path / "bids", "01")
    options = ("--nprocs=1", "--denoise-only", "--sbatch=--mem-per-cpu=1000M", "--sbatch=--cpus-per-task=2")
    folder, _ = write_jobs(capfd, tmp_path / "bids", tmp_path / "out", *options, "--submit")
    assert [job["JobState"] for job in ended_jobs(folder)] == ["COMPLETED"] * 2
    (log,) = folder.glob("task-*.log")
    cores = min(2, len(os.sched_getaffinity(0)))
    assert re.search(rf"; {cores} cores?, \d a step; 1\.8 GB of memory", log.read_text())


def test_plugin_sends_each_nodes_cores_and_memory_to_the_scheduler(cluster, tmp_path):
    add_phantoms(tmp_path / "bids", "01")
    plugin = tmp_path / "plugin.yml"
    plugin.write_text("plugin: SLURM\nplugin_args:\n  sbatch_args: --partition=other\n")
    options = ("--denoise-only", "--method=mppca", "--b0-threshold=20", "--nprocs=2", "--omp-nthreads=2")
    participant(tmp_path / "bids", tmp_path / "out", *options, "--use-plugin", plugin)

    jobs = {job["JobName"].split(".")[0].rpartition("__")[2]: job for job in ended_jobs(tmp_path / "out")}
    assert {(job["JobState"], job["Partition"]) for job in jobs.values()} == {("COMPLETED", "other")}
    assert (jobs["denoise"]["NumCPUs"], jobs["check"]["NumCPUs"]) == ("2", "1")
    assert 500 < int(jobs["denoise"]["MinMemoryNode"].removesuffix("M")) < 1000
    participant(tmp_path / "bids", tmp_path / "local", *options)
    scheduled, local = (
        nib.load(tmp_path / out / "sub-01/dwi/sub-01_desc-denoised_dwi.nii.gz").get_fdata()
        for out in ("out", "local")
    )
    np.testing.assert_array_equal(scheduled, local)


def test_requests_follow_the_headers_unless_they_are_given(tmp_path, capfd):
    bids = tmp_path / "bids"
    for stem in ("sub-a", "sub-b_run-1", "sub-b_run-2", "sub-c"):
        image = add_run(bids, stem)
        if stem.startswith("sub-b"):
            image.unlink()
            os.truncate(claim_shape(image.with_suffix(""), (256, 256, 64, 8)), 2**27 + 352)
    folder, _ = write_jobs(capfd, bids, tmp_path / "out", "--max-array-size", 2, "--max-running", 5)
    small, large = request(folder / "array-1.sbatch"), request(folder / "array-2.sbatch")
    assert "subjects=(a c)" in (folder / "array-1.sbatch").read_text()
    assert (small["array"], large["array"], small["cpus-per-task"]) == ("0-1%5", "0-0%5", "2")
    assert int(large["mem"][:-1]) > int(small["mem"][:-1]) + 2 * 128 and int(large["time"]) > int(
        small["time"]
    )

    folder, _ = write_jobs(
        capfd, bids, tmp_path / "out", "--participant-label", "sub-b", "--mem-gb", 9, "--minutes", 77
    )
    given = request(folder / "array-1.sbatch")
    assert (given["array"], given["mem"], given["time"]) == ("0-0", "9216M", "77")


def test_several_shells_get_time_for_multi_tissue_csd(tmp_path, capfd, monkeypatch):
    def minutes(name, shells, *options):
        scan = make_phantom((32, 32, 32), shells=shells, b0_count=1)
        add_run(tmp_path / name, "sub-01", scan.data, scan.bvals, scan.bvecs, affine=scan.affine)
        folder, _ = write_jobs(capfd, tmp_path / name, tmp_path / f"{name}-out", *options)
        return int(request(folder / "array-1.sbatch")["time"])

    two = {1000: 15, 2500: 15}
    builtin = minutes("builtin", two, "--backend=builtin")
    assert minutes("auto", two) == builtin >= minutes("one", {1000: 30})
    if not shutil.which("dwi2fod"):
        pytest.skip("MRtrix is not installed")
    monkeypatch.setenv("PATH", str(fsl_standins.install(tmp_path / "fsl")), prepend=os.pathsep)
    # 32³ voxels at 2000 µs each, four times over, are more than four minutes.
    external = "--backend=external"
    assert minutes("mrtrix", two, external) >= minutes("mrtrix-one", {1000: 30}, external) + 4


def test_container_job_mounts_what_it_needs_and_is_told_its_limits(tmp_path, capfd, monkeypatch):
    bids, out, image = tmp_path / AWKWARD, tmp_path / "out", tmp_path / "kpca bids.sif"
    add_run(bids, "sub-01")
    add_run(bids, "sub-02")
    (tmp_path / "filter.json").write_text(json.dumps({"dwi": {"run": None}}))
    (tmp_path / "apptainer").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "apptainer").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("APPTAINER_CONTAINER", str(image))
    (tmp_path / "masks").mkdir()
    folder, _ = write_jobs(
        capfd, AWKWARD, "out", "--rician", "--bids-filter-file", "filter.json", "-w", "work", "-d", "a=masks"
    )

    environment = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_ARRAY_TASK_ID": "1"}
    environment |= {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_CPU": "900"}
    got = ("CPUS_PER_TASK=3", "CPUS_ON_NODE=0", "MEM_PER_NODE=0", "MEM_PER_CPU=900")
    words = subprocess.check_output(["bash", folder / "array-1.sbatch"], env=environment, text=True)
    mounts = [f"{bids}:{bids}:ro", out, tmp_path / "filter.json", tmp_path / "work", tmp_path / "masks"]
    assert words.splitlines() == [
        *("run", "--cleanenv", *(word for limit in got for word in ("--env", f"SLURM_{limit}"))),
        *(word for mount in mounts for word in ("--bind", str(mount))),
        *(str(image), str(bids), str(out), "participant", "--rician"),
        *(f"--bids-filter-file={mounts[2]}", f"--work-dir={mounts[3]}", f"--derivatives={mounts[4]}"),
        "--participant-label=02",
    ]
    assert (tmp_path / "work").is_dir()
    assert f"group --bids-filter-file={mounts[2]}" in (folder / "group.sbatch").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--participant-label", "02"], "has no sub-02"),
        (["--dry-run"], "do not belong in a job array"),
        (["--container", "absent.sif"], "absent.sif does not exist"),
        (["--mem-gb=4", "--sbatch=--mem-per-cpu=2G"], "both set the memory"),
        (["--sbatch", "short"], "--sbatch takes one option of sbatch"),
    ],
)
def test_a_wrong_call_writes_nothing(tmp_path, capfd, options, message):
    add_run(tmp_path / "bids", "sub-01")
    assert main([str(tmp_path / "bids"), str(tmp_path / "out"), *options]) == 2
    assert message in capfd.readouterr().err and not (tmp_path / "out").exists()
