from pathlib import Path

from kpca_bids.io.bids import names


def test_derivatives_keep_the_entities_as_written():
    stem = "sub-01_ses-pre_acq-hi_run-01"
    folder = Path("out/sub-01/ses-pre/dwi")
    assert names.denoised("out", stem, ".bval") == folder / f"{stem}_desc-denoised_dwi.bval"
    assert names.dwimap("out", stem, "tensor", "fa") == (
        folder / f"{stem}_model-tensor_param-fa_dwimap.nii.gz"
    )
    assert names.qc("out", "sub-01") == Path("out/sub-01/dwi/sub-01_desc-image_qc.tsv")


def test_companion_files_keep_the_dots_in_a_name():
    assert names.beside("a/scan.v1.2.nii.gz", ".bval") == names.beside("a/scan.v1.2.nii", ".bval")
    assert names.beside("a/scan.v1.2.nii", ".bval") == Path("a/scan.v1.2.bval")
