from dataclasses import replace

import numpy as np
import pytest

from benchmarks.audit.clean import as_series, variants
from benchmarks.audit.faults import KINDS, Series
from kpca_bids.audit import audit
from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.bids.names import beside
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.scan import load_scan

CLEAN = as_series(make_phantom((24, 28, 12), shells={1000: 20}, b0_count=1, snr=25, noise="rician"))
NONE = np.zeros(3)
# These show only when they or the scan are large, and have tests of their own.
TORN = "Motion within a volume"
FAINT = ("Gain step, no shared shell", "Drift, b=0 first", TORN)


def said(series, **options):
    return [(one.code, one.level) for one in audit(series.data, series.table, **options).findings]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in FAINT])
def test_each_planted_fault_gets_its_finding_and_its_value(kind):
    outcomes = {fault.name: fault.outcome()[0] for fault in KINDS[kind](CLEAN)}
    assert set(outcomes.values()) == {"right"}, outcomes


def test_a_real_scan_is_clean_and_shows_each_kind(shared_data):
    path = shared_data / "bids/sub-prisma/dwi/sub-prisma_dwi.nii.gz"
    scan = load_scan(path, beside(path, ".bval"), beside(path, ".bvec"))
    series = Series(scan.data[:, :, 14:20], scan.table, np.full((72, 72, 6), 2.2))
    assert said(series) == []
    assert {next(plant(series)).outcome()[0] for kind, plant in KINDS.items() if kind != TORN} == {"right"}


def test_motion_masks_and_noise_are_no_finding():
    assert {name: found for name, series, _ in variants(CLEAN) if (found := said(series))} == {}


@pytest.mark.parametrize("name", ["spherical", "planar", "ivim", "echoes", "lowest-b-60"])
def test_other_protocols_are_left_alone(name):
    (run,) = make_protocol(name, (20, 24, 8), shells={1000: 12}, snr=25)
    found = audit(run.scan.data, as_series(run.scan).table, metadata=run.sidecar)
    assert not found.changes_series
    assert {one.code for one in found.findings} <= {"trace-volume"}


def test_a_scan_without_noise_is_no_finding():
    phantom = make_phantom((24, 28, 12), shells={1000: 12, 2000: 12})
    assert said(replace(as_series(phantom), data=phantom.truth)) == []


def test_a_uniform_object_is_neither_noise_nor_a_trace():
    ball = np.linalg.norm(np.indices(CLEAN.sigma.shape).T - [12, 14, 6], axis=-1).T < 9
    signal = 100 * CLEAN.sigma.mean() * ball[..., None] * np.exp(-2.2e-3 * CLEAN.table.bvals)
    assert said(replace(CLEAN, data=np.abs(signal + CLEAN.noise(21)))) == []


@pytest.mark.parametrize("channels", [1, 8])
def test_noise_volumes_give_sigma(channels):
    noise = 30 * np.sqrt(np.random.default_rng(0).chisquare(2 * channels, (*CLEAN.sigma.shape, 2)))
    series = CLEAN.insert(21, noise, 0, NONE)
    assert audit(series.data, series.table).noise_sigma == pytest.approx(30, rel=0.04)


def test_a_blank_volume_is_set_aside():
    series = CLEAN.insert(5, np.zeros_like(CLEAN.data[..., :1]), 1000, np.eye(3)[0])
    found = audit(series.data, series.table)
    assert said(series) == [("blank-volumes", "repaired")]
    np.testing.assert_array_equal(found.measurements(series.data), CLEAN.data)


@pytest.mark.parametrize("start", [2, 14], ids=["after b=0", "at a shell"])
@pytest.mark.parametrize("factor", [0.6, 2])
def test_a_gain_that_no_shared_b_value_measures_is_flagged(start, factor):
    clean = as_series(make_phantom((24, 28, 12), shells={700: 12, 2000: 20}, snr=25, noise="rician"))
    series = clean.scale(np.where(np.arange(34) < start, 1, factor))
    assert set(said(series)) == {("gain-step", "problem")}
    assert not audit(series.data, series.table).changes_series


def test_drift_without_spread_b0_volumes_is_flagged():
    series = CLEAN.scale(np.linspace(1, 0.8, 21))
    assert said(series) == [("drift", "problem")]
    assert not audit(series.data, series.table).changes_series


def test_a_step_and_drift_are_told_apart():
    time = np.linspace(0, 1, 24)
    gain = (1 - 0.12 * time) * np.where(time > 0.5, 1.4, 1)
    series = CLEAN.with_b0([7, 14, 21]).scale(gain)
    np.testing.assert_allclose(audit(series.data, series.table).gain, gain, rtol=0.02)


def test_another_echo_time_is_not_taken_for_a_gain():
    series = CLEAN.with_b0([11])
    b0 = CLEAN.data[..., :1]
    longer = np.where(np.arange(22) < 11, 1, 0.6 * (b0 / b0.mean()) ** 0.4)
    assert said(series.scale(longer)) == [("gain-step", "problem")]


def test_signed_data_are_not_unwrapped():
    signed = np.round(CLEAN.data * 30_000 / CLEAN.data.max() + 5 * CLEAN.noise(21).real)
    for data in (signed, signed * np.where(np.arange(24) < 12, 1, -1)[:, None, None, None]):
        assert audit(data, CLEAN.table).wrap is None


def test_wrapping_is_found_through_the_headers_slope():
    true = np.round(CLEAN.data * 40_000 / CLEAN.data.max())
    data = 0.37 * ((true + 2**15) % 2**16 - 2**15)
    np.testing.assert_allclose(audit(data, CLEAN.table, step=0.37).measurements(data), 0.37 * true, atol=0.02)


def test_lengths_that_the_signal_does_not_follow_change_nothing():
    lengths = np.random.default_rng(0).uniform(0.5, 1.5, 21)
    found = audit(CLEAN.data, replace(CLEAN.table, lengths=lengths))
    assert found.findings == ()
    np.testing.assert_array_equal(found.table.bvals, CLEAN.table.bvals)


@pytest.mark.parametrize("thickness", [1.2, 1.5, 2])
def test_lengths_that_follow_the_voxels_shape_change_no_b_value(thickness):
    lengths = np.linalg.norm(CLEAN.table.bvecs * [1, 1, thickness], axis=1)
    found = audit(CLEAN.data, replace(CLEAN.table, lengths=lengths))
    np.testing.assert_array_equal(found.table.bvals, CLEAN.table.bvals)


def test_a_mislabelled_b0_gets_its_value():
    series = CLEAN.with_b0([10])
    found = audit(series.data, GradientTable(np.r_[0, [1000.0] * 21], series.table.bvecs))
    np.testing.assert_array_equal(found.table.bvals, series.table.bvals)


def test_a_mislabelled_b0_is_found_without_another_b0():
    vectors = CLEAN.table.bvecs
    found = audit(CLEAN.data, GradientTable(np.full(21, 1000.0), vectors))
    np.testing.assert_array_equal(found.table.bvals, CLEAN.table.bvals)
