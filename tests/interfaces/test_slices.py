import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks.audit.clean import as_series
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.interfaces.audit import audit_scan, mend_slices, restore_series
from kpca_bids.interfaces.function import interface
from kpca_bids.io.gradients import write_gradients

CLEAN = as_series(make_phantom((24, 28, 14), shells={1000: 16}, b0_count=1, snr=25, noise="rician")).with_b0(
    [9]
)


def mend(series, folder):
    """Audit and mend a series that is stored with its slices along the first axis."""
    files = {
        name: str(folder / f"in.{end}") for name, end in (("dwi", "nii"), ("bval", "bval"), ("bvec", "bvec"))
    }
    nib.save(nib.Nifti1Image(np.moveaxis(series.data, 2, 0), np.eye(4)), files["dwi"])
    write_gradients(series.table, files["bval"], files["bvec"])
    for name in ("audit", "mend"):
        (folder / name).mkdir()
    found = (
        interface(audit_scan)(**files, metadata={"SliceEncodingDirection": "i"})
        .run(cwd=folder / "audit")
        .outputs
    )
    step = interface(mend_slices)(dwi=found.dwi, bval=found.bval, bvec=found.bvec, audit=found.audit)
    return found, step.run(cwd=folder / "mend").outputs


def read_table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def load(path):
    return np.moveaxis(nib.load(path).get_fdata(), 0, 2)


def test_a_bad_slice_is_mended_listed_and_put_back_beside_other_repairs(tmp_path):
    faulty = CLEAN.scale(np.where(np.arange(18) < 9, 1, 1.6)).insert(
        3, np.abs(CLEAN.noise(1)), 0, np.zeros(3)
    )
    faulty.data[:, :, 7, 13] *= 0.5
    found, mended = mend(faulty, tmp_path)

    assert load(mended.dwi)[:, :, 7, 12].mean() == pytest.approx(CLEAN.data[:, :, 7, 12].mean(), rel=0.03)
    (row,) = read_table(Path(mended.bad_slices))
    assert (row["volume"], row["slice"], row["kind"], float(row["signal"])) == (
        "13",
        "7",
        "dark",
        pytest.approx(0.5, abs=0.03),
    )
    assert mended.audit["BadSlices"] == [[13, 7, "dark"]]
    assert mended.metrics == {
        "dropped_slice_count": 1,
        "dropped_slices": ["volume 13 slice 7"],
        "outlier_slices_percent": pytest.approx(100 / (16 * 14)),
    }
    assert [(one.code, one.level) for one in mended.warnings] == [("bad-slices", "repaired")]
    assert [one["Code"] for one in mended.audit["Findings"]] == ["noise-volumes", "gain-step", "bad-slices"]

    restore = interface(restore_series)(
        dwi=mended.dwi, audit=mended.audit, set_aside=found.set_aside, acquired_slices=mended.acquired_slices
    )
    np.testing.assert_allclose(load(restore.run(cwd=tmp_path).outputs.whole_dwi), faulty.data, rtol=1e-5)


def test_a_clean_series_is_handed_on_as_it_is(tmp_path):
    found, mended = mend(CLEAN, tmp_path)
    assert (mended.dwi, mended.warnings, read_table(Path(mended.bad_slices))) == (found.dwi, [], [])


def test_a_slice_that_is_lost_in_many_volumes_is_a_problem(tmp_path):
    faulty = CLEAN.scale(np.ones(18))
    faulty.data[:, :, 7, [2, 6, 11, 15]] *= 0.3
    assert [(one.code, one.level) for one in mend(faulty, tmp_path)[1].warnings] == [
        ("bad-slices", "problem")
    ]
