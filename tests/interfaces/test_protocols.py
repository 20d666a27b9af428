import nibabel as nib
import numpy as np
import pytest

from kpca_bids.evaluate.phantom.protocols import make_protocol
from kpca_bids.interfaces.function import interface
from kpca_bids.interfaces.runs.merge import check_agreement
from kpca_bids.interfaces.series import remove_ringing
from tests.io.samples import save, save_table, signal


@pytest.mark.parametrize(
    ("protocol", "codes"),
    [("split", []), ("opposed", ["runs-disagree"]), ("echoes", ["runs-differ-in-contrast"])],
)
def test_runs_that_no_sidecar_kept_apart_are_flagged_once_merged(tmp_path, protocol, codes):
    scans = [run.scan for run in make_protocol(protocol, (32, 38, 20), shells={1000: 6})]
    data, bvals, bvecs = (
        np.concatenate([getattr(scan, name) for scan in scans], axis)
        for name, axis in (("data", 3), ("bvals", 0), ("bvecs", 0))
    )
    first = len(scans[0].bvals) if len(scans) > 1 else len(bvals) // 2
    bval, bvec = save_table(tmp_path / "dwi", bvals, bvecs)
    volumes = {"run-1": first, "run-2": len(bvals) - first}
    check = interface(check_agreement)(
        dwi=save(tmp_path / "dwi.nii", data), bval=bval, bvec=bvec, volumes=volumes
    )
    warnings = check.run(cwd=tmp_path).outputs.warnings
    assert [(warning.code, warning.level) for warning in warnings] == [(code, "problem") for code in codes]


@pytest.mark.parametrize(
    ("sidecar", "in_header", "axis", "warns"),
    [
        ({"PartialFourier": 1, "PhaseEncodingDirection": "j"}, None, "k", False),
        ({"PartialFourier": 0.875, "SliceEncodingDirection": "i-"}, 1, "i", True),
        ({"ScanOptions": ["PFP", "FS"]}, 1, "j", True),
        ({"PartialFourierEnabled": "YES", "PhaseEncodingDirection": "k-"}, None, "j", True),
    ],
)
def test_unringing_finds_the_slices_and_partial_fourier(tmp_path, sidecar, in_header, axis, warns):
    image = nib.Nifti1Image(signal(2, (12, 5, 12)), np.eye(4))
    image.header.set_dim_info(slice=in_header)
    nib.save(image, tmp_path / "dwi.nii")
    outputs = interface(remove_ringing)(dwi=tmp_path / "dwi.nii", metadata=sidecar).run(cwd=tmp_path).outputs
    assert (outputs.metadata["SliceAxis"], bool(outputs.warnings)) == (axis, warns)
