"""Build the rows of the step table, and chain them for one run."""

import inspect
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from ..planning.memory import denoiser_limit_gb, step_gb
from ..planning.recipe import Recipe
from ..planning.run_plan import RunPlan
from ..steps import STEPS, Step, rows
from .wiring import connect_step, sources_of

# Imported before any node exists: Traits would pass a failed look-up on to classes that are defined later.
_BUILDERS = {
    builder: resolve_name(f"{__package__}.{builder}")
    for step in STEPS.values()
    for builder in filter(None, (step.builder, step.spans and step.spans.builder))
}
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
    if unused := set(options).difference(*(_keywords(STEPS[step].builder) for step in steps)):
        raise TypeError(f"None of the steps {', '.join(steps)} takes {', '.join(sorted(unused))}.")
    workflow = Workflow(name=name)
    sources = sources_of(Node(IdentityInterface(INPUTS), name="inputnode"), "input")
    for step in rows(steps):
        built = _BUILDERS[step.builder](
            **{key: options[key] for key in _keywords(step.builder) if key in options}
        )
        sources = connect_step(workflow, step, built, sources)

    outputs = {
        key.replace(".", "_"): port for key, port in sources.items() if key.rpartition(".")[0] in steps
    }
    outputnode = Node(IdentityInterface(list(outputs)), name="outputnode")
    workflow.connect([(built, outputnode, [(port, field)]) for field, (built, port) in outputs.items()])
    return workflow


def build_step(step: Step, plan: RunPlan, recipe: Recipe, nthreads: int) -> Node | Workflow:
    """Call a step's builder. A keyword that nothing fills is an error, so that no option is lost unseen."""
    options = vars(recipe.settings) | step_options(step.name, plan, recipe, nthreads)
    options["spanned"] = spanned = getattr(plan, step.spans.runs) if step.spans else ()
    builder = (step.spans.builder if step.spans and spanned else "") or step.builder
    return _BUILDERS[builder](**{key: options[key] for key in _keywords(builder)})


def step_options(step: str, plan: RunPlan, recipe: Recipe, nthreads: int) -> dict[str, Any]:
    """What builders may ask for besides the settings, or in place of a setting."""
    run, backends = plan.run, {name: kind for name, kind in recipe.backends.items() if name in plan.steps}
    return {
        "stem": run.stem,
        "metadata": run.metadata,
        "phase_units": run.phase_units,
        "ignore_phase": run.ignore_phase,
        "repeats": plan.repeats,
        "distortion": plan.distortion,
        "parts": [part.stem for part in plan.parts],
        "fitted": plan.check.fitted,
        "register_first": plan.registers_first,
        "masks": plan.masks,
        "noise_map": plan.noise_map,
        "noise_method": plan.noise_method,
        "rician": plan.rician,
        "backend": backends.get(step),
        "backends": backends,
        "nthreads": nthreads,
        "mem_gb": step_gb(plan, step, recipe.settings, nthreads),
        "mem_limit_gb": denoiser_limit_gb(plan, recipe.settings, nthreads),
    }


def _keywords(builder: str) -> list[str]:
    return [key for key in inspect.signature(_BUILDERS[builder]).parameters if key != "name"]
