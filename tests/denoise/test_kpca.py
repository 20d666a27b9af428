import itertools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from kpca_bids.denoise import denoise
from kpca_bids.denoise.kpca import patch as kpca_patch
from kpca_bids.denoise.kpca import widths as kpca_widths
from kpca_bids.denoise.noise import eigen as eigen_noise
from kpca_bids.denoise.parallel import start_workers
from kpca_bids.denoise.patches import slabs
from kpca_bids.denoise.patches.shapes import centre
from kpca_bids.denoise.prepare import Options, prepare
from kpca_bids.errors import InputError
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.phantom.noise import unit_noise
from kpca_bids.evaluate.phantom.scan import Tissue
from kpca_bids.models.tensor import fit_elements, tensor_maps
from tests.denoise import reference
from tests.denoise.scans import error_left, head, rms, turned_crossings


@pytest.mark.parametrize("noise_correlation", [(0, 0, 0), (0.2, 0.35, 0)])
@pytest.mark.parametrize(("iterations", "tolerance"), [(60, 0.001), (kpca_patch.ITERATIONS, 0.12)])
def test_equals_the_plain_reference(monkeypatch, noise_correlation, iterations, tolerance):
    monkeypatch.setattr(kpca_patch, "ITERATIONS", iterations)
    phantom = head((28, 30, 22), snr=12, noise_variation=0, noise_correlation=noise_correlation)
    data = np.asfortranarray((phantom.data / phantom.sigma[..., None])[8:21, 8:22, 6:16]) + 4
    data[6:8, 6:8, 4:6, 1::2] += 4  # a cluster and two voxels for the restoring steps to find
    data[3, 3, 3, 1::3] += 5
    data[9, 9, 7, 11] += 12
    result = denoise(data, sigma=1.0)

    options = Options("kpca", None, None, np.ones(3), rician=False)
    with start_workers(1) as workers:
        lags = eigen_noise.estimate(prepare(data, None, 0, None, False, options, workers), np.ones(21)).lags
    expected = reference.denoise(
        data,
        lags,
        *(
            result.parameters[name]
            for name in ("components", "signal_width", "position_width", "rough_share")
        ),
    )
    assert rms(result.data - expected) < tolerance
    assert rms(data - expected) > 0.7


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix is not installed")
@pytest.mark.parametrize(
    "options",
    [
        {"directions": 6, "snr": 50, "texture": 1},
        {"directions": 12, "snr": 3},
        {"directions": 30, "snr": 15, "noise_correlation": (0.3, 0.45, 0)},
        {"directions": 30, "snr": 50, "texture": 1, "voxel_size": (1, 1, 4)},
    ],
    ids=str,
)
def test_leaves_less_error_than_dwidenoise(tmp_path, options):
    phantom = head((22, 24, 14), **options)
    nib.save(nib.Nifti1Image(phantom.data, phantom.affine), tmp_path / "dwi.nii")
    subprocess.run(["dwidenoise", "-quiet", "-nthreads", "1", "dwi.nii", "out.nii"], cwd=tmp_path, check=True)
    theirs = error_left(nib.load(tmp_path / "out.nii").get_fdata(), phantom)
    ours = denoise(phantom.data, voxel_size=options.get("voxel_size", (1, 1, 1)))
    assert error_left(ours.data, phantom) < 0.9 * theirs


SHAPES = {
    "voxel": [(0, 0, 0)],
    "line": [(0, step, 0) for step in range(4)],
    "diagonal": [(step, step, step) for step in range(3)],
    "corner": [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2)],
    "sheet": list(np.ndindex(3, 1, 3)),
    "block": list(np.ndindex(2, 2, 2)),
}


