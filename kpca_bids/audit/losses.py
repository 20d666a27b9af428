"""Whether a scan can spare the slices and the volumes that were damaged."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .evidence import FULL_SHELL
from .wording import SET_ASIDE, name_slices, name_volumes

#: The shares of the weighted volumes that one slice may lose, and that the average slice may. A prediction
#: adds no measurement, so the noise of the maps grows by 12% and by 5%.
_MOST_IN_A_SLICE, _MOST_IN_ALL = 0.2, 0.1


def too_many_lost(lost: Mask, table: GradientTable) -> bool:
    """Whether the (S, M) `lost` slices are too many, or leave some slice without a b=0 or a tensor."""
    b0, directed = lost[:, table.is_b0], lost[:, table.is_directed]
    shares = lost[:, ~table.is_b0].sum(axis=1) / max(np.sum(~table.is_b0), 1)
    no_tensor = directed.any(axis=1) & (np.sum(~directed, axis=1) < FULL_SHELL)
    no_b0 = b0.any(axis=1) & b0.all(axis=1)
    return bool(
        shares.max() > _MOST_IN_A_SLICE or shares.mean().round(6) > _MOST_IN_ALL or np.any(no_tensor | no_b0)
    )


def mended_slices_finding(places: list[tuple[int, int]], too_many: bool) -> Finding:
    """Report the (volume, slice) pairs that were replaced."""
    text = (
        f"These slices are far from what the other volumes predict: {name_slices(places)}. The models use "
        "the prediction; the denoised series has them as acquired."
    )
    if too_many:
        text += " Too few sound volumes are left in some slices, so the maps may be wrong there."
    return Finding("bad-slices", text, "problem" if too_many else None)


def torn_volumes_finding(volumes: Array, too_many: bool) -> Finding:
    """Report motion within `volumes`."""
    found = f"The odd and the even slices disagree in {name_volumes(volumes)}, as when the head moves."
    if too_many:
        text = (
            f"{found} The scan cannot spare them, so they were used. Try eddy's slice-to-volume correction."
        )
        return Finding("torn-volumes", text, "problem")
    return Finding("torn-volumes", f"{found} Each was {SET_ASIDE}")
