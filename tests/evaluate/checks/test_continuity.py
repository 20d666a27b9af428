import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.checks.continuity import orientation_findings
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.tensor import fit_tensor
from tests.models.scans import AFFINES, REAL, head_scan, real_scan, ring_scan

# What was done to the columns, and the remedy that the warning must name.
FAULTS = [
    ([0, 1, 2], [-1, 1, 1], "flipped", "(-x, y, z)"),
    ([0, 1, 2], [1, -1, 1], "flipped", "(x, -y, z)"),
    ([0, 1, 2], [-1, -1, 1], "flipped", "(x, y, -z)"),
    ([1, 0, 2], [1, 1, 1], "permuted", "(y, x, z)"),
    ([1, 2, 0], [1, 1, -1], "permuted", "(-z, x, y)"),
]


def check(scan, order=(0, 1, 2), signs=1, turn=None):
    bvecs = scan.table.bvecs[:, order] * signs
    table = GradientTable(scan.table.bvals, bvecs if turn is None else bvecs @ turn.T)
    maps = fit_tensor(scan.data, table, scan.mask)
    found = orientation_findings(maps.v1, maps.fa, tissue_masks(maps.fa, maps.md, scan.mask)[0], scan.affine)
    return found[0] if found else None


def assert_faults_are_named(scan, faults):
    assert check(scan) is None
    for order, signs, kind, remedy in faults:
        warning = check(scan, order, signs)
        assert kind in warning
        assert remedy in warning


@pytest.mark.parametrize("affine", AFFINES.values(), ids=AFFINES)
def test_names_the_remedy_in_any_storage_order(affine):
    assert_faults_are_named(ring_scan(affine), FAULTS)


@pytest.mark.parametrize("name", [name for name in REAL if name != "object"])
def test_real_scans_raise_an_alarm_only_with_a_wrong_table(shared_data, name):
    assert_faults_are_named(real_scan(shared_data, name), FAULTS if name == "prisma" else FAULTS[1:2])


def test_a_table_in_the_scanners_frame_is_named(shared_data):
    scan = real_scan(shared_data, "prisma")
    assert "scanner's frame" in check(scan, turn=Grid(scan.mask.shape, scan.affine).bvec_axes)


def test_any_other_turn_is_measured():
    warning = check(ring_scan(), turn=Rotation.from_rotvec([20, 20, 10], degrees=True).as_matrix())
    assert int(re.search(r"by (\d+)°", warning)[1]) == pytest.approx(30, abs=3)


def test_thick_slices_raise_no_alarm(shared_data):
    scan = real_scan(shared_data, "prisma")
    data = scan.data.reshape(72, 72, 18, 2, -1).mean(axis=3)
    thick = replace(scan, data=data, mask=scan.mask[:, :, ::2], affine=scan.affine @ np.diag([1, 1, 2, 1]))
    assert check(thick) is None
    assert "(x, -y, z)" in check(thick, signs=[1, -1, 1])


def test_negating_every_axis_is_no_fault():
    assert check(ring_scan(), signs=-1) is None


@pytest.mark.parametrize("options", [{}, {"snr": 2}, {"shape": (18, 20, 6)}, {"shape": (64, 64, 1)}], ids=str)
def test_says_nothing_where_no_bundles_show(options):
    assert check(head_scan(**options)) is None


def test_says_nothing_of_noise():
    v1 = np.random.default_rng(0).standard_normal((12, 12, 12, 3))
    v1 /= np.linalg.norm(v1, axis=3, keepdims=True)
    assert not orientation_findings(v1, np.ones((12,) * 3), np.ones((12,) * 3, bool), np.eye(4))
