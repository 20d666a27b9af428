from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.correct.resampling import Displacement, resample_series, resample_volume
from kpca_bids.correct.transforms import Grid
from kpca_bids.correct.unseen import fill_unseen
from kpca_bids.interfaces.function import interface
from kpca_bids.interfaces.registration import register_volumes
from kpca_bids.interfaces.resampling import resample
from kpca_bids.io.gradients import join_tables
from kpca_bids.models.tensor import fit_tensor
from tests.models.scans import crossing_scan, dice, head_scan, move, read

GRID = Grid((9, 8, 7), np.diag([2.0, 2, 2, 1]))
SHAPE = (30, 28, 26)
TURN = from_matvec(Rotation.from_rotvec([0.03, -0.02, 0.05]).as_matrix(), [0.4, -0.7, 0.2])
MIDDLE = np.s_[7:-7, 7:-7, 7:-7]


def shift(x):
    return from_matvec(np.eye(3), [x, 0, 0])[None]


def noise(shape, width=0):
    return ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape, np.float32), width)


def test_the_identity_changes_no_value():
    data = noise((*GRID.shape, 1))
    moved, seen = resample_series(data, shift(0), GRID, GRID)
    assert np.array_equal(moved, data)
    assert seen.all()


def test_a_shift_moves_a_ramp_and_uncovers_the_edge():
    ramp = np.broadcast_to(np.arange(1.0, 10)[:, None, None, None], (*GRID.shape, 1))
    moved, seen = resample_series(ramp, shift(2.8), GRID, GRID)
    np.testing.assert_allclose(moved[:, 0, 0, 0], [0, 1, 1.6, 2.6, 3.6, 4.6, 5.6, 6.6, 7.6], atol=0.15)
    assert seen[1:].all()
    assert not seen[0].any()


def test_a_nan_does_not_spread():
    data = np.ones((*GRID.shape, 1), np.float32)
    data[4, 4, 4] = np.nan
    np.testing.assert_allclose(resample_series(data, shift(0.6), GRID, GRID)[0], data, rtol=1e-5)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_it_is_scipys_quintic_spline_in_any_storage_order(order):
    volume = 5 + noise(SHAPE, 0.8)
    matrix = TURN @ from_matvec(np.diag([-1, 1, 1]), [29, 0, 0])[:, [*order, 3]]
    shape = tuple(SHAPE[axis] for axis in order)
    expected = ndimage.affine_transform(volume, matrix, output_shape=shape, order=5, mode="mirror")
    assert (resample_volume(volume, matrix, shape)[0] - expected)[MIDDLE].std() < 0.01 * volume.std()


def test_a_single_slice_moves_within_itself():
    volume = 5 + noise((9, 8, 1))
    np.testing.assert_allclose(resample_volume(volume, shift(1)[0], (9, 8, 1))[0][:-1], volume[1:], atol=1e-4)


def test_a_bright_edge_turns_nothing_negative_and_leaves_a_zero_background():
    volume = np.zeros(SHAPE, np.float32)
    volume[MIDDLE], volume[12:16, 12:16, 12:16] = 10, 1000
    moved, _ = resample_volume(volume, TURN, SHAPE)
    assert moved.min() == 0
    assert not moved[:3].any()


def test_a_stray_negative_value_is_not_spread_but_signed_data_stay_signed():
    data, grid = np.ones((*SHAPE, 1), np.float32), Grid(SHAPE, np.eye(4))
    data[9, 9, 9] = -5
    assert resample_series(data, TURN[None], grid, grid)[0].min() == 0
    assert np.mean(resample_series(noise(data.shape), TURN[None], grid, grid)[0][MIDDLE] < 0) > 0.45


def test_signed_noise_keeps_its_sign_and_mean():
    volume = noise(SHAPE)
    moved, _ = resample_volume(volume, TURN, SHAPE)
    assert np.array_equal(resample_volume(-volume, TURN, SHAPE)[0], -moved)
    assert moved[MIDDLE].std() > 0.75


def test_a_stretch_keeps_the_total_signal():
    data, grid = np.zeros((*SHAPE, 1), np.float32), Grid(SHAPE, np.eye(4))
    data[MIDDLE] = 1
    data = ndimage.gaussian_filter(data, 1)
    moved, _ = resample_series(data, np.diag([1, 1.1, 1, 1])[None], grid, grid)
    assert moved.sum() == pytest.approx(data.sum(), rel=2e-3)


