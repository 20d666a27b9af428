"""The motion, tensor and CSD sub-workflows with each back end, in folders with spaces and accents."""

import csv
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec
from nipype import Node, Workflow
from nipype.interfaces.utility import Merge

from kpca_bids.correct.motion.head_motion import head_motion
from kpca_bids.correct.resampling import resample_series
from kpca_bids.errors import InputError
from kpca_bids.evaluate.phantom.scan import Tissue
from kpca_bids.interfaces import registration
from kpca_bids.interfaces.comparison.repeats import Aligner
from kpca_bids.interfaces.csd import map_fibres
from kpca_bids.interfaces.external.fsl import fsl_version, read_matrices
from kpca_bids.interfaces.function import interface
from kpca_bids.interfaces.mask import outline_brain
from kpca_bids.interfaces.tensor import map_tensor
from kpca_bids.io.bids import names
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.scan import load_scan
from kpca_bids.models.tensor import fit_tensor
from kpca_bids.workflows.dwi.csd import init_csd_wf
from kpca_bids.workflows.dwi.motion import init_motion_wf
from kpca_bids.workflows.dwi.tensor import init_tensor_wf
from kpca_bids.workflows.planning.backends import PROGRAMS, describe_backend, resolve_backends
from tests.models import fsl_standins
from tests.models.scans import (
    AFFINES,
    angle,
    crossing_scan,
    dice,
    displacement,
    head_scan,
    move,
    plant_motion,
    read,
    real_scan,
    ring_scan,
)
from tests.workflows.app import participant
from tests.workflows.datasets import values, whole

needs_fsl = pytest.mark.skipif(
    not (shutil.which("flirt") and shutil.which("dtifit")), reason="FSL is not installed"
)
needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2fod"), reason="MRtrix3 is not installed")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    path = tmp_path / "José's $tudy"
    path.mkdir()
    monkeypatch.chdir(path)
    return path


@pytest.fixture
def standins(folder, monkeypatch):
    monkeypatch.setenv("PATH", str(fsl_standins.install(folder / "fsl")), prepend=os.pathsep)
    return folder / "fsl"


@pytest.fixture(params=["builtin", "stand-in", pytest.param("FSL", marks=needs_fsl)])
def backend(request):
    if request.param == "stand-in":
        request.getfixturevalue("standins")
    return "builtin" if request.param == "builtin" else "external"


def run(step, files, folder):
    """Run a sub-workflow inside another, and return what its outputnode hands on."""
    step.get_node("inputnode").inputs.trait_set(**files)
    fields = [
        name
        for name in step.get_node("outputnode").outputs.copyable_trait_names()
        if name not in ("gm", "csf")
    ]
    collect = Node(Merge(len(fields), no_flatten=True), name="collect")
    outer = Workflow("outer", base_dir=str(folder))
    outer.config["execution"]["crashdump_dir"] = str(folder)
    outer.connect([(step, collect, [(f"outputnode.{name}", f"in{i + 1}") for i, name in enumerate(fields)])])
    [done] = [node for node in outer.run().nodes if node.name == "collect"]
    return dict(zip(fields, done.result.outputs.out, strict=True))


def shifts(count, **moved):
    return np.array([from_matvec(np.eye(3), moved.get(f"volume{i}", [0, 0, 0])) for i in range(count)])


@pytest.mark.parametrize("name", ["radiological", "neurological"])
def test_motion_is_undone_and_tabulated(backend, folder, name):
    scan = head_scan(shells={1000: 6}, b0_count=1, affine=AFFINES[name])
    planted = shifts(7, volume3=[-4, 2, 0])
    out = run(init_motion_wf(backend=backend, nthreads=2), move(scan, planted).write(folder / "in"), folder)

    found = read_matrices(out["matrices"], scan.grid, scan.grid)
    assert displacement(found @ np.linalg.inv(planted), scan).max() < (0.15 if backend == "builtin" else 0.5)
    assert np.corrcoef(read(out["dwi"])[scan.mask, 3], scan.data[scan.mask, 3])[0, 1] > 0.8
    assert np.array_equal(read(out["dwi"])[..., 0], scan.data[..., 0])
    with Path(out["motion_tsv"]).open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    assert rows[0]["framewise_displacement"] == "n/a"
    assert [float(rows[3][f"trans_{axis}"]) for axis in "xyz"] == pytest.approx([4, -2, 0], abs=1)
    assert [row["corrected"] for row in rows] == list("0001000")
    assert (out["metadata"]["Backend"], out["warnings"]) == (backend, [])


