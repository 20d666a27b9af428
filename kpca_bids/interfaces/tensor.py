"""The step that fits the tensor."""

import numpy as np

from kpca_bids.evaluate.checks.continuity import orientation_findings
from kpca_bids.evaluate.checks.plausibility import implausible_maps
from kpca_bids.interfaces.base import Outputs, save_images
from kpca_bids.interfaces.external.fsl import dtifit
from kpca_bids.interfaces.function import gives
from kpca_bids.interfaces.scan import InputMask, InputScan, grid_of, refuse
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.requirements import tensor_skip_reason, tensor_volumes
from kpca_bids.models.tensor import fit_tensor, tensor_input


@gives("fa md ad rd v1 tensor wm_mask gm_mask metadata warnings")
def map_tensor(
    scan: InputScan, brain: InputMask, tensor_fit: str = "ols", backend: str = "builtin", software: str = ""
) -> Outputs:
    """Fit the tensor, split the brain into tissues by it, and check the b-vectors against its fibres."""
    data, table, weighted = scan.data, scan.table, {"ols": False, "wls": True}[tensor_fit]
    refuse(scan, "a tensor fit", tensor_skip_reason(table, data.shape))
    if backend == "external":
        maps = dtifit(tensor_input(data, table, brain), grid_of(scan.image), weighted)
    else:
        maps = fit_tensor(data, table, brain, weighted=weighted)
    white, grey = tissue_masks(maps.fa, maps.md, brain)
    turned, volumes = orientation_findings(maps.v1, maps.fa, white, scan.image.affine), tensor_volumes(table)
    return save_images(scan.image, **vars(maps), wm_mask=white, gm_mask=grey) | {
        "warnings": turned + implausible_maps(maps.fa[brain], maps.md[brain]),
        "metadata": {
            "Backend": backend,
            "Software": software,
            "FitMethod": tensor_fit,
            "Shells": np.unique(table.shells[volumes]).tolist(),
            "VolumeCount": len(volumes),
            "ReferenceAxes": "FSL b-vector axes",
            "TensorOrder": ["xx", "xy", "xz", "yy", "yz", "zz"],
        },
    }
