"""The steps of runs that belong together. `spanned` holds the plans of the runs that a row spans."""

from collections.abc import Sequence
from typing import Any

from nipype import Node

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.runs.joint import JointDenoise
from kpca_bids.interfaces.runs.merge import CheckAgreement, MergeRuns
from kpca_bids.interfaces.runs.summary import MeasureMerged

from ..planning.run_plan import RunPlan
from .wiring import given


def init_joint_node(
    *,
    spanned: Sequence[RunPlan],
    method: str,
    noise_method: str | None,
    patch_size: tuple[int, int, int] | None,
    rician: bool,
    parameter_maps: bool,
    b0_threshold: float,
    seed: int,
    nthreads: int,
    mem_gb: float,
    mem_limit_gb: float,
) -> Node:
    """Denoise runs together. Each gets what `init_denoise_wf` gives."""
    denoiser = JointDenoise(
        [plan.run.stem for plan in spanned],
        options=dict(
            given(method=method, noise_method=noise_method, patch_size=patch_size, rician=rician, seed=seed)
        ),
        parameter_maps=parameter_maps,
        b0_threshold=b0_threshold,
        mem_gb=mem_limit_gb,
    )
    denoiser.inputs.trait_set(**given(**{f"sigma_{n}": plan.noise_map for n, plan in enumerate(spanned)}))
    return Node(denoiser, name="denoise", n_procs=nthreads, mem_gb=mem_gb)


def init_merge_node(*, parts: list[str], b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Join the denoised runs that are named `parts`."""
    return Node(MergeRuns(parts, b0_threshold=b0_threshold), name="merge", mem_gb=mem_gb)


def init_agreement_node(*, b0_threshold: float = B0_THRESHOLD, mem_gb: float = 0.2) -> Node:
    """Check that the merged runs show the head in one place."""
    return Node(CheckAgreement(b0_threshold=b0_threshold), name="agreement", mem_gb=mem_gb)


def init_summary_node(*, stem: str, metadata: dict[str, Any], parts: list[str], mem_gb: float = 0.2) -> Node:
    """Measure and draw a merged series, and pass on the problems of its `parts`."""
    return Node(MeasureMerged(len(parts), stem=stem, metadata=metadata), name="summary", mem_gb=mem_gb)
