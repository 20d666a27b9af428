"""Motion and eddy-current correction."""

from collections.abc import Mapping
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.registration import EstimateMotion
from kpca_bids.interfaces.resampling import ApplyMatrices

from ..planning.backends import describe_backend
from .wiring import given

_AXES = {"i": 0, "j": 1, "k": 2}


def init_motion_wf(
    *,
    backend: str = "builtin",
    metadata: Mapping[str, Any] | None = None,
    b0_threshold: float = B0_THRESHOLD,
    nthreads: int = 1,
    mem_gb: float = 0.2,
    name: str = "motion_wf",
) -> Workflow:
    """Register each volume to the first sound b=0 volume, with FLIRT ("external") or NumPy ("builtin").

    `metadata` is the scan's sidecar, for its phase-encoding direction.
    `nthreads` and `mem_gb` are what each node may use.

    Inputs
    ------
    dwi, bval, bvec, mask
    distortion
        Optional. The susceptibility field of each run in the series, which the same resampling undoes.

    Outputs
    -------
    dwi, bvec
        Resampled once, and rotated.
    mask
        The corrected brain, less the voxels that too few volumes saw: the one to fit models in.
    matrices, motion_tsv
        A FLIRT matrix and a row of motion parameters a volume.
    metadata, metrics, warnings
    """
    scan = ["dwi", "bval", "bvec", "mask", "distortion"]
    estimated = ["matrices", "motion_tsv", "metadata", "metrics", "warnings"]
    resampled = ["dwi", "bvec", "mask"]
    axis = _AXES.get(str((metadata or {}).get("PhaseEncodingDirection"))[:1])
    inputnode = Node(IdentityInterface(scan), name="inputnode")
    outputnode = Node(IdentityInterface(estimated + resampled), name="outputnode")
    estimate = Node(
        EstimateMotion(
            backend=backend,
            software=describe_backend("motion", backend),
            b0_threshold=b0_threshold,
            **given(phase_axis=axis),
        ),
        name="estimate_motion",
        n_procs=nthreads,
        mem_gb=mem_gb,
    )
    resample = init_unwarp_node(b0_threshold=b0_threshold, nthreads=nthreads, mem_gb=mem_gb, name="resample")

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, estimate, [(field, field) for field in scan]),
        (inputnode, resample, [(field, field) for field in scan]),
        (estimate, resample, [("matrices", "matrices")]),
        (estimate, outputnode, [(field, field) for field in estimated]),
        (resample, outputnode, [(field, field) for field in resampled]),
    ])  # fmt: skip
    return workflow


def init_unwarp_node(
    *, b0_threshold: float = B0_THRESHOLD, nthreads: int = 1, mem_gb: float = 0.2, name: str = "unwarp"
) -> Node:
    """Resample a series once. Without matrices, this undoes susceptibility distortion alone."""
    return Node(ApplyMatrices(b0_threshold=b0_threshold), name=name, n_procs=nthreads, mem_gb=mem_gb)
