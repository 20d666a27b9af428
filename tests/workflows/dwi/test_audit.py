"""Faulty inputs through the whole app: the models, the denoised series, and where the findings are told."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from benchmarks.audit.clean import as_series
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.bids import names
from tests.io.samples import add_run
from tests.workflows.app import call, group_rows, participant
from tests.workflows.datasets import TINY, record, sidecar, values

PHANTOM = make_phantom(**TINY | {"shells": {1000: 16}}, snr=25, noise="rician")
CLEAN = as_series(PHANTOM).with_b0([9])
GAIN = np.where(np.arange(18) < 9, 1, 1.6)
ADC = 1000 * np.log(CLEAN.data[..., :1] / PHANTOM.data[..., 1:].mean(3, keepdims=True)).clip(0)
NONE = np.zeros(3)
FAULTY = CLEAN.scale(GAIN).insert(18, ADC, 0, NONE).insert(3, np.abs(CLEAN.noise(2)), 0, NONE)
ASIDE = [3, 4, 20]
DRIFTING = as_series(PHANTOM).scale(np.linspace(1, 0.7, 17))
DROPPED = CLEAN.insert(18, np.abs(CLEAN.noise(1)), 0, NONE)
DROPPED.data[:, :, 3, 5] *= 0.4


def add(bids, stem, series, **fields):
    path = add_run(bids, stem, series.data, series.table.bvals, series.table.bvecs, affine=PHANTOM.affine)
    names.beside(path, ".json").write_text(json.dumps(fields))
    return path


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    bids, out = (tmp_path_factory.mktemp(name) for name in ("bids", "out"))
    add(bids, "sub-clean", CLEAN)
    add(bids, "sub-faulty", FAULTY)
    add(bids, "sub-split_run-1", DRIFTING, MultipartID="one")
    add(bids, "sub-split_run-2", DROPPED, MultipartID="one")

    # A magnitude that wrapped, with a phase, and with a noise volume in both.
    whole = CLEAN.insert(18, np.abs(CLEAN.noise(1)), 0, NONE)
    stored = np.round(whole.data * 45_000 / whole.data.max()).astype("u2").view("i2")
    path = add(bids, "sub-wrapped_part-mag", replace(whole, data=stored))
    phase = np.angle(whole.data * np.exp(0.1j * np.arange(18))[:, None, None, None] + whole.noise(19, 1))
    nib.save(nib.Nifti1Image(phase.astype("f4"), PHANTOM.affine), str(path).replace("-mag", "-phase"))

    text = participant(bids, out)
    assert call(bids, out, "group").status == 0
    return out, text


def off(out, stem, param):
    found, clean = (values(names.dwimap(out, one, "tensor", param)) for one in (stem, "sub-clean"))
    return np.median(np.abs(found - clean)[PHANTOM.mask]) / np.median(clean[PHANTOM.mask])


def test_the_models_are_those_of_the_clean_scan(study):
    out, _ = study
    assert off(out, "sub-faulty", "md") < 0.01 and off(out, "sub-faulty", "fa") < 0.05
    assert off(out, "sub-wrapped", "md") < 0.03


def test_the_denoised_series_keeps_the_inputs_volumes_order_and_scale(study):
    out, _ = study
    denoised, clean = (values(names.denoised(out, stem)) for stem in ("sub-faulty", "sub-clean"))
    np.testing.assert_array_equal(denoised[..., ASIDE], FAULTY.data[..., ASIDE])
    difference = np.delete(denoised, ASIDE, 3) / GAIN - clean
    assert np.abs(difference[PHANTOM.mask]).mean() < 0.15 * PHANTOM.sigma.mean()
    np.testing.assert_array_equal(np.loadtxt(names.denoised(out, "sub-faulty", ".bval")), FAULTY.table.bvals)
    assert values(names.denoised(out, "sub-split_run-2")).shape[3] == 19
    assert values(names.denoised(out, "sub-wrapped")).max() == pytest.approx(45_000, rel=0.1)


def test_a_dropped_slice_stays_in_the_denoised_series_alone(study):
    out, _ = study
    denoised = values(names.denoised(out, "sub-split_run-2"))
    np.testing.assert_array_equal(denoised[:, :, 3, 5], DROPPED.data[:, :, 3, 5])
    found, clean = (
        values(names.dwimap(out, one, "tensor", "md")) for one in ("sub-split_run-2", "sub-clean")
    )
    # Unmended, the loss would raise the slice's diffusivity by 7%.
    assert np.median((found / (clean + 1e-12))[..., 3][PHANTOM.mask[..., 3]]) == pytest.approx(1, abs=0.02)
    assert "5\t3\tdark" in names.derivative(out, "sub-split_run-2", "desc-bad_slices.tsv").read_text()
    assert record(out, "sub-split_run-2")["dropped_slices"] == ["volume 5 slice 3"]
    assert "bad-slices" in record(out, "sub-split")["warning_codes"]


def test_each_finding_is_in_the_log_the_sidecar_the_table_and_the_report(study):
    out, _ = study
    row, section = record(out, "sub-faulty"), sidecar(names.denoised(out, "sub-faulty"))["Audit"]
    assert [one["Code"] for one in section["Findings"]] == ["derived-volume", "noise-volumes", "gain-step"]
    log = "".join(path.read_text() for path in (out / "logs").glob("*.log"))
    for one in section["Findings"]:
        assert one["Text"] in log and one["Text"] in row["warnings"]
        assert one["Text"] in names.subject_report(out, "faulty").read_text()
    assert section["VolumesSetAside"] == ASIDE
    assert row["sigma_noise_volumes"] == pytest.approx(np.median(PHANTOM.sigma[PHANTOM.mask]), rel=0.1)


def test_an_unrepaired_finding_is_no_success_anywhere_nor_in_a_merged_series(study):
    out, text = study
    assert {row["run"]: row["run_verdict"] for row in group_rows(out)} == {
        **{"sub-clean": "sound", "sub-faulty": "repaired", "sub-wrapped": "repaired"},
        **{"sub-split_run-1": "check", "sub-split_run-2": "repaired", "sub-split": "check"},
    }
    (line,) = (line for line in text.splitlines() if line.startswith("sub-split_run-1: done"))
    assert "Check this run" in line and "helped" not in line
    assert "Check before use: 2 runs" in text
    assert "Check before use" in names.subject_report(out, "split").read_text()
