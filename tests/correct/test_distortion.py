"""The susceptibility field, against the phantom's known one and a real pair."""

from dataclasses import replace
from itertools import permutations

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.correct.distortion.cosines import Cosines
from kpca_bids.correct.distortion.field import estimate_field, still_mean, unfold
from kpca_bids.correct.distortion.pair import Encoded
from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.protocols import distort, susceptibility
from kpca_bids.evaluate.phantom.scan import make_phantom

SHAPE, READOUT = (28, 32, 24), 0.05
SMALL = make_phantom((22, 26, 18), shells={1000: 6}, b0_count=1, snr=np.inf, voxel_size=(2, 2, 2.5))
B0, WEIGHTED, BRAIN = (
    np.pad(volume, 3) for volume in (SMALL.truth[..., 0], SMALL.truth[..., 1:].mean(3), SMALL.mask)
)
GRID = Grid(SHAPE, SMALL.affine)
HERTZ = 2 * susceptibility(SHAPE) / READOUT


def scan(axis, readout, head=B0, hertz=HERTZ, grid=GRID):
    noise = np.random.default_rng([axis, int(1e4 * abs(readout)), readout > 0]).normal(0, 25, head.shape)
    return Encoded(distort(head, hertz * readout, axis) + noise.astype("f4"), grid, axis, readout)


def stored(image, order, flips):
    """The same image, with its axes in another order and direction."""
    layout = np.column_stack([order, flips])
    volume = nib.orientations.apply_orientation(image.volume, layout)
    affine = image.grid.affine @ nib.orientations.inv_ornt_aff(layout, image.volume.shape)
    return Encoded(volume, Grid(volume.shape, affine), order[image.axis], image.readout * flips[image.axis])


def moved(volume, degrees, shift):
    turn = Rotation.from_rotvec(np.radians(degrees)).as_matrix() * GRID.spacing / GRID.spacing[:, None]
    centre = (np.array(SHAPE) - 1) / 2
    return ndimage.affine_transform(volume, turn, centre - turn @ centre + shift, mode="nearest")


def voxels_off(field, truth=HERTZ, brain=BRAIN):
    assert not field.doubt
    return np.sqrt(np.mean((field.hertz - truth)[brain] ** 2)) * READOUT


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("axis", range(3))
def test_the_field_is_recovered_on_each_axis_and_sign(axis, sign):
    one, two = scan(axis, sign * READOUT), scan(axis, -sign * READOUT)
    assert voxels_off(estimate_field(one, one, two)) < 0.08


@pytest.mark.parametrize(("number", "order"), list(enumerate(permutations(range(3)))))
def test_the_storage_order_of_either_image_does_not_matter(number, order):
    flips = [1 - 2 * ((number + 1) >> axis & 1) for axis in range(3)]
    one, two = stored(scan(1, -READOUT), order, flips), stored(scan(1, READOUT), order[::-1], flips[::-1])
    truth, brain = (stored(replace(scan(1, 1), volume=v), order, flips).volume for v in (HERTZ, BRAIN))
    assert voxels_off(estimate_field(one, one, two), truth, brain) < 0.08


@pytest.mark.parametrize(
    ("other", "limit"),
    [
        (lambda: scan(1, 0.4 * READOUT), 0.08),
        (lambda: scan(1, READOUT, 7 * B0), 0.08),
        (lambda: scan(1, READOUT, 1000 * (B0 / 1000) ** 0.7), 0.15),
        (lambda: scan(1, READOUT, *(moved(v, (4, -3, 5), (1.5, 0, -1)) for v in (B0, HERTZ))), 0.2),
    ],
    ids=["readout", "gain", "contrast", "motion"],
)
def test_the_second_image_may_differ(other, limit):
    one = scan(1, -READOUT)
    assert voxels_off(estimate_field(one, one, other())) < limit


def test_the_second_image_may_have_other_voxels_and_fewer_slices():
    to_fine = nib.affines.from_matvec(np.diag([0.8, 0.8, 1]), [0, 0, 5])
    head, hertz = (ndimage.affine_transform(v, to_fine, output_shape=(35, 40, 15)) for v in (B0, HERTZ))
    one, two = scan(1, -READOUT), scan(1, READOUT, head, hertz, Grid(head.shape, GRID.affine @ to_fine))
    field, shown = estimate_field(one, one, two), BRAIN & (abs(np.arange(24) - 12) < 8)
    assert voxels_off(field, brain=shown) < 0.1
    assert shown.sum() / BRAIN.sum() - 0.1 < field.covered < 0.99


