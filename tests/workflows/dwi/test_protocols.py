"""Runs that belong together, other encodings and the hand-off, through the whole app."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from kpca_bids.correct.unringing import unring
from kpca_bids.denoise import denoise
from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.evaluate.phantom.scan import Tissue, make_phantom
from kpca_bids.io.bids import names
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor
from kpca_bids.workflows.cli.parser import parse_settings
from kpca_bids.workflows.planning.plan import make_plan
from kpca_bids.workflows.slurm import main as slurm
from tests.io.samples import add_run
from tests.workflows.app import call, group_rows, participant
from tests.workflows.datasets import TINY, WHOLE, raw, record, sidecar, stamps, values

FIRST, SECOND = "sub-01_run-1", "sub-01_run-2"
SPLIT = {"shells": {1000: 8, 2000: 16}, "b0_count": 2}


def add(bids, subject, protocol, size=TINY, sidecar=None, **options):
    """Write a protocol's runs, and return their phantoms."""
    runs = make_protocol(protocol, **size | options)
    for run in runs:
        scan = run.scan
        path = add_run(bids, subject + run.entities, scan.data, scan.bvals, scan.bvecs, affine=scan.affine)
        names.beside(path, ".json").write_text(json.dumps(run.sidecar | (sidecar or {})))
    return [run.scan for run in runs]


def error(data, scan):
    return np.linalg.norm((data - scan.truth)[scan.mask])


def md_off(out, stem, size, **options):
    """How far white matter's MD is from that of the noise-free head, scanned in the ordinary way."""
    plain = make_phantom(**size | options)
    truth = fit_tensor(plain.truth, GradientTable(plain.bvals, plain.bvecs), plain.mask).md
    found, white = values(names.dwimap(out, stem, "tensor", "md")), plain.labels == Tissue.WM
    return np.median(np.abs(found[white] / truth[white] - 1))


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split")
    scans = add(folder / "bids", "sub-01", "split", **SPLIT)
    participant(folder / "bids", folder / "out")
    return folder, scans


def test_split_runs_are_denoised_together_and_share_one_model(split):
    folder, (short, _) = split
    denoised = names.denoised(folder / "out", FIRST)
    assert error(values(denoised), short) < 0.9 * error(denoise(short.data, nthreads=1).data, short)
    assert sidecar(denoised)["Denoising"]["denoised_with"] == [SECOND]
    measured = sidecar(denoised)["DenoisingQuality"]["error_left"]
    assert measured == record(folder / "out", FIRST)["error_left"]
    assert measured == pytest.approx(error(values(denoised), short) / error(short.data, short), abs=0.1)
    merged = sidecar(names.dwimap(folder / "out", "sub-01", "tensor", "md"))
    assert merged["Merging"]["Gains"] == pytest.approx([1, 1.3], rel=0.01) and len(merged["Sources"]) == 6
    assert md_off(folder / "out", "sub-01", TINY, **SPLIT) < 0.08
    assert not record(folder / "out", FIRST)["flags"]
    page = names.subject_report(folder / "out", "01").read_text()
    assert re.search("Thermal noise was removed[^<]*joined into one series[^<]*tensor was fitted", page)


def test_the_group_level_lists_the_merged_series_beside_its_runs(split, tmp_path):
    out = shutil.copytree(split[0] / "out", tmp_path / "out")
    assert call(split[0] / "bids", out, "group").status == 0
    rows = {row["run"]: (row["status"], row["combined_runs"]) for row in group_rows(out)}
    assert rows == {
        "sub-01": ("done", f"{FIRST} | {SECOND}"),
        FIRST: ("done", "n/a"),
        SECOND: ("done", "n/a"),
    }


def test_a_group_is_finished_or_redone_as_a_whole(split, tmp_path, capfd):
    bids, out = (shutil.copytree(split[0] / name, tmp_path / name) for name in ("bids", "out"))

    def states(*options):
        settings = parse_settings([str(bids), str(out), "participant", *options])
        return [plan.state for plan in make_plan(settings).runs]

    def subjects_to_do(*options):
        assert slurm([str(bids), str(out), *options]) == 0
        return int(capfd.readouterr().out.split()[1])

    assert (states(), subjects_to_do()) == (["finished"] * 3, 0)
    assert subjects_to_do("--export-bids", str(tmp_path / "export")) == 1
    before = stamps(out)
    participant(bids, out, "--export-bids", tmp_path / "export")
    assert stamps(out) == before and subjects_to_do("--export-bids", str(tmp_path / "export")) == 0

    lost = names.dwimap(out, "sub-01", "tensor", "fa")
    lost.unlink()
    assert (states(), subjects_to_do()) == (["todo"] * 3, 1)
    shutil.copy(split[0] / "out" / lost.relative_to(out), lost)
    raw(bids, SECOND, ".json").write_text('{"MultipartID": "phantom"}')
    assert states() == ["todo"] * 3
    raw(bids, SECOND).write_bytes(b"")
    assert states() == ["todo", "refused"]
    participant(bids, out, status=1)
    assert lost.exists() and call(bids, out, "group").status == 0
    assert [row["status"] for row in group_rows(out)] == ["out_of_date", "done", "out_of_date"]
    assert sidecar(names.denoised(out, FIRST))["Denoising"].get("denoised_with") is None


