"""The noise map and the denoiser."""

from pathlib import Path

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.denoise import DENOISERS

from .wiring import given


def init_denoise_wf(
    *,
    method: str = "kpca",
    noise_method: str | None = None,
    noise_map: str | Path | None = None,
    patch_size: int | tuple[int, int, int] | None = None,
    rician: bool = False,
    parameter_maps: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    seed: int = 0,
    nthreads: int = 1,
    mem_gb: float = 0.2,
    mem_limit_gb: float | None = None,
    name: str = "denoise_wf",
) -> Workflow:
    """Map the noise, unless `noise_map` gives it, and denoise. The keywords are options of ``kpca-bids``.

    `nthreads` and `mem_gb` are what is set aside for the node. The denoiser keeps within `mem_limit_gb`.

    Inputs
    ------
    dwi, bval, bvec
        The series must not have been resampled.
    poses
        Optional: the head's pose in each volume, as `denoise` takes it.

    Outputs
    -------
    dwi, sigma, correlation
        The denoised series, the noise's standard deviation, and its correlation along each axis.
    width, rank
        With `parameter_maps`, what ``kpca-paper`` chose for each voxel.
    noisy, bval, bvec
        The inputs, for whatever judges the result.
    parameters, warnings
    """
    results = ["dwi", "sigma", "correlation", "parameters", "warnings"] + ["width", "rank"] * parameter_maps
    inputnode = Node(IdentityInterface(["dwi", "bval", "bvec", "poses"]), name="inputnode")
    outputnode = Node(IdentityInterface([*results, "noisy", "bval", "bvec"]), name="outputnode")
    common = given(b0_threshold=b0_threshold, patch_size=patch_size, rician=rician, seed=seed)
    noise = given(sigma=noise_map) or given(noise_method=noise_method)
    denoiser = DENOISERS[method](**common, **noise, **given(mem_gb=mem_limit_gb))
    denoise = Node(denoiser, name="denoise", n_procs=nthreads, mem_gb=mem_gb)

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, denoise, [(field, field) for field in ("dwi", "bval", "bvec", "poses")]),
        (inputnode, outputnode, [("dwi", "noisy"), ("bval", "bval"), ("bvec", "bvec")]),
        (denoise, outputnode, [(field, field) for field in results]),
    ])  # fmt: skip
    return workflow
