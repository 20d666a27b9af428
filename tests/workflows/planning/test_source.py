"""An output folder, and an export, belongs to one dataset."""

import json
import shutil

import nibabel as nib
import pytest

from tests.workflows.app import participant, results
from tests.workflows.datasets import raw, tiny


@pytest.fixture
def study(original, tmp_path):
    """A finished study, which believes that it was made here."""
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "out" / "dataset_description.json"
    path.write_text(path.read_text().replace(original.as_uri(), tmp_path.as_uri()))
    return tmp_path / "bids", tmp_path / "out"


def rename(bids):
    (bids / "dataset_description.json").write_text('{"Name": "another study", "BIDSVersion": "1.10.0"}')


@pytest.mark.parametrize(
    ("folder", "renamed", "subjects"),
    [("second", True, 1), ("second", False, 1), ("bids", True, 1), ("bids", False, 2)],
    ids=["plainly another", "of the same name", "mounted in the same place", "both"],
)
def test_another_dataset_is_refused(study, folder, renamed, subjects):
    bids, out = study
    before = results(out)
    shutil.rmtree(bids)
    second = tiny(bids.with_name(folder), subjects=subjects, seed=1)
    if renamed:
        rename(second)
    assert "another dataset" in participant(second, out, status=2)
    assert results(out) == before


def test_subjects_of_another_dataset_are_not_mixed_in_but_a_staged_one_is_taken(study, tmp_path):
    staged = tiny(tmp_path / "staged", subjects=3)
    for subject in ("sub-01", "sub-02"):
        shutil.rmtree(staged / subject)
    options = ("--participant-label", "03", "--dry-run")
    assert "1 to do" in participant(staged, study[1], *options)
    rename(staged)
    assert "If it is the same study" in participant(staged, study[1], *options, status=2)


def test_a_moved_and_renamed_dataset_resumes_and_is_linked_in_its_new_place(study, tmp_path):
    moved, out = study[0].rename(tmp_path / "moved"), study[1]
    rename(moved)
    assert "2 already finished" in participant(moved, out)
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetLinks"] == {"raw": moved.as_uri()}
    assert description["SourceDatasets"] == [{"URL": moved.as_uri(), "Name": "another study"}]


def test_one_subjects_job_of_another_study_neither_overwrites_nor_opens_the_folder(study):
    bids, out = study
    shutil.rmtree(bids)
    tiny(bids, subjects=3, seed=1)
    participant(bids, out, "--participant-label", "01", status=2)
    participant(bids, out, "--participant-label", "03", status=2)
    # Alone, a new subject cannot be told from one of the study's own. It must not vouch for the others.
    for subject in ("sub-01", "sub-02"):
        (bids / subject).rename(bids / f".{subject}")
    participant(bids, out, "--denoise-only")
    (bids / ".sub-01").rename(bids / "sub-01")
    participant(bids, out, status=2)


def test_a_study_that_was_converted_again_is_known_by_its_voxels(study, tmp_path):
    moved, out = study[0].rename(tmp_path / "moved"), study[1]
    for subject in ("sub-01", "sub-02"):
        image = nib.load(raw(moved, subject))
        image.header["descrip"] = "a later converter"
        nib.Nifti1Image(image.get_fdata(), image.affine, image.header).to_filename(raw(moved, subject))
    assert "2 to do" in participant(moved, out, "--dry-run")


def test_an_export_is_refused_to_another_study_of_the_same_name_and_place(study, tmp_path):
    bids, out = study
    options = ("--export-bids", tmp_path / "export", "--dry-run")
    participant(bids, out, *options[:2])
    participant(bids, tmp_path / "second-out", *options)
    shutil.rmtree(bids)
    tiny(bids, subjects=2, seed=1)
    assert "export holds the results of another" in participant(
        bids, tmp_path / "second-out", *options, status=2
    )
