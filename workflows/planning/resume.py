"""Compare what a call asks for with what is stored: what is reused, what is redone, and what must go."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kpca_bids.io.bids import names
from kpca_bids.io.bids.folders import ignored
from kpca_bids.io.bids.pairing import assemble_runs
from kpca_bids.io.bids.qc import read_runs, run_stem
from kpca_bids.io.bids.results.current import (
    OUT_OF_DATE_WORDS,
    manifest_of,
    unavailable_inputs,
    why_out_of_date,
)
from kpca_bids.io.bids.results.manifest import Manifest, recall_hashes
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.bids.stored import StoredRun
from kpca_bids.io.hashes import digest

from ..settings import Settings
from ..steps import OWN_TAILS, rows
from .fingerprint import done_together, planned_inputs
from .recipe import Recipe
from .records import read_record
from .results_version import results_version
from .run_plan import RunPlan


def stored_manifest(out_dir: Path, stem: str) -> Manifest:
    """Give the manifest of a run's last whole result. It is empty if there has been none."""
    return manifest_of(out_dir, stem, read_record(names.qc(out_dir, stem)))


def identify(plan: RunPlan, recipe: Recipe) -> RunPlan:
    """Give a usable run its fingerprint, and the state that its stored results put it in."""
    if plan.state not in ("todo", "finished"):
        return plan
    recall_hashes(recipe.settings.out_dir, plan.run.stem)
    asked = planned_inputs(plan, recipe.settings.bids_dir)
    inputs = digest([*asked.inputs.values(), *asked.sidecars.values()])
    plan = replace(plan, input_digest=inputs, fingerprint=digest([inputs, recipe.digest]))
    return replace(plan, state="todo" if why_redone(plan, recipe) else "finished")


def why_redone(plan: RunPlan, recipe: Recipe) -> str | None:
    """Say why the stored results will not do, unless they hold all that the call asks for."""
    settings, stem = recipe.settings, plan.run.stem
    row = read_record(names.qc(settings.out_dir, stem))
    if row.get("status") != "done":
        return "It has no whole results"
    if reason := why_out_of_date(settings.out_dir, stem, row, settings.bids_dir):
        return f"{OUT_OF_DATE_WORDS}: {reason}"
    if row.get("results_version") != results_version():
        return "it was made by another release, whose results differ from this one's"
    stored = manifest_of(settings.out_dir, stem, row)
    if changed := recipe.differences(stored.options, plan):
        return f"its settings changed ({', '.join(changed)})"
    # Fewer inputs are no change, since the others were found to be unchanged or unavailable.
    if not set(planned_inputs(plan, settings.bids_dir).inputs.values()) <= set(stored.inputs.values()):
        return "it has an input that its stored results did not use"
    return None


def redo_whole_groups(plans: Sequence[RunPlan]) -> list[RunPlan]:
    """Runs that share a step are done together, so they are finished only if all are."""
    todo = {plan.run.stem for plan in plans if plan.state == "todo"}
    todo = todo.union(*(stems for stems in done_together(plans) if stems & todo))
    return [replace(plan, state="todo") if plan.run.stem in todo else plan for plan in plans]


def filtered_out(settings: Settings, selected: list[Run]) -> list[Run]:
    """Find the runs that the filter leaves out, and that were computed together with a selected one."""
    if not settings.filter_file:
        return []
    root, is_ignored = settings.bids_dir, ignored(settings.bids_dir)
    used = {root / name for manifest in _results_using(settings, selected) for name in manifest.images}
    images = [path for path in used if path.parent.name == "dwi" and path.exists() and not is_ignored(path)]
    runs = assemble_runs(root, images, ignore_phase=settings.ignore_phase)
    # One without results only lent its b=0 image to a field.
    runs = [run for run in runs if names.qc(settings.out_dir, run.stem).exists()]
    return [run for run in runs if run.stem not in {one.stem for one in selected}]


def refuse_if_unavailable(settings: Settings, plans: list[RunPlan]) -> list[RunPlan]:
    """Refuse to replace a result by one that lacks an input only because its content was dropped."""
    causes: dict[str, str] = {}
    for stems in done_together([plan for plan in plans if plan.state == "todo"]):
        for manifest in _results_using(settings, [plan.run for plan in plans if plan.run.stem in stems]):
            for path in unavailable_inputs(settings.bids_dir, manifest):
                cause = f"It cannot be computed again without {path}, which is unavailable. Fetch that."
                causes |= dict.fromkeys(stems, cause)
    return [
        RunPlan(plan.run, plan.check, "refused", causes[plan.run.stem]) if plan.run.stem in causes else plan
        for plan in plans
        if not (plan.parts and plan.run.stem in causes)
    ]


def obsolete_merges(plan: RunPlan, recipe: Recipe, plans: Sequence[RunPlan]) -> list[str]:
    """Name the merged series that would pass for the run's, once that has other settings without them."""
    settings, planned = recipe.settings, {one.run.stem for one in plans}
    return [
        run_stem(path)
        for path, row in read_runs(settings.out_dir, plan.run.subject).items()
        if plan.run.stem in (row.get("combined_runs") or ()) and run_stem(path) not in planned
        if row["status"] == "done" and row.get("settings") != recipe.digest
        if not why_out_of_date(settings.out_dir, run_stem(path), row, settings.bids_dir)
    ]


def obsolete_files(plan: RunPlan, recipe: Recipe, plans: Sequence[RunPlan]) -> list[Path]:
    """List the stored images and tables that nothing will replace when the run is computed again."""
    settings = recipe.settings
    tails = {file.tail for step in rows(plan.steps) for file in step.writes}
    tails = {tail for tail in tails if settings.parameter_maps or not tail.startswith("model-kpca")}
    lost = {plan.run.stem: set(OWN_TAILS) - tails}
    lost |= {stem: set(OWN_TAILS) for stem in obsolete_merges(plan, recipe, plans)}
    found = (StoredRun(settings.out_dir, plan.run.subject, stem, lost[stem]).files() for stem in lost)
    return [path for paths in found for path in paths if path.suffix != ".json"]


def optional_files(plan: RunPlan, recipe: Recipe) -> list[Path]:
    """List the stored maps that a step gives only for some data, so that they too may not be replaced."""
    tails = [file.tail for step in rows(plan.steps) for file in step.writes if file.optional]
    paths = (names.derivative(recipe.settings.out_dir, plan.run.stem, tail) for tail in tails)
    return [path for path in paths if os.path.lexists(path)]


def _results_using(settings: Settings, runs: list[Run]) -> list[Manifest]:
    own, records = {run.dwi.name for run in runs}, read_runs(settings.out_dir, runs[0].subject)
    stored = (manifest_of(settings.out_dir, run_stem(path), row) for path, row in records.items())
    return [manifest for manifest in stored if own & {Path(name).name for name in manifest.images}]
