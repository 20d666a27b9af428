"""What a gradient table cannot say of a volume: the shape of its b-tensor, its echo time and its readout."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import GradientTable

#: Echo times within this share of each other change the contrast of white matter and CSF by about 2%.
ECHO_TOLERANCE = 0.02
_LEAST_LINEAR = 0.9  # imaging gradients take a linear b-tensor's shape a little under 1
# BIDS has no field for the shape, so studies put it in the acq label, as in acq-PTE or acq-b2000ste.
_NOT_LINEAR = re.compile(
    r"(?i:spherical|planar(?<!echoplanar))|(?<![A-Z])[SP]TE(?![A-Z])|(?<![A-Za-z])[sp]te(?![a-z])"
)


def fitted_volumes(run: Run, table: GradientTable) -> tuple[Mask, str]:
    """Mark the volumes that a tensor or an fODF may be fitted to, and say why any others may not."""
    count, reasons = len(table.bvals), []
    label = run.entities.get("acq", "")
    deltas = _per_volume(run, "BDelta", count)
    if deltas is None:
        deltas, source = np.full(count, 0 if _NOT_LINEAR.search(label) else 1), f"the name acq-{label}"
    else:
        source = "the sidecar's BDelta"
    fitted = ~table.is_directed | (deltas >= _LEAST_LINEAR)
    if not fitted.all():
        reasons.append(f"{np.sum(~fitted)} volumes have planar or spherical encoding, by {source}")

    echoes = _per_volume(run, "EchoTime", count) if isinstance(run.metadata.get("EchoTime"), list) else None
    if echoes is not None:
        choices = [np.isclose(echoes, echo, rtol=ECHO_TOLERANCE) for echo in np.unique(echoes)]
        best = max(
            choices, key=lambda same: (any(same & table.is_b0), sum(same & fitted & table.is_directed))
        )
        if not best.all():
            reasons.append(f"{np.sum(~best)} volumes have another echo time than {echoes[best][0]:g} s")
        fitted &= best
    return fitted, ", and ".join(reasons)


def readout_time(metadata: Mapping[str, Any], shape: tuple[int, ...]) -> float | None:
    """The seconds from the first phase-encoding line of an image to its last, if its sidecar tells."""
    total, spacing = metadata.get("TotalReadoutTime"), metadata.get("EffectiveEchoSpacing")
    axis = str(metadata.get("PhaseEncodingDirection"))[:1]
    if total is None and isinstance(spacing, float) and axis in ("i", "j", "k"):
        total = spacing * (shape["ijk".index(axis)] - 1)
    return float(total) if type(total) in (int, float) and total and total > 0 else None


def _per_volume(run: Run, field: str, count: int) -> Array | None:
    value = run.metadata.get(field)
    if value is None:
        return None
    values = value if isinstance(value, list) else [value]
    if len(values) not in (1, count) or not all(type(one) in (int, float) for one in values):
        raise InputError(
            f"{field} in the sidecar of {run.dwi} is neither a number nor a list of {count} numbers. "
            "Give one value for the whole series, or one for each volume."
        )
    return np.broadcast_to(np.array(values, float), count)