def test_keeps_small_features_of_any_shape():
    phantom, rng = head((40, 44, 30), snr=12), np.random.default_rng(0)
    changes = np.zeros((len(SHAPES), *phantom.data.shape), np.float32)
    sites = np.argwhere(ndimage.binary_erosion(phantom.mask, iterations=3)[::6, ::6, ::6]) * 6
    for site, (change, shape) in zip(sites, itertools.cycle(zip(changes, SHAPES.values(), strict=True))):
        pattern = (phantom.bvecs[1:] @ rng.normal(size=3)) ** 2
        pattern = 2 * phantom.sigma[tuple(site)] * (pattern - pattern.mean()) / pattern.std()
        change[(*(site + shape).T, slice(1, None))] = pattern
    kept = denoise(phantom.data + changes.sum(0)).data - denoise(phantom.data).data
    shares = {name: np.vdot(kept, one) / np.vdot(one, one) for name, one in zip(SHAPES, changes, strict=True)}
    assert shares == pytest.approx(dict.fromkeys(SHAPES, 0.95), abs=0.13)


@pytest.mark.parametrize(
    ("box", "size", "least"), [((3, 3, 3), 0.4, 0.5), ((2, 2, 2), 1, 0.6), ((5, 4, 3), 0.4, 0.6)]
)
def test_keeps_a_turned_crossing_which_no_tensor_predicts(box, size, least):
    phantom = head((36, 42, 24), snr=12)
    change = turned_crossings(phantom, box, size)
    kept = denoise(phantom.data + change).data - denoise(phantom.data).data
    assert least < np.vdot(kept, change) / np.vdot(change, change) < 1


def test_keeps_an_order_4_that_is_far_weaker_than_the_noise():
    phantom = head((36, 42, 24), snr=8)
    fourth = split_orders(phantom.bvals, phantom.bvecs).fourth
    white = phantom.labels == Tissue.WM
    raw, denoised, truth = (
        data[white] @ fourth for data in (phantom.data, denoise(phantom.data).data, phantom.truth)
    )
    assert rms(truth) < 0.4 * rms(raw - truth)
    assert np.vdot(denoised, truth) / np.vdot(truth, truth) == pytest.approx(0.9, abs=0.15)
    assert rms(denoised - truth) < 0.7 * rms(truth)


def test_keeps_most_of_a_spike_in_one_value():
    phantom = head(directions=60)
    spiked = phantom.data.copy()
    spiked[9, 10, 6, 30] += 20 * phantom.sigma[9, 10, 6]
    kept = (denoise(spiked).data - phantom.truth)[9, 10, 6, 30] / phantom.sigma[9, 10, 6]
    assert 0.6 < kept / 20 < 1.1


def test_does_not_shift_fa_or_md():
    phantom = head((36, 42, 24), directions=30, b0_count=2, snr=25)
    truth, denoised = (
        tensor_maps(
            fit_elements(data[phantom.mask].astype(float), phantom.bvals, phantom.bvecs), phantom.mask
        )
        for data in (phantom.truth, denoise(phantom.data).data)
    )
    for tissue in (Tissue.WM, Tissue.GM, Tissue.LESION):
        region = phantom.labels == tissue
        assert denoised.fa[region].mean() == pytest.approx(truth.fa[region].mean(), abs=0.02)
        assert denoised.md[region].mean() == pytest.approx(truth.md[region].mean(), rel=0.02)


@pytest.mark.parametrize("rho", [0, 0.4])
def test_sure_tracks_the_true_error_also_for_correlated_noise(rho):
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=(32, 32, 24, 8)), (1.5, 1.5, 1.5, 0))
    truth = smooth / smooth.std() * [4, 3, 2, 2, 1, 1, 0.5, 0.5]
    noise = np.stack([unit_noise(truth.shape[:3], (rho, rho, 0), rng) for _ in range(8)], -1)
    truth, noise = (
        image.reshape(8, 4, 8, 4, 6, 4, 8)
        .transpose(0, 2, 4, 1, 3, 5, 6)
        .reshape(-1, 64, 8)
        .astype(np.float32)
        for image in (truth, noise)
    )
    lags = np.array([[rho, 0.04 * (rho > 0), 0]] * 2 + [[0, 0, 0]])
    filter_ = kpca_patch.PatchFilter((4, 4, 4), np.ones(3), lags, truth.var((0, 1)))
    candidates = [kpca_patch.Widths(*values) for values in ((0.9, 0.5, 0), (0.3, 1.5, 0.3), (1.8, 2.0, 0))]
    valid = np.ones(truth.shape[:2], bool)
    with start_workers(1) as workers:
        sample = kpca_widths.PatchSample(truth + noise, valid, np.ones(64), filter_, 0, workers)
        risks = sample.risks(candidates, workers)
    local = filter_.decompose(*centre(truth + noise, valid))
    errors = [rms(filter_.shrink(local, widths) - truth) ** 2 for widths in candidates]
    assert risks == pytest.approx(errors, abs=0.025)
    assert np.argmin(risks) == np.argmin(errors)


