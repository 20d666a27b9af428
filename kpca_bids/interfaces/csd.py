"""The step that fits fibre orientations."""

from collections.abc import Iterator
from functools import partial

from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import Outputs, save_images
from kpca_bids.interfaces.external.mrtrix import deconvolve_with_mrtrix
from kpca_bids.interfaces.function import gives
from kpca_bids.interfaces.scan import InputMask, InputScan, InputWhiteMatter, refuse
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.csd import CsdResult, fit_csd
from kpca_bids.models.deconvolution import deconvolve_builtin
from kpca_bids.models.requirements import csd_skip_reason, multi_tissue_volumes

_FEW_RESPONSE_VOXELS = 30
_FLAT_RESPONSE_FA = 0.15  # noise alone gives about this, and a newborn's best voxels twice as much


@gives("fod peaks gm csf metadata warnings")
def map_fibres(
    scan: InputScan,
    brain: InputMask,
    white: InputWhiteMatter,
    backend: str = "builtin",
    software: str = "",
    nthreads: int = 1,
) -> Outputs:
    """Estimate a response function in `white` matter, and with it the fODF and its peaks in the brain."""
    refuse(scan, "CSD", csd_skip_reason(scan.table, scan.data.shape))
    solver = deconvolve_with_mrtrix if backend == "external" else deconvolve_builtin
    deconvolve = partial(solver, nthreads=nthreads)
    result = fit_csd(scan.data, scan.table, scan.image.affine, brain, white, deconvolve=deconvolve)
    tissues = {} if result.tissues is None else {"gm": result.tissues[..., 1], "csf": result.tissues[..., 2]}
    responses = {tissue: response.tolist() for tissue, response in result.responses.items()}
    return save_images(scan.image, fod=result.fod, peaks=result.peaks, **tissues) | {
        "warnings": list(_warnings(result, scan.table)),
        "metadata": {
            "Backend": backend,
            "Software": software,
            "Algorithm": "msmt_csd" if tissues else "csd",
            "Shell": float(result.bvalues[-1]),
            "Shells": result.bvalues.tolist(),
            "SphericalHarmonicBasis": "MRtrix3",
            "SphericalHarmonicDegree": result.order,
            "ReferenceAxes": "world",
            "FittedRegion": "brain",
            **({"TissueScale": "fODF"} if tissues else {}),
            "ResponseFunction": responses["WM"][-1] if responses else [],
            "ResponseFunctions": responses,
            "ResponseVoxelCount": result.response_voxels,
            "ResponseFA": round(result.response_fa, 3),
        },
    }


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
