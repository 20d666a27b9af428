"""The step that checks the final maps against the data."""

from nipype import Node

from kpca_bids.arrays import Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.quality.checks import CheckMaps


def init_checks_node(
    *,
    fitted: Mask | None = None,
    rician: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    mem_gb: float = 0.2,
) -> Node:
    """Check the fit and the noise floor. The tensor's own step checks that the fibres continue."""
    chosen = [] if fitted is None else fitted.tolist()
    return Node(
        CheckMaps(fitted=chosen, rician=rician, b0_threshold=b0_threshold), name="checks", mem_gb=mem_gb
    )
