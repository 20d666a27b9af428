"""Opposite phase encodings, through the whole app."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.cli.phantom_dataset import write_phantom_dataset
from kpca_bids.findings import Finding
from kpca_bids.interfaces import tensor
from kpca_bids.io.bids import names
from kpca_bids.workflows.cli.parser import parse_settings
from kpca_bids.workflows.planning.plan import make_plan
from tests.workflows.app import participant
from tests.workflows.datasets import raw, record, sidecar, values

AP, PA, MERGED = "sub-01_dir-AP", "sub-01_dir-PA", "sub-01"
FIELD, READOUT = "desc-preproc_fieldmap.nii.gz", 0.04


def edit(path, **fields):
    content = (json.loads(path.read_text()) if path.exists() else {}) | fields
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))


def truth(bids, tail):
    return values(bids / "derivatives/truth/sub-01/dwi" / f"{AP}_{tail}.nii.gz")


def error_left(bids, out, stem):
    """The distance of the first run's volumes from the undistorted head, over that of its raw ones."""
    head, brain = truth(bids, "desc-undistorted_dwi"), truth(bids, "desc-brain_mask") > 0
    series = values(names.preproc(out, stem))[..., : head.shape[3]], values(raw(bids, AP))
    return np.divide(*(np.linalg.norm((one - head)[brain]) for one in series))


def plan(bids, out, *options):
    runs = make_plan(parse_settings([str(bids), str(out), "participant", *map(str, options)])).runs
    return {one.run.stem: one for one in runs}


@pytest.fixture(scope="module")
def unlinked(tmp_path_factory):
    """Two runs that no sidecar ties together."""
    bids = tmp_path_factory.mktemp("opposed") / "bids"
    size = {"shape": (24, 28, 14), "voxel_size": (6.0,) * 3, "shells": {1000: 10}, "b0_count": 1}
    for image in write_phantom_dataset(bids, protocol="opposed", snr=40, **size):
        edit(names.beside(image, ".json"), MultipartID=None)
    return bids


@pytest.fixture(scope="module")
def done(unlinked):
    out = unlinked.with_name("out")
    return out, participant(unlinked, out)


@pytest.fixture
def bids(unlinked, tmp_path):
    return shutil.copytree(unlinked, tmp_path / "bids")


def to_fmap(bids, volume):
    """Replace the second run by one image under fmap/."""
    path = bids / "sub-01/fmap" / f"{PA}_epi.nii.gz"
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(np.float32(volume), nib.load(raw(bids, AP)).affine), path)
    fields = {"PhaseEncodingDirection": "j", "TotalReadoutTime": READOUT}
    edit(names.beside(path, ".json"), IntendedFor=f"dwi/{AP}_dwi.nii.gz", **fields)
    for old in bids.glob(f"sub-01/dwi/{PA}*"):
        old.unlink()


def test_each_run_and_the_merged_series_show_the_undistorted_head(unlinked, done):
    out, text = done
    brain = truth(unlinked, "desc-brain_mask") > 0
    for stem in (AP, PA):
        path = names.derivative(out, stem, FIELD)
        assert READOUT * np.abs(values(path) - truth(unlinked, "desc-truth_fieldmap"))[brain].mean() < 0.06
        assert sidecar(path)["Units"] == "Hz"
    for stem in (AP, MERGED):
        row = record(out, stem)
        assert error_left(unlinked, out, stem) < 0.5
        assert (row["distortion_corrected"], row["run_verdict"]) == (1, "sound")
        assert row["distortion_left"] < 0.4
        assert sidecar(names.dwimap(out, stem, "tensor", "fa"))["DistortionCorrection"]["Applied"]
    assert "DistortionCorrection" not in sidecar(names.denoised(out, AP))
    assert "Distortion corrected: 3 runs" in text
    assert "Susceptibility distortion" in names.subject_report(out, "01").read_text()


def flip_in_one_run():
    """A stand-in, since the phantom has no bundles that show a flip."""
    tensor.orientation_findings = lambda *_: (
        [Finding("bvec-orientation", "Flipped.")] * ("PA" in str(Path.cwd()))
    )


def test_a_wrong_table_in_one_run_spoils_the_merged_series(unlinked, tmp_path):
    text = participant(
        unlinked, tmp_path, "--no-motion-correction", "--method", "mppca", fault=flip_in_one_run
    )
    verdicts = [record(tmp_path, stem)["run_verdict"] for stem in (AP, PA, MERGED)]
    assert verdicts == ["sound", "check", "check"]
    assert f"In {PA}: Flipped." in text


def test_a_changed_partner_redoes_all_that_used_it(bids, done):
    out = done[0]
    assert {one.state for one in plan(bids, out).values()} == {"finished"}
    assert {one.state for one in plan(bids, out, "--denoise-only").values()} == {"finished"}
    edit(raw(bids, PA, ".json"), TotalReadoutTime=0.03)
    assert [one.state for one in plan(bids, out).values()] == ["todo"] * 3


def test_runs_stay_apart_and_uncorrected_when_asked(bids, tmp_path):
    ignored = plan(bids, tmp_path / "out", "--ignore", "fieldmaps")
    assert [("field" in one.steps, one.distortion.reason) for one in ignored.values()] == [
        (False, "--ignore fieldmaps was given.")
    ] * 2
    for stem in (AP, PA):
        edit(raw(bids, stem, ".json"), MultipartID=stem)
    assert {stem: "field" in one.steps for stem, one in plan(bids, tmp_path / "out").items()} == {
        AP: 1,
        PA: 1,
    }


def test_an_epi_corrects_a_run_without_motion_correction_and_a_false_one_is_refused(bids, tmp_path):
    out = tmp_path / "out"
    to_fmap(bids, values(raw(bids, PA))[..., :3])
    participant(bids, out, "--no-motion-correction")
    assert error_left(bids, out, AP) < 0.5

    to_fmap(bids, values(raw(bids, AP))[..., 0])
    text = participant(bids, out, "--no-motion-correction")
    row = record(out, AP)
    assert (row["distortion_corrected"], row["run_verdict"]) == (0, "check")
    assert "not opposite" in row["distortion_reason"]
    assert "Distortion not corrected: 1 run" in text
    assert not names.derivative(out, AP, FIELD).exists()
    np.testing.assert_array_equal(values(names.preproc(out, AP)), values(names.denoised(out, AP)))


def test_a_run_that_the_filter_leaves_out_still_gives_its_field(bids, tmp_path):
    out, only = tmp_path / "out", tmp_path / "filter.json"
    only.write_text('{"dwi": {"direction": "AP"}}')
    participant(bids, out, "--bids-filter-file", only, "--register-first")
    assert error_left(bids, out, AP) < 0.5
    again = plan(bids, out, "--bids-filter-file", only, "--register-first")
    assert {stem: one.state for stem, one in again.items()} == {AP: "finished"}
