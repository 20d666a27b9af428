"""The steps that only some protocols have: unringing, choosing volumes, and those of merged runs."""

from typing import Any

from nipype import Node

from kpca_bids.arrays import Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.runs.merge import CheckAgreement, MergeRuns
from kpca_bids.interfaces.runs.summary import MeasureMerged
from kpca_bids.interfaces.series import SelectVolumes, Unring


def init_unring_node(
    *, metadata: dict[str, Any] | None = None, nthreads: int = 1, mem_gb: float = 0.2
) -> Node:
    """Remove Gibbs ringing. `metadata` is the run's sidecar."""
    return Node(Unring(sidecar=metadata or {}), name="unring", n_procs=nthreads, mem_gb=mem_gb)


def init_select_node(*, fitted: Mask, b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Hand the models only the volumes that they describe."""
    return Node(
        SelectVolumes(fitted=fitted.tolist(), b0_threshold=b0_threshold), name="select", mem_gb=mem_gb
    )


def init_merge_node(*, parts: list[str], b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Join the denoised runs that are named `parts`."""
    return Node(MergeRuns(parts, b0_threshold=b0_threshold), name="merge", mem_gb=mem_gb)


def init_agreement_node(*, b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Check that the merged runs show the head in one place."""
    return Node(CheckAgreement(b0_threshold=b0_threshold), name="agreement", mem_gb=mem_gb)


def init_summary_node(*, stem: str, metadata: dict[str, Any], parts: list[str], mem_gb: float = 0.2) -> Node:
    """Measure and draw a merged series, and pass on the problems of its `parts`."""
    return Node(MeasureMerged(len(parts), stem=stem, metadata=metadata), name="summary", mem_gb=mem_gb)
