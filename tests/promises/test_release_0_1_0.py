"""What release 0.1.0 stored still opens.

study-0.1.0.tar.xz holds a phantom of two runs, and what that release stored for the first with ``--compare``.
"""

import html
import subprocess
import sys

import pytest

from kpca_bids.io.bids import names
from tests.promises.releases import released_row, unpack
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import record

STORED, ABSENT = "sub-01_run-1", "sub-01_run-2"
# A released column whose name now has another meaning.
RENAMED = {"error_left": "repeat_error"}


@pytest.fixture
def study(tmp_path):
    return unpack("0.1.0", tmp_path)


def test_its_report_is_rebuilt_whole_and_its_files_are_left_alone(study):
    bids, out = study
    before = results(out)
    participant(bids, out, "--reports-only")
    page = html.unescape((out / "sub-01.html").read_text(encoding="utf-8"))
    for words in (
        "kpca-bids 0.1.0",
        "rests on 27 voxels",
        "Comparison: error maps",
        "spherical deconvolution",
    ):
        assert words in page
    assert "damaged" not in page
    assert results(out) == before


def test_a_stored_cluster_job_adds_a_run_and_both_releases_join_one_table(study, tmp_path):
    bids, out = study
    (tmp_path / "filter.json").write_text('{"dwi": {"run": 2}}')
    options = ["--no-motion-correction", f"--bids-filter-file={tmp_path / 'filter.json'}"]
    job = [sys.executable, "-m", "kpca_bids.workflows.cli", bids, out, "participant", *options]
    subprocess.run([*job, "--nprocs=2", "--mem-gb=1.5", "--participant-label=01"], check=True)
    assert call(bids, out, "group").status == 0
    old, new = group_rows(out)
    assert (old["run"], new["run"], new["status"]) == (STORED, ABSENT, "done")
    for name, value in released_row(out, STORED).items():
        if name != "format_version":
            assert old.get(RENAMED.get(name), old.get(name)) == value, name


def test_its_study_resumes_in_another_place_and_says_why_it_is_redone(study):
    bids, out = study
    files, columns = set(results(out)), set(released_row(out, STORED))
    text = participant(bids, out, "--compare", "--backend", "builtin")
    assert f"{STORED}: it was made by another release, whose results differ" in text
    assert files <= set(results(out))
    assert columns <= set(record(out, STORED))


@pytest.mark.parametrize("changed", [None, ".json", ".bval"])
def test_its_study_is_known_whatever_has_changed_but_the_image(study, changed):
    bids, out = study
    if changed:
        path = names.derivative(bids, STORED, f"dwi{changed}")
        path.write_text(path.read_text().replace("0.08", "0.09").replace("0 ", "1 ", 1))
    text = participant(bids, out, "--method", "mppca", "--dry-run")
    assert ("out of date" in text) == bool(changed)


def test_another_scan_is_refused_its_folder(study):
    bids, out = study
    names.derivative(bids, ABSENT, "dwi.nii.gz").replace(names.derivative(bids, STORED, "dwi.nii.gz"))
    assert "another dataset" in participant(bids, out, "--dry-run", status=2)
