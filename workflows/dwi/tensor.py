"""Tensor maps and tissue masks."""

from nipype import Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.tensor import map_tensor

from ..planning.backends import describe_backend
from .wiring import as_node, as_workflow


def init_tensor_wf(
    *,
    backend: str = "builtin",
    tensor_fit: str = "ols",
    b0_threshold: float = B0_THRESHOLD,
    nthreads: int = 1,
    mem_gb: float = 0.2,
    name: str = "tensor_wf",
) -> Workflow:
    """Fit the tensor to b=0 and the low shells, with dtifit ("external") or NumPy ("builtin").

    `tensor_fit` is "ols" or "wls", for ordinary or weighted least squares.

    Inputs
    ------
    dwi, bval, bvec, mask

    Outputs
    -------
    fa, md, ad, rd, v1, tensor
        In dtifit's conventions.
    wm_mask, gm_mask
    metadata
    warnings
        Of b-vectors that look flipped or permuted.
    """
    node = as_node(map_tensor, "fit_tensor", software=describe_backend("tensor", backend), mem_gb=mem_gb)
    node.inputs.trait_set(backend=backend, tensor_fit=tensor_fit, b0_threshold=b0_threshold)
    return as_workflow(node, ["dwi", "bval", "bvec", "mask"], name)
