"""Motion and eddy-current correction."""

from collections.abc import Mapping
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.registration import register_volumes
from kpca_bids.interfaces.resampling import resample

from ..planning.backends import describe_backend
from .wiring import as_node, same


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
    inputnode = Node(IdentityInterface(scan), name="inputnode")
    outputnode = Node(IdentityInterface(estimated + resampled), name="outputnode")
    common: dict[str, Any] = {"b0_threshold": b0_threshold, "nthreads": nthreads, "mem_gb": mem_gb}
    estimate = as_node(register_volumes, "estimate_motion", metadata=metadata, **common)
    estimate.inputs.trait_set(backend=backend, software=describe_backend("motion", backend))
    apply = as_node(resample, "resample", **common)

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, estimate, same(*scan)),
        (inputnode, apply, same(*scan)),
        (estimate, apply, same("matrices")),
        (estimate, outputnode, same(*estimated)),
        (apply, outputnode, same(*resampled)),
    ])  # fmt: skip
    return workflow
