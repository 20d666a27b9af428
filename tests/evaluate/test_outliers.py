import numpy as np
import pytest

from kpca_bids.evaluate.outliers import find_outliers


def marked(column, values, **cells):
    spreads = find_outliers([{column: float(value), **cells} for value in values])
    return [index for spread in spreads for index in np.flatnonzero(spread.marked)]


def test_only_planted_values_stand_out_in_a_large_study():
    values = np.random.default_rng(0).normal(0.45, 0.02, 2000)
    values[[3, 7]] = 0.33, 0.57
    assert marked("fa_wm", values) == [3, 7]


@pytest.mark.parametrize("others", [0, 1, 2, 30])
@pytest.mark.parametrize("column", ["motion_absolute_max", "fd_max"])
def test_a_slip_of_5_mm_is_marked_in_a_study_of_any_size(column, others):
    assert marked(column, [5, *np.linspace(0.2, 1, others)]) == [0]


def test_one_bad_run_among_three_does_not_hide_itself():
    assert marked("neighbour_correlation", [0.85, 0.6, 0.86]) == [1]


@pytest.mark.parametrize(
    ("column", "usual", "odd"),
    [
        ("motion_absolute", 0.1, 0.6),
        ("outlier_slices_percent", 0, 0.2),
        ("fa_wm", 0.45, 0.47),
        ("motion_absolute", 1.5, 0),
        ("neighbour_correlation", 0.6, 0.9),
        ("snr_before", 10, 30),
        ("kappa", 0.8, 0.1),
    ],
)
def test_a_trifle_the_good_side_and_other_columns_mark_nothing(column, usual, odd):
    assert marked(column, [odd] + [usual] * 20) == []


def test_lengths_shrink_with_the_brain():
    assert marked("motion_absolute", [0.02, 0.03, 0.3], fd_radius=5) == [2]
    assert marked("motion_absolute", [0.02, 0.03, 0.3], fd_radius=50) == []


def test_motion_between_merged_runs_does_not_count():
    assert marked("motion_absolute", [6], combined_runs=["a", "b"]) == []
