"""The sidecar fields that BEP016, the draft of BIDS for diffusion models, asks of a ``dwimap``.

They follow the draft of September 2025.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kpca_bids.io.bids.names import split_name

# What each model is, and the section of the sidecar that holds its parameters.
_MODELS = {
    "noise": ("Thermal noise", "Denoising"),
    "kpca": ("Kernel principal component analysis", "Denoising"),
    "tensor": ("Diffusion tensor", "TensorFit"),
    "csd": ("Constrained spherical deconvolution", "CSD"),
}
_PARAMETERS = ("FitMethod", "Algorithm", "Shell", "Shells", "method", "noise_method")
# The maps with several volumes. "bvec" is FSL's frame, and "xyz" the scanner's.
_ENCODINGS: dict[str, dict[str, Any]] = {
    "v1": {"Type": "unit3vector", "EncodingAxis": 3, "Reference": "bvec", "FillValue": 0.0},
    "tensor": {"Type": "tensor", "EncodingAxis": 3, "Reference": "bvec", "TensorRank": 2},
    "wm": {"Type": "sh", "EncodingAxis": 3, "Reference": "xyz", "SphericalHarmonicBasis": "mrtrix3"},
    "peaks": {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz", "FillValue": 0.0},
}


def bep016_fields(path: str | Path, sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """Restate, in the draft's terms, what `sidecar` says of the file at `path`. Other files get nothing."""
    entities, suffix, _ = split_name(path)
    if suffix != "dwimap":
        return {}
    description, section = _MODELS.get(entities["model"], (entities["model"], ""))
    fit = sidecar.get(section, {})
    parameters = {key: fit[key] for key in _PARAMETERS if key in fit}
    encoding = dict(_ENCODINGS.get(entities["param"], {"Type": "scalar"}))
    fields = {
        "Model": {"Description": description, "Parameters": parameters},
        "OrientationEncoding": encoding,
    }
    if encoding["Type"] == "sh":
        encoding["SphericalHarmonicDegree"] = fit["SphericalHarmonicDegree"]
        shells = fit.get("ResponseFunctions", {}).get("WM", ())
        response = shells if len(shells) > 1 else fit["ResponseFunction"]
        fields["ResponseFunction"] = {"Type": "zsh", "Coefficients": response}
    elif response := fit.get("ResponseFunctions", {}).get(entities["param"].upper()):
        fields["ResponseFunction"] = {"Type": "zsh", "Coefficients": response}
    return fields
