import numpy as np
import pytest

from benchmarks.audit.slices import FAULTS, heads, search
from kpca_bids.audit import audit
from kpca_bids.audit.axis import slice_axis
from kpca_bids.audit.losses import too_many_lost
from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.scan import load_signal

PHANTOM = make_phantom((32, 36, 20), shells={1000: 20}, b0_count=2, snr=25, noise="rician")
SIGMA = PHANTOM.sigma[PHANTOM.mask].mean()


def darkened(places, kept, data=PHANTOM.data):
    data = data.copy(order="F")
    for volume, z in places:
        data[:, :, z, volume] *= kept
    return data


def error(data, volume, z):
    """Of a slice, in σ."""
    return np.sqrt(np.mean((data - PHANTOM.truth)[:, :, z, volume][PHANTOM.mask[:, :, z]] ** 2)) / SIGMA


@pytest.fixture(scope="module")
def prisma(shared_data):
    return load_signal(shared_data / "bids/sub-prisma/dwi/sub-prisma_dwi.nii.gz")[0]


@pytest.mark.parametrize(
    ("places", "kept"),
    [
        ([], 1),
        ([(5, 9)], 0.8),
        ([(5, 9)], 0),
        ([(5, 9)], 1.4),
        ([(0, 10)], 0.8),
        ([(1, 10)], 0.5),
        ([(3, 8), (9, 8), (15, 8)], 0.5),
        ([(volume, z) for volume in (4, 11) for z in (4, 9, 14)], 0.5),
        ([(6, z) for z in range(3, 17, 2)], 0.7),
        ([(7, z) for z in range(6, 13)], 0.5),
    ],
    ids=[
        "none",
        "fifth",
        "all",
        "bright",
        "first b0",
        "second b0",
        "thrice",
        "multiband",
        "alternate",
        "block",
    ],
)
def test_losses_are_found_and_replaced_and_nothing_else_changes(places, kept):
    faulty = darkened(places, kept)
    mended, bad = faulty.copy(), find_bad_slices(faulty)
    assert bad.places == places
    acquired = bad.mend(mended)
    np.testing.assert_array_equal(mended[:, :, ~bad.where], faulty[:, :, ~bad.where])
    for volume, z in places:
        assert bad.level[z, volume] == pytest.approx(kept, abs=0.05)
        assert bad.kind(volume, z) == ("dark" if kept < 1 else "bright")
        assert error(mended, volume, z) < 1.2
    bad.put_back(mended, acquired)
    np.testing.assert_array_equal(mended, faulty)


def test_a_spike_is_found_at_the_highest_frequency():
    data = PHANTOM.data.copy()
    data[:, :, 9, 5] += 4 * SIGMA * (-1) ** np.indices(data.shape[:2]).sum(axis=0)
    bad = find_bad_slices(data)
    assert bad.places == [(5, 9)] and bad.kind(5, 9) == "pattern"


@pytest.mark.parametrize("axis", [0, 1])
def test_the_data_show_another_slice_axis(axis):
    bad = find_bad_slices(np.moveaxis(darkened([(5, 9)], 0.5), 2, axis))
    assert (bad.axis, bad.places) == (axis, [(5, 9)])


def test_the_axis_is_the_sidecars_then_the_headers_then_the_datas():
    along_i = np.moveaxis(darkened([(5, 9)], 0.5), 2, 0)
    assert slice_axis(along_i, {"SliceEncodingDirection": "k-"}, 1) == 2
    assert slice_axis(along_i, {}, 1) == 1
    assert slice_axis(along_i) == 0
    assert slice_axis(along_i, {"PhaseEncodingDirection": "i"}) == 2
    assert slice_axis(PHANTOM.data) == 2
    assert slice_axis(PHANTOM.data[:, :1]) == 1


