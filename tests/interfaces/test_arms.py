import nibabel as nib
import numpy as np
import pytest

from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.interfaces.comparison.arms import compare_arms
from kpca_bids.interfaces.comparison.repeats import Aligner, Pooled
from kpca_bids.interfaces.external.fsl import write_matrices
from kpca_bids.interfaces.function import interface
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.scan import load_scan
from kpca_bids.models.tensor import fit_tensor

OPTIONS = {"shape": (26, 30, 16), "shells": {1000: 6}, "b0_count": 1, "snr": 30, "voxel_size": (5, 5, 5)}


def save(path, values, affine):
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), path)
    return str(path)


def write(folder, phantom):
    np.savetxt(folder / "dwi.bval", phantom.bvals[None])
    np.savetxt(folder / "dwi.bvec", phantom.bvecs.T)
    table = {"bval": str(folder / "dwi.bval"), "bvec": str(folder / "dwi.bvec")}
    dwi, mask = (
        save(folder / f"{name}.nii", getattr(phantom, name), phantom.affine) for name in ("data", "mask")
    )
    return dwi, mask, table


def pool(folder, phantom, repeats, backend=None):
    """Give the run's own sum, and what `Aligner.pool` does."""
    dwi, _, table = write(folder, phantom)
    runs = [
        Run("01", None, name, save(folder / f"{name}.nii", data, phantom.affine), **table)
        for name, data in repeats.items()
    ]
    scan, brain = load_scan(dwi, **table), phantom.mask
    own = Pooled(scan.data[brain], [scan.table.bvecs], brain[brain])
    return own, *Aligner(scan, np.tile(np.eye(4), (7, 1, 1)), None, brain, backend).pool(own, runs)


def noise_left(pooled, phantom):
    errors = (pooled.mean()[0] - phantom.truth[phantom.mask]) / phantom.sigma[phantom.mask, None]
    return errors[pooled.seen, 1:].std()


def test_moved_and_rescaled_repeats_average_as_independent_noise_does(tmp_path):
    phantom = make_phantom(**OPTIONS)
    moved = np.roll(make_phantom(**OPTIONS, seed=1).data, 1, axis=1)
    repeats = {"moved": moved, "scaled": 3 * make_phantom(**OPTIONS, seed=2).data}
    own, others, used, warnings = pool(tmp_path, phantom, repeats)
    assert (used, warnings) == (["moved", "scaled"], [])
    assert noise_left(others + own, phantom) == pytest.approx(3**-0.5, rel=0.1)
    assert noise_left(others, phantom) == pytest.approx(2**-0.5, rel=0.1)


def test_motion_within_a_repeat_is_corrected(tmp_path):
    phantom, repeat = make_phantom(**OPTIONS), make_phantom(**OPTIONS, seed=1).data
    repeat[..., 4] = np.roll(repeat[..., 4], 1, axis=0)
    left, corrected = (
        noise_left(pool(tmp_path, phantom, {"restless": repeat}, backend)[1], phantom)
        for backend in (None, "builtin")
    )
    assert left > 1.5
    assert corrected < 1.1


def test_a_repeat_of_another_object_is_reported(tmp_path):
    phantom = make_phantom(**OPTIONS)
    other = np.roll(make_phantom(**OPTIONS, seed=1).data, (13, 15), axis=(0, 1)) + phantom.data / 2
    assert "repeat-mismatch" in [warning.code for warning in pool(tmp_path, phantom, {"other": other})[3]]


def test_both_arms_get_the_runs_own_transforms(tmp_path):
    phantom = make_phantom(**OPTIONS | {"shape": (16, 18, 8), "snr": 10})
    dwi, mask, table = write(tmp_path, phantom)
    grid, one_voxel = Grid(phantom.mask.shape, phantom.affine), np.eye(4)
    one_voxel[1, 3] = 5
    matrices = write_matrices(tmp_path, np.tile(one_voxel, (7, 1, 1)), grid, grid)
    sigma = save(tmp_path / "sigma.nii", phantom.sigma, phantom.affine)
    v1 = save(tmp_path / "v1.nii", phantom.fibres[..., 0, :], phantom.affine)
    step = interface(compare_arms)(dwi=dwi, mask=mask, sigma=sigma, matrices=matrices, stem="sub-01", **table)
    step.inputs.trait_set(chosen_dwi=dwi, chosen_bvec=table["bvec"], chosen_metrics={}, method="kpca")
    step.inputs.trait_set(backends={"tensor": "builtin"}, gm_mask=mask, wm_mask=mask, fa=mask, md=mask, v1=v1)
    arms = step.run(cwd=tmp_path).outputs
    raw, mppca = (nib.load(path).get_fdata()[phantom.mask] for path in (arms.raw_fa, arms.mppca_fa))
    data, truth = (
        fit_tensor(np.roll(series, 1, axis=1), GradientTable(phantom.bvals, phantom.bvecs), phantom.mask).fa[
            phantom.mask
        ]
        for series in (phantom.data, phantom.truth)
    )
    np.testing.assert_allclose(raw, data, atol=0.005)
    assert np.linalg.norm(mppca - truth) < 0.9 * np.linalg.norm(raw - truth)


def test_a_copy_or_a_bad_repeat_is_left_out_with_a_warning(tmp_path):
    phantom = make_phantom(**OPTIONS)
    _, others, used, warnings = pool(tmp_path, phantom, {"copy": phantom.data, "empty": 0 * phantom.data})
    assert (others, used) == (None, [])
    assert "copy of this run" in warnings[0]
    assert "only zeros" in warnings[1]
