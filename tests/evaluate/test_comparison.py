import numpy as np
import pytest

from kpca_bids.evaluate.comparison import (
    Arm,
    errors_against,
    mean_directions,
    nrmse,
    tissue_medians,
    voxel_nrmse,
)

BRAIN = np.ones((4, 1, 1), dtype=bool)
WHITE = np.array([True, True, False, False]).reshape(4, 1, 1)
REGIONS = {"brain": BRAIN, "wm": WHITE, "gm": ~WHITE}


def arm(signal, fa, md, degrees):
    first, second = np.radians(degrees)
    peaks = [np.cos(first), np.sin(first), 0, np.sin(second), 0, np.cos(second), 0, 0, 0]
    maps = {"fa": np.where(WHITE, *fa), "md": np.where(WHITE, *md), "peaks": np.tile(peaks, (4, 1, 1, 1))}
    maps["v1"] = np.cos(second * 18) * maps["peaks"][..., :3]  # the tested arm's points the other way
    return Arm(np.repeat(signal, 2)[:, None] * np.ones(5), maps)


TESTED = arm((110, 80), (0.66, 0.3), (7e-4, 9e-4), (4, 10))
REFERENCE = arm((100, 100), (0.6, 0.2), (7e-4, 1e-3), (0, 0))


def test_table_one_for_known_errors():
    expected = {
        **{"signal_nrmse_brain": np.sqrt(250), "signal_nrmse_wm": 10, "signal_nrmse_gm": 20},
        **{"fa_nrmse_brain": 100 * np.sqrt(0.0136 / 0.4), "fa_nrmse_wm": 10, "fa_nrmse_gm": 50},
        **{"md_nrmse_brain": 100 / np.sqrt(149), "md_nrmse_wm": 0, "md_nrmse_gm": 10},
        **{"v1_error": 4, "angular_error": 7, "angular_error_1": 4, "angular_error_2": 10},
    }
    assert errors_against(TESTED, REFERENCE, REGIONS) == pytest.approx(expected)


def test_maps_and_medians():
    np.testing.assert_allclose(voxel_nrmse(TESTED, REFERENCE, BRAIN).ravel(), [10, 10, 20, 20], rtol=1e-6)
    assert tissue_medians(TESTED, REGIONS) == pytest.approx(
        {"fa_wm": 0.66, "fa_gm": 0.3, "md_wm": 0.7, "md_gm": 0.9}
    )


def test_nrmse_leaves_out_nan():
    assert nrmse(np.array([11, np.nan, 5]), np.array([10, 10, np.nan])) == pytest.approx(10)
    assert np.isnan(nrmse(np.ones(0), np.ones(0)))


def test_mean_directions_ignore_sign_and_keep_zeros():
    tables = [np.array([[0, 0, 0], [0.8, 0.6, 0]]), np.array([[0, 0, 0], [-0.8, 0.6, 0]])]
    np.testing.assert_allclose(mean_directions(tables), [[0, 0, 0], [1, 0, 0]])
