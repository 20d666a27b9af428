"""The user's own brain masks, from ``--derivatives``."""

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.workflows.cli.parser import parse_settings
from kpca_bids.workflows.planning.plan import make_plan
from tests.workflows.app import participant
from tests.workflows.datasets import raw, sidecar, tiny, values


def draw(folder, bids, stem="sub-01", region=np.s_[6:12, 7:13, 1:5]):
    """Store a box as the run's mask, in another axis order."""
    scan = nib.load(raw(bids, stem))
    mask = np.zeros(scan.shape[:3], np.uint8)
    mask[region] = 1
    names.run_folder(folder, stem).mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(mask, scan.affine).as_reoriented([[2, 1], [0, -1], [1, 1]])
    image.to_filename(names.brain_mask(folder, stem))
    return mask


def plan(bids, out, *options):
    return make_plan(parse_settings([str(word) for word in (bids, out, "participant", *options)])).runs


def test_the_mask_is_used_and_a_changed_one_is_noticed(tmp_path):
    bids, out, own = tiny(tmp_path / "bids"), tmp_path / "out", tmp_path / "my masks"
    mask = draw(own, bids)
    participant(bids, out, "--derivatives", f"manual={own}")
    assert np.array_equal(values(names.brain_mask(out, "sub-01")), mask)
    assert np.array_equal(values(names.dwimap(out, "sub-01", "tensor", "fa")) > 0, mask)
    assert sidecar(names.brain_mask(out, "sub-01"))["MaskFiles"] == [str(names.brain_mask(own, "sub-01"))]

    moved = own.rename(tmp_path / "moved=here")
    assert plan(bids, out, "-d", moved)[0].state == "finished"
    assert plan(bids, out)[0].state == "todo"
    draw(moved, bids, region=np.s_[6:13, 7:13, 1:5])
    assert plan(bids, out, "-d", moved)[0].state == "todo"


def test_a_missing_mask_is_told_and_a_wrong_one_refuses_its_run(tmp_path):
    bids, out, own = tiny(tmp_path / "bids"), tmp_path / "out", tmp_path / "own"
    with pytest.raises(InputError, match="is not a folder"):
        plan(bids, out, "-d", own)
    own.mkdir()
    assert [one.code for one in plan(bids, out, "-d", own)[0].warnings] == ["no-own-mask"]
    with pytest.raises(InputError, match="is the output folder"):
        plan(bids, own, "-d", own)
    draw(own, tiny(tmp_path / "other", shape=(18, 20, 7)))
    [run] = plan(bids, out, "-d", own)
    assert run.state == "refused"
    assert str(names.brain_mask(own, "sub-01")) in run.cause


def test_a_merged_series_takes_its_runs_masks(tmp_path):
    bids, own = tiny(tmp_path / "bids", runs=2), tmp_path / "own"
    for number in (1, 2):
        draw(own, bids, f"sub-01_run-{number}")
    first, second, merged = plan(bids, tmp_path / "out", "--combine-runs", "-d", own)
    assert merged.masks == (*first.masks, *second.masks)
    assert len(set(merged.masks)) == 2
