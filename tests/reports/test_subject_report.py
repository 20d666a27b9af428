import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.columns import describe
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.findings import Finding
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor
from kpca_bids.reports import subject
from kpca_bids.reports.figure import load_figures
from kpca_bids.reports.subject import write_subject_report
from tests.reports.derivatives import measure, store

PHASE = {"filter_width": 2.5, "imaginary_spread": 1.03, "leaking_slices": 0.0, "imaginary_to_magnitude": 1.01}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return measure(tmp_path_factory.mktemp("run"), phase=PHASE)


def report(out):
    return write_subject_report(out, "01").read_text()


def test_it_opens_with_the_verdict_and_ends_with_the_methods(tmp_path, measured):
    store(tmp_path, "sub-01", measured, warnings=["Vectors were normalised."], skipped_steps=["csd: too few"])
    page = report(tmp_path)
    parts = [
        *("Denoising helped", "Vectors were normalised.", "Neighbour correlation", "White-matter MD"),
        *("at b=2000", 'alt="Raw"', 'alt="Final"', "No shell has enough directions", "<details"),
        *("spread of 1.03 σ", "Skipped csd: too few"),
        *("<summary>Before and after", "<summary>Residuals", "<summary>Noise map", "<summary>Brain mask"),
        *("<summary>Brightness", "<summary>Motion", "<summary>Colour FA", "<summary>Fibre orientations"),
        *("in patches of 5×5×5", "Magn Reson Med 2021", "numpy 2.0.0"),
    ]
    assert sorted(parts, key=page.index) == parts
    assert not re.search("averaged scans|No fault was found", page)


def test_the_metrics_are_the_known_ones_and_all_in_the_dictionary(measured):
    expected = {"fd_mean": 0.3, "fa_wm": 0.6, "md_wm": 0.7, "nonfinite_voxels": 0}
    assert {name: measured.metrics[name] for name in expected} == pytest.approx(expected, rel=0.02)
    assert [name for name in measured.metrics if not describe(name)] == []


@pytest.mark.parametrize("fitted", [None, [True] * 13 + [False] * 5])
def test_the_raw_maps_are_those_of_the_same_fit(tmp_path, fitted):
    phantom = make_phantom((16, 18, 10), shells={1000: 16}, b0_count=2)
    chosen = np.array(fitted) if fitted else slice(None)
    table = GradientTable(phantom.bvals, phantom.bvecs).take(chosen)
    maps = fit_tensor(phantom.data[..., chosen], table, phantom.mask, weighted=True)
    files = {name: tmp_path / f"fitted_{name}.nii" for name in ("fa", "md")}
    for name, path in files.items():
        nib.save(nib.Nifti1Image(getattr(maps, name), phantom.affine), path)
    outputs = measure(tmp_path, phantom, blur=0.7, fitted=fitted, tensor_fit="wls", **files)
    strips = load_figures(Path(outputs.figures[0]))[0]["strips"]
    assert [strip["panels"][0]["data"] == strip["panels"][1]["data"] for strip in strips] == [True] * 4


def test_a_blur_in_the_denoisers_place_is_called_out(tmp_path):
    store(tmp_path, "sub-01", measure(tmp_path, blur=0.7))
    page = report(tmp_path)
    assert "Denoising removed signal" in page
    assert "The residuals hold anatomy" in page
    assert "Denoising helped" not in page


def test_the_whole_runs_verdict_leads_and_the_gravest_finding_comes_first(tmp_path, measured):
    repaired = Finding("gain-step", "The gain was mended.", "repaired")
    store(tmp_path, "sub-01", measured, warnings=["A remark.", repaired])
    assert '<span class="badge">Repaired' in report(tmp_path)
    store(
        tmp_path,
        "sub-01",
        measured,
        warnings=["A remark.", repaired, Finding("x", "It is flipped.", "problem")],
    )
    page = report(tmp_path)
    parts = ["Check before use", "may be wrong", "Problem.</b> It is", "Repaired.</b> The", "Warning.</b> A"]
    assert sorted(parts, key=page.index) == parts


