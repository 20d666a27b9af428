"""Constrained spherical deconvolution, as a Nipype interface."""

from collections.abc import Iterator
from functools import partial

from nipype.interfaces.base import File

from kpca_bids.arrays import Array
from kpca_bids.findings import Finding
from kpca_bids.interfaces.external.mrtrix import deconvolve_with_mrtrix
from kpca_bids.interfaces.scan import BackendInputSpec, ReportingOutputSpec, ScanInterface
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image
from kpca_bids.io.maps import load_mask
from kpca_bids.models.csd import CsdResult, fit_csd
from kpca_bids.models.deconvolution import deconvolve_builtin
from kpca_bids.models.requirements import csd_skip_reason, multi_tissue_volumes

_FEW_RESPONSE_VOXELS = 30
_FLAT_RESPONSE_FA = 0.15  # noise alone gives about this, and a newborn's best voxels twice as much


class _FitCsdInputSpec(BackendInputSpec):
    mask = File(exists=True, mandatory=True, desc="brain mask")
    wm_mask = File(exists=True, mandatory=True, desc="white matter, for the response function")


class _FitCsdOutputSpec(ReportingOutputSpec):
    fod = File(exists=True, desc="fODF in MRtrix's basis and frame")
    peaks = File(exists=True, desc="three peaks in world space, each as long as its amplitude")
    gm = File(exists=True, desc="with several shells, grey matter on the fODF's scale")
    csf = File(exists=True, desc="with several shells, CSF on the fODF's scale")


class FitCsd(ScanInterface):
    """Estimate a response function, and with it the fODF and its peaks throughout the brain."""

    input_spec = _FitCsdInputSpec
    output_spec = _FitCsdOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        self._refuse("CSD", csd_skip_reason(table, data.shape))
        solver = deconvolve_with_mrtrix if self.inputs.backend == "external" else deconvolve_builtin
        deconvolve = partial(solver, nthreads=self.inputs.num_threads)
        mask = load_mask(self.inputs.mask, image)
        white = load_mask(self.inputs.wm_mask, image, may_be_empty=True)
        result = fit_csd(data, table, image.affine, mask, white, deconvolve=deconvolve)
        self._save("fod", result.fod, image)
        self._save("peaks", result.peaks, image)
        if result.tissues is not None:
            self._save("gm", result.tissues[..., 1], image)
            self._save("csf", result.tissues[..., 2], image)
        self._results["warnings"] = list(_warnings(result, table))
        responses = {tissue: response.tolist() for tissue, response in result.responses.items()}
        self._describe(
            Algorithm="csd" if result.tissues is None else "msmt_csd",
            Shell=float(result.bvalues[-1]),
            Shells=result.bvalues.tolist(),
            SphericalHarmonicBasis="MRtrix3",
            SphericalHarmonicDegree=result.order,
            ReferenceAxes="world",
            FittedRegion="brain",
            **({} if result.tissues is None else {"TissueScale": "fODF"}),
            ResponseFunction=responses["WM"][-1] if responses else [],
            ResponseFunctions=responses,
            ResponseVoxelCount=result.response_voxels,
            ResponseFA=round(result.response_fa, 3),
        )


def _warnings(result: CsdResult, table: GradientTable) -> Iterator[str]:
    if result.liquid and result.response_fa < _FLAT_RESPONSE_FA:
        sentence = "The mask seems to hold one liquid and no fibres, so the fibre orientations mean nothing."
        yield Finding("no-white-matter", sentence)
        return
    if result.response_voxels == 0:
        sentence = "No white matter was found, so the fibre orientation maps are empty. Check the brain mask."
        yield Finding("no-white-matter", sentence, "problem")
        return
    if result.response_voxels < _FEW_RESPONSE_VOXELS:
        yield Finding(
            "few-response-voxels",
            "There is so little white matter that CSD's response function rests on "
            f"{result.response_voxels} voxels. The fibre orientations are unreliable.",
        )
    if result.response_fa < _FLAT_RESPONSE_FA:
        yield Finding(
            "flat-response",
            f"Even the most anisotropic tissue has an FA of only {result.response_fa:.2f}, so CSD's response "
            "function is nearly round and the fibre orientations may be noise. Check the b-vectors.",
        )
    if result.tissues is None and multi_tissue_volumes(table):
        yield Finding(
            "single-tissue-csd",
            "The mask holds too little grey matter or CSF for multi-tissue CSD, so only the shell at "
            f"b={result.bvalues[-1]:g} was deconvolved.",
        )
