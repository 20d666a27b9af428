import pytest
from scipy import ndimage

from kpca_bids.denoise import denoise
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.evaluate.quality import assess
from kpca_bids.evaluate.verdict import judge, verdict_cells
from kpca_bids.io.bids.names import beside
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import load_scan
from kpca_bids.models.mask import brain_mask

SOUND = {
    **{"status": "done", "data_kind": "magnitude", "rician": 0, "snr_before_b0": 20, "snr_before_b1000": 8},
    **{"withheld": [], "noise_reduction": 2.5, "error_left": 0.5, "error_left_uncertainty": 0.1},
    **{"signal_kept_order2": 0.95, "signal_kept_order2_uncertainty": 0.02},
    **{"signal_kept_order4": 0.75, "signal_kept_order4_uncertainty": 0.2},
    **{"residual_mean": 0.0, "residual_sd": 0.9, "anatomy_index": 0.6, "anatomy_limit": 1.5},
}
PHANTOMS = {
    "usual": {},
    "noisy": {"snr": 4},
    "clean": {"snr": 50},
    "few-directions": {"shells": {1000: 6}, "b0_count": 1},
    "correlated": {"noise_correlation": (0.4, 0.4, 0)},
    "rough": {"texture": 1},
}


def check_denoiser_passes_and_blurs_do_not(data, shells, mask):
    result = denoise(data, shells, nthreads=1)

    def cells(denoised):
        return verdict_cells(assess(ScanPair(data, denoised, result.sigma, mask, shells)))

    assert cells(result.data)["verdict"] == "helped"
    for width in (0.5, 1.5, (0.8, 0.8, 0)):
        blurred = cells(ndimage.gaussian_filter(data, width, axes=(0, 1, 2)))
        assert blurred["verdict"] == "removed_signal"
        assert "anatomy" in blurred["flags"]


@pytest.mark.parametrize("options", PHANTOMS.values(), ids=PHANTOMS)
def test_a_blur_is_caught_and_the_denoiser_is_not(options):
    phantom = make_phantom((24, 28, 14), **{"shells": {1000: 20}} | options)
    check_denoiser_passes_and_blurs_do_not(phantom.data, phantom.bvals, phantom.mask)


@pytest.mark.parametrize("stem", ["sub-trio_run-1", "sub-prisma", "sub-philips"])
def test_the_same_in_a_block_of_each_real_scan(shared_data, stem):
    (path,) = shared_data.glob(f"bids/*/dwi/{stem}_dwi.nii.gz")
    scan = load_scan(path, beside(path, ".bval"), beside(path, ".bvec"))
    x, y, z = (size // 2 for size in scan.data.shape[:3])
    block = scan.data[x - 20 : x + 20, y - 20 : y + 20, z - 5 : z + 5]
    mask = brain_mask(block, scan.table.is_b0, voxel_size(scan.image))
    check_denoiser_passes_and_blurs_do_not(block, scan.table.shells, mask)


@pytest.mark.parametrize(
    ("changes", "outcome", "flags"),
    [
        ({}, "helped", []),
        ({"residual_sd": 1.3}, "removed_signal", ["residual_spread"]),
        ({"residual_mean": -0.5}, "removed_signal", ["residual_mean"]),
        ({"repeat_error": 1.2}, "removed_signal", ["repeat_error"]),
        ({"repeat_error": 1.2, "rician": 1}, "helped", []),
        ({"residual_sd": 0.0, "noise_reduction": 1.0, "anatomy_index": None}, "little_effect", []),
        ({"anatomy_index": None}, "untested", []),
        ({"noise_reduction": None}, "untested", []),
        ({"signal_kept_order4": 0.25}, "removed_signal", ["signal_kept_order4"]),
        ({"signal_kept_order4": 0.45}, "helped", []),
        ({"signal_kept_order4": None}, "helped", []),
        ({"signal_kept_order2": 0.7}, "removed_signal", ["signal_kept_order2"]),
        ({"error_left": 1.2}, "removed_signal", ["error_left"]),
        ({"combined_runs": ["sub-01_run-1", "sub-01_run-2"]}, "merged", []),
        ({"snr_before_b1000": 2.5}, "helped", ["noise_floor"]),
        ({"snr_before_b1000": 2.5, "rician": 1}, "helped", []),
        ({"snr_before_b1000": 2.5, "data_kind": "complex"}, "helped", []),
        ({"snr_before_b1000": 2.5, "data_kind": "real"}, "helped", []),
        ({"fd_mean": 0.5, "fd_max": 9}, "helped", ["motion"]),
        ({"fd_mean": 0.05, "fd_max": 0.9, "fd_radius": 5}, "helped", ["motion"]),
        ({"fd_mean": 0.05, "fd_max": 0.9, "fd_radius": 50}, "helped", []),
        (
            {"dropped_slices": ["volume 3 slice 4"], "nonfinite_voxels": 2},
            "helped",
            ["dropped_slices", "nonfinite"],
        ),
        ({"warnings": ["one", "two"], "skipped_steps": ["csd: too few directions"]}, "helped", ["pipeline"]),
    ],
)
def test_outcome_and_flags(changes, outcome, flags):
    cells = verdict_cells(SOUND | changes)
    assert (cells["verdict"], cells["flags"]) == (outcome, flags)


def correlation(*values):
    return dict(
        zip(("noise_correlation_i", "noise_correlation_j", "noise_correlation_k"), values, strict=True)
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"snr_before_b3000": 2.1}, "2.1 at b=3000), so the noise floor"),
        ({"snr_before_b3000": 2.1}, "--rician"),
        (
            {"acquired_matrix": 110, "recon_matrix": 128} | correlation(0.2, 0.2, 0),
            "from 110 acquired lines to 128",
        ),
        (correlation(0.16, 0.32, 0), "Partial Fourier"),
        ({"nonfinite_voxels": 1200}, "1,200 voxels"),
    ],
)
def test_findings_name_their_figures(changes, words):
    (finding,) = judge(SOUND | changes).findings
    assert words in finding
