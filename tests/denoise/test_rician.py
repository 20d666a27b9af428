import numpy as np
import pytest
from scipy import stats

from kpca_bids.denoise import denoise
from kpca_bids.denoise.noise.rician import (
    correct_sigma,
    expected_magnitude,
    magnitude_moments,
    remove_floor,
    signal_below,
)
from kpca_bids.evaluate.phantom.scan import make_phantom

GRID = (16, 16, 10)


def magnitudes(snr, channels=1):
    """A root sum of squares with σ = 1 in each real channel."""
    noise = np.random.default_rng(0).normal(size=(2 * channels, *GRID, 20))
    noise[0] += snr
    return np.linalg.norm(noise, axis=0)


def test_moments_match_scipy():
    snr, *moments = magnitude_moments(1)
    np.testing.assert_allclose(moments, stats.rice.stats(snr), rtol=1e-8)
    snr, mean, _ = magnitude_moments(8)
    for index in (0, 20, 100):
        assert mean[index] == pytest.approx(stats.ncx2(16, snr[index] ** 2).expect(np.sqrt), rel=1e-6)


@pytest.mark.parametrize("channels", [1, 8, 128])
def test_removing_the_floor_inverts_the_mean(channels):
    snr = np.array([0.2, 0.5, 1, 2, 5, 11, 13, 100, 1e6])
    values = expected_magnitude(7 * snr, np.full(9, 7.0), channels).reshape(1, 1, 1, -1)
    remove_floor(values, np.full((1, 1, 1), 7.0), channels)
    np.testing.assert_allclose(values.ravel(), 7 * snr, atol=0.003, rtol=1e-6)


def test_what_is_no_magnitude_is_left_alone():
    values = np.tile(np.array([0, -3, np.nan, np.inf, 1], np.float32), (2, 1, 1, 1))
    remove_floor(values, np.array([1.0, 0.0]).reshape(2, 1, 1))
    np.testing.assert_array_equal(values[:, 0, 0], [[0, -3, np.nan, np.inf, 0], [0, -3, np.nan, np.inf, 1]])


@pytest.mark.parametrize("snr", [0, 1.5, 2, 4, 50])
def test_sigma_is_corrected_also_beside_zeroed_background(snr):
    data = magnitudes(snr)
    apparent = np.full(GRID, data.std())
    data[:5] = 0
    sigma = correct_sigma(data, apparent)
    assert sigma[5:].mean() == pytest.approx(1, abs=0.04)
    assert sigma[5].mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("channels", [2, 8, 32])
@pytest.mark.parametrize("snr", [1, 3, 30])
def test_several_channels_are_never_overcorrected(channels, snr):
    data = magnitudes(snr, channels)
    sigma = correct_sigma(data, np.full(GRID, data.std()))
    corrected = np.full((*GRID, 1), data.mean())
    remove_floor(corrected, sigma)
    assert sigma.max() < 1.02
    assert snr < corrected.min() <= corrected.max() < data.mean()


@pytest.mark.parametrize(("channels", "snr"), [(4, 3), (8, 5), (32, 8), (32, 200)])
def test_the_floor_of_several_channels_is_removed_if_they_are_known(channels, snr):
    data = magnitudes(snr, channels)
    sigma = correct_sigma(data, np.full(GRID, data.std()), channels)
    corrected = np.full((*GRID, 1), data.mean())
    remove_floor(corrected, sigma, channels)
    assert (sigma.mean(), corrected.mean()) == pytest.approx((1, snr), rel=0.03)
    assert signal_below(data.mean(), data.std(), channels) == pytest.approx(snr, rel=0.03)


def test_high_snr_tissue_and_zeros_hardly_change():
    phantom = make_phantom((20, 24, 8), snr=60, noise="rician")
    data = phantom.data * phantom.mask[..., None]
    plain, corrected = (denoise(data, phantom.bvals, rician=on, nthreads=1).data for on in (False, True))
    assert not corrected[~phantom.mask].any()
    bright = plain > 20 * phantom.sigma[..., None]
    np.testing.assert_allclose(corrected[bright], plain[bright], rtol=0.005)
