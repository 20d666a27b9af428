import csv
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.qc import read_qc, write_qc
from kpca_bids.io.bids.results.current import read_results


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return dict(zip(*csv.reader(file, delimiter="\t"), strict=True))


def test_a_row_comes_back_with_its_types(tmp_path):
    row = {
        "status": "done",
        "cause": None,
        "fingerprint": "001e5",
        "volumes": 21,
        "residual_mean": -0.0125,
        "warnings": ['a "quoted" é | b', "second"],
        "skipped_steps": [],
    }
    write_qc(tmp_path / "qc.tsv", row)
    added = {"format_version": 2, "warning_codes": ["other"] * 2, "warning_levels": ["warning"] * 2}
    assert read_qc(tmp_path / "qc.tsv") == row | added


def test_numpy_numbers_and_nan_are_written_as_bids_asks(tmp_path):
    write_qc(tmp_path / "qc.tsv", {"a": np.float32(0.25), "b": np.int64(3), "c": float("nan"), "d": -np.inf})
    assert cells(tmp_path / "qc.tsv") == {
        "format_version": "2",
        "a": "0.25",
        "b": "3",
        "c": "n/a",
        "d": "n/a",
    }


@pytest.mark.parametrize("formula", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1+1", " =1+1"])
def test_a_formula_stays_text(tmp_path, formula):
    write_qc(tmp_path / "qc.tsv", {"status": "failed", "cause": formula, "warnings": [formula]})
    written = cells(tmp_path / "qc.tsv")
    assert written["cause"] == written["warnings"] == "'" + formula.strip()
    assert read_qc(tmp_path / "qc.tsv")["cause"] == formula.strip()


@given(st.text())
def test_no_text_breaks_the_table(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any_text.tsv"
    write_qc(path, {"status": "failed", "cause": text, "volumes": 7})
    assert path.read_bytes().count(b"\n") == 2
    assert read_qc(path)["volumes"] == 7


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (b"format_version\tstatus\n1\n", "damaged"),
        (b"\xff\xfe\x00", "damaged"),
        (b"format_version\tstatus\n", "not a run's QC table"),
        (b"format_version\tstatus\n3\tdone\n", "format version 3"),
    ],
)
def test_a_bad_table_is_refused_and_counts_as_a_failed_run(tmp_path, content, message):
    path = tmp_path / "sub-01/ses-a/dwi/sub-01_ses-a_desc-image_qc.tsv"
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_qc(path)
    assert read_results(tmp_path, "01")["sub-01_ses-a"]["status"] == "failed"


def test_warnings_keep_their_codes_through_a_pickle_and_the_table(tmp_path):
    warnings = [pickle.loads(pickle.dumps(Finding("drift", "It drifts | a little."))), "Plain."]
    write_qc(tmp_path / "qc.tsv", {"status": "done", "warnings": warnings})
    row = read_qc(tmp_path / "qc.tsv")
    assert row["warnings"] == ["It drifts | a little.", "Plain."]
    assert row["warning_codes"] == [warning.code for warning in row["warnings"]] == ["drift", "other"]
