"""Each option reaches the step that it is meant for."""

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.denoise import denoise
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import read_table
from kpca_bids.io.scan import load_signal
from tests.workflows.app import participant
from tests.workflows.datasets import raw, record, sidecar, tiny, values, whole

STEM = "sub-01"


def assert_denoised_as(out, data, bids, **keywords):
    expected = denoise(data, np.loadtxt(raw(bids, STEM, ".bval")), nthreads=1, **keywords)
    np.testing.assert_allclose(
        values(names.denoised(out, STEM)), expected.data, atol=0.01 * expected.sigma.mean()
    )
    return expected


def save_map(path, level, like):
    image = nib.load(like)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.full(image.shape[:3], level, np.float32), image.affine).to_filename(path)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("--method mppca --patch-size 5 5 3", {"method": "mppca", "patch_size": (5, 5, 3)}),
        ("--noise-method homomorphic --rician", {"noise_method": "homomorphic", "rician": True}),
    ],
)
def test_the_denoiser_gets_its_options(tmp_path, options, keywords):
    bids = tiny(tmp_path / "bids", snr=6)
    participant(bids, tmp_path / "out", *options.split())
    assert_denoised_as(tmp_path / "out", values(raw(bids)), bids, **keywords)


def test_the_papers_method_writes_its_width_and_rank(tmp_path):
    bids, out = tiny(tmp_path / "bids"), tmp_path / "out"
    participant(
        bids, out, "--method", "kpca-paper", "--parameter-maps", "--patch-size", 3, "--random-seed", 4
    )
    expected = assert_denoised_as(out, values(raw(bids)), bids, method="kpca-paper", patch_size=3, seed=4)
    for name in ("width", "rank"):
        np.testing.assert_array_equal(values(names.dwimap(out, STEM, "kpca", name)), getattr(expected, name))


def test_the_users_noise_maps_are_found_for_each_run(tmp_path):
    bids, out = tiny(tmp_path / "bids", subjects=2), tmp_path / "out"
    own = names.dwimap(tmp_path / "maps", STEM, "noise", "sigma")
    save_map(own, 17, raw(bids))
    assert "2 runs are selected" in participant(bids, out, "--noise-in", own, status=2)
    text = participant(bids, out, "--noise-in", tmp_path / "maps", status=1)
    assert "sub-02_model-noise_param-sigma_dwimap.nii.gz does not exist" in text
    assert_denoised_as(out, values(raw(bids)), bids, sigma=17)

    save_map(own, 30, raw(bids))
    participant(bids, out, "--noise-in", own, "--participant-label", "01")
    assert values(names.dwimap(out, STEM, "noise", "sigma")).max() == 30


@pytest.mark.parametrize("kind", ["mag-phase", "real-imag", "complex"])
def test_a_phase_is_used_unless_ignored(tmp_path, kind):
    bids, out = tiny(tmp_path / "bids", kind=kind, snr=6), tmp_path / "out"
    first, *second = sorted(
        bids.glob("sub-01/dwi/*.nii.gz"), key=lambda path: "imag" in path.name or "pha" in path.name
    )
    partner = {"phase" if kind == "mag-phase" else "imag": path for path in second}
    data = load_signal(first, **partner)[0]

    assert "No Rician correction" in participant(bids, out, "--rician")
    assert_denoised_as(out, data, bids)
    assert sidecar(names.denoised(out, STEM))["PhaseCorrection"]["filter_width"] > 0

    participant(bids, out, "--ignore", "phase")
    assert_denoised_as(out, values(first) if kind == "mag-phase" else np.abs(data), bids)
    assert "PhaseCorrection" not in sidecar(names.denoised(out, STEM))


def test_registering_first_denoises_the_registered_scan(tmp_path):
    bids, out = whole(tmp_path / "bids", shells={1000: 8}), tmp_path / "out"
    participant(bids, out, "--register-first", "--backend", "builtin", "-w", tmp_path / "work")
    (registered,) = tmp_path.glob("work/**/resample/dwi.nii.gz")
    expected = denoise(values(registered), nthreads=1)
    np.testing.assert_allclose(
        values(names.preproc(out, STEM)), expected.data, atol=0.01 * expected.sigma.mean()
    )
    assert sidecar(names.preproc(out, STEM))["RegisteredBeforeDenoising"] is True
    assert not names.denoised(out, STEM).exists()


def test_comparing_repeats_without_motion_correction(tmp_path):
    bids, out, stem = whole(tmp_path / "bids", runs=2, shells={1000: 10}), tmp_path / "out", "sub-01_run-1"
    participant(
        bids, out, "--compare", "--no-motion-correction", "--tensor-fit", "wls", "--backend", "builtin"
    )
    assert not names.preproc(out, stem).exists()
    assert record(out, stem)["repeats"] == ["sub-01_run-2"]
    assert read_table(names.derivative(out, stem, "desc-compare_qc.tsv"))

    paths = {
        arm: names.dwimap(out, stem, "tensor", f"fa_desc-{arm}" if arm else "fa")
        for arm in ("raw", "mppca", None)
    }
    assert {sidecar(path)["TensorFit"]["FitMethod"] for path in paths.values()} == {"wls"}
    assert [sidecar(path)["Denoising"]["method"] for path in paths.values()] == ["none", "mppca", "kpca"]
    # Noise inflates anisotropy.
    assert values(paths["raw"]).mean() > max(values(paths["mppca"]).mean(), values(paths[None]).mean())


def test_steps_that_the_data_rule_out_are_skipped_with_the_reason(tmp_path):
    bids, out = tiny(tmp_path / "bids", b0_count=0), tmp_path / "out"
    text = participant(bids, out)
    assert "cannot fit the tensor: there is no b=0 volume" in text
    assert [step.partition(":")[0] for step in record(out)["skipped_steps"]] == ["motion", "tensor", "csd"]
    assert_denoised_as(out, values(raw(bids)), bids)


def test_a_missing_external_program_is_refused_before_any_work(tmp_path, monkeypatch):
    bids = tiny(tmp_path / "bids")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "flirt (FSL)" in participant(bids, tmp_path / "out", "--backend", "external", status=2)
    assert not (tmp_path / "out").exists()


def test_labels_and_filters_choose_the_runs(tmp_path):
    bids = tiny(tmp_path / "bids", subjects=2, sessions=2, runs=2)
    (tmp_path / "filter.json").write_text('{"dwi": {"run": 2}}')
    text = participant(
        bids, tmp_path / "out", "--dry-run", "--participant_label", "sub-02", "--session-label", "1",
        "--bids-filter-file", tmp_path / "filter.json", "--bids-database-dir", tmp_path / "index",
    )  # fmt: skip
    assert "1 run of 1 subject: 1 to do" in text
    assert "sub-02_ses-1_run-2: 18×20×6 voxels, 1 at b=0, 10 at b=1000; audit the volumes" in text
    assert list((tmp_path / "index").iterdir())
