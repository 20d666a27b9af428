import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from kpca_bids.evaluate.checks.fit import fat_findings, fit_findings
from kpca_bids.evaluate.checks.floor import floor_findings
from kpca_bids.evaluate.phantom.scan import Tissue, make_phantom
from kpca_bids.io.gradients import GradientTable
from tests.models.scans import real_scan


@pytest.fixture(scope="module")
def head():
    return make_phantom((36, 42, 16), shells={1000: 20}, snr=40)


def findings(head):
    table, numbers = GradientTable(head.bvals, head.bvecs), np.arange(len(head.bvals)) + 100
    return list(fit_findings(head.data, table, head.mask, head.labels == Tissue.WM, head.sigma, numbers))


@pytest.mark.parametrize(
    ("shells", "snr"), [({1000: 12}, 5), ({3000: 20, 10000: 30}, np.inf), ({700: 6, 2000: 20}, 30)]
)
def test_a_clean_head_passes_even_undenoised(shells, snr):
    assert not findings(make_phantom((30, 36, 12), shells=shells, snr=snr))


def test_a_liquid_passes(head):
    noise = head.sigma[..., None] * np.random.default_rng(0).normal(size=head.data.shape)
    assert not findings(replace(head, data=np.abs(60 + noise)))


def test_two_swapped_directions_are_named(head):
    first = len(head.bvals) - 1
    second = np.argmin(np.abs(head.bvecs @ head.bvecs[first]) + (head.bvals == 0))
    bvecs = head.bvecs.copy()
    bvecs[[first, second]] = bvecs[[second, first]]
    (found,) = findings(replace(head, bvecs=bvecs))
    assert found.code == "volumes-unexplained"
    assert f"volumes {100 + second}, {100 + first} (" in found


def test_a_region_that_changes_halfway_is_found(head):
    data = head.data.copy()
    data[10:26, 30:, :, 3::2] *= 0.4
    assert [found.code for found in findings(replace(head, data=data))] == ["region-unexplained"]


def test_voxels_out_of_view_are_passed_over(head):
    data = head.data.copy()
    data[:, :, 10:, 12:] = 0
    data[18, 20, 5, 7] = np.nan
    assert not findings(replace(head, data=data))


def test_fat_is_reported_and_a_stroke_is_not(shared_data):
    scan = real_scan(shared_data, "prisma")
    b0, weighted = scan.data[..., 0], scan.data[..., 1:].mean(axis=3)
    flat = np.ones((3, 3, 1))
    scalp = ndimage.binary_dilation(scan.mask, flat, 3) & ~ndimage.binary_dilation(scan.mask, flat, 2)
    fat = np.roll(scalp, 10, axis=1) * 0.8 * np.median(b0[scan.mask])

    def codes(added):
        return [
            found.code for found in fat_findings(np.hypot(b0, added), np.hypot(weighted, added), scan.mask)
        ]

    assert (codes(0), codes(fat), codes(fat * scan.mask)) == ([], ["fat-in-brain"], [])


@pytest.mark.parametrize("snr", [6, 10, 40])
def test_a_high_floor_is_a_problem_where_it_changes_md(head, snr):
    table, random = GradientTable(head.bvals, head.bvecs), np.random.default_rng(0)

    def magnitudes(channels, signal):
        return np.sqrt(random.noncentral_chisquare(2 * channels, signal**2, 10**5))

    means = {count: [magnitudes(count, signal).mean() for signal in (2.5 * snr, snr)] for count in (1, 8)}
    data = np.where(table.is_b0, *means[8]) * np.ones((2, 2, 2, 1))
    sigma = np.full((2, 2, 2), magnitudes(8, snr).std())
    bias = 1 - np.log(np.divide(*means[8])) / np.log(np.divide(*means[1]))
    said = [int(re.search(r"(\d+)%", text)[1]) for text in floor_findings(data, table, sigma > 0, sigma, 8)]
    assert said == ([pytest.approx(100 * bias, abs=1.5)] if bias > 0.03 else [])
    assert not list(floor_findings(data, table, sigma > 0, sigma, 1))