@needs_fsl
@pytest.mark.parametrize(
    ("name", "size"), [("radiological", 1), ("oblique-neurological", 1), ("neurological", 0.05)]
)
def test_real_flirt_undoes_planted_motion(folder, name, size):
    scan = head_scan(shells={1000: 10}, affine=np.diag([size, size, size, 1]) @ AFFINES[name])
    moved, planted = plant_motion(scan)
    out = run(init_motion_wf(backend="external"), moved.write(folder / "in"), folder)
    found = read_matrices(out["matrices"], scan.grid, scan.grid)
    assert displacement(found @ np.linalg.inv(planted), scan).max() < 0.5
    assert out["warnings"] == []


@needs_fsl
def test_real_flirt_moves_only_the_volumes_of_a_real_head_that_moved(folder, shared_data):
    scan = real_scan(shared_data, "prisma")
    scan = replace(scan, data=scan.data[..., :11], table=scan.table.take(np.arange(11)))
    planted = shifts(11)
    planted[8:] = plant_motion(replace(scan, data=scan.data[..., :4]))[1][1:]
    out = run(init_motion_wf(backend="external"), move(scan, planted).write(folder / "in"), folder)
    errors = displacement(read_matrices(out["matrices"], scan.grid, scan.grid) @ np.linalg.inv(planted), scan)
    assert errors[:8].max() < 0.2
    assert errors.max() < 0.3


def test_the_phase_encoding_axis_comes_from_the_sidecar(folder, monkeypatch):
    given = []
    monkeypatch.setattr(registration, "head_motion", lambda *all: given.append(all[5]) or head_motion(*all))
    files = head_scan(shells={1000: 6}, b0_count=1).write(folder / "in")
    run(init_motion_wf(metadata={"PhaseEncodingDirection": "i-"}), files, folder)
    assert given == [0]


def test_a_repeat_is_aligned_with_one_resampling(backend, folder):
    scan = head_scan(shells={1000: 6}, b0_count=1)
    own = shifts(7, volume2=[0, -2, 0])
    repeat = move(scan, from_matvec(np.eye(3), [4, 0, 0]) @ own)
    flip = from_matvec(np.diag([-1, 1, 1]), [31, 0, 0])
    repeat = replace(repeat, data=repeat.data[::-1], affine=scan.affine @ flip)
    first, second = scan.write(folder / "first"), repeat.write(folder / "second")
    first, second = (load_scan(files["dwi"], files["bval"], files["bvec"]) for files in (first, second))
    found, warnings = Aligner(first, shifts(7), None, scan.mask, backend).register(second)
    moved, _ = resample_series(repeat.data, found, repeat.grid, scan.grid)
    assert warnings == []
    assert np.abs(moved - scan.data)[scan.mask].mean() < 0.03 * scan.data[scan.mask].mean()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("slices", [1, 4])
def test_tensor_back_ends_agree_on_an_awkward_scan(backend, folder, weighted, slices):
    scan = crossing_scan(AFFINES["oblique-neurological"], {1000: 12, 3000: 12}, slices)
    expected = fit_tensor(scan.data, scan.table, scan.mask, weighted=weighted)
    table = GradientTable(np.r_[15, scan.table.bvals[1:], 1000], np.vstack([scan.table.bvecs, [0, 0, 0]]))
    data = np.concatenate([scan.data, scan.data[..., :1] / 2], axis=3)
    data[11, 0, 0, 3] = np.nan
    files = replace(scan, data=data, table=table).write(folder / "in")
    out = run(init_tensor_wf(backend=backend, tensor_fit="wls" if weighted else "ols"), files, folder)

    for name in ("fa", "md", "ad", "rd", "tensor"):
        np.testing.assert_allclose(read(out[name])[:11], getattr(expected, name)[:11], rtol=1e-3, atol=1e-7)
    assert angle(read(out["v1"])[:8], expected.v1[:8]).max() < 0.1
    assert read(out["fa"])[11, 0, 0] == 0
    assert out["metadata"]["Shells"] == [0, 1000]
    assert out["metadata"]["FitMethod"] == ("wls" if weighted else "ols")


def test_flipped_bvecs_are_reported(folder):
    scan = ring_scan(size=48)
    flipped = replace(scan, table=GradientTable(scan.table.bvals, scan.table.bvecs * [1, -1, 1]))
    [warning] = run(init_tensor_wf(backend="builtin"), flipped.write(folder / "in"), folder)["warnings"]
    assert "(x, -y, z)" in warning


