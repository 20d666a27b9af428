import shutil

import numpy as np
import pytest
from bids import BIDSLayout

from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import read_table
from tests.workflows.app import participant
from tests.workflows.datasets import record, sidecar, tiny, values

RUN = "sub-01_run-1"


def table(out, stem):
    rows = read_table(names.derivative(out, stem, "desc-compare_qc.tsv"))
    return {(row["arm"], row["reference"]): row for row in rows}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """Two still repeats, too thin to register, so that their errors are known."""
    folder = tmp_path_factory.mktemp("compare")
    bids = tiny(folder / "bids", runs=2, kind="real", shape=(22, 24, 5), shells={1000: 16}, snr=10)
    participant(bids, folder / "out", "--compare", "--backend", "builtin")
    return bids, folder / "out"


def test_the_raw_arms_error_is_that_of_the_two_runs_noise(compared):
    bids, out = compared
    brain = values(names.brain_mask(out, RUN)) > 0
    own, other = (
        values(names.derivative(bids, f"sub-01_run-{n}", "dwi.nii.gz"))[brain][:, 1:] for n in (1, 2)
    )
    rows = table(out, RUN)
    for name, reference in (("gold", (own + other) / 2), ("leave-one-out", other)):
        expected = 100 * np.linalg.norm(own - reference) / np.linalg.norm(reference)
        assert rows["raw", name]["signal_nrmse_brain"] == pytest.approx(expected, rel=0.02)


def test_only_leave_one_out_shows_what_denoising_gains(compared):
    rows = table(compared[1], RUN)
    for metric in ("signal_nrmse_brain", "signal_nrmse_wm", "md_nrmse_wm", "v1_error", "angular_error_1"):
        assert rows["kpca", "leave-one-out"][metric] < rows["raw", "leave-one-out"][metric]
    assert (
        rows["mppca", "leave-one-out"]["signal_nrmse_brain"]
        < rows["raw", "leave-one-out"]["signal_nrmse_brain"]
    )
    assert rows["kpca", "gold"]["signal_nrmse_brain"] > 0.9 * rows["raw", "gold"]["signal_nrmse_brain"]
    assert rows["kpca", "gold"]["kappa"] > rows["raw", "gold"]["kappa"]
    # The reference's own noise leaves a perfect denoiser 1/√2 of the error.
    assert 0.7 < record(compared[1], RUN)["repeat_error"] < 0.85


def test_the_other_arms_maps_are_stored_and_shown(compared):
    out = compared[1]
    assert record(out, RUN)["repeats"] == ["sub-01_run-2"]
    raw, mppca = (values(names.dwimap(out, RUN, "tensor", f"fa_desc-{arm}")) for arm in ("raw", "mppca"))
    assert raw.mean() > mppca.mean() > 0
    page = names.subject_report(out, "01").read_text()
    for words in (
        "Against the mean of the other repeats",
        "Comparison: error maps",
        "Comparison: fibre peaks",
    ):
        assert page.count(words) == 2


def test_pybids_gives_each_map_its_own_sidecar_unasked(compared, tmp_path):
    bids, out = compared[0], shutil.copytree(compared[1], tmp_path / "out")
    # A merged series is named without the run, so by BIDS's rules its sidecar would apply to every run.
    names.dwimap(out, "sub-01", "tensor", "fa", extension=".json").write_text('{"Description": "merged"}')
    layout = BIDSLayout(bids, derivatives=out)
    maps = layout.get(suffix="dwimap", extension=".nii.gz", run=1, scope="derivatives")
    assert len(maps) == 1 + 3 * 8
    for one in maps:
        assert one.get_metadata() == sidecar(one.path), one.filename
    found = layout.get(model="tensor", param="fa", run=1, extension=".nii.gz")
    methods = {one.entities.get("desc"): one.get_metadata()["Denoising"]["method"] for one in found}
    assert methods == {None: "kpca", "raw": "none", "mppca": "mppca"}


def test_each_arm_states_its_own_response_function_as_bep016_has_it(compared):
    paths = [names.dwimap(compared[1], RUN, "csd", param) for param in ("wm", "wm_desc-raw", "wm_desc-mppca")]
    assert len({str(sidecar(path)["ResponseFunction"]["Coefficients"]) for path in paths}) == 3
    for path in paths:
        fields = sidecar(path)
        degree = fields["OrientationEncoding"]["SphericalHarmonicDegree"]
        assert values(path).shape[3] == (degree + 1) * (degree + 2) // 2
        assert len(fields["ResponseFunction"]["Coefficients"]) == degree // 2 + 1
        assert fields["Model"]["Parameters"]["Shell"] == 1000
    tensor = sidecar(names.dwimap(compared[1], RUN, "tensor", "tensor"))
    assert tensor["OrientationEncoding"] == {
        "Type": "tensor",
        "EncodingAxis": 3,
        "Reference": "bvec",
        "TensorRank": 2,
    }
    assert tensor["Model"]["Parameters"]["FitMethod"] == "ols"


def test_without_repeats_and_with_mppca_chosen_two_arms_remain(tmp_path):
    participant(tiny(tmp_path / "bids"), tmp_path / "out", "--compare", "--method", "mppca")
    rows = table(tmp_path / "out", "sub-01")
    assert list(rows) == [("raw", None), ("mppca", None)]
    assert rows["mppca", None]["snr_gain"] == record(tmp_path / "out")["snr_gain"]
    assert "has no repeat" in names.subject_report(tmp_path / "out", "01").read_text()
