"""The workflow of one subject: every step of every run.

Nipype allows no cycle between workflows, and runs that share a step would form one. So all steps lie side by
side, each named after its run.
"""

from dataclasses import replace

from nipype import IdentityInterface, Node, Workflow

from .dwi.base import INPUTS, build_step, step_options
from .dwi.outputs import add_outputs
from .dwi.wiring import Sources, after_step, connect_step, feed, given, sources_of
from .planning.plan import Plan
from .planning.run_plan import RunPlan
from .planning.work_folder import STEP_MARK, run_node_name, subject_folder
from .steps import STEPS, Step, rows


def init_subject_wf(subject: str, runs: list[RunPlan], plan: Plan) -> Workflow:
    """Process `runs`, which depend on one another only where a row spans them."""
    folder = subject_folder(plan.settings, subject)
    workflow = Workflow(name=folder.name, base_dir=str(folder.parent))
    chains = _Chains(workflow, runs, plan.nthreads)
    for run in runs:
        add_outputs(workflow, run, {step: chains.after(run, step) for step in run.steps})
    return workflow


def node_name(step: str, run: RunPlan) -> str:
    """Give the full name of one of the nodes that store a run."""
    return f"{subject_folder(run.settings, run.run.subject).name}.{run_node_name(run.stem, step)}"


def name_parts(node: str) -> list[str]:
    """Split a node's full name into the subject's, the run's, and those within the run."""
    return node.replace(STEP_MARK, ".").split(".")


def step_name(node: str) -> str:
    """Shorten a node's full name for the user."""
    return name_parts(node)[-1]


class _Chains:
    """Adds each step of each run to a workflow when its outputs are first asked for."""

    def __init__(self, workflow: Workflow, runs: list[RunPlan], nthreads: int) -> None:
        self._workflow, self._nthreads = workflow, nthreads
        self._runs = {run.stem: run for run in runs}
        self._outputs = {(run.stem, ""): _raw_sources(run) for run in runs}

    def after(self, run: RunPlan, step: str) -> Sources:
        """Give a run's outputs as they are after a step."""
        if (run.stem, step) not in self._outputs:
            self._add(run, rows(run.steps)[run.steps.index(step)])
        return self._outputs[run.stem, step]

    def _before(self, run: RunPlan, step: str) -> Sources:
        """The same before a step, or before its place in the table if the run does not have it."""
        order = list(run.steps if step in run.steps else STEPS)
        return self.after(run, ["", *filter(run.steps.__contains__, order[: order.index(step)])][-1])

    def _add(self, run: RunPlan, step: Step) -> None:
        spanned = [self._runs[one.stem] for one in run.spanned(step)]
        options = step_options(step, run, self._nthreads)
        built, shared = _named(build_step(step, options, len(spanned)), run), run in spanned
        for number, other in enumerate(spanned):
            assert step.spans
            earlier = self._before(other, step.name)
            row = replace(step, needs=step.spans.takes, may_use=step.spans.may_take)
            feed(self._workflow, row, built, earlier, f"_{number}")
            if shared:
                self._outputs[other.stem, step.name] = after_step(step, built, earlier, f"_{number}")
        if not shared:
            earlier = self._before(run, step.name)
            self._outputs[run.stem, step.name] = connect_step(self._workflow, step, built, earlier)


def _raw_sources(run: RunPlan) -> Sources:
    if run.parts:
        return {}
    inputnode = Node(IdentityInterface(INPUTS), name="inputnode")
    inputnode.inputs.trait_set(**given(**{field: getattr(run.run, field) for field in INPUTS}))
    return sources_of(_named(inputnode, run), "input")


def _named(built: Node | Workflow, run: RunPlan) -> Node | Workflow:
    return built.clone(run_node_name(run.stem, built.name))
