import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from kpca_bids.correct.motion.frame import HeadFrame, matrix_pose
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.evaluate.phantom.scan import make_phantom
from tests.denoise.scans import moved, random_poses, restless, rms

SPACING = (2, 2, 3)
POSES = [[0.5, -0.3, 0.5, 0, 0, 0], [0.2, 0, 0, 0.5, -1, 0.3], [2, -1, 0.5, 6, -5, 10]]
INNER = np.s_[8:-8, 8:-8, 7:-7]
SHELLS = make_phantom((32, 38, 20), shells={1000: 10, 2500: 10}, b0_count=3, snr=25)


def misplacement(frame, poses, mask):
    """How far, in voxels, each volume's head lies from where the frame has it, beyond what all share."""
    points = np.c_[np.argwhere(mask)[::20], np.ones(len(np.argwhere(mask)[::20]))].T
    errors = np.linalg.solve(HeadFrame(poses, frame.shape, (1, 1, 1)).matrices, frame.matrices) @ points
    return np.sqrt(np.square(errors - np.median(errors, axis=0)).sum(1).mean(1))


@pytest.mark.parametrize("pose", POSES)
def test_a_move_is_the_one_that_a_spline_makes_and_is_undone_exactly(pose):
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 37, 24)), 1.5)
    frame = HeadFrame([pose], image.shape, SPACING)
    displaced = moved(image, np.array(pose), SPACING)
    aligned, overhang = frame.align_whole(displaced, 0)
    assert rms((aligned - image)[INNER]) < 0.02 * rms(image)
    assert rms((frame.back(image, 0) - displaced)[INNER]) < 0.02 * rms(image)
    np.testing.assert_allclose(frame.back(aligned, 0, overhang), displaced, atol=1e-5)
    np.testing.assert_allclose(matrix_pose(frame.matrices[0], image.shape, SPACING), pose, atol=1e-9)


@pytest.mark.parametrize("pose", POSES)
def test_white_noise_stays_white(pose):
    noise = np.random.default_rng(0).normal(size=(48, 48, 36))
    aligned = HeadFrame([pose], noise.shape, SPACING).align(noise, 0)[INNER]
    assert aligned.std() == pytest.approx(1, abs=0.02)
    for axis in range(3):
        assert abs(np.mean(aligned * np.roll(aligned, 1, axis))) < 0.03


def test_poses_are_found_in_several_shells_without_a_table_and_despite_bad_slices():
    poses = random_poses(23)
    data = restless(SHELLS, poses).data
    data[:, :, 1::5, 4] *= 0.3
    data[10, 10, 10, 6] = np.nan
    frame = find_frame(data, (1, 1, 1))
    for shell in (SHELLS.bvals == bvalue for bvalue in (0, 1000, 2500)):
        own = HeadFrame(frame.poses[shell], frame.shape, (1, 1, 1))
        assert misplacement(own, poses[shell], SHELLS.mask).max() < 0.3


def test_a_sudden_turn_is_found_in_every_contrast():
    poses = np.outer(np.arange(23) >= 14, [2, -1.5, 0.5, 2, -3, 8])
    errors = misplacement(find_frame(restless(SHELLS, poses).data, (1, 1, 1)), poses, SHELLS.mask)
    assert np.median(errors) < 0.2 and errors.max() < 1


def test_one_slice_moves_only_in_its_plane():
    phantom = make_phantom((48, 56, 1), shells={1000: 12}, b0_count=1, snr=40)
    poses = random_poses(13) * [1, 1, 0, 0, 0, 1]
    frame = find_frame(restless(phantom, poses).data, (1, 1, 1))
    assert not frame.poses[:, 2:5].any()
    assert np.median(misplacement(frame, poses, phantom.mask)) < 0.25


@pytest.mark.parametrize(
    "data",
    [
        SHELLS.data,
        SHELLS.data * SHELLS.mask[..., None],
        make_phantom((36, 42, 22), shells={3000: 16}, snr=60).data,
        make_phantom((24, 28, 6), shells={1000: 6}, snr=4, noise="rician").data,
        np.random.default_rng(0).normal(100, 5, (20, 20, 10, 5)),
        np.zeros((8, 8, 8, 4)),
    ],
    ids=["shells", "stripped", "strong tracts", "faint", "noise", "blank"],
)
def test_no_motion_is_invented(data):
    assert not find_frame(data, (1, 1, 1)).moved.any()


@pytest.mark.parametrize("subject", ["object", "water"])
def test_no_motion_is_invented_in_real_still_objects(shared_data, subject):
    image = nib.load(shared_data / f"bids-more/sub-{subject}/dwi/sub-{subject}_dwi.nii.gz")
    assert not find_frame(image.get_fdata(dtype=np.float32), image.header.get_zooms()[:3]).moved.any()


def test_the_fibres_of_a_tiny_round_object_are_not_taken_for_turns():
    phantom = make_phantom((12, 12, 8), shells={1000: 30, 2000: 30}, b0_count=4, snr=50, texture=1)
    assert not find_frame(phantom.data, (1, 1, 1)).moved.any()
