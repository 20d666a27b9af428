import json

import pytest

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.workflows.cli.group import run_group
from tests.workflows.app import call, group_rows

SOUND = {
    **{"status": "done", "settings": "h1", "method": "kpca", "snr_gain": 1.5, "residual_sd": 0.9},
    **{"anatomy_index": 0.6, "anatomy_limit": 1.5, "snr_before_b1000": 9.0},
}


@pytest.fixture
def study(tmp_path):
    """Twelve subjects: 10 is noisy, 11 failed, 12 was never run, and 01 has a second run that was not."""
    bids, out = tmp_path / "bids", tmp_path / "out"
    for stem in [*(f"sub-{n:02}" for n in range(1, 13)), "sub-01_ses-b_part-mag", "sub-01_ses-b_part-phase"]:
        image = names.derivative(bids, stem, "dwi.nii.gz")
        image.parent.mkdir(parents=True, exist_ok=True)
        image.touch()
    for number in range(1, 11):
        write_qc(
            names.qc(out, f"sub-{number:02}"), SOUND | {"snr_before": 2 if number == 10 else 9 + number / 10}
        )
    write_qc(names.qc(out, "sub-11"), {"status": "failed", "cause": "The image is truncated."})
    return bids, out


def table(out):
    return {row["run"]: row for row in group_rows(out)}


def test_every_run_has_a_row_and_every_column_an_entry(study):
    page = run_group(*study).read_text()
    rows = table(study[1])
    unfinished = {run: row["status"] for run, row in rows.items() if row["status"] != "done"}
    assert unfinished == {"sub-01_ses-b": "missing", "sub-11": "failed", "sub-12": "missing"}
    assert (rows["sub-03"]["snr_before"], rows["sub-01_ses-b"]["session_id"]) == ("9.3", "ses-b")
    assert {run: row["outlier_in"] for run, row in rows.items() if row["outlier_in"] != "n/a"} == {
        "sub-10": "snr_before"
    }
    dictionary = json.loads((study[1] / "group_dwi.json").read_text())
    assert list(dictionary) == list(rows["sub-01"])
    assert not any("participants.tsv" in entry["Description"] for entry in dictionary.values())
    assert '<a href="sub-10.html#sub-10"><circle class="outlier"' in page
    assert "The image is truncated." in page
    assert "different settings" not in page


def test_an_image_whose_name_lacks_its_session_has_one_row(study):
    bids, out = study
    folder = bids / "sub-02/ses-a/dwi"
    folder.mkdir(parents=True)
    (folder / "sub-02_acq-x_dwi.nii.gz").touch()
    write_qc(names.qc(out, "sub-02_ses-a_acq-x"), SOUND)
    run_group(bids, out)
    assert {run: row["status"] for run, row in table(out).items() if "acq-x" in run} == {
        "sub-02_ses-a_acq-x": "done"
    }


def test_runs_are_compared_within_their_protocol(study):
    for number, (protocol, fa) in enumerate([("a", 0.45)] * 6 + [("a", 0.35)] + [("b", 0.35)] * 3, start=1):
        write_qc(names.qc(study[1], f"sub-{number:02}"), SOUND | {"protocol": protocol, "fa_wm": fa})
    page, rows = run_group(*study).read_text(), table(study[1])
    assert [run for run, row in rows.items() if row["outlier_in"] != "n/a"] == ["sub-07"]
    assert "its protocol's median is 0.45" in page


def test_a_run_that_lost_signal_is_to_be_looked_at_unless_its_figure_is_that_uncertain(study):
    for number, (kept, doubt) in enumerate([(0.8, 0.05)] * 8 + [(0.45, 0.25), (0.25, 0.05)], start=1):
        cells = {"signal_kept_order4": kept, "signal_kept_order4_uncertainty": doubt, "withheld": []}
        write_qc(names.qc(study[1], f"sub-{number:02}"), SOUND | cells | {"noise_reduction": 2.5})
    page, rows = run_group(*study).read_text(), table(study[1])
    assert (rows["sub-09"]["run_verdict"], rows["sub-10"]["run_verdict"]) == ("sound", "check")
    assert "kept only 25%" in page and "kept only 45%" not in page


def test_sessions_and_filters_choose_the_rows(study, tmp_path):
    bids, out = study
    # The raw image of this one has gone.
    write_qc(names.qc(out, "sub-02_ses-b_acq-hi"), SOUND)
    assert call(bids, out, "group", "--session-label", "ses-b").status == 0
    assert list(table(out)) == ["sub-01_ses-b", "sub-02_ses-b_acq-hi"]

    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": null, "subject": ["01", "02"]}}')
    assert call(bids, out, "group", "--bids-filter-file", tmp_path / "filter.json").status == 0
    assert list(table(out)) == ["sub-01", "sub-01_ses-b", "sub-02"]
    with pytest.raises(InputError, match="in session c"):
        run_group(bids, out, sessions=["b", "c"])


def test_mixed_settings_are_pointed_out(study):
    write_qc(names.qc(study[1], "sub-05"), SOUND | {"settings": "h2", "method": "mppca"})
    page = run_group(*study).read_text()
    assert "2 different settings" in page
    assert '1 with settings h2 (method mppca): <a href="sub-05.html#sub-05">' in page


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_participants_columns_are_added_as_text(study, encoding):
    lines = ["Participant_ID \tage\tstatus\t=note", "sub-01\t034\tpatient\t=1+1", "sub-02\t-3\tcontrol"]
    (study[0] / "participants.tsv").write_text("\r\n".join(lines), encoding=encoding)
    run_group(*study)
    rows = table(study[1])
    columns = ("age", "status", "participant_status", "'=note")
    assert [rows["sub-01"][name] for name in columns] == ["034", "done", "patient", "'=1+1"]
    assert [rows["sub-02"][name] for name in columns] == ["-3", "done", "control", "n/a"]


def test_an_unusable_participants_file_is_only_a_warning(study):
    (study[0] / "participants.tsv").write_text("participant_id,age\nsub-01,3\n")
    assert "The columns of participants.tsv were left out" in run_group(*study).read_text()


def test_a_table_with_damaged_cells_counts_as_failed(study):
    write_qc(names.qc(study[1], "sub-02"), SOUND | {"residual_sd": "0,9"})
    run_group(*study)
    assert table(study[1])["sub-02"]["status"] == "failed"


def test_a_choice_of_subjects(study):
    run_group(*study, participants=["02", "sub-03"])
    assert list(table(study[1])) == ["sub-02", "sub-03"]
    with pytest.raises(InputError, match="no subject 99"):
        run_group(*study, participants=["99"])
    with pytest.raises(InputError, match="participant level first"):
        run_group(*study, participants=["12"])


def test_participants_need_no_prefix_and_rows_that_disagree_are_told(study):
    lines = ["participant_id\tage\tsex", "01\t34\tF", "sub-02\t50\tM", "sub-02\t51\tM", "3\t20\tF"]
    (study[0] / "participants.tsv").write_text("\n".join(lines))
    page, rows = run_group(*study).read_text(), table(study[1])
    cells = [(rows[f"sub-0{number}"]["age"], rows[f"sub-0{number}"]["sex"]) for number in (1, 2, 3)]
    assert cells == [("34", "F"), ("n/a", "M"), ("n/a", "n/a")]
    assert "lists sub-02 with several values of age" in page and "no row for sub-03" in page
