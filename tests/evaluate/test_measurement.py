"""The figures that a scan gives of its own denoising, against the truth."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import ndimage, signal

from kpca_bids.audit.slices import find_bad_slices
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.denoise import denoise, estimate_noise
from kpca_bids.denoise.noise.rician import expected_magnitude
from kpca_bids.evaluate.measurement.api import Bench
from kpca_bids.evaluate.measurement.estimates import CELLS, FIGURES
from kpca_bids.evaluate.measurement.methods import measure_method
from kpca_bids.evaluate.measurement.mosaic import draw_mosaic, white_matter
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.evaluate.phantom.scan import make_phantom, spread_directions
from kpca_bids.evaluate.verdict import judge
from kpca_bids.io.bids.names import beside
from kpca_bids.io.images import voxel_size
from kpca_bids.io.scan import load_scan, load_signal
from kpca_bids.models.mask import brain_mask
from tests.denoise.scans import turned_crossings

SHAPE, ROOMY = (36, 40, 24), (44, 52, 32)  # the second is large enough to be sampled
WHITE = make_phantom(SHAPE, shells={1500: 24})
TOLERANCE = {"error_left": 0.05, "signal_kept_order2": 0.05, "signal_kept_order4": 0.1}


def bench_of(phantom, level=1.0):
    noise = estimate_noise(phantom.data, nthreads=1)
    noise = replace(noise, sigma=level * noise.sigma)
    return Bench(phantom.data, phantom.bvals, phantom.bvecs, phantom.mask, noise, (1, 1, 1))


def assert_true(measured, phantom, denoised, names=tuple(TOLERANCE), tolerance=TOLERANCE):
    after, before = (
        np.linalg.norm((image - phantom.truth)[phantom.mask][:, phantom.bvals > 0])
        for image in (denoised, phantom.data)
    )
    true, orders = {"error_left": after / before}, split_orders(phantom.bvals, phantom.bvecs)
    white = bench_of(phantom).white
    for name, basis in zip(FIGURES[2:4], (orders.second, orders.fourth), strict=True):
        if name in names:
            ours, theirs = (image[white] @ basis for image in (denoised, phantom.truth))
            true[name] = np.sum(ours * theirs) / np.sum(theirs**2)
    assert {name: measured.found[name].value for name in names} == {
        name: pytest.approx(true[name], abs=tolerance[name]) for name in names
    }


def run(phantom, **options):
    result = denoise(phantom.data, phantom.bvals, nthreads=1, **options)
    scan = {"shells": phantom.bvals, "bvecs": phantom.bvecs, "brain": phantom.mask, "voxel_size": (1, 1, 1)}
    parameters = result.parameters | {"noise_correlation": result.correlation}
    return measure_method(phantom.data, result.data, result.sigma, parameters, **scan), result


@pytest.mark.parametrize("level", [0.93, 1, 1.07])
def test_scaling_each_order_is_read_back_even_with_a_wrong_noise_map(level):
    orders = split_orders(WHITE.bvals, WHITE.bvecs)
    shell = np.diag(WHITE.bvals > 0) - np.outer(*[WHITE.bvals > 0] * 2) / 24
    gains = (
        np.eye(26) - shell + 0.9 * orders.second @ orders.second.T + 0.25 * orders.fourth @ orders.fourth.T
    )
    measured = bench_of(WHITE, level).measure(WHITE.data @ gains, lambda noisy: noisy @ gains)
    found = {name: estimate.value for name, estimate in measured.found.items()}
    assert found["signal_kept_order2"] == pytest.approx(0.9, abs=0.005)
    assert found["signal_kept_order4"] == pytest.approx(0.25, abs=0.01)
    assert found["crossing_kept"] == pytest.approx(0.25, abs=0.04)
    assert found["noise_reduction"] == pytest.approx((24 / (1 + 5 * 0.9**2 + 9 * 0.25**2)) ** 0.5, rel=0.02)
    assert_true(measured, WHITE, WHITE.data @ gains)
    verdict = judge(measured.as_cells())
    assert (verdict.denoising, verdict.flags) == ("removed_signal", (FIGURES[3],))


@pytest.mark.parametrize("correlation", [(0, 0, 0), (0.3, 0.45, 0)], ids=["white", "correlated"])
def test_the_default_and_a_blur_are_measured_truly_on_a_sample(correlation):
    phantom = make_phantom(ROOMY, shells={1500: 24}, noise_correlation=correlation)
    measured, result = run(phantom)
    assert_true(measured, phantom, result.data)

    def blur(noisy):
        return ndimage.gaussian_filter(noisy, 0.7, axes=(0, 1, 2))

    bench = bench_of(phantom)
    mosaic = draw_mosaic(bench.brain, bench.white, 20_000)
    measured, noise = (
        bench.measure_on(mosaic, blur(phantom.data), lambda trials: map(blur, trials), False),
        phantom.data - phantom.truth,
    )
    assert not mosaic.is_whole
    assert_true(measured, phantom, blur(phantom.data))
    fall = noise[phantom.mask].std() / blur(noise)[phantom.mask].std()
    assert measured.found["noise_reduction"].value == pytest.approx(fall, rel=0.05)


@pytest.mark.parametrize(("method", "patch"), [("mppca", None), ("kpca-paper", 3)])
def test_the_other_methods(method, patch):
    phantom = make_phantom((22, 24, 14), shells={1500: 24}, snr=20)
    measured, result = run(phantom, method=method, patch_size=patch)
    assert_true(measured, phantom, result.data)


def test_crossing_kept_in_a_sample_is_what_the_whole_scan_keeps():
    phantom = make_phantom(ROOMY, shells={1000: 20}, snr=12)
    measured, result = run(phantom)
    change = turned_crossings(phantom, (3, 3, 3), 0.4)
    kept = denoise(phantom.data + change, nthreads=1).data - result.data
    true = np.vdot(kept, change) / np.vdot(change, change)
    assert measured.found["crossing_kept"].value == pytest.approx(true, abs=0.1)


@pytest.mark.parametrize("method", ["kpca", "a blur of a sample", "a blur of the whole"])
def test_a_restless_head_is_measured_truly_in_its_own_frame(method):
    rng, still = np.random.default_rng(0), make_phantom(ROOMY, shells={1500: 24}, snr=20)
    poses = rng.normal(0, (0.5, 0.5, 0.5, 1, 1, 1), (26, 6)) * (still.bvals > 0)[:, None]
    frame = HeadFrame(poses, ROOMY, (1, 1, 1))
    moved = np.stack([frame.back(still.truth[..., volume], volume) for volume in range(26)], axis=3)
    phantom = replace(still, data=moved + still.data - still.truth)
    orders = split_orders(still.bvals, still.bvecs)

    def blur(noisy):
        """It damps order 4 on the scanner's grid, so what it does to the head's depends on the motion."""
        return ndimage.gaussian_filter(
            noisy - 0.5 * noisy @ orders.fourth @ orders.fourth.T, 0.5, axes=(0, 1, 2)
        )

    if method == "kpca":
        measured, result = run(phantom)
        denoised = result.data
        assert measured.found["crossing_kept"].value > 0.5
    else:
        bench, denoised = bench_of(phantom), blur(phantom.data)
        if method == "a blur of the whole":
            measured = bench.measure(denoised, blur)
        else:
            mosaic = draw_mosaic(bench.brain, bench.white, 0)
            measured = bench.measure_on(mosaic, denoised, lambda trials: map(blur, trials), False)
    aligned = replace(still, data=frame.aligned(phantom.data), truth=frame.aligned(moved))
    # What the alignment misses counts as noise in the control, and the error's range widens to say so.
    stated = measured.found["error_left"].uncertainty
    assert stated < 0.12
    assert_true(measured, aligned, frame.aligned(denoised), tolerance=TOLERANCE | {"error_left": stated})


def test_replaced_slices_do_not_pass_for_quiet_volumes():
    phantom = make_phantom((40, 48, 26), shells={1000: 20})
    phantom.data[:, :, 8:18:3, 6::6] *= 0.3
    assert len(find_bad_slices(phantom.data, axis=2).mend(phantom.data)) == 12
    measured, result = run(phantom, poses=np.zeros((22, 6)))
    assert_true(measured, phantom, result.data)


def test_a_run_is_measured_with_the_runs_that_it_was_denoised_with():
    short, long = (make_phantom(SHAPE, shells={1500: count}, seed=count) for count in (20, 40))
    joint = denoise(np.concatenate([short.data, long.data], axis=3), nthreads=1)
    own = joint.data[..., : len(short.bvals)]
    parameters = joint.parameters | {"noise_correlation": joint.correlation, "denoised_with": ["long"]}
    scan = {"shells": short.bvals, "bvecs": short.bvecs, "brain": short.mask, "voxel_size": (1, 1, 1)}
    measure = partial(measure_method, short.data, own, joint.sigma, parameters, **scan)
    assert_true(measure(partners=[(long.data, long.bvals)]), short, own)
    assert measure().found == {}


def test_a_real_scans_order_4_is_what_its_repeat_shows(shared_data):
    """No phantom has an order 4 this weak, nor makes the denoiser depend as much on the whole scan."""
    one, other = sorted(shared_data.glob("bids/sub-trio/dwi/*_dwi.nii.gz"))
    scan, repeat = load_scan(one, beside(one, ".bval"), beside(one, ".bvec")), load_signal(other)[0]
    brain = brain_mask(scan.data, scan.table.is_b0, voxel_size(scan.image))
    measured, result = run(
        replace(WHITE, data=scan.data, bvals=scan.table.shells, bvecs=scan.table.bvecs, mask=brain)
    )
    orders = split_orders(scan.table.shells, scan.table.bvecs)
    white = white_matter(scan.data, brain, orders.second)
    after, before, again = (image[white] @ orders.fourth for image in (result.data, scan.data, repeat))
    true = np.sum(after * again) / np.sum(before * again)
    assert measured.found["signal_kept_order4"].value == pytest.approx(true, abs=0.1)
    assert measured.found["crossing_kept"].value > 0.5


def test_volumes_of_unequal_noise():
    phantom = make_phantom((24, 28, 16), shells={1500: 30}, snr=30)
    louder = np.float32(1) + (np.arange(32) % 3 == 0)
    phantom = replace(phantom, data=phantom.truth + louder * (phantom.data - phantom.truth))
    measured, result = run(phantom)
    assert_true(measured, phantom, result.data)


def test_a_zero_filled_scan():
    def fill(image):
        return np.float32(signal.resample(signal.resample(image, 48, axis=0), 56, axis=1))

    phantom = make_phantom((24, 28, 12), shells={1500: 24})
    phantom = replace(
        phantom, data=fill(phantom.data), truth=fill(phantom.truth), mask=fill(1.0 * phantom.mask) > 0.5
    )
    measured, result = run(phantom)
    assert result.parameters["interleaved_images"] == [2, 2, 1]
    assert_true(measured, phantom, result.data)


def test_removing_the_noise_floor_is_no_error():
    phantom = make_phantom((24, 28, 16), shells={1500: 24}, noise="rician")
    measured, result = run(phantom, rician=True)
    floored = replace(phantom, truth=expected_magnitude(phantom.truth, phantom.sigma[..., None]))
    assert_true(measured, floored, expected_magnitude(result.data, result.sigma[..., None]))


@pytest.mark.parametrize(("directions", "kept"), [(12, 3), (0, 2)])
def test_orders_that_the_directions_do_not_allow_are_withheld(directions, kept):
    phantom = make_phantom((24, 28, 16), shells={1000: 12})
    phantom = replace(phantom, bvecs=phantom.bvecs * bool(directions))
    measured, result = run(phantom)
    assert_true(measured, phantom, result.data, [name for name in FIGURES[:kept] if name in TOLERANCE])
    assert measured.withheld == dict.fromkeys(FIGURES[kept:], "no shell has enough directions")
    assert tuple(measured.as_cells()) == CELLS


def test_orders_are_withheld_where_there_is_hardly_any_white_matter():
    measured, _ = run(make_phantom((16, 18, 10), shells={1500: 24}, snr=20))
    assert measured.withheld == dict.fromkeys(FIGURES[2:], "the brain is too small")


@pytest.mark.parametrize("directions", [6, 24])
def test_a_bottle_of_water_has_no_share_to_lose(directions):
    """A trace of order 4, or noise that the map misses in a thin ring, must not pass for fibres."""
    phantom, rng = make_phantom(SHAPE, shells={1500: directions}), np.random.default_rng(1)
    ring = (np.indices(SHAPE)[0] % 6 == 0)[..., None] * (directions == 6)
    data = 100 + 5 * (1 + 2 * ring) * rng.standard_normal(phantom.data.shape)
    data += 0.8 * rng.standard_normal((*SHAPE, 1)) * split_orders(phantom.bvals, phantom.bvecs).fourth.sum(1)
    measured = run(replace(phantom, data=data.astype(np.float32)))[0]
    assert set(measured.withheld) >= set(FIGURES[2:])
    assert judge(measured.as_cells()).denoising != "removed_signal"


def test_six_directions_still_show_real_anisotropy():
    phantom = make_phantom(SHAPE, shells={1000: 6}, texture=1)
    measured, result = run(phantom)
    assert_true(measured, phantom, result.data, ["signal_kept_order2"])


def test_directions_in_one_plane_have_no_orders_and_repeated_ones_give_a_control():
    turns = np.arange(30) * np.pi / 30
    flat = split_orders(np.full(30, 1000), np.column_stack([np.cos(turns), np.sin(turns), 0 * turns]))
    repeated = split_orders(np.full(18, 1000), np.tile(spread_directions(6), (3, 1)))
    assert (flat.second.size, flat.fourth.size, repeated.fourth.size) == (0, 0, 0)
    assert np.tile(np.arange(6), 3) @ repeated.spare == pytest.approx(np.zeros(12), abs=1e-5)
