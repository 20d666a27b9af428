"""Fibre orientations."""

from nipype import Node, Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.csd import FitCsd

from ..planning.backends import describe_backend
from .wiring import as_workflow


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
    fit = FitCsd(backend=backend, software=describe_backend("csd", backend), b0_threshold=b0_threshold)
    node = Node(fit, name="fit_csd", n_procs=nthreads, mem_gb=mem_gb)
    return as_workflow(node, ["dwi", "bval", "bvec", "mask", "wm_mask"], name)
