from dataclasses import replace

import numpy as np
import pytest

from kpca_bids.denoise import denoise
from kpca_bids.denoise.joint import Series, denoise_runs
from kpca_bids.denoise.matching import displacement, like_images, relative_gain
from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.io.gradients import GradientTable


def scans(protocol, **options):
    return [run.scan for run in make_protocol(protocol, (22, 26, 12), shells={1000: 24}, **options)]


def series(scans):
    return [Series(f"run-{n}", s.data, GradientTable(s.bvals, s.bvecs)) for n, s in enumerate(scans, 1)]


def error(data, scan):
    return np.linalg.norm((data - scan.truth)[scan.mask])


def assert_apart(runs, reason, **options):
    for run, result in zip(runs, denoise_runs(runs, nthreads=1, **options), strict=True):
        np.testing.assert_array_equal(
            result.data, denoise(run.data, run.table.bvals, nthreads=1, **options).data
        )
        assert result.warnings[-1].code == "denoised-apart" and reason in result.warnings[-1]


def test_still_runs_gain_from_each_other_and_keep_their_scale_and_zeros():
    made = scans("split", noise_correlation=(0.2, 0.3, 0))
    made[0].data[:2] = 0
    results = denoise_runs(series(made), nthreads=1)
    for scan, result, most in zip(made, results, (0.9, 1), strict=True):
        assert error(result.data, scan) < most * error(denoise(scan.data, nthreads=1).data, scan)
        assert np.median((result.sigma / scan.sigma)[scan.mask]) == pytest.approx(1, abs=0.1)
    assert not results[0].data[:2].any()
    assert [result.parameters["denoised_with"] for result in results] == [["run-2"], ["run-1"]]


def test_a_run_in_which_the_head_lay_elsewhere_gains_as_a_still_one_does():
    made = scans("moved", displacement=1.5)
    results = denoise_runs(series(made), nthreads=1)
    for scan, result, most in zip(made, results, (0.9, 1), strict=True):
        assert error(result.data, scan) < most * error(denoise(scan.data, nthreads=1).data, scan)
    assert np.linalg.norm(results[0].parameters["poses"][0][:3]) == pytest.approx(1.5, abs=0.15)
    assert "poses" not in results[1].parameters


def test_a_method_that_aligns_nothing_keeps_moved_runs_apart():
    assert_apart(series(scans("moved")), "the head moved between them", method="mppca")


def test_distorted_runs_are_denoised_apart():
    assert_apart(series(scans("opposed")), "their distortion differs")


def test_a_run_that_the_shared_frame_would_cut_short_is_denoised_apart():
    first, second = series(scans("split"))
    runs = [replace(first, data=first.data[:, :, 1:9]), replace(second, data=second.data[:, :, 3:11])]
    assert_apart(runs, "outside the other's field of view")


def test_runs_whose_noise_is_correlated_differently_are_denoised_apart():
    white, correlated = (
        scans("split", noise_correlation=(value, value, 0), b0_count=8) for value in (0, 0.4)
    )
    assert_apart(series([white[0], correlated[1]]), "correlated differently")


@pytest.mark.parametrize("snr", [30, 10])
def test_a_run_too_short_to_measure_its_noise_is_joined_and_gets_its_own_level(snr):
    short, long = (
        make_protocol("split", (22, 26, 12), shells={1000: 3, 2000: 20}, snr=own)[number].scan
        for number, own in enumerate((snr, 30))
    )
    result, _ = denoise_runs(series([short, long]), nthreads=1)
    assert error(result.data, short) < 0.8 * error(denoise(short.data, nthreads=1).data, short)
    assert np.median((result.sigma / short.sigma)[short.mask]) == pytest.approx(1, abs=0.12)
    assert result.volume_scales.tolist() == [1] * 4 and "volume_scales" not in result.parameters


def test_a_copy_is_no_second_measurement():
    run = series(scans("split"))[1]
    assert_apart([run, replace(run, name="copy", data=2 * run.data)], "the same noise")


def test_a_run_without_noise_is_no_partner():
    first, second = scans("split")
    assert_apart(series([replace(first, data=first.truth), second]), "next to no noise")


@pytest.mark.parametrize("voxels", [0, 0.5, 1])
def test_gain_and_displacement_are_the_planted_ones(voxels):
    first, second = series(scans("moved", displacement=voxels, noise="rician"))
    images = like_images(first.data, first.table, second.data, second.table)
    assert relative_gain(*images) == pytest.approx(1.3, rel=0.01)
    assert displacement(*images) == pytest.approx(voxels, rel=0.3, abs=0.1)


def test_another_echo_time_is_no_displacement():
    (scan,) = scans("echoes")
    assert displacement(scan.data[..., 0], scan.data[..., 26]) < 0.2


def test_without_b0_a_shared_shell_gives_the_gain():
    first, second = series(scans("split", b0_count=1))
    assert not second.table.is_b0.any()
    images = like_images(first.data, first.table, second.data, second.table)
    assert relative_gain(*images) == pytest.approx(1.3, rel=0.02)
    other_shell = replace(second.table, bvals=2 * second.table.bvals)
    assert like_images(first.data, first.table, second.data, other_shell) is None
