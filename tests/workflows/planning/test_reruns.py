"""A finished run is skipped, a changed one is recomputed, and settings are never mixed unnoticed."""

import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.io.bids import names
from kpca_bids.io.bids.results.current import read_results
from tests.workflows import faults
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import raw, record, sidecar, stamps, tiny, values


@pytest.fixture
def finished(original, tmp_path):
    """A finished study, copied to another place and with new dates."""
    folder = shutil.copytree(original, tmp_path / "copy", copy_function=shutil.copyfile)
    return folder / "bids", folder / "out"


def test_finished_runs_are_skipped_whatever_the_resources(finished):
    bids, out = finished
    before = stamps(out)
    text = participant(bids, out, "--nprocs", 3, "--mem-gb", 4)
    assert "0 done, 2 already finished" in text
    assert text.splitlines()[-1] == f"Report: {out / 'sub-02.html'}"
    assert stamps(out) == before


def test_a_lost_file_or_report_comes_back(finished):
    bids, out = finished
    before = results(out)
    names.dwimap(out, "sub-01", "tensor", "fa").unlink()
    (out / "sub-02.html").unlink()
    assert "1 done, 1 already finished" in participant(bids, out)
    assert results(out) == before
    assert (out / "sub-02.html").exists()


@pytest.mark.parametrize(
    ("extension", "old", "new"), [(".bval", "1000", "1100"), (".json", "j-", "j")], ids=["table", "sidecar"]
)
def test_a_changed_table_or_sidecar_is_noticed(finished, extension, old, new):
    bids, out = finished
    path = raw(bids, "sub-02", extension)
    path.write_text(path.read_text().replace(old, new))
    text = participant(bids, out, "--dry-run")
    assert re.search(r"sub-02: its results are out of date: .*sub-02_dwi.* has changed", text)
    assert "1 to do, 1 already finished" in text


def test_a_changed_image_is_recomputed_even_with_its_old_size_and_date(tmp_path):
    bids, out, path = tiny(tmp_path / "bids"), tmp_path / "out", raw(tmp_path / "bids", extension=".nii")
    image = nib.load(raw(bids))
    data = image.get_fdata(dtype=np.float32)
    raw(bids).unlink()
    denoised = []
    for scale in (1, 2):
        nib.Nifti1Image(scale * data, image.affine).to_filename(path)
        os.utime(path, (1e9, 1e9))
        participant(bids, out, "-w", tmp_path / "work")
        denoised.append(values(names.denoised(out, "sub-01")))
    np.testing.assert_allclose(denoised[1], 2 * denoised[0], atol=1e-3 * data.max())


def test_other_settings_replace_the_whole_run_and_the_mixture_is_told(finished):
    bids, out = finished
    stale, foreign = names.preproc(out, "sub-01"), names.derivative(out, "sub-01", "desc-eddy_dwi.nii.gz")
    stale.touch()
    foreign.touch()
    text = participant(bids, out, "--method", "mppca", "--participant-label", "01")
    assert "also holds 1 run made with other settings (sub-02)" in text
    assert (stale.exists(), foreign.exists()) == (False, True)
    fingerprints = {sidecar(path)["Fingerprint"] for path in out.glob("sub-01/dwi/*.json")}
    assert fingerprints == {record(out)["fingerprint"]}
    settings = json.loads((out / "logs" / "settings" / f"{record(out)['settings']}.json").read_text())
    assert settings["method"] == "mppca"

    assert "other settings" not in participant(bids, out, "--method", "mppca")


def test_a_named_work_folder_is_kept_and_spares_the_early_steps(tmp_path):
    bids, out, work = tiny(tmp_path / "bids"), tmp_path / "out", tmp_path / "work"
    participant(bids, out, "-w", work)
    (cached,) = work.glob("**/*_denoised.nii.gz")
    written, ordinary = cached.stat().st_mtime_ns, values(names.dwimap(out, "sub-01", "tensor", "fa"))
    participant(bids, out, "-w", work, "--tensor-fit", "wls")
    assert cached.stat().st_mtime_ns == written
    assert not np.array_equal(values(names.dwimap(out, "sub-01", "tensor", "fa")), ordinary)


def test_results_outlive_their_input(finished):
    bids, out = finished
    before = results(out)
    raw(bids).unlink()
    raw(bids).symlink_to("dropped by DataLad")
    assert "they come from an earlier call" in participant(bids, out, status=1)
    assert results(out) == before


def test_what_the_user_added_to_the_dataset_stays(finished):
    bids, out = finished
    description = out / "dataset_description.json"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"License": "CC0"}))
    (out / ".bidsignore").write_text("notes")
    participant(bids, out)
    assert json.loads(description.read_text())["License"] == "CC0"
    assert {"notes", "logs"} <= set((out / ".bidsignore").read_text().split())