def test_a_head_that_moved_is_denoised_together_and_merged_in_place(tmp_path):
    bids, out, options = tmp_path / "bids", tmp_path / "out", {"shells": {1000: 18}, "b0_count": 2}
    add(bids, "sub-01", "moved", WHOLE, {"MultipartID": ""}, **options)
    participant(bids, out, "--combine-runs", "--backend=builtin")
    denoising = sidecar(names.denoised(out, FIRST))["Denoising"]
    assert len(denoising["denoised_with"]) == 1
    np.testing.assert_allclose(np.linalg.norm(np.array(denoising["poses"])[:, :3], axis=1), 1.5, atol=0.2)
    motion = np.loadtxt(
        names.derivative(out, "sub-01", "desc-motion_timeseries.tsv"), skiprows=1, usecols=(0, 1, 2)
    )
    np.testing.assert_allclose(np.linalg.norm(motion - motion[0], axis=1), [0] * 7 + [1.5 * 6] * 13, atol=1.2)
    masks = [values(names.derivative(out, stem, "desc-brain_mask.nii.gz")) for stem in ("sub-01", FIRST)]
    np.testing.assert_array_equal(*masks)
    assert record(out)["run_verdict"] == "sound" and record(out)["fd_max"] < 3 and record(out)["fa_wm"] > 0.3
    assert record(out)["run_displacement"] < 0.3 and md_off(out, "sub-01", WHOLE, **options) < 0.08
    if shutil.which("bids-validator-deno"):
        checked = subprocess.run(
            ["bids-validator-deno", "--ignoreWarnings", out], capture_output=True, text=True
        )
        assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize(("protocol", "merged"), [("moved", True), ("opposed", False)])
def test_without_a_phase_encoding_in_the_sidecars_the_images_decide(tmp_path, protocol, merged):
    for number, run in enumerate(make_protocol(protocol, **WHOLE | {"shells": {1000: 18}, "b0_count": 2})):
        scan = run.scan
        add_run(tmp_path, f"sub-01_run-{number}", scan.data, scan.bvals, scan.bvecs, affine=scan.affine)
    plan = make_plan(parse_settings([str(tmp_path), str(tmp_path / "out"), "participant", "--combine-runs"]))
    assert any(run.parts for run in plan.runs) == merged


@pytest.fixture(scope="module")
def encodings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encodings")
    protocols = ("spherical", "planar", "echoes", "lowest-b-60", "ivim")
    scans = {name: add(folder / "bids", f"sub-{name[:4]}", name)[0] for name in protocols}
    participant(folder / "bids", folder / "out")
    return folder / "out", scans


@pytest.mark.parametrize("protocol", ["spherical", "planar", "echoes", "lowest-b-60", "ivim"])
def test_every_volume_is_denoised_and_only_the_right_ones_are_fitted(encodings, protocol):
    out, scan, stem = encodings[0], encodings[1][protocol], f"sub-{protocol[:4]}"
    denoised = values(names.denoised(out, stem))
    after, before = (np.linalg.norm((data - scan.truth)[scan.mask], axis=0) for data in (denoised, scan.data))
    assert (after / before)[scan.bvals > 100].max() < 0.75
    if protocol == "ivim":
        assert "tensor: a tensor needs 6 well-spread directions" in " ".join(
            record(out, stem)["skipped_steps"]
        )
        return
    assert md_off(out, stem, TINY) < 0.08
    plain = make_phantom(**TINY)
    truth = fit_tensor(plain.truth, GradientTable(plain.bvals, plain.bvecs), plain.mask).fa
    fa, white = values(names.dwimap(out, stem, "tensor", "fa")), plain.labels == Tissue.WM
    assert np.median(fa[white]) == pytest.approx(np.median(truth[white]), abs=0.07)


def test_the_hand_off_is_denoised_then_unrung_and_nothing_is_fitted(tmp_path):
    bids, out, export = (tmp_path / name for name in ("bids", "out", "export"))
    (scan,) = add(bids, "sub-01", "ringing", sidecar={"PartialFourier": 0.75})
    text = participant(bids, out, "--denoise-only", "--unring", "--export-bids", export)
    expected = denoise(scan.data, scan.bvals, nthreads=1).data
    unring(expected)
    np.testing.assert_allclose(values(raw(export)), expected, atol=0.1)
    assert "partial Fourier" in text and "Kellner" in names.subject_report(out, "01").read_text()
    assert not [path for word in ("preproc", "tensor", "csd") for path in out.rglob(f"*{word}*")]
