"""Connect steps as their rows of the step table say."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from kpca_bids.interfaces.function import interface, parameters

from ..steps import Step

#: Where each output is found, as Nipype's ``connect`` takes it: under ``step.field``, and the latest of a
#: name under ``field`` too.
Sources = dict[str, tuple[Node | Workflow, str]]
# Any step may have these, so they are only found under its name.
_OWN_TO_A_STEP = ("warnings", "metrics", "figures", "metadata", "parameters")


def connect_step(workflow: Workflow, step: Step, built: Node | Workflow, earlier: Sources) -> Sources:
    """Feed a step from the `earlier` outputs, and return those together with its own."""
    feed(workflow, step, built, earlier)
    return after_step(step, built, earlier)


def feed(workflow: Workflow, step: Step, built: Node | Workflow, earlier: Sources, suffix: str = "") -> None:
    """Connect a row's inputs. A `suffix` names one of the runs that it spans."""
    needed = dict(inputs_of(step.needs))
    if lacking := [source for source in needed.values() if source not in earlier]:
        raise ValueError(f"The step {step.name} needs {', '.join(lacking)}, which no step before it gives.")
    inputs = needed | {field: source for field, source in inputs_of(step.may_use) if source in earlier}
    prefix = "inputnode." if isinstance(built, Workflow) else ""
    for field, source in inputs.items():
        workflow.connect(*earlier[source], built, prefix + field + suffix)


def after_step(step: Step, built: Node | Workflow, earlier: Sources, suffix: str = "") -> Sources:
    """Add a step's outputs to the `earlier` ones. None may replace one that it was not made from."""
    own = sources_of(built, step.name, suffix)
    taken = {field for field, _ in inputs_of(f"{step.needs} {step.may_use}")}
    if shadowed := sorted(own.keys() & earlier.keys() - taken):
        raise ValueError(
            f"The step {step.name} gives {', '.join(shadowed)}, as an earlier step does, and later steps "
            "would take the one for the other. Rename that output."
        )
    return earlier | own


def sources_of(built: Node | Workflow, step: str, suffix: str = "") -> Sources:
    """List the outputs of a node, or of a workflow's ``outputnode``, as those of `step`."""
    node, prefix = (
        (built.get_node("outputnode"), "outputnode.") if isinstance(built, Workflow) else (built, "")
    )
    fields = [
        name.removesuffix(suffix) for name in node.outputs.copyable_trait_names() if name.endswith(suffix)
    ]
    ports = {field: (built, prefix + field + suffix) for field in fields}
    latest = {field: port for field, port in ports.items() if field not in _OWN_TO_A_STEP}
    return latest | {f"{step}.{field}": port for field, port in ports.items()}


def as_node(
    function: Callable[..., Any],
    name: str,
    further: Iterable[str] = (),
    shared: int = 0,
    *,
    nthreads: int = 1,
    mem_gb: float = 0.2,
    **options: Any,
) -> Node:
    """Make a node of a function that `gives` outputs. An option that is None keeps its default."""
    step = interface(function)(further, shared, **{k: v for k, v in options.items() if v is not None})
    return Node(step, name, n_procs=nthreads if "nthreads" in parameters(function) else 1, mem_gb=mem_gb)


def as_workflow(node: Node, inputs: Sequence[str], name: str) -> Workflow:
    """Put a node between an ``inputnode`` with these `inputs` and an ``outputnode`` with all its outputs."""
    outputs = node.outputs.copyable_trait_names()
    workflow = Workflow(name=name)
    workflow.connect([
        (Node(IdentityInterface(inputs), name="inputnode"), node, same(*inputs)),
        (node, Node(IdentityInterface(outputs), name="outputnode"), same(*outputs)),
    ])  # fmt: skip
    return workflow


def same(*fields: str) -> list[tuple[str, str]]:
    """Connect outputs to the inputs of the same names."""
    return [(field, field) for field in fields]


def given(**inputs: Any) -> Mapping[str, Any]:
    """Leave out the inputs that are None, since Nipype takes an absent input but not that."""
    return {
        name: str(value) if isinstance(value, Path) else value
        for name, value in inputs.items()
        if value is not None
    }


def inputs_of(text: str) -> Iterator[tuple[str, str]]:
    """Read a row's inputs: each one's name, and the output that fills it."""
    for word in text.split():
        field, _, source = word.rpartition("=")
        yield field or source.rpartition(".")[2], source
