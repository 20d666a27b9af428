import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.correct.transforms import Grid, rotate_bvecs
from kpca_bids.interfaces.external.fsl import read_matrices, write_matrices
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor
from kpca_bids.smoothing import smooth
from tests.models.scans import AFFINES, angle, fibre_scan, read, real_scan, unit

GRID = Grid((9, 8, 7), np.diag([2.0, 2, 2, 1]))


def shift(x):
    return from_matvec(np.eye(3), [x, 0, 0])[None]


def test_recorded_matrices_reproduce_flirts_output(shared_data):
    scan = real_scan(shared_data, "flirt")
    matrices = read_matrices(sorted((shared_data / "fsl-flirt/mats").iterdir()), scan.grid, scan.grid)
    to_source = np.linalg.inv(matrices @ scan.affine) @ scan.affine
    # FLIRT interpolated trilinearly.
    moved = [
        ndimage.affine_transform(scan.data[..., n], matrix, order=1, mode="nearest")
        for n, matrix in enumerate(to_source)
    ]
    difference = np.abs(np.stack(moved, 3) - read(shared_data / "fsl-flirt/corrected.nii.gz"))[
        2:-2, 2:-2, 2:-2
    ]
    # FSL cut its output to integers.
    assert difference.mean() < 0.6
    assert np.mean(difference < 1.1) > 0.995


@pytest.mark.parametrize("name", ["radiological", "neurological"])
def test_flirts_x_axis_points_left_in_either_storage_order(tmp_path, name):
    grid = Grid((9, 8, 7), AFFINES[name])
    paths = write_matrices(tmp_path, shift(3), grid, grid)
    np.testing.assert_allclose(np.loadtxt(paths[0]), shift(-3)[0], atol=1e-8)
    np.testing.assert_allclose(read_matrices(paths, grid, grid), shift(3), atol=1e-8)


@pytest.mark.parametrize("target", ["radiological", "oblique-neurological"])
@pytest.mark.parametrize("source", AFFINES)
def test_rotated_bvecs_give_back_the_fibre_of_a_turned_head(source, target):
    fibre, turn = unit(np.array([1.0, 2, 3])), Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix()
    scan = fibre_scan(np.tile(fibre @ turn, (2, 2, 2, 1, 1)), AFFINES[source], {1000: 12})
    reference = Grid((2, 2, 2), AFFINES[target])
    bvecs = rotate_bvecs(scan.table.bvecs, np.tile(from_matvec(turn), (13, 1, 1)), scan.grid, reference)
    v1 = fit_tensor(scan.data, GradientTable(scan.table.bvals, bvecs), scan.mask).v1
    assert angle(v1 @ reference.bvec_axes.T, fibre).max() < 0.1
    assert not bvecs[0].any()


def test_smoothing_is_scipys():
    volume, sigma = np.random.default_rng(0).standard_normal(GRID.shape), np.array([0.6, 1, 4])
    expected = ndimage.gaussian_filter(volume, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(smooth(volume, sigma), expected, atol=1e-6)
