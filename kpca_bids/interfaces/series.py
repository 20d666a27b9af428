"""Steps that only some protocols need: unringing, and choosing the volumes that the models may use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpca_bids.arrays import Mask
from kpca_bids.audit.axis import slice_axis
from kpca_bids.correct.unringing import unring
from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import Outputs, save_images, save_table
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.scan import InputScan
from kpca_bids.io.scan import load_signal


@gives("dwi metadata warnings")
def remove_ringing(
    dwi: FilePath, metadata: Mapping[str, Any] = {}, audit: Mapping[str, Any] = {}, nthreads: int = 1
) -> Outputs:
    """Remove Gibbs ringing within the slices of a series that has not been interpolated."""
    data, image = load_signal(dwi)
    # The audit saw the series before its bad slices, which show the axis, were replaced.
    decided = audit.get("SliceAxis")
    axis = "ijk".index(decided) if decided else slice_axis(data, metadata, image.header.get_dim_info()[2])
    unring(data, axis, nthreads)
    said = {"Method": "local subvoxel shifts", "SliceAxis": "ijk"[axis]}
    return save_images(image, dwi=data) | {"metadata": said, "warnings": _partial_fourier(metadata)}


def _partial_fourier(sidecar: Mapping[str, Any]) -> list[str]:
    share = sidecar.get("PartialFourier")
    if isinstance(share, int | float):
        partial = share < 1
    else:
        # Converters give no share for some scanners, but do copy these from DICOM.
        partial = "PFP" in str(sidecar.get("ScanOptions")) or sidecar.get("PartialFourierEnabled") == "YES"
    text = (
        "The sidecar shows partial Fourier. Unringing assumes that all of k-space was acquired, so it leaves "
        "the wider ringing that partial Fourier adds. Look at the edges of the ventricles."
    )
    return [Finding("partial-fourier", text)] if partial else []


@gives("dwi bval bvec")
def select_volumes(scan: InputScan, fitted: Mask, kept: Sequence[int] = ()) -> Outputs:
    """Keep the `fitted` ones of the raw volumes. The series holds those that the audit `kept`, or all."""
    chosen = np.asarray(fitted)[list(kept) or ...]
    return save_images(scan.image, dwi=scan.data[..., chosen]) | save_table(scan.table.take(chosen))
