import pytest

from kpca_bids.evaluate.verdict import judge, verdict_cells
from kpca_bids.findings import Finding
from kpca_bids.io.bids.qc import read_qc, write_qc

GOOD = {"status": "done", "residual_sd": 0.9, "anatomy_index": 0.5, "anatomy_limit": 1.5}
WARNING = Finding("text-encoding", "Read as Latin-1.")
REPAIR = Finding("gain-step", "Divided by 1.6.")
PROBLEM = Finding("drift", "The signal drifts.", "problem")


@pytest.mark.parametrize(
    ("cells", "outcome", "problems"),
    [
        ({}, "sound", []),
        ({"warnings": [WARNING]}, "sound", []),
        ({"warnings": [WARNING, REPAIR]}, "repaired", []),
        ({"warnings": [REPAIR, PROBLEM]}, "check", ["drift"]),
        ({"dropped_slices": ["volume 3 slice 4"]}, "check", ["dropped_slices"]),
        ({"residual_sd": 1.5}, "check", ["removed_signal"]),
        ({"status": "failed", "cause": "No memory.", "warnings": [REPAIR]}, "failed", []),
    ],
)
def test_the_stored_table_gives_the_verdict(tmp_path, cells, outcome, problems):
    write_qc(tmp_path / "qc.tsv", GOOD | cells)
    cells = verdict_cells(read_qc(tmp_path / "qc.tsv"))
    assert (cells["run_verdict"], cells["problems"]) == (outcome, problems)


def test_a_run_with_a_problem_is_not_summed_up_as_a_success():
    verdict = judge(GOOD | {"warnings": [REPAIR, PROBLEM]})
    assert judge(GOOD).headline not in verdict.headline
    assert "drift" in verdict.headline
    assert (verdict.problems, verdict.findings) == ((PROBLEM,), (PROBLEM, REPAIR))


def test_flipped_vectors_in_a_released_table_are_a_problem():
    released = GOOD | {"warnings": ["The b-vectors look flipped: the fibres' coherence rises."]}
    assert verdict_cells(released)["problems"] == ["bvec-orientation"]


def test_a_note_is_stored_as_releases_did_and_raises_no_flag(tmp_path):
    write_qc(tmp_path / "qc.tsv", GOOD | {"warnings": [Finding("denoised-together", "With run 2.")]})
    row = read_qc(tmp_path / "qc.tsv")
    assert (row["warning_levels"], row["warnings"][0].level) == (["warning"], "note")
    assert verdict_cells(row)["flags"] == []
