import numpy as np
import pytest

from kpca_bids.evaluate.pair import ScanPair, brain_box
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.evaluate.quality import (
    acquisition_metrics,
    assess,
    count_nonfinite_voxels,
    motion_metrics,
    name_protocol,
    neighbour_correlation,
)
from kpca_bids.io.gradients import GradientTable

SHAPE, SIGMA = (24, 24, 16), 5.0
SHELLS = np.repeat([0, 1000, 2000], [2, 6, 6])
LEVELS = np.repeat([200.0, 100.0, 40.0], [2, 6, 6])


def flat_pair(kept=0.25, shells=SHELLS, **changes):
    """A flat object, of whose noise the denoiser keeps a known share."""
    noise = SIGMA * np.random.default_rng(0).standard_normal((*SHAPE, len(LEVELS)))
    fields = {
        "raw": (LEVELS + noise).astype(np.float32),
        "denoised": (LEVELS + kept * noise).astype(np.float32),
        "sigma": np.full(SHAPE, SIGMA, dtype=np.float32),
        "mask": np.ones(SHAPE, dtype=bool),
        "shells": shells,
    }
    return ScanPair(**fields | changes)


def test_snr_gain_and_residuals_of_a_known_denoiser():
    expected = {
        **{"snr_before_b0": 40, "snr_before_b1000": 20, "snr_before_b2000": 8, "snr_before": 14},
        **{"snr_after_b0": 160, "snr_after_b1000": 80, "snr_after_b2000": 32, "snr_after": 56},
        **{"snr_gain_b0": 4, "snr_gain_b2000": 4, "snr_gain": 4, "sigma": SIGMA, "residual_sd": 0.75},
    }
    metrics = assess(flat_pair())
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert metrics["residual_mean"] == pytest.approx(0, abs=0.01)
    assert metrics["anatomy_index"] == pytest.approx(1, abs=0.08)


def test_residuals_are_in_units_of_each_volumes_own_noise():
    pair, scales = flat_pair(), np.repeat([1.0, 3.0], [8, 6])
    raw, denoised = (LEVELS + scales * (image - LEVELS) for image in (pair.raw, pair.denoised))
    metrics = assess(flat_pair(raw=raw, denoised=denoised, scales=scales))
    assert (metrics["snr_before_b2000"], metrics["residual_sd"]) == pytest.approx((8 / 3, 0.75), rel=0.01)


def test_nan_and_zeroed_voxels_are_counted_and_move_nothing():
    pair = flat_pair()
    pair.raw[3, 3, 3, 4] = pair.raw[3, 3, 3, 5] = pair.raw[9, 9, 9, 0] = np.nan
    pair.raw[5, 5, 5, 1] = np.inf
    pair.raw[:2] = pair.denoised[:2] = 0
    metrics = assess(pair)
    assert count_nonfinite_voxels(pair.raw) == 3
    assert (metrics["snr_gain"], metrics["residual_sd"]) == pytest.approx((4, 0.75), rel=0.01)


def test_removing_the_noise_floor_is_not_taken_for_lost_signal():
    real, imaginary = np.random.default_rng(0).standard_normal((2, *SHAPE, len(SHELLS)), np.float32)
    truth = np.full_like(real, SIGMA)
    raw = np.hypot(truth + SIGMA * real, SIGMA * imaginary)
    plain, corrected = (assess(flat_pair(raw=raw, denoised=truth, rician=on)) for on in (False, True))
    assert plain["residual_mean"] == pytest.approx(0.55, abs=0.01)
    assert corrected["residual_mean"] == pytest.approx(0, abs=0.01)


def test_negative_values_mark_real_valued_data():
    pair = flat_pair()
    assert assess(pair)["data_kind"] == "magnitude"
    assert assess(flat_pair(raw=pair.raw - 35))["data_kind"] == "real"


@pytest.mark.parametrize("changes", [{"sigma": np.zeros(SHAPE)}, {"mask": np.zeros(SHAPE, dtype=bool)}])
def test_without_noise_or_brain_there_is_no_snr(changes):
    assert "snr_before" not in assess(flat_pair(**changes))


def test_the_box_holds_the_brain_with_a_margin():
    mask = np.zeros((30, 30, 30), dtype=bool)
    mask[10:12, 1:3, 29] = True
    assert brain_box(mask) == (slice(6, 16), slice(0, 7), slice(25, 34))


def test_motion_leaves_out_the_first_volume():
    assert motion_metrics({"framewise_displacement": np.array([np.nan, 1, 2, 6])}) == {
        "fd_mean": 3,
        "fd_max": 6,
    }


def test_the_neighbour_correlation_is_dipys():
    qc, gradients = (pytest.importorskip(f"dipy.{name}") for name in ("stats.qc", "core.gradients"))
    scan = make_phantom((16, 18, 10), shells={1000: 12, 2500: 20}, snr=10)
    table = gradients.gradient_table(scan.bvals, bvecs=scan.bvecs)
    ours = neighbour_correlation(scan.data, scan.mask, GradientTable(scan.bvals, scan.bvecs))
    assert ours == pytest.approx(qc.neighboring_dwi_correlation(scan.data, table, mask=scan.mask), abs=1e-6)


def test_a_protocol_is_its_volumes_voxels_and_scanner():
    sidecar = {"Manufacturer": "Siemens", "ManufacturersModelName": "Prisma", "EchoTime": 0.08}
    assert name_protocol(SHELLS, (1.9999, 2, 2.5), sidecar) == (
        "14 volumes (2 at b=0, 6 at b=1000, 6 at b=2000 s/mm²) with voxels of 2×2×2.5 mm, from a Siemens "
        "Prisma"
    )


def test_only_numbers_count_as_matrix_sizes():
    cells = acquisition_metrics({"AcquisitionMatrixPE": "=1+1", "ReconMatrixPE": 128}, ())
    assert cells == {"recon_matrix": 128}
