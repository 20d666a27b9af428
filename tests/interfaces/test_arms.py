import nibabel as nib
import numpy as np
import pytest

from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.interfaces.comparison.arms import PoolRepeats, PrepareArms
from kpca_bids.interfaces.external.fsl import write_matrices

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


def pool(folder, phantom, repeats, correct_motion=False):
    dwi, mask, table = write(folder, phantom)
    files = {
        name: {"dwi": save(folder / f"{name}.nii", data, phantom.affine)} | table
        for name, data in repeats.items()
    }
    interface = PoolRepeats(
        dwi=dwi, reference=dwi, mask=mask, repeats=files, correct_motion=correct_motion, **table
    )
    return interface.run(cwd=folder).outputs


def noise_left(path, phantom, mask):
    inside = nib.load(mask).get_fdata() > 0
    return ((nib.load(path).get_fdata() - phantom.truth) / phantom.sigma[..., None])[inside][:, 1:].std()


def test_moved_and_rescaled_repeats_average_as_independent_noise_does(tmp_path):
    phantom = make_phantom(**OPTIONS)
    moved = np.roll(make_phantom(**OPTIONS, seed=1).data, 1, axis=1)
    pooled = pool(tmp_path, phantom, {"moved": moved, "scaled": 3 * make_phantom(**OPTIONS, seed=2).data})
    assert (pooled.used, pooled.warnings) == (["moved", "scaled"], [])
    assert noise_left(pooled.gold, phantom, pooled.mask) == pytest.approx(3**-0.5, rel=0.1)
    assert noise_left(pooled.others, phantom, pooled.mask) == pytest.approx(2**-0.5, rel=0.1)


def test_motion_within_a_repeat_is_corrected(tmp_path):
    phantom, repeat = make_phantom(**OPTIONS), make_phantom(**OPTIONS, seed=1).data
    repeat[..., 4] = np.roll(repeat[..., 4], 1, axis=0)
    left = {}
    for corrected in (False, True):
        pooled = pool(tmp_path, phantom, {"restless": repeat}, corrected)
        left[corrected] = noise_left(pooled.others, phantom, pooled.mask)
    assert left[False] > 1.5
    assert left[True] < 1.1


def test_both_arms_get_the_runs_own_transforms(tmp_path):
    phantom = make_phantom(**OPTIONS | {"shape": (16, 18, 8), "snr": 10})
    dwi, mask, table = write(tmp_path, phantom)
    grid, one_voxel = Grid(phantom.mask.shape, phantom.affine), np.eye(4)
    one_voxel[1, 3] = 5
    matrices = write_matrices(tmp_path, np.tile(one_voxel, (7, 1, 1)), grid, grid)
    sigma = save(tmp_path / "sigma.nii", phantom.sigma, phantom.affine)
    prepare = PrepareArms(dwi=dwi, mask=mask, fit_mask=mask, sigma=sigma, matrices=matrices, **table)
    arms = prepare.run(cwd=tmp_path).outputs
    raw, mppca = (nib.load(path).get_fdata()[phantom.mask] for path in (arms.raw, arms.mppca))
    data, truth = (np.roll(series, 1, axis=1)[phantom.mask] for series in (phantom.data, phantom.truth))
    np.testing.assert_allclose(raw, data, atol=0.05)
    assert np.std(mppca - truth) < 0.9 * np.std(raw - truth)


def test_a_copy_or_a_bad_repeat_is_left_out_with_a_warning(tmp_path):
    phantom = make_phantom(**OPTIONS)
    pooled = pool(tmp_path, phantom, {"copy": phantom.data, "empty": 0 * phantom.data})
    assert pooled.used == []
    assert "copy of this run" in pooled.warnings[0]
    assert "only zeros" in pooled.warnings[1]
