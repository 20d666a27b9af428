"""Fibre orientations."""

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.csd import FitCsd

from ..planning.backends import describe_backend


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
    inputs = ["dwi", "bval", "bvec", "mask", "wm_mask"]
    outputs = ["fod", "peaks", "gm", "csf", "metadata", "warnings"]
    inputnode = Node(IdentityInterface(inputs), name="inputnode")
    outputnode = Node(IdentityInterface(outputs), name="outputnode")
    deconvolve = Node(
        FitCsd(backend=backend, software=describe_backend("csd", backend), b0_threshold=b0_threshold),
        name="fit_csd",
        n_procs=nthreads,
        mem_gb=mem_gb,
    )

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, deconvolve, [(field, field) for field in inputs]),
        (deconvolve, outputnode, [(field, field) for field in outputs]),
    ])  # fmt: skip
    return workflow