def test_a_field_from_two_other_images_follows_the_head_to_the_run():
    head, hertz, brain = (moved(v, (3, 0, -4), (1, 2, 0)) for v in (B0, HERTZ, BRAIN * 1.0))
    field = estimate_field(scan(1, -READOUT, head, hertz), scan(0, READOUT), scan(0, -READOUT))
    assert voxels_off(field, hertz, brain > 0.5) < 0.1


def test_weighted_images_test_the_field_and_take_no_part_in_it():
    one, two = scan(1, -READOUT), scan(1, READOUT)
    opposed, alike = ([scan(1, t, WEIGHTED).volume for t in (-READOUT, s * READOUT)] for s in (1, -1.01))
    good, bad = (estimate_field(one, one, two, weighted) for weighted in (opposed, alike))
    assert good.weighted_left < 0.2
    assert not good.doubt
    assert "weighted volumes agree less" in bad.doubt
    np.testing.assert_array_equal(good.hertz, bad.hertz)


@pytest.mark.parametrize(
    ("volume", "doubt"),
    [
        (lambda: scan(1, -READOUT).volume, "not opposite"),
        (lambda: scan(1, -1.01 * READOUT).volume, "not opposite"),
        (lambda: scan(1, READOUT, WEIGHTED).volume, "differ|mismatch"),
        (lambda: 0 * B0, "differ|mismatch"),
    ],
    ids=["copy", "repeat", "weighted", "blank"],
)
def test_images_that_are_no_pair_are_doubted(volume, doubt):
    one = scan(1, -READOUT)
    found = estimate_field(one, one, Encoded(volume(), GRID, 1, READOUT)).doubt
    assert any(word in found for word in doubt.split("|")), found


@pytest.mark.parametrize("axis", range(3))
def test_no_displacement_folds_and_a_gentle_one_stays(axis):
    wild = np.random.default_rng(0).normal(0, 3, (9, 10, 11)).astype("f4")
    assert np.abs(np.diff(unfold(wild, axis), axis=axis)).max() < 0.96
    np.testing.assert_allclose(unfold(wild / 40, axis), wild / 40, atol=1e-5)


def test_only_b0_volumes_in_the_first_ones_pose_are_averaged():
    first, again = scan(1, READOUT).volume, scan(1, 1.01 * READOUT).volume
    data = np.stack([first, np.roll(first, 1, 0), again], axis=3)
    np.testing.assert_allclose(still_mean(data, np.arange(3)), (first + again) / 2, atol=1e-3)


def test_the_cosines_give_a_volumes_slope_and_bending():
    basis, terms = Cosines((8, 9, 7), (4, 5, 3)), np.random.default_rng(0).normal(size=(4, 5, 3))
    volume = basis.expand(terms)
    np.testing.assert_allclose(
        basis.expand(terms, 1)[:, 1:-1], np.gradient(volume, axis=1)[:, 1:-1], atol=1e-5
    )
    assert np.sum(basis.bending(np.ones(3)) * terms**2) == pytest.approx(np.sum(ndimage.laplace(volume) ** 2))


@pytest.mark.parametrize("uneven", [0, 0.3])
def test_a_real_pair_gives_the_field_of_topup(shared_data, recorded, uneven):
    topup = nib.load(recorded("fsl-topup/field_hz.nii.gz")).get_fdata()[..., 8:24]
    images = [
        nib.load(shared_data / f"bids-more/sub-pair/dwi/sub-pair_dir-{d}_dwi.nii.gz") for d in ("AP", "PA")
    ]
    one, two = (
        Encoded(np.float32(image.dataobj[..., 8:24, 0]), Grid(topup.shape, image.affine), 1, sign * 0.0475693)
        for image, sign in zip(images, (-1, 1), strict=True)
    )
    two = replace(two, volume=two.volume * np.linspace(1 - uneven, 1 + uneven, 72, dtype="f4")[:, None])
    brain = ndimage.binary_erosion(ndimage.gaussian_filter(one.volume, 1) > one.volume.mean(), iterations=3)
    assert voxels_off(estimate_field(one, one, two), topup, brain) < 0.2