@pytest.mark.parametrize("axis", range(3))
def test_the_field_moves_with_the_head_and_its_axis_stays(axis):
    volume, voxels = 1 + noise(SHAPE, 1), 100 * noise(SHAPE, 5)
    points = np.tensordot(TURN[:3], np.r_[np.indices(SHAPE), np.ones((1, *SHAPE))], 1)
    points[axis] += voxels
    jacobian = 1 + np.tensordot(TURN[axis, :3], np.gradient(voxels), 1)
    expected = ndimage.map_coordinates(volume, points, order=5, mode="mirror") * jacobian
    moved, _ = resample_volume(volume, TURN, SHAPE, Displacement(axis, voxels))
    assert (moved - expected)[MIDDLE].std() < 0.003


def test_a_filled_voxel_has_the_tensor_of_the_volumes_that_saw_it():
    scan = crossing_scan(shells={1000: 24})
    seen, kept = np.ones(scan.data.shape, bool), np.r_[0, 1:25:2]
    seen[:, :, 0, 2::2] = seen[:, :, 1, 6:] = seen[:, :, 2, 0] = False
    data = scan.data * seen
    fitted = fill_unseen(data, seen, scan.table, scan.mask)
    assert fitted.all(axis=(0, 1)).tolist() == fitted.any(axis=(0, 1)).tolist() == [True, False, False, True]
    expected = fit_tensor(scan.data[..., kept], scan.table.take(kept), scan.mask).tensor[:, :, 0]
    np.testing.assert_allclose(fit_tensor(data, scan.table, fitted).tensor[:, :, 0], expected, atol=1e-8)
    assert np.array_equal(data[seen], scan.data[seen])


def distorted(data, voxels):
    """What the scanner shows of (X, Y, Z, M) data, with a displacement along y that depends on y alone."""
    rows = np.arange(len(voxels))
    origins = np.interp(rows, rows + voxels, rows)
    matrix = np.array(
        [ndimage.map_coordinates(unit, [origins], mode="nearest") for unit in np.eye(len(rows))]
    )
    return np.einsum("xyzm,yw->xwzm", data, matrix * np.gradient(origins)).astype(np.float32)


def test_the_opposite_eddy_currents_of_merged_runs_are_not_motion(tmp_path):
    scan = head_scan(shells={1000: 12}, b0_count=1)
    field = str(tmp_path / "field.nii")
    nib.save(nib.Nifti1Image(np.zeros(scan.mask.shape), scan.affine), field)
    runs = [{"volumes": 13, "field": field, "axis": 1, "readout": s, "reference": 0} for s in (0.05, -0.05)]
    eddies = [[from_matvec(np.eye(3), [0, s * g[0], 0]) for g in scan.table.bvecs] for s in (3, -3)]
    data = np.concatenate([move(scan, matrices).data for matrices in eddies], 3)
    merged = replace(scan, data=data, table=join_tables([scan.table] * 2))
    out = interface(register_volumes)(**merged.write(tmp_path), distortion=runs).run(cwd=tmp_path).outputs
    assert out.metrics["motion_relative"] < 0.4
    assert out.metrics["eddy_mean"] == pytest.approx(3 * np.abs(scan.table.bvecs[1:, 0]).mean(), rel=0.2)


def test_opposite_runs_with_a_step_between_them_become_one_head(tmp_path):
    scan = head_scan(shells={1000: 6}, b0_count=1, snr=100)
    scan = replace(scan, data=ndimage.gaussian_filter(scan.data, (0.7, 0.7, 0.7, 0)))
    step = from_matvec(np.eye(3), [0, scan.affine[1, 1], 0])
    runs, series = [], []
    for number, (readout, data) in enumerate({0.05: scan.data, -0.05: move(scan, [step] * 7).data}.items()):
        hertz = 40 * np.exp(-(((np.arange(38) + number - 24) / 8) ** 2))
        field = str(tmp_path / f"field{number}.nii")
        nib.save(nib.Nifti1Image(np.ones(scan.mask.shape) * hertz[:, None], scan.affine), field)
        runs.append({"volumes": 7, "field": field, "axis": 1, "readout": readout, "reference": 0})
        series.append(distorted(data, readout * hertz))
        if not number:
            mask = distorted(scan.mask[..., None], readout * hertz)[..., 0] > 0.5
    merged = replace(scan, data=np.concatenate(series, 3), table=join_tables([scan.table] * 2), mask=mask)
    inputs = merged.write(tmp_path) | {"distortion": runs}
    matrices = interface(register_volumes)(**inputs).run(cwd=tmp_path).outputs.matrices
    (tmp_path / "out").mkdir()
    out = interface(resample)(**inputs, matrices=matrices).run(cwd=tmp_path / "out").outputs
    truth = np.tile(scan.data, 2)[scan.mask]
    errors = [np.linalg.norm(data[scan.mask] - truth, axis=0) for data in (read(out.dwi), merged.data)]
    assert np.all(errors[0] < 0.15 * errors[1])
    assert dice(read(out.mask) > 0, scan.mask) > max(0.98, dice(mask, scan.mask))
