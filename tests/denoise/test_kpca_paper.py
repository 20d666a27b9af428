import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kpca_bids.denoise import denoise
from kpca_bids.denoise.paper import equations as kernel_pca
from kpca_bids.denoise.paper import image as kpca_paper
from kpca_bids.errors import InputError
from tests.denoise.scans import error_left, head, rms


def noisy_patch(seed=0, snr=10):
    """A 5×5×5 patch of white and grey matter, with its truth, in units of σ."""
    phantom = head((28, 30, 22), directions=32, snr=snr, noise_variation=0, seed=seed)
    box = np.s_[6:11, 12:17, 9:14, 1:]
    return tuple(
        data[box].reshape(125, -1).astype(float) / phantom.sigma.mean()
        for data in (phantom.data, phantom.truth)
    )


@pytest.mark.parametrize("patch", ["phantom", "real"])
def test_reproduces_the_authors_results(recorded, patch):
    reference = np.load(recorded("kpca-reference.npz"))
    for width, by_rank in zip(reference["c"], reference[f"{patch}_expected"], strict=True):
        results = kernel_pca.denoise_rows(reference[f"{patch}_patch"], width, 30)
        np.testing.assert_allclose(
            results[reference["rank"] - 1, reference["centre"]], by_rank, rtol=0, atol=1e-8
        )


@pytest.mark.parametrize(("width", "rank"), [(0.6, 1), (2.4, 6), (6.0, 30)])
def test_follows_the_papers_equations(width, rank):
    patch, _ = noisy_patch()
    distances = cdist(patch, patch, "sqeuclidean")
    kernel = np.exp(-distances / (2 * width**2 * np.sort(distances)[:, 1].mean()))
    centring = np.eye(125) - 1 / 125
    eigenvalues, vectors = np.linalg.eigh(centring @ kernel @ centring)
    alpha = vectors[:, -rank:] / np.sqrt(eigenvalues[-rank:])
    gamma = alpha @ (alpha.T @ (centring @ kernel @ centring)[62])
    gamma += (1 - gamma.sum()) / 125
    weights = gamma * (1 - 0.5 * (gamma @ kernel @ gamma - 2 * kernel @ gamma + 1))
    expected = weights @ patch / weights.sum()
    np.testing.assert_allclose(kernel_pca.denoise_rows(patch, width, rank)[-1, 62], expected, atol=1e-9)


@pytest.mark.parametrize(("width", "rank"), [(0.6, 2), (1.8, 5), (6.0, 12), (3.0, 30)])
def test_the_sliding_windows_shortcut_equals_the_eigendecomposition(width, rank):
    patch, _ = noisy_patch()
    valid = np.arange(125) % 7 > 0
    own = np.flatnonzero(valid)[::9]
    windows = np.repeat((patch * valid[:, None]).astype(np.float32)[None], len(own), axis=0)
    fast = kpca_paper.denoise_centres(windows, np.tile(valid, (len(own), 1)), own, width, rank)
    assert rms(fast - kernel_pca.denoise_rows(patch[valid], width, rank)[-1, ::9]) < 0.02


def test_sure_tracks_the_true_error():
    risks, errors = [], []
    for seed in range(6):
        patch, truth = noisy_patch(seed)
        risks.append(kpca_paper.estimate_risks(patch, 1.0, np.random.default_rng(seed)))
        errors.append(
            [np.mean((kernel_pca.denoise_rows(patch, c, 30) - truth) ** 2, (1, 2)) for c in kpca_paper.WIDTHS]
        )
    risk, error = np.mean(risks, 0), np.mean(errors, 0)
    assert np.corrcoef(risk.ravel(), error.ravel())[0, 1] > 0.98
    assert np.median(np.abs(risk - error)) < 0.04
    assert error.flat[risk.argmin()] < 1.1 * error.min()


def test_denoises_every_voxel_but_leaves_b0_and_maps_its_choices():
    phantom = head((12, 13, 8), snr=8)
    result = denoise(phantom.data, phantom.bvals, method="kpca-paper", sigma=phantom.sigma)
    edge = np.ones(phantom.mask.shape, bool)
    edge[1:-1, 1:-1, 1:-1] = False
    assert error_left(result.data, phantom) < 0.55
    assert error_left(result.data, phantom, edge) < 0.5
    np.testing.assert_array_equal(result.data[..., 0], phantom.data[..., 0])
    assert np.abs(result.width[..., None] - kpca_paper.WIDTHS).min(-1).max() < 1e-6
    assert 1 <= result.rank.min() <= result.rank.max() <= 30


def test_a_scan_of_b0_volumes_is_refused():
    with pytest.raises(InputError, match="at least 4 diffusion-weighted volumes, but there are 0"):
        denoise(head().data, np.zeros(21), method="kpca-paper")
