"""The step that checks the final maps against the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpca_bids.arrays import Mask
from kpca_bids.denoise.noise.floor import count_channels
from kpca_bids.evaluate.checks.fit import fat_findings, fit_findings
from kpca_bids.evaluate.checks.floor import floor_findings
from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.resampling import Distortion
from kpca_bids.interfaces.scan import InputScan, InputWhiteMatter
from kpca_bids.io.images import load_data
from kpca_bids.io.maps import load_mask
from kpca_bids.models.requirements import tensor_volumes
from kpca_bids.voxels import finite, mean_volume


@gives("metrics warnings")
def check_maps(
    scan: InputScan,
    mask: FilePath,
    white: InputWhiteMatter,
    sigma: FilePath | None = None,
    raw: FilePath | None = None,
    audit: Mapping[str, Any] = {},
    distortion: Distortion = (),
    fitted: Mask | None = None,
    rician: bool = False,
) -> Outputs:
    """Check that a model explains the corrected series, and that it clears the `raw` one's noise floor."""
    data, table, brain = scan.data, scan.table, load_mask(mask, scan.image, may_be_empty=True)
    noise = finite(load_data(sigma)[0]).reshape(brain.shape) if sigma else 0.0 * brain
    highest = table.is_directed & (table.shells == table.shells[tensor_volumes(table)].max())
    b0, weighted = (mean_volume(data, np.flatnonzero(chosen)) for chosen in (table.is_b0, highest))
    aside, found, metrics = audit.get("VolumesSetAside", []), list[Finding](), {}
    places = np.arange(data.shape[3] + len(aside)) if fitted is None else np.flatnonzero(fitted)
    numbers = np.setdiff1d(places, aside)
    # Where one encoding squeezed the head its detail is lost, so opposite runs are checked one by one.
    starts = np.cumsum([run["volumes"] for run in distortion][:-1]).tolist()
    for own in map(slice, [0, *starts], [*starts, None]):
        found += fit_findings(data[..., own], table.take(own), brain, white, noise, numbers[own])
    found += fat_findings(b0, weighted, brain)
    if raw:
        noisy = load_data(raw)[0]
        metrics["noise_channels"] = channels = count_channels(noisy, np.arange(noisy.shape[3]))
        if not rician:
            found += floor_findings(data, table, white if white.any() else brain, noise, channels)
    return {"metrics": metrics, "warnings": found}