def test_sure_smooths_less_in_tissue_that_changes_from_voxel_to_voxel():
    smooth = denoise(head((28, 30, 18), snr=8, texture=0).data).parameters
    rough = denoise(head((28, 30, 18), snr=50, texture=1).data).parameters
    assert rough["rough_share"] > smooth["rough_share"] + 0.2
    assert rough["signal_width"] < smooth["signal_width"]


def test_slabs_give_the_same_result(monkeypatch):
    phantom = head((16, 16, 45), directions=14)
    whole = denoise(phantom.data, nthreads=1).data
    monkeypatch.setattr(slabs, "USUAL_BYTES", 0)
    assert len(slabs.plan(phantom.data.shape, 12, 5, None, 1)) == 9
    np.testing.assert_array_equal(denoise(phantom.data, nthreads=2).data, whole)


def test_a_lower_memory_limit_gives_thinner_slabs_and_too_low_a_limit_is_refused():
    shape = (332, 180, 230, 71)
    roomy, tight = (slabs.plan(shape, 20, 5, limit, 2) for limit in (None, 5.0))
    assert len(tight) > len(roomy) > 1
    assert [plane for slab in tight for plane in slab.write] == list(range(230))
    with pytest.raises(InputError, match=r"needs 4\.\d+ GB of memory, but the limit is 3 GB"):
        slabs.plan(shape, 20, 5, 3, 2)


@pytest.mark.parametrize(
    ("planes", "threads", "sizes"),
    [
        (range(40), 2, [10] * 4),
        (range(5, 30), 2, [6, 6, 6, 7]),
        (range(25), 1, [8, 8, 9]),
        (range(2), 8, [1, 1]),
    ],
)
def test_planes_are_shared_out_evenly_among_threads(planes, threads, sizes):
    parts = slabs.share_out(planes, 12, threads)
    assert [len(part) for part in parts] == sizes
    assert [plane for part in parts for plane in part] == list(planes)


def test_on_a_real_scan_against_its_repeat(shared_data):
    first, second = (
        nib.load(shared_data / f"bids/sub-trio/dwi/sub-trio_run-{run}_dwi.nii.gz").get_fdata(dtype=np.float32)
        for run in (1, 2)
    )
    brain = nib.load(shared_data / "trio_mask.nii.gz").get_fdata() > 0
    result = denoise(first)
    variance = rms((first - second)[brain][:, 1:]) ** 2 / 2
    assert rms((result.data - second)[brain][:, 1:]) ** 2 / variance - 1 < 0.45**2
    assert 0.8 < rms((first - result.data)[brain][:, 1:] / result.sigma[brain][:, None]) <= 1
    bvals, bvecs = (
        np.loadtxt(shared_data / f"bids/sub-trio/dwi/sub-trio_run-1_dwi.{end}") for end in ("bval", "bvec")
    )
    orders = split_orders(bvals, bvecs.T)
    anisotropy = np.square(ndimage.gaussian_filter((first + second) @ orders.second, (1, 1, 1, 0))).sum(-1)
    white = ndimage.binary_erosion(brain, iterations=2) & (anisotropy > np.median(anisotropy[brain]))
    for order, least in ((orders.second, 0.93), (orders.fourth, 0.75)):
        denoised, raw, repeat = (data[white] @ order for data in (result.data, first, second))
        assert least < np.vdot(denoised, repeat) / np.vdot(raw, repeat) < 1
    assert result.correlation == pytest.approx((0.16, 0.30, 0), abs=0.03)
    assert result.warnings == ()
