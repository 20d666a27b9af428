import numpy as np
import pytest

from kpca_bids.audit.slices import dropped_slices, relative_slice_signal
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.io.bids.names import beside
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import load_scan
from kpca_bids.models.mask import brain_mask


def find(data, mask, bvals, axis=2):
    shells = {int(b): np.flatnonzero(bvals == b) for b in np.unique(bvals)}
    return dropped_slices(relative_slice_signal(data, mask, shells, axis), shells)


@pytest.fixture(scope="module")
def phantom():
    return make_phantom(shells={1000: 12, 3000: 12}, snr=8, noise="rician")


@pytest.mark.parametrize(
    "planted",
    [[], [(5, 9)], [(1, 10)], [(20, 7)], [(3, z) for z in range(5, 16, 2)], [(4, z) for z in range(5, 16)]],
    ids=["none", "one", "b0", "high-b", "interleaved", "most"],
)
def test_planted_drops_are_found_and_nothing_else(phantom, planted):
    data = phantom.data.copy()
    for volume, z in planted:
        data[:, :, z, volume] *= 0.4
    assert find(data, phantom.mask, phantom.bvals) == planted


def test_a_head_that_moves_across_the_slices_drops_none():
    tall = make_phantom((24, 28, 48), shells={1000: 12})
    tall.data[..., 9:] = np.roll(tall.data[..., 9:], 3, axis=2)
    assert find(tall.data, tall.mask, tall.bvals) == []


def test_slices_along_another_axis(phantom):
    data = phantom.data.copy()
    data[:, 17, :, 6] = 0
    assert find(data, phantom.mask, phantom.bvals, axis=1) == [(6, 17)]


@pytest.mark.parametrize("subject", ["sub-prisma", "sub-philips"])
def test_a_real_scan_has_only_the_planted_drop(shared_data, subject):
    path = shared_data / f"bids/{subject}/dwi/{subject}_dwi.nii.gz"
    scan = load_scan(path, beside(path, ".bval"), beside(path, ".bvec"))
    mask = brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))
    scan.data[:, :, 18, 7] *= 0.6
    assert find(scan.data, mask, scan.table.shells) == [(7, 18)]
