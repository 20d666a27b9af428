from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from kpca_bids.correct.motion.b0_alignment import align_references
from kpca_bids.correct.motion.motion import estimate_motion, repeat_warnings
from kpca_bids.correct.transforms import Grid
from kpca_bids.denoise import denoise
from kpca_bids.io.gradients import GradientTable
from tests.models.scans import AFFINES, displacement, head_scan, move, plant_motion, real_scan


def register_scan(scan, **options):
    return estimate_motion(scan.data, scan.table, scan.grid, scan.mask, **options)


def estimate(scan, **options):
    return register_scan(scan, **options).applied


def error(scan, truth):
    return displacement(estimate(scan) @ np.linalg.inv(truth), scan)


def still(scan):
    return np.tile(np.eye(4), (scan.data.shape[3], 1, 1))


@pytest.fixture(scope="module")
def still_head():
    return head_scan(shells={1000: 6}, b0_count=1)


def pose(degrees, shift):
    return from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift)


@pytest.mark.parametrize(
    "options",
    [
        {"shells": {2000: 20}},
        {"shells": {3000: 30}},
        {"shells": {3000: 12}, "snr": 5},
        {"shells": {1000: 6}, "snr": np.inf},
        {"shells": {300: 3, 1000: 6, 3000: 10}},
        {"shape": (28, 32, 12), "snr": 4, "noise": "gaussian"},
        {"shape": (16, 16, 8), "snr": 15},
    ],
    ids=str,
)
def test_invents_no_motion(options):
    scan = head_scan(**options)
    assert error(scan, still(scan)).max() < 0.15


def test_invents_no_motion_with_a_mask_that_holds_the_air():
    scan = head_scan(shells={1000: 8})
    assert np.array_equal(estimate(replace(scan, mask=np.ones_like(scan.mask))), still(scan))


def test_recovers_planted_motion_and_shear_on_a_real_scan(shared_data):
    scan = real_scan(shared_data, "prisma")
    own = estimate(scan)
    # Mutual information with b=0 would lift this scan by most of a voxel.
    assert displacement(own, scan).max() < 0.15
    moved, planted = plant_motion(scan)
    assert displacement(planted, scan).mean() > 1
    assert error(moved, own @ planted).max() < 0.3


@pytest.mark.parametrize("name", ["radiological", "oblique-neurological"])
def test_recovers_planted_motion_on_a_phantom(name):
    moved, planted = plant_motion(head_scan(affine=AFFINES[name]))
    errors = error(moved, planted)
    # The worst volume adds its own error to that of the shell's turn, which so small a head shows poorly.
    assert errors.mean() < 0.2
    assert errors.max() < 0.35


def test_one_large_movement_is_found_and_not_shared_out():
    scan = head_scan(b0_count=3)
    planted = still(scan)
    planted[1], planted[7] = pose([0, 3, 0], [2, 0, -2]), pose([0, 0, 8], [7, -5, 0])
    errors = error(move(scan, planted), planted)
    assert errors.max() < 0.3
    assert np.median(errors) < 0.1


def test_eddy_currents_of_directions_on_half_a_sphere():
    scan = head_scan(shells={1000: 20})
    bvecs = scan.table.bvecs * np.sign(scan.table.bvecs[:, 1:2])
    planted = still(scan)
    planted[:, 1, :3] += 0.08 * bvecs
    scan = replace(scan, table=GradientTable(scan.table.bvals, bvecs))
    assert error(move(scan, planted), planted).mean() < 0.15


def test_threads_and_units_change_nothing():
    moved, _ = plant_motion(head_scan(shells={1000: 6}))
    matrices = estimate(moved)
    assert np.array_equal(estimate(moved, nthreads=2), matrices)
    scaled = estimate(replace(moved, data=moved.data * np.float32(2.0**-20)))
    assert displacement(scaled @ np.linalg.inv(matrices), moved).max() < 0.01


def test_damaged_volumes_move_nothing():
    scan = head_scan(shells={1000: 20})
    data, bvecs = scan.data.copy(), scan.table.bvecs.copy()
    data[..., 3], bvecs[3] = data[..., 2:].mean(axis=3), 0
    data[:, :, 12, 5] *= 0.2
    data[..., 7] = 0
    data[16, 19, 10, 0], data[10, 19, 10, 9] = np.nan, np.inf
    damaged = replace(scan, data=data, table=GradientTable(scan.table.bvals, bvecs))
    assert error(damaged, still(scan)).max() < 0.15


def test_a_shell_of_noise_stays_put_with_a_warning():
    scan = head_scan()
    scan.data[..., 2:] = np.random.default_rng(0).rayleigh(40, scan.data[..., 2:].shape)
    found = register_scan(scan)
    assert displacement(found.applied, scan).max() < 0.15
    assert [warning.code for warning in found.warnings] == ["motion-unsure"]


def proposing(matrix):
    return lambda *images: matrix


