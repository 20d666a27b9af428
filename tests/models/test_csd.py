import shutil
import subprocess
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.scan import Tissue, make_phantom
from kpca_bids.interfaces.external.mrtrix import deconvolve_with_mrtrix
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.csd import fit_csd
from kpca_bids.models.deconvolution import deconvolve_builtin
from kpca_bids.models.harmonics import basis, find_peaks
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.tensor import fit_tensor
from tests.models.scans import AFFINES, angle, crossing_scan, fibre_scan, read, real_scan, unit

needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2fod"), reason="MRtrix3 is not installed")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[deconvolve_builtin, pytest.param(deconvolve_with_mrtrix, marks=needs_mrtrix)])
def deconvolve(request):
    return request.param


def fit(scan, deconvolve, data=None, table=None, white=None):
    data, white = scan.data if data is None else data, scan.mask if white is None else white
    return fit_csd(data, table or scan.table, scan.affine, scan.mask, white, deconvolve=deconvolve)


@pytest.mark.parametrize("name", ["oblique-radiological", "oblique-neurological", "sagittal"])
def test_finds_known_fibres_in_world_space(deconvolve, name):
    scan = crossing_scan(AFFINES[name], slices=2)
    peaks = fit(scan, deconvolve).peaks.reshape(*scan.mask.shape, 3, 3)
    assert angle(peaks[:8, :, :, 0], scan.fibres[:8, :, :, 0]).max() < 5
    assert not peaks[:8, :, :, 1:].any()
    assert angle(peaks[8:, :, :, None, :2], scan.fibres[8:, :, :, :, None]).min(axis=-1).max() < 5


@pytest.mark.parametrize(("directions", "coefficients"), [(15, 15), (30, 28)])
def test_few_directions_and_one_slice(deconvolve, directions, coefficients):
    scan = crossing_scan(shells={1000: directions}, slices=1)
    result = fit(scan, deconvolve)
    assert result.fod.shape == (12, 8, 1, coefficients)
    assert angle(result.peaks[:8, :, :, :3], scan.fibres[:8, :, :, 0]).max() < 5
    # An fODF of the response's own voxels integrates to 1.
    assert result.fod[:8, ..., 0].mean() * np.sqrt(4 * np.pi) == pytest.approx(1, abs=0.1)


def test_awkward_spellings_of_a_scan_change_nothing(deconvolve):
    scan = crossing_scan(shells={1000: 15, 2000: 45})
    bvals = np.r_[40, scan.table.bvals[1:] + np.resize([-10, 5], 60), 2000]
    table = GradientTable(bvals, np.r_[[[0, 1, 0]], scan.table.bvecs[1:], [[0, 0, 0]]])
    data = np.concatenate([scan.data, scan.data[..., :1] / 5], axis=3) * np.float32(1e-6)
    data[11, 0, 0, 30] = np.nan
    awkward, clean = fit(scan, deconvolve, data, table), fit(scan, deconvolve)
    assert (*awkward.bvalues, awkward.order) == (2000, 8)
    assert not awkward.fod[11, 0, 0].any()
    np.testing.assert_allclose(awkward.fod[:11], clean.fod[:11], atol=0.01)


def test_the_white_matter_mask_only_chooses_the_response(deconvolve):
    scan = crossing_scan(shells={1000: 30}, slices=1)
    white = scan.mask & (np.arange(12) < 8)[:, None, None]
    result = fit(scan, deconvolve, white=white)
    np.testing.assert_allclose(result.fod[8:, ..., 0].mean() * np.sqrt(4 * np.pi), 1, atol=0.1)
    assert result.peaks[scan.mask].any(axis=1).all()


def test_no_white_matter_gives_empty_maps(deconvolve):
    scan = crossing_scan()
    result = fit(scan, deconvolve, white=~scan.mask)
    assert (result.fod.shape[3], result.peaks.shape[3], result.response_voxels) == (45, 9, 0)
    assert not result.fod.any()


