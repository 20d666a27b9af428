import numpy as np
import pytest

from kpca_bids.denoise import denoise
from kpca_bids.denoise.noise.floor import count_channels
from kpca_bids.evaluate.phantom.scan import Tissue, make_phantom
from tests.models.scans import real_scan

HEAD = make_phantom((30, 36, 12), shells={2000: 12}, snr=np.inf)


def sum_of_squares(truth, channels, sigma=25.0):
    squares = np.random.default_rng(0).noncentral_chisquare(2 * channels, (truth / sigma) ** 2)
    return (sigma * np.sqrt(squares)).astype(np.float32)


def count(data):
    return count_channels(data, np.arange(data.shape[3]))


@pytest.mark.parametrize("channels", [1, 4, 8, 32])
def test_channels_are_counted_whatever_sigma_is_at_each_place(channels):
    sigma = np.linspace(15, 40, 30)[:, None, None, None]
    assert count(np.rint(sum_of_squares(HEAD.truth, channels, sigma))) == pytest.approx(channels, rel=0.08)


def test_without_air_no_floor_is_claimed():
    data = sum_of_squares(HEAD.truth, 1) * HEAD.mask[..., None]
    assert count(data) == 1
    data[~HEAD.mask] = sum_of_squares(np.full(data.shape, 300.0), 1)[~HEAD.mask]  # fat, which does not decay
    assert count(data) == 1


def test_signed_and_missing_values_have_no_floor():
    data = HEAD.truth + np.random.default_rng(0).normal(0, 25, HEAD.truth.shape)
    data[:3, :3, :, 4] = np.nan
    assert count(data) == 1


@pytest.mark.parametrize(("name", "channels"), [("trio", 1), ("philips", 1), ("object", 16)])
def test_real_scans(shared_data, name, channels):
    assert count(real_scan(shared_data, name).data) == pytest.approx(channels, rel=0.1)


def test_the_rician_correction_removes_the_floor_that_is_there():
    data = sum_of_squares(HEAD.truth, 8)
    result = denoise(data, HEAD.bvals, rician=True, nthreads=1)
    weighted = (HEAD.labels == Tissue.WM)[..., None] & (HEAD.bvals > 0)
    before, after = ((values - HEAD.truth)[weighted].mean() for values in (data, result.data))
    assert abs(after) < 0.25 * before
    assert result.parameters["channels"] == pytest.approx(8, rel=0.08)