def test_a_flawed_scan_has_each_flaw_named(tmp_path):
    phantom = make_phantom((24, 28, 16), shells={1000: 8, 3000: 8}, snr=8, noise="rician")
    phantom.data[0, 0, 0, 1], phantom.data[12, 14, 8, 6] = np.nan, np.inf
    sidecar = {"AcquisitionMatrixPE": 20, "ReconMatrixPE": 28}
    store(tmp_path, "sub-01", measure(tmp_path, phantom, metadata=sidecar))
    page = report(tmp_path)
    for words in ("infinite in 2 voxels", "--rician", "from 20 acquired lines to 28"):
        assert words in page


@pytest.mark.parametrize(
    ("options", "empty", "headline"),
    [
        ({"shape": (30, 34, 1)}, False, "Denoising helped"),
        ({"b0_count": 0}, False, "Denoising helped"),
        ({"shape": (5, 5, 3)}, False, "too few voxels"),
        ({"snr": np.inf}, False, "changed little"),
        ({}, True, "No brain was found"),
    ],
    ids=["one-slice", "no-b0", "tiny", "noise-free", "empty-mask"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_odd_scans_get_a_report(tmp_path, options, empty, headline):
    phantom = make_phantom(**{"shape": (18, 20, 10), "shells": {1000: 7}} | options)
    store(tmp_path, "sub-01", measure(tmp_path, replace(phantom, mask=phantom.mask & (not empty))))
    page = report(tmp_path)
    assert headline in page
    assert "<summary>Before and after" in page


def test_failed_skipped_and_damaged_runs_appear_with_their_cause(tmp_path, measured):
    write_qc(names.qc(tmp_path, "sub-01_run-1"), {"status": "failed", "cause": "The image is truncated."})
    write_qc(names.qc(tmp_path, "sub-01_ses-b"), {"status": "skipped", "cause": "It has only b=0."})
    names.qc(tmp_path, "sub-01_run-2").write_text("")
    store(tmp_path, "sub-01_run-3", measured)
    next(tmp_path.glob("sub-01/figures/*")).write_text("{")
    store(tmp_path, "sub-01_run-4", measured)
    next(tmp_path.glob("sub-01/figures/*run-4*")).write_text('{"format_version": 1, "figures": [{}]}')
    page = report(tmp_path)
    for words in (
        "Failed: The image is truncated.",
        "Skipped: It has only b=0.",
        "is damaged",
        "The figures in",
        "stored figures are damaged",
    ):
        assert words in page


def test_the_card_says_whether_distortion_was_corrected(tmp_path, measured):
    store(tmp_path, "sub-01_run-1", measured, distortion_corrected=0)
    store(tmp_path, "sub-01_run-2", measured, distortion_corrected=1, distortion_max=13, distortion_left=0.33)
    parts = ["</b> not corrected.", "</b> corrected, by up to 13.0 mm.", "33% is left"]
    assert sorted(parts, key=report(tmp_path).index) == parts


def test_mixed_settings_are_pointed_out(tmp_path, measured):
    store(tmp_path, "sub-01_run-1", measured)
    store(tmp_path, "sub-01_run-2", measured)
    assert "different settings" not in report(tmp_path)
    store(tmp_path, "sub-01_run-2", measured, settings="h2")
    assert "different settings" in report(tmp_path)


@pytest.mark.parametrize(("share", "all_figures"), [(0.9, True), (0.2, False)])
def test_many_runs_lose_slices_first_and_then_figures(tmp_path, measured, monkeypatch, share, all_figures):
    for run in range(8):
        store(tmp_path, f"sub-01_run-{run}", measured)
    limit = int(share * len(report(tmp_path).encode()))
    monkeypatch.setattr(subject, "LARGEST_PAGE", limit)
    page = report(tmp_path)
    assert len(page.encode()) <= limit
    assert page.count("<summary>Before and after") == 8
    assert (re.search(r"\d of this run's figures are left out", page) is None) == all_figures
