import math

import numpy as np
import pytest
from scipy import ndimage

from kpca_bids.cli.phantom_dataset import write_phantom_dataset
from kpca_bids.evaluate.phantom.protocols import make_protocol, susceptibility
from kpca_bids.evaluate.phantom.scan import Tissue, make_phantom
from kpca_bids.io.bids.find import find_runs
from kpca_bids.io.scan import load_signal

SHAPE, OPTIONS = (20, 24, 10), {"shells": {1000: 24}, "b0_count": 2, "snr": math.inf}
PLAIN = make_phantom(SHAPE, **OPTIONS)
WHITE, FLUID = (PLAIN.labels == tissue for tissue in (Tissue.WM, Tissue.CSF))


def truths(protocol):
    return [run.scan.truth for run in make_protocol(protocol, SHAPE, **OPTIONS)]


def test_split_runs_hold_each_volume_once_and_the_second_is_brighter():
    first, second = truths("split")
    assert (first.shape[3], second.shape[3]) == (9, 17)
    np.testing.assert_allclose(first.sum(3) + second.sum(3) / 1.3, PLAIN.truth.sum(3), rtol=1e-5)


def test_the_head_moves_as_a_whole_and_distortion_is_opposite():
    def shift(image):
        return np.subtract(ndimage.center_of_mass(image), ndimage.center_of_mass(PLAIN.truth[..., 0]))

    np.testing.assert_allclose(shift(truths("moved")[1][..., 0]), [0.9, 1.2, 0], atol=0.05)
    backward, forward = (shift(truth[..., 0]) for truth in truths("opposed"))
    usual = np.average(1.5 * susceptibility(PLAIN.mask.shape), weights=PLAIN.truth[..., 0])
    np.testing.assert_allclose([forward, -backward], [[0, usual, 0]] * 2, atol=0.02)


def test_spherical_encoding_has_no_direction_and_planar_the_opposite_contrast():
    linear = np.log(PLAIN.truth[WHITE][:, 2:])
    spherical, planar = (np.log(truths(name)[0][WHITE][:, 26:]) for name in ("spherical", "planar"))
    assert np.ptp(spherical, axis=1).max() == 0
    np.testing.assert_allclose(spherical.mean(), linear.mean(), atol=0.08)
    linear, planar = (values - values.mean(axis=1, keepdims=True) for values in (linear, planar))
    assert np.sum(linear * planar) / np.sum(linear**2) == pytest.approx(-0.5, abs=0.07)


def test_perfusion_is_gone_by_b_200_and_a_later_echo_dims_tissue_more_than_fluid():
    (ivim,) = make_protocol("ivim", SHAPE, **OPTIONS)
    bvals, signal = ivim.scan.bvals, np.log(ivim.scan.truth[WHITE].mean(axis=0))
    tissue = (bvals >= 200) & (bvals <= 500)
    assert 1 - np.exp(np.polyfit(bvals[tissue], signal[tissue], 1)[1] - signal[0]) == pytest.approx(
        0.08, abs=0.02
    )
    (echoes,) = truths("echoes")
    white, fluid = (np.median(echoes[where][:, 26] / echoes[where][:, 0]) for where in (WHITE, FLUID))
    assert white == pytest.approx(np.exp(-40 / 70), abs=0.03) and fluid > 0.85


def test_milliradians_hold_the_phase_of_radians(tmp_path):
    loaded = []
    for kind in ("mag-phase", "mag-phase-mrad"):
        write_phantom_dataset(tmp_path / kind, shape=SHAPE, kind=kind, protocol="lowest-b-60")
        (run,) = find_runs(tmp_path / kind)
        loaded.append(load_signal(run.dwi, phase=run.phase, phase_units=run.phase_units)[0])
    np.testing.assert_allclose(*loaded, rtol=6e-4)
    assert np.loadtxt(run.bval).min() == 60
