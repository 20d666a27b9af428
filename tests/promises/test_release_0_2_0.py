"""What release 0.2.0 stored still opens.

study-0.2.0.tar.xz holds a phantom of two runs that belong together, the second with a dropped slice, and what
that release stored for them: the runs, their merged series, the group table and an export.
"""

import html

import pytest

from kpca_bids.io.bids import names
from tests.promises.releases import released_row, unpack
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import record

STEMS = ("sub-01_run-1", "sub-01_run-2", "sub-01")


@pytest.fixture
def study(tmp_path):
    return unpack("0.2.0", tmp_path)


def test_its_report_is_rebuilt_whole_and_its_files_are_left_alone(study):
    bids, out = study
    before = results(out)
    participant(bids, out, "--reports-only")
    page = html.unescape((out / "sub-01.html").read_text(encoding="utf-8"))
    for words in ("kpca-bids 0.2.0", "volume 9 slice 5", "denoised together", "spherical deconvolution"):
        assert words in page
    assert "damaged" not in page
    assert results(out) == before


def test_its_rows_and_verdicts_reach_the_group_table_unchanged(study):
    bids, out = study
    assert call(bids, out, "group").status == 0
    rows = {row["run"]: row for row in group_rows(out)}
    assert rows["sub-01_run-2"]["run_verdict"] == "check"
    for stem in STEMS:
        released = released_row(out, stem)
        del released["format_version"]
        assert {name: rows[stem][name] for name in released} == released


def test_its_study_and_export_resume_in_another_place(study, tmp_path):
    bids, out = study
    export = tmp_path / "export"
    files, exported, columns = set(results(out)), set(results(export)), set(released_row(out, STEMS[0]))
    text = participant(bids, out, "--backend", "builtin", "--export-bids", export)
    assert f"{STEMS[0]}: it was made by another release, whose results differ" in text
    assert files <= set(results(out))
    assert exported <= set(results(export))
    assert columns <= set(record(out, STEMS[0]))
    assert record(out, STEMS[0])["results_version"] != "h9d84e8b3d653650"


def test_the_hand_off_would_keep_its_maps_and_a_replaced_image_is_noticed(study):
    bids, out = study
    text = participant(bids, out, "--denoise-only", "--dry-run")
    assert text.count("with all that it had before") == len(STEMS) and "obsolete" not in text
    names.derivative(bids, STEMS[1], "dwi.nii.gz").write_text("another image")
    assert call(bids, out, "group").status == 0
    assert [row["status"] for row in group_rows(out)] == ["out_of_date", "done", "out_of_date"]
