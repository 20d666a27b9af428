"""Where a NIfTI image lies in the world, when its header is unusual or contradicts itself."""

from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np

from kpca_bids.findings import Finding
from kpca_bids.io.headers import NIFTI_SUFFIXES, read_header

_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by the lowest three bits of xyzt_units
_PLAUSIBLE_MM = (0.005, 50.0)  # voxels, from diffusion microscopy to past any clinical slice
_MOST_DISAGREEMENT = 0.25  # voxels at a corner; a qform's rounding near a half turn gives under 0.1
_ALIGNED = 2


def settle_geometry(image: nib.Nifti1Image) -> None:
    """Make `image.affine` millimetres, and give the header both matrices if it has neither.

    The header keeps its units, so that whatever is saved like it lies where the input does.
    """
    header = image.header
    if not (header["qform_code"] or header["sform_code"]):
        # FSL takes such a file for radiological, as nibabel does, and MRtrix for its mirror image.
        header.set_sform(image.affine, _ALIGNED)
        header.set_qform(image.affine, _ALIGNED)
    image.affine[:3] *= _millimetres(header)[0]


def geometry_warnings(path: str | Path) -> list[Finding]:
    """Say what had to be assumed about an image's place in the world."""
    path = Path(path)
    if not path.name.lower().endswith(NIFTI_SUFFIXES):
        return []
    header, notices = read_header(path), []
    if unit := _millimetres(header)[1]:
        text = (
            f"{path.name} gives its voxels as {header['pixdim'][1]:g} {unit} wide, which no scan has. They "
            "were taken for millimetres. Correct xyzt_units in its header."
        )
        notices.append(Finding("implausible-units", text))
    forms = [1 <= header[f"{form}_code"] <= 5 for form in ("qform", "sform")]
    if not any(forms):
        text = (
            f"{path.name} has neither a qform nor an sform, so left and right are unknown. It was read as "
            "FSL reads it, with the first axis from right to left, and the outputs state that matrix so that "
            "FSL and MRtrix agree on them. Convert the scan again to get its true orientation."
        )
        notices.append(Finding("no-orientation", text))
    elif all(forms):
        notices += _disagreement(header, path.name)
    return notices


def _millimetres(header: nib.Nifti1Header) -> tuple[float, str]:
    """The millimetres in the header's unit of length, and that unit's name if it cannot be meant."""
    name, scale = _UNITS.get(int(header["xyzt_units"]) & 7, ("", 1.0))
    low, high = _PLAUSIBLE_MM
    edge = float(np.median(np.abs(header["pixdim"][1:4])))
    mislabelled = not low <= edge * scale <= high and low <= edge <= high
    return (1.0, name) if mislabelled else (scale, "")


def _disagreement(header: nib.Nifti1Header, name: str) -> list[Finding]:
    corners = np.array([[*corner, 1] for corner in product(*((0, size) for size in header["dim"][1:4]))])
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    try:
        to_sform = np.linalg.solve(header.get_sform(), header.get_qform())
    except (ValueError, nib.spatialimages.HeaderDataError):
        to_sform = np.full((4, 4), np.inf)
    with np.errstate(invalid="ignore"):
        if np.linalg.norm(corners @ to_sform.T - corners, axis=1).max() <= _MOST_DISAGREEMENT:
            return []
        mirrored = np.linalg.det(to_sform) < 0
    text = (
        f"The qform and the sform of {name} {'are mirror images' if mirrored else 'disagree'}. The sform was "
        "used, and the outputs keep both, so other programs may place them differently"
        f"{' or swap left and right' * bool(mirrored)}. Copy the right one over the other, as fslorient does."
    )
    return [Finding("forms-disagree", text, "problem" if mirrored else "warning")]
