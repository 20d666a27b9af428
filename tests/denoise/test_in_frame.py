"""A moving head is denoised as a still one is, and all else stays where it was."""

import functools

import numpy as np
import pytest
from scipy import signal

from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.errors import InputError
from tests.denoise.scans import error_left, head, random_poses, restless, rms

STILL = head((26, 30, 18), 16, snr=25, texture=0)
POSES, NO_POSES = random_poses(17), np.zeros((17, 6))
MOVING = restless(STILL, POSES)
run = functools.partial(denoise, nthreads=1)


@functools.cache
def plain():
    return run(MOVING.data)


def test_a_moving_head_is_denoised_as_well_as_if_its_poses_were_known():
    result, still = plain(), run(STILL.data)
    assert error_left(result.data, MOVING) < 1.1 * error_left(run(MOVING.data, poses=POSES).data, MOVING)
    assert error_left(result.data, MOVING) < 0.75 * error_left(run(MOVING.data, poses=NO_POSES).data, MOVING)
    assert np.median((result.sigma / still.sigma)[STILL.mask]) == pytest.approx(1, abs=0.05)
    assert rms((result.parameters["poses"] - POSES)[:, :3]) < 0.1
    assert "poses" not in still.parameters and not result.warnings


def test_threads_stored_poses_and_the_noise_map_give_the_same_bytes():
    noise = estimate_noise(MOVING.data, nthreads=1)
    assert noise.poses.tolist() == plain().parameters["poses"]
    for options in ({"nthreads": 3, "mem_gb": 0.21}, {"poses": noise.poses}, {"sigma": noise.sigma}):
        np.testing.assert_array_equal(run(MOVING.data, **options).data, plain().data)


def test_what_is_not_to_be_denoised_stays_exactly_as_it_was():
    data = MOVING.data.copy()
    data[:3], data[12, 15, 9, 4] = 0, np.nan
    sigma = plain().sigma * (np.arange(18) != 7)
    result = run(data, mask=STILL.mask, sigma=sigma, exclude=np.arange(17) == 9)
    assert "poses" in result.parameters and result.data[12, 15, 9, 4] == 0
    for part in (~STILL.mask, np.s_[:3], np.s_[:, :, 7], np.s_[..., 9]):
        np.testing.assert_array_equal(result.data[part], data[part])
    inside = STILL.mask & (sigma > 0) & data.all(3) & np.isfinite(data).all(3)
    assert error_left(result.data, MOVING, inside) < 1.2 * error_left(plain().data, MOVING, inside)


def test_a_dropped_slice_comes_back_as_acquired_and_harms_no_other():
    data = MOVING.data.copy()
    data[:, :, 9, 5] *= 0.2
    result = run(data)
    assert result.parameters["bad_slices"] == [[5, 9]] and result.warnings[0].code == "bad-slices-kept"
    np.testing.assert_array_equal(result.data[:, :, 9, 5], data[:, :, 9, 5])
    change = (result.data - plain().data) / STILL.sigma[..., None]
    change[:, :, 9, 5] = 0
    assert rms(change[:, :, 8:11][STILL.mask[:, :, 8:11]]) < 0.15


def test_complex_data_are_aligned_once_they_are_real():
    other = np.random.default_rng(1).normal(size=MOVING.data.shape) * STILL.sigma[..., None]
    result = run((MOVING.data + 1j * other) * np.exp(1j * np.arange(17)))
    assert error_left(result.data, MOVING) < 1.1 * error_left(plain().data, MOVING)


def test_a_magnitude_keeps_its_floor_correction_though_aligning_makes_some_of_it_negative():
    other = np.random.default_rng(1).normal(size=MOVING.data.shape) * STILL.sigma[..., None]
    result = run(np.hypot(MOVING.data, other), rician=True)
    assert result.data.min() >= 0
    assert error_left(result.data, MOVING) < 1.15 * error_left(plain().data, MOVING)


def test_a_zero_filled_image_is_aligned_before_it_is_taken_apart():
    result = run(signal.resample(MOVING.data, 52, axis=0), voxel_size=(1, 2, 2))
    assert result.parameters["interleaved_images"] == [2, 1, 1]
    assert error_left(result.data[::2], MOVING) < 1.1 * error_left(plain().data, MOVING)


def test_the_published_methods_know_of_no_motion():
    result = run(MOVING.data[:, :, 7:11], method="mppca", poses=POSES)
    assert "poses" not in result.parameters
    np.testing.assert_array_equal(result.data, run(MOVING.data[:, :, 7:11], method="mppca").data)


@pytest.mark.parametrize("options", [{"poses": POSES[1:]}, {"poses": POSES * np.nan}, {"slice_axis": 3}])
def test_poses_or_an_axis_that_do_not_fit_are_refused(options):
    with pytest.raises(InputError, match=r"The poses must|The slice axis must"):
        run(MOVING.data, **options)