def test_a_liquid_is_told_from_a_head_without_white_matter(mixed):
    scan, _, _ = mixed
    assert not fit(scan, deconvolve_builtin, white=~scan.mask).liquid
    water = np.broadcast_to(scan.data[-1], scan.data.shape)
    assert fit(scan, deconvolve_builtin, water, white=~scan.mask).liquid


def test_peaks_are_found_between_the_search_directions():
    fibres = unit(np.random.default_rng(0).standard_normal((200, 3)))
    fod = basis(fibres, 8)
    first = find_peaks(fod)[:, 0]
    assert angle(first, fibres).max() < 0.1
    np.testing.assert_allclose(np.linalg.norm(first, axis=1), 45 / (4 * np.pi), rtol=1e-4)


@needs_mrtrix
def test_threads_change_nothing_in_mrtrix():
    one, two = (fit(crossing_scan(), partial(deconvolve_with_mrtrix, nthreads=n)) for n in (1, 2))
    assert np.array_equal(one.fod, two.fod)
    assert np.array_equal(one.peaks, two.peaks)


@needs_mrtrix
@pytest.mark.parametrize("name", ["oblique-radiological", "oblique-neurological", "sagittal"])
def test_mrtrix_reads_the_builtin_fod_as_its_own(tmp_path, name):
    """MRtrix is given the files as a user would give them, with its own reading of FSL's b-vectors."""
    scan = crossing_scan(AFFINES[name])
    scan.write(tmp_path)
    ours = fit(scan, deconvolve_builtin)
    nib.Nifti1Image(ours.fod, scan.affine).to_filename("ours.nii")
    np.savetxt("response.txt", ours.responses["WM"])
    for command in (
        "dwi2fod csd dwi.nii.gz response.txt theirs.nii -fslgrad dwi.bvec dwi.bval -nthreads 0",
        "mrcalc ours.nii theirs.nii -multiply product.nii",
        "sh2peaks ours.nii peaks.nii -num 1 -nthreads 0",
    ):
        subprocess.run(command.split(), check=True, capture_output=True)
    assert read("product.nii").sum() > 0.999 * np.linalg.norm(ours.fod) * np.linalg.norm(read("theirs.nii"))
    assert angle(read("peaks.nii")[:8], ours.peaks[:8, ..., :3]).max() < 0.5


@needs_mrtrix
def test_back_ends_agree_on_a_real_scan(shared_data):
    scan = real_scan(shared_data, "prisma")
    maps = fit_tensor(scan.data, scan.table, scan.mask)
    white, _ = tissue_masks(maps.fa, maps.md, scan.mask)
    scan = replace(scan, mask=scan.mask & (np.arange(36) % 9 == 0))
    white &= scan.mask
    ours, mrtrix = (
        fit(scan, back_end, white=white) for back_end in (deconvolve_builtin, deconvolve_with_mrtrix)
    )
    assert np.median(angle(ours.peaks[white][:, :3], mrtrix.peaks[white][:, :3])) < 0.5
    assert np.linalg.norm(ours.fod - mrtrix.fod) < 0.03 * np.linalg.norm(mrtrix.fod)


@pytest.fixture(scope="module")
def mixed():
    """Along x: single fibres, fibres mixed with CSF, grey matter, and CSF."""
    fibres = unit(np.random.default_rng(2).standard_normal((16, 4, 3, 1, 3)))
    scan = fibre_scan(fibres, AFFINES["oblique-neurological"], {1000: 15, 2500: 30}, noise=1)
    shares = np.repeat([[1, 0, 0], [0.6, 0, 0.4], [0, 1, 0], [0, 0, 1]], [4, 2, 6, 4], axis=0)
    others = shares[:, 1:] @ (1000 * np.exp(-np.outer([0.8e-3, 3e-3], scan.table.bvals)))
    data = scan.data * shares[:, 0, None, None, None] + others[:, None, None]
    return replace(scan, data=data.astype(np.float32)), shares, scan.mask & (shares[:, 0, None, None] > 0)


