"""Store each step's results as soon as they exist, so that a later failure cannot cost them.

Where a run has earlier results, the new ones wait in a staging folder until they are complete.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

from nipype import Node, Workflow

from kpca_bids.interfaces.derivatives import Delivery, record_run, store_files
from kpca_bids.io.bids import names
from kpca_bids.io.bids.stored import StoredRun

from ..files import File
from ..planning.fingerprint import planned_inputs
from ..planning.memory import WORKER_GB
from ..planning.records import new_record
from ..planning.run_plan import RunPlan
from ..planning.work_folder import run_node_name
from ..steps import OWN_TAILS, STEPS, rows
from .wiring import Sources, as_node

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


def add_outputs(parent: Workflow, plan: RunPlan, after: Mapping[str, Sources]) -> None:
    """Add the nodes that fill the output folder. `after` gives each step's outputs."""
    out_dir, stem = plan.settings.out_dir, plan.stem
    run = StoredRun(out_dir, plan.run.subject, stem, OWN_TAILS)
    place = run.staged if plan.stored.is_whole or names.qc(out_dir, stem, ".json").exists() else run

    def add(function: Callable[..., Any], name: str, inputs: Sources, **options: Any) -> Node:
        node = as_node(function, run_node_name(stem, name), inputs, place=place, mem_gb=WORKER_GB, **options)
        parent.connect([(source, node, [(port, field)]) for field, (source, port) in inputs.items()])
        return node

    stored: Sources = {}
    history: dict[str, str | None] = {}
    for step in rows(plan.steps):
        sections = history | {key: f"{step.name}.{field}" for key, field in step.sections.items()}
        if step.writes:
            files = [_delivery(file, sections, place, plan) for file in step.writes]
            offered = {_field(name): port for name, port in after[step.name].items()}
            files = [file for file in files if file.source in offered or not file.optional]
            inputs = {
                name: offered[name] for file in files for name in (file.source, *file.sections.values())
            }
            first = dict(islice(stored.items(), 1))
            store = add(store_files, f"store_{step.name}", inputs | first, files=files, is_first=not first)
            stored[f"after_{step.name}"] = store, "stored"
        if not step.is_model:
            history = sections
    sources = after[plan.steps[-1]]
    findings = {
        f"{kind}_{number:02}": sources[f"{step}.{kind}"]
        for number, step in enumerate(STEPS)
        for kind in ("warnings", "metrics", "figures")
        if f"{step}.{kind}" in sources
    }
    bids_dir, row = plan.settings.bids_dir, new_record(plan, "done")
    manifest = replace(planned_inputs(plan), fingerprint=plan.fingerprint, options=plan.recipe.options(plan))
    add(record_run, RECORD, findings | stored, run=run, bids_dir=bids_dir, row=row, manifest=manifest)


def _delivery(file: File, sections: dict[str, str | None], place: StoredRun, plan: RunPlan) -> Delivery:
    """`sections` names the output that fills each section of the sidecar."""
    filled = {
        key: _field(source) for key, source in sorted((sections | dict(file.sections)).items()) if source
    }
    target = names.derivative(place.folder, place.stem, file.tail)
    sidecar = _sidecar(file, plan) if file.fields else None
    return Delivery(_field(file.source), target, sidecar, filled, file.optional)


def _field(source: str) -> str:
    return f"from_{source.replace('.', '__')}"


def _sidecar(file: File, plan: RunPlan) -> dict[str, Any]:
    """What a sidecar says before the steps add their sections. A series keeps the acquisition's fields."""
    acquisition = plan.run.metadata if file.tail.endswith("_dwi.nii.gz") else {}
    root = plan.settings.bids_dir
    return {
        **{key: value for key, value in acquisition.items() if key not in {*_RAW_ONLY, *_SECTIONS}},
        **file.fields,
        "Sources": [f"bids:raw:{path.relative_to(root).as_posix()}" for path in plan.sources],
        "FormatVersion": _SIDECAR_VERSION,
        "Fingerprint": plan.fingerprint,
        "PipelineVersions": plan.recipe.versions,
        "Steps": {step.name: step.methods for step in rows(plan.steps)},
        "RegisteredBeforeDenoising": plan.registers_first,
        **({"MaskFiles": list(map(str, plan.masks))} if plan.masks else {}),
        **({"NoiseMapFile": str(plan.noise_map)} if plan.noise_map else {}),
    }