def test_earlier_results_stay_whole_until_the_last_step_of_their_replacement(finished):
    bids, out = finished
    before, options = results(out), ("--method", "mppca", "--participant-label", "01")
    participant(bids, out, *options, status=1, fault=faults.before_step("fit_tensor", faults.fail))
    assert results(out) == before


def test_a_call_for_less_reuses_what_is_there_and_mends_all_of_it(finished):
    bids, out = finished
    before = results(out)
    names.denoised(out, "sub-01").write_bytes(b"cut short")
    text = participant(bids, out, "--denoise-only")
    assert "1 done, 1 already finished" in text and "arning" not in text.partition("started")[0]
    assert "other settings" not in text
    assert results(out) == before


def test_files_that_an_option_makes_obsolete_are_named_beforehand(finished):
    bids, out = finished
    text = participant(bids, out, "--denoise-only", "--unring", "--dry-run")
    named = set(re.findall(r"sub-01_\S+\.nii\.gz", text))
    maps = [*out.glob("sub-01/dwi/*model-tensor*.nii.gz"), *out.glob("sub-01/dwi/*label-WM*.nii.gz")]
    assert named == {path.name for path in maps}
    assert "its settings changed (unring)" in text


def test_maps_that_the_new_data_may_not_give_are_named_beforehand(finished):
    bids, out = finished
    grey = names.dwimap(out, "sub-01", "csd", "gm")
    grey.write_bytes(b"from a scan with two shells")
    tiny(bids, subjects=1, shells={1000: 15}, seed=1)
    announced = participant(bids, out, "--participant-label", "01").partition("started")[0]
    assert f"unless the new results have them too: {grey.name}." in announced
    assert not grey.exists()


def test_a_subject_that_leaves_and_returns_is_told_alike_everywhere(finished, tmp_path):
    bids, out = finished
    export, before = tmp_path / "export", results(out)

    def told():
        text = participant(bids, out, "--export-bids", export)
        assert call(bids, out, "group").status == 0
        page = (out / "sub-02.html").read_text()
        marks = ["out of date" in text, "results are out of date" in page, not (export / "sub-02").exists()]
        return group_rows(out)[1]["status"], marks

    assert told() == ("done", [False] * 3)
    (bids / "sub-02").rename(tmp_path / "aside")
    assert told() == ("out_of_date", [True] * 3)
    (tmp_path / "aside").rename(bids / "sub-02")
    assert told() == ("done", [False] * 3)
    assert results(out) == before


def test_a_stale_series_leaves_the_export_though_its_subject_is_not_selected(finished, tmp_path):
    bids, out = finished
    participant(bids, out, "--export-bids", tmp_path / "export")
    shutil.copy(raw(bids), raw(bids, "sub-02"))
    participant(bids, out, "--export-bids", tmp_path / "export", "--participant-label", "01")
    assert [path.name for path in tmp_path.glob("export/*/dwi/*.nii.gz")] == ["sub-01_dwi.nii.gz"]


def test_dropped_content_is_current_until_git_annex_names_other_content(tmp_path):
    bids, out = tiny(tmp_path / "bids"), tmp_path / "out"
    content = bids / ".git/annex/objects/MD5E-first.nii.gz"
    content.parent.mkdir(parents=True)
    raw(bids).symlink_to(raw(bids).rename(content))
    participant(bids, out, "--denoise-only")
    content.unlink()
    assert [row["status"] for row in read_results(out, "01", bids).values()] == ["done"]
    raw(bids).unlink()
    raw(bids).symlink_to(content.with_name("MD5E-second.nii.gz"))
    assert [row["status"] for row in read_results(out, "01", bids).values()] == ["out_of_date"]


def test_a_group_is_never_redone_without_a_run_that_is_filtered_out_or_dropped(tmp_path):
    bids, out = tiny(tmp_path / "bids", runs=2), tmp_path / "out"
    (bids / "dwi.json").write_text('{"MultipartID": "a"}')
    (tmp_path / "filter.json").write_text('{"dwi": {"run": 1}}')
    participant(bids, out, "--denoise-only")
    before = results(out)
    options = ("--denoise-only", "--unring", "--bids-filter-file", tmp_path / "filter.json")
    assert "2 to do" in participant(bids, out, *options, "--dry-run")
    raw(bids, "sub-01_run-2").unlink()
    raw(bids, "sub-01_run-2").symlink_to("dropped")
    assert "cannot be computed again without" in participant(bids, out, *options, status=2)
    assert results(out) == before
