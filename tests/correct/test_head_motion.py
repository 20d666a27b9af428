import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from kpca_bids.correct.motion.head_motion import head_motion
from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.scan import spread_directions
from kpca_bids.io.gradients import GradientTable

MASK = np.ones((15, 15, 15), dtype=bool)
DIRECTIONS = np.random.default_rng(0).permutation(spread_directions(20))
TABLE = GradientTable(np.r_[0, [1000.0] * 20], np.vstack([np.zeros(3), DIRECTIONS]))
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def describe(poses, voxel=8.0, turn=(0, 0, 0), **options):
    """Describe a head, centred on the origin, that was seen in these poses."""
    axes = voxel * Rotation.from_rotvec(turn).as_matrix()
    return head_motion(
        np.linalg.inv(poses),
        0,
        TABLE,
        Grid(MASK.shape, from_matvec(axes, axes @ np.full(3, -7))),
        MASK,
        **options,
    )


def pose(shift=(0, 0, 0), turn=(0, 0, 0)):
    return from_matvec(Rotation.from_rotvec(turn).as_matrix(), shift)


def still():
    return np.tile(np.eye(4), (21, 1, 1))


def test_the_table_follows_the_head():
    poses = still()
    poses[1], poses[2] = pose([1.5, 0, 0]), pose(turn=[0, 0, 0.02])
    columns = describe(poses).columns
    np.testing.assert_allclose(columns["trans_x"][:4], [0, 1.5, 0, 0], atol=1e-9)
    np.testing.assert_allclose(columns["rot_z"][:4], [0, 0, 0.02, 0], atol=1e-9)
    np.testing.assert_allclose(columns["framewise_displacement"][:4], [np.nan, 1.5, 2.5, 1])
    np.testing.assert_allclose(columns["eddy_displacement"], 0, atol=1e-9)


def test_absolute_and_relative_motion_are_the_brains_rms_displacement():
    poses = still()
    poses[1:3], poses[3] = pose([3, 4, 0]), pose(turn=[0, 0, 0.02])
    distances, arc = describe(poses).distances, 0.02 * 8 * np.sqrt(2 * np.arange(15).var())
    np.testing.assert_allclose(distances["absolute_displacement"][:5], [0, 5, 5, arc, 0], rtol=0.01)
    relative = [0, 5, 0, np.hypot(5, arc), arc]
    np.testing.assert_allclose(distances["relative_displacement"][:5], relative, rtol=0.01)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("known", [False, True])
def test_eddy_currents_are_not_motion(axis, known):
    turn, poses = (0.2, -0.1, 0.3), still()
    poses[15:] = pose([0, 4, 1], [0.01, 0, 0.03])
    along = Rotation.from_rotvec(turn).as_matrix()[:, axis]
    eddy = [from_matvec(np.eye(3) + 0.04 * np.outer(along, g), along * (g @ [1, 2, 0])) for g in TABLE.bvecs]
    plain = describe(poses, turn=turn).columns
    columns = describe(eddy @ poses, turn=turn, phase_axis=axis if known else None).columns
    for name in MOTION:
        np.testing.assert_allclose(columns[name], plain[name], atol=0.2 if "trans" in name else 1e-6)
    assert columns["eddy_displacement"][0] == pytest.approx(0, abs=1e-9)
    assert columns["eddy_displacement"][1:].min() > 1


def test_random_shifts_are_not_eddy_currents():
    shifts = np.random.default_rng(1).normal(0, 3, (21, 3)) * (np.arange(21) > 0)[:, None]
    columns = describe([pose(shift) for shift in shifts], phase_axis=1).columns
    np.testing.assert_allclose(columns["trans_y"], shifts[:, 1], atol=1e-9)


def test_a_reference_that_moved_alone_is_the_one_that_moved():
    poses = still()
    poses[1:] = pose([0, 0, 5])
    motion = describe(poses)
    np.testing.assert_allclose(motion.columns["trans_z"], [-5] + [0] * 20, atol=1e-9)
    assert motion.still.tolist() == list(range(1, 21))


def test_a_small_objects_rotations_count_at_its_own_radius():
    poses = still()
    poses[1:3] = pose(turn=[0, 0, 0.02])
    small, tiny = (describe(poses, voxel) for voxel in (1, 0.1))
    assert 5 < small.radius == pytest.approx(10 * tiny.radius)
    assert small.radius < 10
    assert tiny.columns["framewise_displacement"][1] == pytest.approx(0.02 * tiny.radius)
