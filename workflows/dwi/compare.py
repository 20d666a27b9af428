"""The paper's evaluation on one run: raw, MP-PCA and the chosen method, against the run's repeats."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.interfaces.comparison.arms import PoolRepeats, PrepareArms
from kpca_bids.interfaces.comparison.compare import ARM_FIELDS, CompareArms
from kpca_bids.io.bids.runs import Run

from .. import files
from .csd import init_csd_wf
from .tensor import init_tensor_wf
from .wiring import given, same

_INPUTS = (
    *("raw", "sigma", "bval", "bvec", "mask", "fit_mask", "matrices", "chosen_dwi", "chosen_bvec"),
    *("chosen_metrics", "fa", "md", "v1", "wm_mask", "gm_mask", "peaks", "distortion", "audit"),
)
_MAPS = {"tensor": files.TENSOR, "csd": files.CSD}


def init_compare_wf(
    *,
    stem: str,
    repeats: Sequence[Run],
    method: str,
    backends: Mapping[str, str],
    register_first: bool,
    tensor_fit: str,
    rician: bool,
    b0_threshold: float,
    nthreads: int,
    mem_gb: float,
    name: str = "compare_wf",
) -> Workflow:
    """Give the other arms the run's own transforms, masks and fits, and compare them all.

    The repeats are read and aligned here, to this run, so no run waits for another or fails with it.
    If the run's own `method` is ``mppca``, the raw scan is the only other arm. `backends` names the back end
    of each of ``motion``, ``tensor`` and ``csd`` that the run goes through.

    Inputs
    ------
    raw, sigma, bval, bvec
        What the denoiser was given.
    matrices, distortion
        The run's corrections, if any. With `register_first`, the raw scan has had them already.
    mask, fit_mask
        The brain, and the part of it that was fitted.
    chosen_dwi, chosen_bvec, chosen_metrics, fa, md, v1, wm_mask, gm_mask, peaks
        The run's own results.

    Outputs
    -------
    table, metrics, figures, warnings
    raw_fa, mppca_fa, ...
        Each other arm's tensor and CSD maps.
    mppca_parameters, raw_tensor_metadata, ...
        For their sidecars.
    """
    arms = [arm for arm in ("raw", "mppca") if arm != method]
    maps = {model: [file.source for file in _MAPS[model]] for model in _MAPS if model in backends}
    results = ["table", "metrics", "figures"]
    arm_maps = [f"{arm}_{kind}" for arm in arms for kinds in maps.values() for kind in kinds]
    arm_maps += [f"{arm}_{model}_metadata" for arm in arms for model in maps]
    inputnode = Node(IdentityInterface(_INPUTS), name="inputnode")
    outputnode = Node(
        IdentityInterface([*results, "warnings", "mppca_parameters", *arm_maps]), name="outputnode"
    )
    resources = {"n_procs": nthreads, "mem_gb": mem_gb}
    prepare = Node(
        PrepareArms(
            with_mppca="mppca" in arms, rician=rician, resampled=register_first, b0_threshold=b0_threshold
        ),
        "arms",
        **resources,
    )
    compare = Node(
        CompareArms(stem=stem, method=method, b0_threshold=b0_threshold),
        "compare",
        mem_gb=mem_gb,
    )

    corrections = [] if register_first else same("matrices", "distortion")
    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, prepare, [("raw", "dwi"), *same("bval", "bvec", "mask", "fit_mask", "sigma")]),
        (inputnode, prepare, corrections),
        (inputnode, compare, same("bval", "bvec", "wm_mask", "gm_mask", "chosen_metrics", "chosen_dwi")),
        (inputnode, compare, same("audit")),
        (inputnode, compare, [(kind, f"chosen_{kind}") for kind in ARM_FIELDS if kind != "dwi"]),
        (prepare, compare, same("mppca_metrics")),
        (prepare, outputnode, same("mppca_parameters")),
        (compare, outputnode, same(*results)),
    ])  # fmt: skip

    # The node that holds each scan to be fitted, and where its b-vectors and mask are.
    scans = dict.fromkeys(arms, (prepare, inputnode, "chosen_bvec", "fit_mask"))
    if repeats:
        pool = Node(_pool(repeats, backends, b0_threshold), "repeats", **resources)
        scans |= {scan: (pool, pool, f"{scan}_bvec", "mask") for scan in ("gold", "others")}
        workflow.connect([
            (inputnode, pool, [("bval", "bval"), ("chosen_bvec", "bvec"), ("fit_mask", "mask")]),
            (inputnode, pool, [("raw", "reference"), *corrections]),
            (prepare, pool, [("raw", "dwi")]),
            (pool, compare, [("mask", "mask"), ("used", "repeats")]),
            (pool, outputnode, same("warnings")),
        ])  # fmt: skip
    else:
        workflow.connect(inputnode, "fit_mask", compare, "mask")

    options: dict[str, Any] = {"b0_threshold": b0_threshold, "nthreads": nthreads, "mem_gb": mem_gb}
    for scan, (holder, describer, bvec, mask) in scans.items():
        workflow.connect(holder, scan, compare, f"{scan}_dwi")
        for model, kinds in maps.items():
            options |= {"backend": backends[model], "name": f"{scan}_{model}_wf"}
            fit = (
                init_csd_wf(**options) if model == "csd" else init_tensor_wf(tensor_fit=tensor_fit, **options)
            )
            named = {kind: (f"outputnode.{kind}", f"{scan}_{kind}") for kind in kinds}
            named["metadata"] = ("outputnode.metadata", f"{scan}_{model}_metadata")
            workflow.connect([
                (holder, fit, [(scan, "inputnode.dwi")]),
                (describer, fit, [(bvec, "inputnode.bvec"), (mask, "inputnode.mask")]),
                (inputnode, fit, [("bval", "inputnode.bval")]),
                (inputnode, fit, [("wm_mask", "inputnode.wm_mask")] if model == "csd" else []),
                (fit, compare, [named[kind] for kind in kinds if kind in ARM_FIELDS]),
                (fit, outputnode, list(named.values()) if scan in arms else []),
            ])  # fmt: skip
    return workflow


def _pool(repeats: Sequence[Run], backends: Mapping[str, str], b0_threshold: float) -> PoolRepeats:
    fields = ("dwi", "bval", "bvec", "phase", "imag", "phase_units", "ignore_phase")
    return PoolRepeats(
        repeats={run.stem: given(**{field: getattr(run, field) for field in fields}) for run in repeats},
        backend=backends.get("motion", "builtin"),
        correct_motion="motion" in backends,
        b0_threshold=b0_threshold,
    )
