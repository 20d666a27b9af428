"""One call through every step, and what it leaves."""

import json
import re
import shutil
import subprocess
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.denoise import denoise
from kpca_bids.io.bids import names
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import raw, record, sidecar, stamps, values, whole

STEM = "sub-01_ses-1"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    bids = whole(tmp_path_factory.mktemp("app") / "étude 1", sessions=1)
    out, before = bids / "derivatives" / "kpca's out", stamps(bids)
    text = participant(bids, out, "--write-graph")
    assert call(bids, out, "group").text == f"Report: {out / 'group_dwi.html'}\n"
    return SimpleNamespace(bids=bids, out=out, text=text, before=before)


def test_the_files_are_those_documented(study):
    maps = [f"tensor_param-{name}" for name in ("fa", "md", "ad", "rd", "v1", "tensor")]
    maps += ["noise_param-sigma", "csd_param-wm", "csd_param-peaks"]
    expected = {f"model-{name}_dwimap{end}" for name in maps for end in (".nii.gz", ".json")}
    for series in ("denoised", "preproc"):
        expected |= {f"desc-{series}_dwi{end}" for end in (".nii.gz", ".json", ".bval", ".bvec")}
    expected |= {"desc-brain_mask.nii.gz", "desc-brain_mask.json", "desc-image_qc.tsv", "desc-image_qc.json"}
    expected |= {"desc-bad_slices.tsv", "desc-bad_slices.json"}
    expected |= {"label-WM_mask.nii.gz", "label-WM_mask.json"}
    expected |= {"desc-motion_timeseries.tsv", "desc-motion_timeseries.json"}
    folder = names.run_folder(study.out, STEM)
    assert {path.name.removeprefix(f"{STEM}_") for path in folder.iterdir()} == expected


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="bids-validator-deno is not on PATH")
def test_bids_validator_finds_no_error(study):
    command = ["bids-validator-deno", "--json", study.out]
    validation = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    assert [issue for issue in validation["issues"]["issues"] if issue["severity"] == "error"] == []
    assert validation["summary"]["subjects"] == ["01"]


def test_the_denoised_series_is_the_librarys_result_on_the_inputs_grid(study):
    source, stored = nib.load(raw(study.bids, STEM)), nib.load(names.denoised(study.out, STEM))
    bvals = np.loadtxt(raw(study.bids, STEM, ".bval"))
    expected = denoise(source.get_fdata(dtype=np.float32), bvals, voxel_size=(6, 6, 6), nthreads=1)
    assert stored.get_data_dtype() == np.float32
    np.testing.assert_array_equal(stored.affine, source.affine)
    np.testing.assert_allclose(stored.get_fdata(), expected.data, atol=1e-3 * expected.sigma.mean())
    np.testing.assert_allclose(
        values(names.dwimap(study.out, STEM, "noise", "sigma")), expected.sigma, rtol=1e-5
    )


def test_the_results_are_near_the_truth(study):
    truth = study.bids / "derivatives" / "truth"
    brain = values(names.brain_mask(truth, "sub-01")) > 0
    signal = values(names.derivative(truth, "sub-01", "desc-truth_dwi.nii.gz"))

    def error(path):
        return np.std((values(path) - signal)[brain])

    assert error(names.denoised(study.out, STEM)) < 0.8 * error(raw(study.bids, STEM))
    mask = values(names.brain_mask(study.out, STEM)) > 0
    assert 2 * (mask & brain).sum() / (mask.sum() + brain.sum()) > 0.85
    assert 5e-4 < np.median(values(names.dwimap(study.out, STEM, "tensor", "md"))[mask & brain]) < 1.5e-3


def test_sidecars_keep_the_acquisition_and_tell_the_history(study):
    denoised, fa = (
        sidecar(names.denoised(study.out, STEM)),
        sidecar(names.dwimap(study.out, STEM, "tensor", "fa")),
    )
    assert sidecar(raw(study.bids, STEM)).items() <= denoised.items()
    assert denoised["Sources"][0] == f"bids:raw:sub-01/ses-1/dwi/{STEM}_dwi.nii.gz"
    assert (denoised["Denoising"]["method"], denoised["Denoising"]["noise_method"]) == ("kpca", "eigen")
    assert "MotionCorrection" not in denoised
    assert fa["Denoising"] == denoised["Denoising"]
    assert {fa[step]["Backend"] for step in ("MotionCorrection", "TensorFit")} <= {"builtin", "external"}
    assert fa["Fingerprint"] == record(study.out, STEM)["fingerprint"]
    assert fa["PipelineVersions"]["numpy"] == np.__version__


def test_the_console_is_short_and_ends_with_the_report(study):
    lines = study.text.splitlines()
    assert len(lines) < 15
    assert "nipype" not in study.text.lower()
    assert lines[-1] == f"Report: {study.out / 'sub-01.html'}"


def test_the_log_has_each_steps_time_and_nipypes_messages(study):
    (log,) = (study.out / "logs").glob("*.log")
    timed = set(re.findall(r"(\w+) took [\d.]+ s", log.read_text()))
    assert {
        "check",
        "denoise",
        "mask",
        "estimate_motion",
        "fit_tensor",
        "fit_csd",
        "report",
    } <= timed
    assert "nipype.workflow" in log.read_text()


def test_the_input_is_untouched_and_no_work_is_left(study):
    assert stamps(study.bids) == study.before
    assert not (study.out / ".work").exists()


def test_the_graph_shows_the_pipeline(study):
    graph = (study.out / "logs" / "sub-01_workflow.dot").read_text()
    assert re.search(r"_denoise\w* -> \w+_restore\b", graph)


def test_the_group_table_lists_the_run(study):
    rows = group_rows(study.out)
    assert [(row["participant_id"], row["status"]) for row in rows] == [("sub-01", "done")]


def test_reports_are_rebuilt_from_the_derivatives_alone(study, tmp_path):
    out = shutil.copytree(study.out, tmp_path / "out")
    (out / "sub-01.html").unlink()
    participant(tmp_path / "no raw data", out, "--reports-only")
    assert (out / "sub-01.html").read_text() == (study.out / "sub-01.html").read_text()
    assert results(out) == results(study.out)
    assert "no results for sub-02" in participant(
        study.bids, out, "--reports-only", "--participant-label", "02", status=2
    )