def test_the_prediction_follows_the_head():
    data, motion = PHANTOM.data.copy(), np.tile(np.eye(4), (22, 1, 1))
    data[..., 5], motion[5, :3, 3] = np.roll(data[..., 5], (3, 2), (0, 2)), (3, 0, 2)
    assert find_bad_slices(data, motion, 2).places == []
    data = darkened([(5, 11)], 0.7, data)
    bad = find_bad_slices(data, motion, 2)
    bad.mend(data)
    assert bad.places == [(5, 11)]
    assert error(np.roll(data, (-3, -2), (0, 2)), 5, 9) < 1.2


def test_missing_values_and_excluded_volumes_mislead_nothing():
    data = darkened([(5, 9), (8, 12)], 0.5)
    data[10:20, 10:20, 9, 3], data[15, 15, :, 4] = np.nan, np.inf
    bad = find_bad_slices(data, volumes=np.delete(np.arange(22), 8))
    bad.mend(data)
    assert bad.places == [(5, 9)] and error(data, 5, 9) < 1.2


@pytest.mark.parametrize(
    "options",
    [
        {"shells": {1000: 12, 3000: 24}, "snr": 3},
        {"shells": {1000: 12, 3000: 12}, "snr": 300},
        {"shells": {1000: 6}, "b0_count": 1},
    ],
)
def test_faint_bright_and_short_scans_have_no_bad_slice(options):
    phantom = make_phantom((32, 36, 20), **options)
    assert find_bad_slices(phantom.data).places == find_bad_slices(phantom.truth).places == []


@pytest.mark.parametrize("part", [np.s_[:, :, 9:10], np.s_[..., :4], np.s_[14:18, 14:18]])
def test_too_little_to_go_on_is_left_alone(part):
    assert find_bad_slices(PHANTOM.data[part]).count == 0


@pytest.mark.parametrize("fault", FAULTS)
def test_a_real_scan_has_only_what_was_planted(prisma, fault):
    data = prisma.copy(order="F")
    planted = FAULTS[fault](data, np.arange(1, 21), np.random.default_rng(1))
    np.testing.assert_array_equal(find_bad_slices(data).where, planted)


def test_faint_shells_are_searched_beside_bright_ones(shared_data):
    water = load_signal(shared_data / "bids-more/sub-water/dwi/sub-water_dwi.nii.gz")[0]
    places = [(4, 4), (12, 6), (82, 4)]
    assert find_bad_slices(darkened(places, 0.8, water)).places == places


def test_a_real_head_that_moves_has_hardly_a_bad_slice(prisma):
    assert max(search(data).count for _, data in heads(prisma)) <= 1


def test_a_real_dropout_gets_its_neighbours_brightness(shared_data):
    data = load_signal(shared_data / "bids-more/sub-dropout/dwi/sub-dropout_dwi.nii.gz")[0]
    bad = search(data)
    bad.mend(data)
    below, own, above = data[:, :, 14:17, 8].mean(axis=(0, 1))
    assert (8, 15) in bad.places and bad.count <= 3
    assert own == pytest.approx((below + above) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("volumes", "slices", "count", "expected"),
    [
        ([2, 3, 4, 5], [9], 22, False),
        ([2, 3, 4, 5, 6], [9], 22, True),
        ([2, 3], range(20), 22, False),
        ([2, 3, 4], range(20), 22, True),
        ([0], [9], 22, False),
        ([0, 1], [9], 22, True),
        ([2], [9], 9, False),
        ([2], [9], 8, True),
    ],
)
def test_how_many_slices_a_scan_can_spare(volumes, slices, count, expected):
    lost = np.zeros((20, count), bool)
    lost[np.ix_(slices, volumes)] = True
    assert too_many_lost(lost, GradientTable(PHANTOM.bvals[:count], PHANTOM.bvecs[:count])) == expected


def test_a_volume_that_lost_nearly_all_its_slices_is_flagged_as_a_whole():
    found = audit(darkened([(7, z) for z in range(4, 15)], 0.5), GradientTable(PHANTOM.bvals, PHANTOM.bvecs))
    assert "problem" in [one.level for one in found.findings]
