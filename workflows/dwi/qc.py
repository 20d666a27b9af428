"""The step that measures a run and draws its figures."""

from typing import Any

from nipype import Node

from kpca_bids.arrays import Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.quality.metrics import MeasureRun


def init_quality_node(
    *,
    stem: str,
    metadata: dict[str, Any],
    fitted: Mask | None = None,
    tensor_fit: str = "ols",
    rician: bool = False,
    register_first: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    nthreads: int = 1,
    mem_gb: float = 0.2,
) -> Node:
    """Give the cells of a run's QC table, and the figures of its report. `metadata` is its sidecar."""
    measure = MeasureRun(
        stem=stem, metadata=metadata, rician=rician, resampled=register_first, b0_threshold=b0_threshold
    )
    measure.inputs.trait_set(fitted=[] if fitted is None else fitted.tolist(), weighted=tensor_fit == "wls")
    return Node(measure, name="evidence", n_procs=nthreads, mem_gb=mem_gb)
