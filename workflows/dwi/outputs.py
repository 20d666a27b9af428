"""Store each step's results as soon as they exist, so that a later failure cannot cost them.

Where a run has earlier results, the new ones wait in a staging folder until they are complete.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from kpca_bids.interfaces.derivatives import RecordRun, StoreFiles
from kpca_bids.io.bids import names
from kpca_bids.io.bids.stored import staging_folder

from ..files import File
from ..planning.fingerprint import planned_inputs
from ..planning.memory import WORKER_GB
from ..planning.recipe import Recipe
from ..planning.records import has_whole_results, new_record
from ..planning.run_plan import RunPlan
from ..planning.work_folder import workflow_name
from ..steps import OWN_TAILS, STEPS, Step, rows
from .wiring import Sources

#: The node that completes a run.
RECORD = "record"
_SIDECAR_VERSION = 1
# These describe the raw file's place in its own dataset, or its part of a complex number.
_RAW_ONLY = ("IntendedFor", "RawSources", "Units")
# A scanner's own key of such a name would pass for a step of ours.
_SECTIONS = {key for step in STEPS.values() for key in step.sections}


def first_store(plan: RunPlan) -> str:
    """Name the node that clears away an unfinished call's files. The other stores wait for it."""
    return next(f"store_{step.name}" for step in rows(plan.steps) if step.writes)


def add_outputs(parent: Workflow, plan: RunPlan, recipe: Recipe, after: Mapping[str, Sources]) -> Workflow:
    """Add a workflow that fills the output folder. `after` gives the outputs that exist after each step."""
    workflow = Workflow(name=workflow_name(plan.run.stem))
    stores: list[Node] = []
    history: dict[str, str | None] = {}
    for step in rows(plan.steps):
        sections = history | {key: f"{step.name}.{field}" for key, field in step.sections.items()}
        if step.writes:
            stores.append(_add(parent, workflow, *_store(step, sections, after[step.name], plan, recipe)))
        if not step.is_model:
            history = sections
    for store in stores[1:]:
        workflow.connect(stores[0], "stored", store, "after")

    sources = after[plan.steps[-1]]
    inputs = {
        f"{kind}_{number:02}": sources[f"{step}.{kind}"]
        for number, step in enumerate(STEPS)
        for kind in ("warnings", "metrics", "figures")
        if f"{step}.{kind}" in sources
    }
    waits = {f"after_{store.name}": store for store in stores}
    manifest = planned_inputs(plan, recipe.settings.bids_dir)
    manifest = replace(manifest, fingerprint=plan.fingerprint, options=recipe.options(plan))
    row = new_record(plan, recipe, "done")
    interface = RecordRun([*inputs, *waits], row=row, manifest=asdict(manifest), **_run_inputs(plan, recipe))
    record = _add(parent, workflow, Node(interface, name=RECORD, mem_gb=WORKER_GB), inputs)
    workflow.connect([(store, record, [("stored", field)]) for field, store in waits.items()])
    return workflow


def _store(
    step: Step, sections: dict[str, str | None], sources: Sources, plan: RunPlan, recipe: Recipe
) -> tuple[Node, Sources]:
    """Store a step's files. `sections` names the output that fills each section of their sidecars."""
    inputs: Sources = {}
    files = {}
    for number, file in enumerate(
        file for file in step.writes if file.source in sources or not file.optional
    ):
        filled = {key: source for key, source in sorted((sections | dict(file.sections)).items()) if source}
        fields = {key: f"section_{source.replace('.', '_')}" for key, source in filled.items()}
        inputs |= {fields[key]: sources[source] for key, source in filled.items()}
        inputs[f"file_{number}"] = sources[file.source]
        files[f"file_{number}"] = {
            "target": str(names.derivative(_place(plan, recipe), plan.run.stem, file.tail)),
            "sidecar": _sidecar(file, plan, recipe) if file.fields else None,
            "sections": fields,
            "optional": file.optional,
        }
    name = f"store_{step.name}"
    interface = StoreFiles(
        inputs, files=files, replace=name == first_store(plan), **_run_inputs(plan, recipe)
    )
    return Node(interface, name=name, mem_gb=WORKER_GB), inputs


def _sidecar(file: File, plan: RunPlan, recipe: Recipe) -> dict[str, Any]:
    """What a sidecar says before the steps add their sections. A series keeps the acquisition's fields."""
    acquisition = plan.run.metadata if file.tail.endswith("_dwi.nii.gz") else {}
    root = recipe.settings.bids_dir
    return {
        **{key: value for key, value in acquisition.items() if key not in {*_RAW_ONLY, *_SECTIONS}},
        **file.fields,
        "Sources": [f"bids:raw:{path.relative_to(root).as_posix()}" for path in plan.sources],
        "FormatVersion": _SIDECAR_VERSION,
        "Fingerprint": plan.fingerprint,
        "PipelineVersions": recipe.versions,
        "Steps": {step.name: step.methods for step in rows(plan.steps)},
        "RegisteredBeforeDenoising": plan.registers_first,
        **({"MaskFiles": list(map(str, plan.masks))} if plan.masks else {}),
        **({"NoiseMapFile": str(plan.noise_map)} if plan.noise_map else {}),
    }


def _place(plan: RunPlan, recipe: Recipe) -> Path:
    out_dir, run = recipe.settings.out_dir, plan.run
    is_taken = has_whole_results(out_dir, plan) or names.qc(out_dir, run.stem, ".json").exists()
    return staging_folder(out_dir, run.subject, run.stem) if is_taken else out_dir


def _run_inputs(plan: RunPlan, recipe: Recipe) -> dict[str, Any]:
    run = plan.run
    return {
        "out_dir": str(recipe.settings.out_dir),
        "bids_dir": str(recipe.settings.bids_dir),
        "place": str(_place(plan, recipe)),
        "subject": run.subject,
        "stem": run.stem,
        "tails": OWN_TAILS,
    }


def _add(parent: Workflow, workflow: Workflow, node: Node, inputs: Sources) -> Node:
    workflow.add_nodes([node])
    for field, (source, port) in inputs.items():
        parent.connect(source, port, workflow, f"{node.name}.{field}")
    return node
