"""Noise as scanners make it: unequal between volumes, and interpolated."""

from dataclasses import replace

import numpy as np
import pytest

from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.evaluate.phantom.scan import make_phantom
from tests.denoise.scans import error_left, head, rms

SHELLS = make_phantom((24, 28, 14), shells={1000: 16, 2500: 20}, b0_count=3, snr=20, noise_variation=0)
INDEX = np.arange(39)


@pytest.mark.parametrize(
    "scales",
    [
        np.where(SHELLS.bvals > 2000, 0.5, 1),
        np.where(INDEX < 26, 1, 1.41),
        np.array([1, 1.5, 3])[INDEX % 3],
    ],
    ids=["averages at high b", "joined series", "three levels"],
)
def test_unequal_noise_is_measured_and_removed_as_well_as_equal_noise(scales):
    unequal = replace(SHELLS, data=SHELLS.truth + (SHELLS.data - SHELLS.truth) * scales)
    result = denoise(unequal.data)
    sigmas = np.median((result.sigma / SHELLS.sigma)[SHELLS.mask]) * result.volume_scales
    weighted = SHELLS.bvals > 0
    # In the quiet shell, signal that the few other directions cannot predict adds a tenth.
    np.testing.assert_allclose(sigmas[weighted], scales[weighted], atol=0.06, rtol=0.03)
    assert result.parameters["volume_scales"] == pytest.approx(result.volume_scales, abs=1e-3)
    assert error_left(result.data, unequal) < 1.1 * error_left(denoise(SHELLS.data).data, SHELLS)


@pytest.mark.parametrize("options", [{"snr": 3, "noise": "rician"}, {"snr": 50, "texture": 1}], ids=str)
def test_equal_noise_has_no_scales(options):
    assert np.all(estimate_noise(head(**options).data).volume_scales == 1)


def zero_filled(image, factors):
    sizes = [round(length * factor) for length, factor in zip(image.shape, factors, strict=False)]
    spectrum = np.fft.fftshift(np.fft.fft2(image, axes=(0, 1)), axes=(0, 1))
    padding = [(0, size - length) for size, length in zip(sizes, image.shape, strict=False)]
    return np.abs(np.fft.ifft2(np.pad(spectrum, [*padding, (0, 0), (0, 0)]), axes=(0, 1))) * np.prod(factors)


CLEAN = head((20, 24, 8), 24, noise_variation=0)
SIGMA = 0.04 * CLEAN.truth[CLEAN.mask, 0].mean()
ACQUIRED = CLEAN.truth + SIGMA * np.random.default_rng(0).normal(size=(*CLEAN.truth.shape, 2)) @ [1, 1j]


def after_zero_filling(factors, **options):
    """The result, its error over the raw scan's, and where there is tissue."""
    truth, data = zero_filled(CLEAN.truth, factors), zero_filled(ACQUIRED, factors)
    tissue, result = truth[..., 1:].mean(-1) > 5 * SIGMA, denoise(data, **options)
    return result, rms((result.data - truth)[tissue]) / rms((data - truth)[tissue]), tissue


@pytest.mark.parametrize(
    ("factors", "images"),
    [((2, 2), [2, 2, 1]), ((1, 2), [1, 2, 1]), ((2.65, 4), [2, 3, 1]), ((1.5, 1.5), None)],
)
def test_zero_filling_changes_neither_sigma_nor_the_error_left(factors, images):
    result, error, tissue = after_zero_filling(factors)
    assert result.parameters.get("interleaved_images") == images
    assert np.median(result.sigma[tissue]) == pytest.approx(SIGMA, rel=0.05)
    assert error < 1.12 * after_zero_filling((1, 1))[1]
    assert [warning.code for warning in result.warnings] == ["interpolated"]


def test_mppca_also_reads_the_noise_of_a_zero_filled_image():
    result, error, tissue = after_zero_filling((2, 2), method="mppca")
    assert np.median(result.sigma[tissue]) == pytest.approx(SIGMA, rel=0.08)
    assert error < 0.7


def test_maps_masks_and_missing_values_stay_in_place_in_a_zero_filled_image():
    data = zero_filled(ACQUIRED, (2, 2))[:39].astype(np.float32)
    data[21, 22, 4, 5] = np.nan
    mask = np.zeros(data.shape[:3], bool)
    mask[11:30, 14:33] = True
    sigma, direct = estimate_noise(data).sigma, denoise(data, mask=mask)
    np.testing.assert_array_equal(direct.sigma, sigma)
    assert rms(np.diff(sigma, 2, axis=0)) < 0.01 * SIGMA
    np.testing.assert_array_equal(denoise(data, mask=mask, sigma=sigma).data, direct.data)
    np.testing.assert_array_equal((direct.data != data).any(-1), mask)
    assert np.argwhere(direct.data == 0).tolist() == [[21, 22, 4, 5]]