@pytest.mark.parametrize("choice", ["builtin", pytest.param("external", marks=needs_mrtrix)])
def test_csd_writes_peaks_in_world_space_and_nothing_else(choice, folder):
    scan = crossing_scan(AFFINES["oblique-neurological"])
    files = scan.write(folder / "in")
    out = run(init_csd_wf(backend=choice, nthreads=2), files | {"wm_mask": files["mask"]}, folder)
    assert angle(read(out["peaks"])[:8, ..., :3], scan.fibres[:8, :, :, 0]).max() < 5
    assert out["metadata"]["SphericalHarmonicDegree"] == 8
    assert ("MRtrix3 3." if choice == "external" else "kpca-bids") in out["metadata"]["Software"]
    assert {path.name for path in (folder / "outer").rglob("*.nii*")} == {"fod.nii.gz", "peaks.nii.gz"}


@pytest.mark.parametrize(
    ("csf", "found"), [(0.1, ("flat-response", "problem")), (1, ("no-white-matter", "warning"))]
)
def test_a_round_response_is_a_problem_unless_all_is_one_liquid(folder, csf, found):
    scan = crossing_scan()
    scan.data[..., 1:] = 0.03 * scan.data[..., 1:] + 300
    scan.data[:3, ..., 1:] *= csf
    files = scan.write(folder / "in")
    warnings = interface(map_fibres)(**files, wm_mask=files["mask"]).run().outputs.warnings
    assert [(warning.code, warning.level) for warning in warnings] == [found]


def test_brain_mask_interface(folder):
    scan = head_scan()
    files = scan.write(folder / "in")
    del files["mask"]
    assert dice(read(interface(outline_brain)(**files).run().outputs.mask) > 0, scan.mask) > 0.95


def test_a_failing_program_is_quoted(standins, folder):
    (standins / "bin" / "dtifit").write_text("#!/bin/sh\necho 'Image Exception: out of memory' >&2\nexit 3\n")
    with pytest.raises(RuntimeError, match="dtifit failed with status 3: Image Exception: out of memory"):
        interface(map_tensor)(**crossing_scan().write(folder / "in"), backend="external").run()


def test_an_interface_refuses_what_it_cannot_fit(folder):
    with pytest.raises(InputError, match="cannot have a tensor fit: a tensor needs 6"):
        interface(map_tensor)(**crossing_scan(shells={1000: 5}).write(folder / "in")).run()


def test_each_step_takes_the_programs_that_are_there(standins, monkeypatch):
    monkeypatch.setenv("PATH", str(standins / "bin"))
    assert resolve_backends("auto") == {"motion": "builtin", "tensor": "external", "csd": "builtin"}
    assert resolve_backends("external", ["motion"]) == {"motion": "external"}
    assert resolve_backends("builtin") == dict.fromkeys(PROGRAMS, "builtin")
    assert resolve_backends("external", ["tensor"]) == {"tensor": "external"}
    with pytest.raises(InputError, match=r"not on PATH: amp2response \(MRtrix3\)"):
        resolve_backends("external")


def test_flirt_is_named_by_its_fsl_folder_or_else_by_itself(standins):
    assert fsl_version("flirt") == "FSL 6.0.7.4"
    (standins / "etc" / "fslversion").unlink()
    assert describe_backend("motion", "external") == "flirt (FLIRT 6.0)"


def test_the_app_stores_the_tissues_of_several_shells(tmp_path):
    bids = whole(tmp_path / "bids", shells={1000: 8, 2500: 15}, snr=60)
    participant(bids, tmp_path / "out", "--no-motion-correction")
    labels = values(next(bids.rglob("*_dseg.nii.gz")))
    grey, fluid = (values(names.dwimap(tmp_path / "out", "sub-01", "csd", name)) for name in ("gm", "csf"))
    half = 0.5 / np.sqrt(4 * np.pi)
    assert 2.4 * half > np.median(grey[labels == Tissue.GM]) > half > np.median(grey[labels == Tissue.WM])
    assert 2.4 * half > np.median(fluid[labels == Tissue.CSF]) > half > np.median(fluid[labels == Tissue.GM])
    said = json.loads(next((tmp_path / "out").rglob("*param-gm_dwimap.json")).read_text())
    assert (said["CSD"]["Backend"], said["CSD"]["TissueScale"]) == ("builtin", "fODF")
    assert said["ResponseFunction"]["Coefficients"] == said["CSD"]["ResponseFunctions"]["GM"]
    white = values(next((tmp_path / "out").rglob("*label-WM_mask.nii.gz"))) > 0
    assert white[labels == Tissue.WM].mean() > 0.8 > 0.1 > white[labels == Tissue.CSF].mean()
