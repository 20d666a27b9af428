"""Fibre orientations."""

from nipype import Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.csd import map_fibres

from ..planning.backends import describe_backend
from .wiring import as_node, as_workflow


def init_csd_wf(
    *,
    backend: str = "builtin",
    b0_threshold: float = B0_THRESHOLD,
    nthreads: int = 1,
    mem_gb: float = 0.2,
    name: str = "csd_wf",
) -> Workflow:
    """Deconvolve one shell, or several tissues, with MRtrix ("external") or NumPy ("builtin").

    Inputs
    ------
    dwi, bval, bvec, mask, wm_mask

    Outputs
    -------
    fod, peaks
        In MRtrix's basis and frame.
    gm, csf
        With several shells, grey matter and CSF, on the scale of the fODF's first coefficient.
    metadata, warnings
    """
    node = as_node(map_fibres, "fit_csd", nthreads=nthreads, mem_gb=mem_gb)
    node.inputs.trait_set(
        backend=backend, software=describe_backend("csd", backend), b0_threshold=b0_threshold
    )
    return as_workflow(node, ["dwi", "bval", "bvec", "mask", "wm_mask"], name)
