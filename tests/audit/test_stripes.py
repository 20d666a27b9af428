import numpy as np
import pytest

from benchmarks.audit.slices import tear
from kpca_bids.audit import audit
from kpca_bids.audit.stripes import find_stripes
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.gradients import GradientTable

PHANTOM = make_phantom((36, 42, 22), shells={1000: 20}, b0_count=2, snr=25, noise="rician")
TABLE = GradientTable(PHANTOM.bvals, PHANTOM.bvecs)


@pytest.mark.parametrize(
    ("volumes", "level"),
    [([0], "repaired"), ([5, 9], "repaired"), ([0, 1], "problem"), ([3, 5, 9, 12, 16], "problem")],
)
def test_torn_volumes_are_set_aside_if_the_scan_can_spare_them(volumes, level):
    found = audit(tear(PHANTOM.data, volumes), TABLE)
    assert [(one.code, one.level) for one in found.findings] == [("torn-volumes", level)]
    assert np.flatnonzero(~found.kept).tolist() == (volumes if level == "repaired" else [])


@pytest.mark.parametrize(
    ("slices", "volumes", "kept", "flagged"),
    [
        (np.s_[:], np.s_[2:], 0.9, False),
        (np.s_[::2], np.s_[2:], 0.92, True),
        (np.s_[::3], np.s_[2:], 0.88, True),
        (np.s_[::2], np.s_[:], 0.96, False),
        (np.s_[::2], np.s_[:], 0.85, True),
        (10, np.s_[:2], 0.75, True),
    ],
    ids=["none", "alternate", "every third", "faint in all", "deep in all", "one slice at b=0"],
)
def test_stripes_through_a_whole_shell_are_flagged(slices, volumes, kept, flagged):
    data = PHANTOM.data.copy()
    data[:, :, slices, volumes] *= kept
    assert [one.code for one in find_stripes(data, TABLE, 2)] == ["striped-slices"] * flagged


@pytest.mark.parametrize("shape", [(20, 24, 12), (24, 28, 16), (24, 28, 3)])
def test_the_curve_of_a_small_head_is_no_stripe(shape):
    phantom = make_phantom(shape, shells={1000: 12, 3000: 12}, snr=60)
    assert find_stripes(phantom.data, GradientTable(phantom.bvals, phantom.bvecs), 2) == []
