import math
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.correct.unringing import unring
from kpca_bids.evaluate.phantom.protocols import make_protocol


@pytest.fixture(scope="module")
def scan():
    return make_protocol("ringing", (40, 47, 4), shells={1000: 1}, b0_count=1, snr=math.inf, texture=0)[
        0
    ].scan


def unrung(data, **options):
    data = data.copy()
    unring(data, **options)
    return data


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix is not on PATH")
def test_it_is_what_mrdegibbs_computes_even_below_zero(scan, tmp_path):
    data = scan.data + np.random.default_rng(0).normal(0, 20, scan.data.shape).astype("f4")
    nib.save(nib.Nifti1Image(data, np.eye(4)), tmp_path / "in.nii")
    subprocess.run(["mrdegibbs", "-quiet", "in.nii", "out.nii"], cwd=tmp_path, check=True)
    theirs = nib.load(tmp_path / "out.nii").get_fdata()
    assert np.linalg.norm(unrung(data) - theirs) < 0.02 * np.linalg.norm(theirs - data)


def test_it_brings_flat_tissue_closer_to_the_truth(scan):
    slope = np.hypot(*np.gradient(scan.truth[..., 0], axis=(0, 1)))
    flat = scan.mask & (slope < np.median(slope[scan.mask]))
    before, after = (np.linalg.norm((data - scan.truth)[flat]) for data in (scan.data, unrung(scan.data)))
    assert after < 0.6 * before


def test_slices_may_lie_along_any_axis_and_zeros_stay(scan):
    data = scan.data * scan.mask[..., None]
    expected = unrung(data)
    assert not expected[~scan.mask].any()
    turned = unrung(np.moveaxis(data, 2, 0), slice_axis=0, nthreads=2)
    np.testing.assert_array_equal(np.moveaxis(turned, 0, 2), expected)
