"""Build the rows of the step table, and chain them for one run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.interfaces.function import numbered, parameters

from ..planning.memory import denoiser_limit_gb, step_gb
from ..planning.run_plan import RunPlan
from ..steps import STEPS, Step, rows
from .wiring import as_node, connect_step, inputs_of, sources_of

#: The raw files of a run.
INPUTS = ("dwi", "bval", "bvec", "phase", "imag")


def init_dwi_wf(
    *,
    steps: Sequence[str] = ("check", "denoise", "restore", "mask", "motion", "tensor", "csd"),
    name: str = "dwi_wf",
    **options: Any,
) -> Workflow:
    """Take one run through `steps`, as the app does, but store nothing outside Nipype's work folder.

    Parameters
    ----------
    steps
        In their order. Put ``phase`` after ``check`` for complex data.
    options
        Keywords of the steps' builders, such as ``method``, ``backend`` or ``nthreads``. Each goes to every
        builder that takes it.

    Inputs
    ------
    dwi, bval, bvec
    phase, imag
        The other half of complex data, if it is in two files.

    Outputs
    -------
    restore_whole_dwi, denoise_sigma, mask_mask, motion_dwi, tensor_fa, csd_fod, ...
        Each output of each step, after the step's name. ``denoise_dwi`` lacks what the audit took out.
    """
    if unknown := [step for step in steps if step not in STEPS]:
        raise ValueError(f"There is no step {', '.join(unknown)}. Choose from {', '.join(STEPS)}.")
    if unused := set(options).difference(*(keywords(STEPS[step]) for step in steps)):
        raise TypeError(f"None of the steps {', '.join(steps)} takes {', '.join(sorted(unused))}.")
    workflow = Workflow(name=name)
    sources = sources_of(Node(IdentityInterface(INPUTS), name="inputnode"), "input")
    for step in rows(steps):
        sources = connect_step(workflow, step, build_step(step, options), sources)
    outputs = {
        key.replace(".", "_"): port for key, port in sources.items() if key.rpartition(".")[0] in steps
    }
    outputnode = Node(IdentityInterface(list(outputs)), name="outputnode")
    workflow.connect([(built, outputnode, [(port, field)]) for field, (built, port) in outputs.items()])
    return workflow


def build_step(step: Step, options: Mapping[str, Any], runs: int = 0) -> Node | Workflow:
    """Make a row's node or workflow, with the `options` that it takes, and inputs for so many `runs`."""
    span = step.spans if runs else None
    step = replace(step, builder=span.builder) if span and span.builder else step
    builder, chosen = _builder(step), {key: options[key] for key in keywords(step) if key in options}
    if ":" not in step.builder:
        return builder(**chosen)
    fields = [field for field, _ in inputs_of(f"{span.takes} {span.may_take}")] if span else []
    return as_node(builder, step.name, numbered(fields, runs), runs if span and span.builder else 0, **chosen)


def keywords(step: Step) -> set[str]:
    """List the options that a row's builder takes: its parameters that the row does not connect."""
    connected = dict(inputs_of(f"{step.needs} {step.may_use}"))
    return {*parameters(_builder(step)), "mem_gb"} - {*connected, "name"}


def _builder(step: Step) -> Any:
    return resolve_name(
        ("kpca_bids.interfaces." if ":" in step.builder else "kpca_bids.workflows:") + step.builder
    )


def step_options(step: Step, plan: RunPlan, nthreads: int) -> dict[str, Any]:
    """What builders may ask for: the settings, and more besides or in place of a setting."""
    run, recipe = plan.run, plan.recipe
    backends = {name: kind for name, kind in recipe.backends.items() if name in plan.steps}
    return vars(plan.settings) | {
        "stem": run.stem,
        "metadata": run.metadata,
        "phase_units": run.phase_units,
        "ignore_phase": run.ignore_phase,
        "repeats": plan.repeats,
        "sources": plan.distortion,
        "opposed": plan.opposed,
        "stems": [one.stem for one in plan.spanned(step)],
        "noise_maps": [one.noise_map for one in plan.group],
        "fitted": plan.check.fitted,
        "register_first": plan.registers_first,
        "masks": plan.masks,
        "noise_map": plan.noise_map,
        "noise_method": plan.noise_method,
        "rician": plan.rician,
        "backend": backends.get(step.name),
        "backends": backends,
        "programs": recipe.programs,
        "nthreads": nthreads,
        "mem_gb": step_gb(plan, step.name, plan.settings, nthreads),
        "mem_limit_gb": denoiser_limit_gb(plan, plan.settings, nthreads),
    }