def test_several_shells_give_each_tissue_its_share(deconvolve, mixed):
    scan, shares, white = mixed
    result = fit(scan, deconvolve, white=white)
    assert result.bvalues.tolist() == [0, 1000, 2500]
    np.testing.assert_allclose(np.sqrt(4 * np.pi) * result.tissues.mean(axis=(1, 2)), shares, atol=0.06)
    assert angle(result.peaks[white][:, :3], scan.fibres[white][:, 0]).max() < 3
    csf = 1000 * np.sqrt(4 * np.pi) * np.exp(-3e-3 * result.bvalues)
    np.testing.assert_allclose(result.responses["CSF"][:, 0], csf, rtol=1e-3)


@needs_mrtrix
def test_multi_tissue_fit_is_mrtrixs_own(tmp_path, mixed):
    scan, _, white = mixed
    scan.write(tmp_path)
    ours = fit(scan, deconvolve_builtin, white=white)
    for tissue, response in ours.responses.items():
        np.savetxt(f"{tissue}.txt", response)
    files = "WM.txt WM.nii GM.txt GM.nii CSF.txt CSF.nii -fslgrad dwi.bvec dwi.bval"
    command = f"dwi2fod msmt_csd dwi.nii.gz {files} -lmax {ours.order},0,0 -strides dwi.nii.gz -nthreads 0"
    subprocess.run(command.split(), check=True, capture_output=True)
    assert np.linalg.norm(ours.fod - read("WM.nii")) < 0.02 * np.linalg.norm(ours.fod)
    for index, name in enumerate(["GM.nii", "CSF.nii"], 1):
        theirs = read(name).reshape(white.shape)
        np.testing.assert_allclose(ours.tissues[..., index], theirs, atol=0.003)


def test_threads_change_nothing(mixed):
    scan, _, white = mixed
    one, two = (fit(scan, partial(deconvolve_builtin, nthreads=n), white=white) for n in (1, 2))
    assert np.array_equal(one.fod, two.fod)


@needs_mrtrix
def test_a_users_mrtrix_settings_change_nothing(tmp_path, monkeypatch):
    scan = crossing_scan(shells={1000: 15}, slices=1)
    plain = fit(scan, deconvolve_with_mrtrix)
    (tmp_path / ".mrtrix.conf").write_text(
        "BZeroThreshold: 5000\nFailOnWarn: true\nNIfTIAlwaysUseVer2: true\n"
    )
    monkeypatch.setenv("HOME", str(tmp_path))
    assert np.array_equal(fit(scan, deconvolve_with_mrtrix).fod, plain.fod)


def test_a_newborn_gets_fibres_throughout_its_white_matter():
    phantom = make_phantom((32, 38, 20), shells={1000: 30}, snr=np.inf)
    table, white = GradientTable(phantom.bvals, phantom.bvecs), phantom.labels == Tissue.WM
    b0 = np.maximum(phantom.data[..., :1], 1e-3)
    soft = b0 * (phantom.data / b0).clip(0) ** 0.4 * np.exp(-table.bvals * 1e-3)
    data = (soft + np.random.default_rng(0).normal(0, 3, soft.shape)).astype(np.float32)
    maps, adult = (fit_tensor(values, table, phantom.mask) for values in (data, phantom.data))
    assert np.median(maps.fa[white]) < 0.25
    found, _ = tissue_masks(maps.fa, maps.md, phantom.mask)
    assert found[phantom.labels == Tissue.GM].mean() < 0.25
    peaks = fit_csd(data, table, phantom.affine, phantom.mask, found).peaks[..., :3]
    assert peaks[white].any(axis=1).mean() > 0.9
    truth = adult.v1 @ Grid(white.shape, phantom.affine).bvec_axes.T
    assert np.median(angle(peaks, truth)[white]) < 5
