"""The steps of one run that are a single node."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Node

from kpca_bids.arrays import Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.audit import AuditScan, MendSlices, RestoreSeries
from kpca_bids.interfaces.mask import BrainMask
from kpca_bids.interfaces.phase import CorrectPhase
from kpca_bids.interfaces.series import SelectVolumes, Unring

from .wiring import given


def init_check_node(
    *,
    metadata: dict[str, Any] | None = None,
    ignore_phase: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    mem_gb: float = 0.2,
) -> Node:
    """Audit the scan's volumes, and hand on the measurements among them. `metadata` is its sidecar."""
    interface = AuditScan(sidecar=metadata or {}, ignore_phase=ignore_phase, b0_threshold=b0_threshold)
    return Node(interface, name="check", mem_gb=mem_gb)


def init_slices_node(*, b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Replace the bad slices of an audited series by what the other volumes predict."""
    return Node(MendSlices(b0_threshold=b0_threshold), name="slices", mem_gb=mem_gb)


def init_restore_node(*, mem_gb: float = 0.2) -> Node:
    """Give the denoised series the input's volumes and scale. Later steps go on without them."""
    return Node(RestoreSeries(), name="restore", mem_gb=mem_gb)


def init_phase_node(*, phase_units: str | None = None, nthreads: int = 1, mem_gb: float = 0.2) -> Node:
    """Turn a complex series into a real one."""
    return Node(CorrectPhase(**given(phase_units=phase_units)), name="phase", n_procs=nthreads, mem_gb=mem_gb)


def init_mask_node(
    *, masks: Sequence[str | Path] = (), b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2
) -> Node:
    """Outline the brain, unless the user's `masks` do."""
    return Node(BrainMask(own=list(map(str, masks)), b0_threshold=b0_threshold), name="mask", mem_gb=mem_gb)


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
