"""Derivatives for the report tests, measured from a phantom without running the whole app."""

import json
import shutil

import nibabel as nib
import numpy as np
from scipy import ndimage

from kpca_bids.denoise import denoise
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.interfaces.function import interface
from kpca_bids.interfaces.quality.metrics import measure_run
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.io.bids.stored import figure_folder
from kpca_bids.models.harmonics import basis
from kpca_bids.reports.figure import figures_name

MARKUP = '<img src="x" onerror="document.title=1"><script>document.title=1</script>'
PROVENANCE = {
    "PipelineVersions": {"kpca-bids": "0.1.0", "numpy": "2.0.0"},
    "Denoising": {"method": "kpca", "patch_size": [5, 5, 5], "noise_method": "eigen"},
}


def measure(folder, phantom=None, blur=0, **inputs):
    """The outputs of `measure_run` for the default denoiser, or for a blur."""
    phantom = phantom or make_phantom((24, 28, 16), shells={1000: 8, 2000: 8}, snr=25)
    result = denoise(phantom.data, phantom.bvals, nthreads=1)
    inputs["parameters"] = {} if blur else result.parameters | {"noise_correlation": result.correlation}
    white_matter = phantom.fibre_fractions[..., 0] > 0.4
    lobes = basis(phantom.fibres.reshape(-1, 3), 6).reshape(*phantom.fibre_fractions.shape, -1)
    images = {
        "dwi": phantom.data,
        "denoised": ndimage.gaussian_filter(phantom.data, blur, axes=(0, 1, 2)) if blur else result.data,
        "sigma": result.sigma,
        "mask": phantom.mask,
        "wm_mask": white_matter,
        "fa": 0.6 * white_matter,
        "md": 0.0007 * phantom.mask,
        "v1": phantom.fibres[..., 0, :],
        "fod": np.einsum("xyzk,xyzkc->xyzc", phantom.fibre_fractions, lobes),
        "peaks": (phantom.fibres * phantom.fibre_fractions[..., None]).reshape(*white_matter.shape, 9),
    }
    files = {name: folder / f"{name}.nii" for name in images}
    for name, values in images.items():
        nib.save(nib.Nifti1Image(values.astype(np.float32), phantom.affine), files[name])
    files |= {"bval": folder / "dwi.bval", "bvec": folder / "dwi.bvec", "motion_tsv": folder / "motion.tsv"}
    np.savetxt(files["bval"], phantom.bvals[None])
    np.savetxt(files["bvec"], phantom.bvecs.T)
    header = "trans_x trans_y trans_z rot_x rot_y rot_z framewise_displacement".replace(" ", "\t")
    rows = ["0\t" * 6 + "n/a"] + ["0.1\t" * 3 + "0\t" * 3 + "0.3"] * (len(phantom.bvals) - 1)
    files["motion_tsv"].write_text("\n".join([header, *rows]))
    return interface(measure_run)(stem="sub-01", **files | inputs).run(cwd=folder).outputs


def store(out, stem, measured, sidecar=None, **cells):
    """Lay a measured run out as the app does."""
    write_qc(names.qc(out, stem), {"status": "done", "settings": "h1", **measured.metrics, **cells})
    names.denoised(out, stem, ".json").write_text(json.dumps(PROVENANCE | (sidecar or {})))
    folder = figure_folder(out, names.split_name(f"{stem}_dwi")[0]["sub"])
    folder.mkdir(exist_ok=True)
    shutil.copyfile(measured.figures[0], folder / figures_name(stem, "run"))
