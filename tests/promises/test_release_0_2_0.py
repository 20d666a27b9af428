"""What was written against release 0.2.0 keeps working, and what it stored still opens.

study-0.2.0.tar.xz holds a phantom of two runs that belong together, the second with a dropped slice, and what
that release stored for them: the runs, their merged series, the group table and an export.
"""

import csv
import html
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from kpca_bids.io.bids import names
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import record

HERE = Path(__file__).parent
STEMS = ("sub-01_run-1", "sub-01_run-2", "sub-01")


@pytest.fixture
def study(tmp_path):
    with tarfile.open(HERE / "study-0.2.0.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(tmp_path)
    return tmp_path / "bids", tmp_path / "out"


def released_row(out, stem):
    with names.qc(out, stem).open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file, delimiter="\t"))


def test_flags_names_steps_fields_columns_and_codes_are_all_there():
    # In a process of its own, since a command takes over signals and logging.
    now = subprocess.check_output([sys.executable, HERE / "surface.py"], text=True).splitlines()
    assert set((HERE / "surface-0.2.0.txt").read_text().splitlines()) - set(now) == set()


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
