import numpy as np
import pytest

from kpca_bids.evaluate.checks.plausibility import implausible_maps
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.tensor import fit_tensor

SCAN = make_phantom((20, 24, 8), shells={1000: 12}, b0_count=1)


def judged(data=SCAN.data, bvals=SCAN.bvals):
    maps = fit_tensor(data, GradientTable(bvals, SCAN.bvecs), SCAN.mask)
    return [(one.code, one.level) for one in implausible_maps(maps.fa[SCAN.mask], maps.md[SCAN.mask])]


@pytest.mark.parametrize("factor", [1, 0.5, 5], ids=["adult", "newborn", "fixed"])
def test_tissue_is_plausible(factor):
    assert judged(bvals=factor * SCAN.bvals) == []


def test_wrong_b_values_and_a_wrong_order_are_problems():
    for wrong in (
        judged(bvals=SCAN.bvals / 10),
        judged(bvals=SCAN.bvals * 50),
        judged(np.roll(SCAN.data, 1, 3)),
    ):
        assert wrong == [("implausible-maps", "problem")]
