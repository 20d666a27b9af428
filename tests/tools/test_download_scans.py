"""The download, against a folder that stands in for the public repositories."""

import tarfile

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.evaluate.phantom.scan import make_phantom
from tests.docs.dicom import write_dicom
from tools.download_scans import SCANS, main

SCAN = make_phantom((16, 18, 12), shells={1000: 7}, b0_count=1, noise="rician")


@pytest.fixture
def download(tmp_path):
    return lambda *scans: main([str(tmp_path / "data"), f"--host={tmp_path.as_uri()}/host", "--only", *scans])


def place(tmp_path, scan, pattern):
    _, name, commit, _ = SCANS[scan]
    path = tmp_path / "host" / name / pattern.format(commit)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def test_a_dicom_series_is_converted_and_cut_into_its_two_runs(tmp_path, download):
    write_dicom(tmp_path / "dicom", SCAN)
    with tarfile.open(place(tmp_path, "bids/sub-trio", "archive/{}.tar.gz"), "w:gz") as archive:
        archive.add(tmp_path / "dicom", "top/In/Siemens/B15/2_ep2d_DTI_20_dir_AP")
    assert download("bids/sub-trio") == 0
    for run, own in ((1, slice(4)), (2, slice(4, 8))):
        stem = tmp_path / f"data/bids/sub-trio/dwi/sub-trio_run-{run}_dwi"
        assert np.loadtxt(f"{stem}.bval").tolist() == SCAN.bvals[own].tolist()
        means = nib.load(f"{stem}.nii.gz").get_fdata().mean(axis=(0, 1, 2))
        np.testing.assert_allclose(means, SCAN.data[..., own].mean(axis=(0, 1, 2)), atol=1)
    assert sorted(path.name for path in (tmp_path / "data").iterdir()) == ["bids", "trio_mask.nii.gz"]


def test_series_are_joined_and_a_failure_leaves_nothing_and_stops_no_other(tmp_path, download, capsys):
    for gain, part in enumerate(("pt1_11", "pt2_13", "pt3_15", "pt4_17"), 1):
        name = f"raw/{{}}/DATA/water/NII/WATER [DIB2019]_FWF_DIG_LTE_{part}"
        stem = place(tmp_path, "bids-more/sub-water", name)
        nib.Nifti1Image(gain * SCAN.data, SCAN.affine).to_filename(f"{stem}.nii.gz")
        np.savetxt(f"{stem}.bval", SCAN.bvals[None])
        np.savetxt(f"{stem}.bvec", SCAN.bvecs.T)
        stem.with_suffix(".json").write_text("{}")
    assert download("bids/sub-prisma", "bids-more/sub-water") == 1
    assert "bids/sub-prisma could not be made" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["bids-more"]
    joined = nib.load(tmp_path / "data/bids-more/sub-water/dwi/sub-water_dwi.nii.gz").get_fdata()
    np.testing.assert_allclose(joined[..., 24:], 4 * SCAN.data[:, :, 2:11], rtol=1e-6)
