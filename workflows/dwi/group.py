"""The workflows of runs that belong together.

Nipype allows no cycle between workflows, so each run is cut in two at the denoiser that they share::

    shared_wf                                run-1_wf (the later steps) ─┐
      run-1_wf (check, ...) ─┬─ denoise ──►  run-2_wf (the later steps) ─┴─►  merged series
      run-2_wf (check, ...) ─┘
"""

from collections.abc import Sequence

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.interfaces.runs.joint import JointDenoise
from kpca_bids.interfaces.runs.merge import MergeRuns

from ..planning.memory import denoiser_limit_gb, step_gb
from ..planning.recipe import Recipe
from ..planning.run_plan import RunPlan
from ..planning.work_folder import shared_name, workflow_name
from ..steps import Step, rows
from .base import add_steps, raw_sources
from .outputs import add_outputs
from .wiring import Sources, given

# The outputs that exist after each step.
_After = dict[str, Sources]


def add_group(parent: Workflow, plans: Sequence[RunPlan], recipe: Recipe, nthreads: int) -> list[Workflow]:
    """Add the runs of one group and its merged series to `parent`, and return the workflow of each."""
    runs = [plan for plan in plans if not plan.parts]
    shared = Workflow(name=shared_name(runs[0].run.stem))
    denoiser = _init_denoiser(runs, recipe, nthreads)
    early = [_add_early_steps(shared, denoiser, n, plan, recipe, nthreads) for n, plan in enumerate(runs)]

    workflows, denoised, measured = [], {}, {}
    for plan, after in zip(runs, early, strict=True):
        workflow = Workflow(name=workflow_name(plan.run.stem))
        after = _pass_in(parent, {step: _from_outside(shared, one) for step, one in after.items()}, workflow)
        after |= add_steps(workflow, _cut(plan)[1], after["denoise"], plan, recipe, nthreads)
        add_outputs(workflow, plan, recipe, after)
        denoised[plan.run] = _from_outside(workflow, after[plan.steps[plan.steps.index("mask") - 1]])
        measured[plan.run] = _from_outside(workflow, after["evidence"])["evidence.metrics"]
        workflows.append(workflow)

    for plan in (plan for plan in plans if plan.parts):
        workflow = Workflow(name=workflow_name(plan.run.stem))
        add_outputs(workflow, plan, recipe, add_steps(workflow, rows(plan.steps), {}, plan, recipe, nthreads))
        for number, part in enumerate(plan.parts):
            for field in MergeRuns.per_run:
                parent.connect(*denoised[part][field], workflow, f"merge.{field}_{number}")
            parent.connect(*measured[part], workflow, f"summary.metrics_{number}")
        workflows.append(workflow)
    return workflows


def _init_denoiser(runs: list[RunPlan], recipe: Recipe, nthreads: int) -> Node:
    settings, first = recipe.settings, runs[0]
    denoiser = JointDenoise(
        [plan.run.stem for plan in runs],
        options={
            "method": settings.method,
            "noise_method": first.noise_method,
            "patch_size": settings.patch_size,
            "rician": first.rician,
            "seed": settings.seed,
        },
        b0_threshold=settings.b0_threshold,
        mem_gb=denoiser_limit_gb(first, settings, nthreads),
    )
    denoiser.inputs.trait_set(**given(**{f"sigma_{n}": plan.noise_map for n, plan in enumerate(runs)}))
    return Node(
        denoiser, name="denoise", n_procs=nthreads, mem_gb=step_gb(first, "denoise", settings, nthreads)
    )


def _add_early_steps(
    shared: Workflow, denoiser: Node, number: int, plan: RunPlan, recipe: Recipe, nthreads: int
) -> _After:
    """Take a run up to the denoiser and through it. It gives what `init_denoise_wf` gives."""
    workflow = Workflow(name=workflow_name(plan.run.stem))
    inside = add_steps(workflow, _cut(plan)[0], raw_sources(plan), plan, recipe, nthreads)
    after = {step: _from_outside(workflow, sources) for step, sources in inside.items()}
    *_, before = after.values()
    for field in ("dwi", "bval", "bvec"):
        shared.connect(*before[field], denoiser, f"{field}_{number}")

    absent = () if recipe.settings.parameter_maps else ("width", "rank")
    own: Sources = {f: (denoiser, f"{f}_{number}") for f in JointDenoise.results if f not in absent}
    own |= {"noisy": before["dwi"], "bval": before["bval"], "bvec": before["bvec"]}
    return after | {"denoise": before | own | {f"denoise.{field}": port for field, port in own.items()}}


def _cut(plan: RunPlan) -> tuple[list[Step], list[Step]]:
    steps, place = rows(plan.steps), plan.steps.index("denoise")
    return steps[:place], steps[place + 1 :]


def _from_outside(workflow: Workflow, sources: Sources) -> Sources:
    """Spell the outputs within `workflow` as its parent must."""
    return {key: (workflow, f"{built.name}.{port}") for key, (built, port) in sources.items()}


def _pass_in(parent: Workflow, after: _After, workflow: Workflow) -> _After:
    """Bring outputs from elsewhere in `parent` into `workflow`, through its ``inputnode``."""
    ports = dict.fromkeys(port for sources in after.values() for port in sources.values())
    fields = {port: port[1].replace(".", "_") for port in ports}
    inputnode = Node(IdentityInterface(list(fields.values()), mandatory_inputs=False), name="inputnode")
    workflow.add_nodes([inputnode])
    for port, field in fields.items():
        parent.connect(*port, workflow, f"inputnode.{field}")
    return {
        step: {key: (inputnode, fields[port]) for key, port in sources.items()}
        for step, sources in after.items()
    }