@pytest.mark.parametrize("size", [1, 0.05])
@pytest.mark.parametrize(
    ("matrix", "code"),
    [
        (pose([0, 0, 90], [0, 0, 0]), "motion-implausible"),
        (pose([0, 0, 0], [25, 0, 0]), "motion-implausible"),
        (np.diag([1.5, 1, 1, 1]), "motion-implausible"),
        (np.diag([-1, 1, 1, 1]), "motion-implausible"),
        (np.full((4, 4), np.nan), "motion-implausible"),
        (pose([0, 0, 0], [2, 0, 0]), "motion-unproven"),
        (pose([0, 0, 0], [0.4, 0, 0]), None),
    ],
)
def test_a_programs_false_transforms_are_refused_at_any_size(still_head, matrix, code, size):
    zoom = np.diag([size, size, size, 1])
    scan, register = (
        replace(still_head, affine=zoom @ still_head.affine),
        proposing(zoom @ matrix / zoom.diagonal()),
    )
    found = register_scan(scan, register=register)
    assert np.array_equal(found.applied, still(scan))
    assert [(warning.code, warning.level) for warning in found.warnings] == (
        [(code, "problem")] if code else []
    )


def test_of_one_proposal_for_all_only_the_volume_that_moved_gets_it(still_head):
    planted = still(still_head)
    planted[3] = pose([0, 0, 3], [2, 0, 0])
    assert np.allclose(
        estimate(move(still_head, planted), register=proposing(planted[3])), planted, atol=0.05
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_strong_tracts_move_no_volume_of_a_still_head(seed):
    scan = head_scan(shells={3000: 20}, seed=seed)
    assert np.array_equal(register_scan(scan).applied, still(scan))


def test_motion_too_small_to_correct_is_still_measured():
    scan = head_scan(shells={1000: 20}, snr=50)
    planted = np.array([pose([0, 0, 0], [0.06 * scan.grid.spacing[0] * (n % 2), 0, 0]) for n in range(22)])
    found = register_scan(move(scan, planted))
    assert np.mean((found.applied == np.eye(4)).all(axis=(1, 2))) > 0.8
    assert np.corrcoef(found.measured[2:, 0, 3], planted[2:, 0, 3])[0, 1] > 0.7


def test_a_damaged_first_b0_is_not_the_reference():
    scan = head_scan(shells={1000: 6}, b0_count=4)
    assert register_scan(scan).reference == 0
    scan.data[:, :, ::2, 0] = move(scan, [pose([0, 0, 6], [0, 8, 0])]).data[:, :, ::2, 0]
    found = register_scan(scan)
    assert found.reference == 1
    assert displacement(found.applied[1:], scan).max() < 0.1


def test_a_thin_real_slab_is_aligned_and_a_slip_of_its_b0_found(shared_data):
    scan = real_scan(shared_data, "prisma")
    planted = plant_motion(scan, 0.5)[1]
    planted[1:] = pose([0, 0, 2], [0, 6, 0]) @ planted[1:]
    slab, moved = np.s_[:, :, 12:24], move(scan, planted)
    affine = scan.affine @ from_matvec(np.eye(3), [0, 0, 12])
    assert (
        error(replace(scan, data=moved.data[slab], mask=scan.mask[slab], affine=affine), planted).max() < 0.4
    )


def test_volumes_that_kept_the_references_pose_are_not_resampled():
    scan = head_scan(b0_count=1)
    planted = still(scan)
    planted[9:] = pose([0, 0, 2], [0, 3, 0])
    found = estimate(move(scan, planted))
    assert np.sum((found[:9] == np.eye(4)).all(axis=(1, 2))) >= 8
    assert displacement(found[:9], scan).max() < 0.1
    assert displacement(found @ np.linalg.inv(planted), scan).max() < 0.3


@pytest.mark.parametrize("denoised", [False, True])
def test_a_faint_still_object_is_left_and_that_is_said(shared_data, denoised):
    scan = real_scan(shared_data, "object")
    data = denoise(scan.data, scan.table.bvals).data if denoised else scan.data
    found = register_scan(replace(scan, data=data))
    assert np.array_equal(found.applied, still(scan))
    assert displacement(found.measured, scan).max() < 0.4
    assert [warning.code for warning in found.warnings] == ["motion-unsure"]


def test_a_repeat_that_did_not_move_is_left(still_head):
    pair = head_scan(seed=0).data[..., 1], still_head.grid, still_head.data[..., 0], still_head.grid
    for register in (None, lambda *images: pose([0, 0, 0], [0.6, 0, 0])):
        assert np.array_equal(align_references(*pair, still_head.mask, register), np.eye(4))


@pytest.mark.parametrize("table_shift", [0, 80])
def test_aligns_a_repeat_in_another_storage_order(table_shift):
    reference, planted = head_scan(), pose([3, -2, 5], [3, -4, 2])
    volume = move(head_scan(seed=1), [planted]).data[::-1, :, :, 0]
    table = pose([0, 0, 0], [0, 0, table_shift])
    grid = Grid(volume.shape, table @ reference.affine @ from_matvec(np.diag([-1, 1, 1]), [31, 0, 0]))
    pair = volume, grid, reference.data[..., 0], reference.grid, reference.mask
    found = align_references(*pair)
    assert displacement((found @ table @ np.linalg.inv(planted))[None], reference) < 0.15
    assert repeat_warnings(*pair, found) == []
    assert "match poorly" in repeat_warnings(*pair, pose([0, 0, 0], [10, 0, 0]) @ found)[0]
