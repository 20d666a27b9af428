import numpy as np
import pytest

from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.evaluate.residuals import anatomy_test, residual_moments
from kpca_bids.reports.figure import Line

VOXELS, VOLUMES = 20_000, 30


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_moments_of_an_exponential_distribution(rng):
    moments = residual_moments(rng.exponential(0.5, 2_000_000))
    assert moments == pytest.approx({"mean": 0.5, "sd": 0.5, "skewness": 2, "kurtosis": 6}, rel=0.03)


def test_the_density_of_gaussian_residuals_is_the_gaussian(rng):
    line = Line.density("", rng.standard_normal(1_000_000), 50, -5, 5)
    x, density = np.array(line.x), np.array(line.y)
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), atol=0.004)


def anatomy_and_noise(rng, contrast):
    return np.outer(rng.standard_normal(VOXELS), contrast), rng.standard_normal((VOXELS, VOLUMES))


@pytest.mark.parametrize(
    "contrast", [np.ones(VOLUMES), np.cos(np.arange(VOLUMES))], ids=["mean", "anisotropy"]
)
@pytest.mark.parametrize("scale", [0.5, 1, 2])
def test_the_index_is_one_plus_the_leaked_variance_at_any_scale_of_sigma(rng, contrast, scale):
    anatomy, noise = anatomy_and_noise(rng, contrast / np.linalg.norm(contrast))
    test = anatomy_test(scale * (20 * anatomy + noise), scale * (np.sqrt(2) * anatomy + noise))
    assert test.index == pytest.approx(3, rel=0.05)
    assert test.index > test.limit


@pytest.mark.parametrize("voxels", [150, VOXELS])
def test_pure_noise_gives_one_also_in_a_small_brain(rng, voxels):
    noise = rng.standard_normal((voxels, VOLUMES))
    test = anatomy_test(noise, noise)
    assert test.index == pytest.approx(1, abs=3 * np.sqrt(2 / voxels))
    assert test.index < test.limit


def test_a_wiener_filter_passes_though_it_shrinks_the_signal(rng):
    variances = np.r_[np.full(6, 3.0), np.zeros(VOLUMES - 6)]
    raw = rng.standard_normal((VOXELS, VOLUMES)) * np.sqrt(variances + 1)
    assert anatomy_test(raw, raw / (variances + 1)).index == pytest.approx(1 / 4, rel=0.1)


def test_no_test_without_voxels_or_residuals(rng):
    noise = rng.standard_normal((VOXELS, VOLUMES))
    assert anatomy_test(noise[:50], noise[:50]) is None
    assert anatomy_test(noise, 0 * noise) is None


def test_expected_magnitude_matches_simulated_magnitudes(rng):
    signal = np.array([0, 2, 6, 400.0])
    real, imaginary = 2 * rng.standard_normal((2, 400_000, 1))
    simulated = np.hypot(signal + real, imaginary).mean(axis=0)
    np.testing.assert_allclose(expected_magnitude(signal, np.full(4, 2.0)), simulated, atol=0.01)
