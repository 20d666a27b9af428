"""Compare what a call asks for with what is stored: what is reused, what is redone, and what must go."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kpca_bids.io.bids import names
from kpca_bids.io.bids.folders import ignored
from kpca_bids.io.bids.pairing import assemble_runs
from kpca_bids.io.bids.results.current import OUT_OF_DATE_WORDS, stored_results, unavailable_inputs
from kpca_bids.io.bids.results.manifest import Manifest, recall_hashes
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.bids.stored import StoredRun
from kpca_bids.io.hashes import digest

from ..settings import Settings
from ..steps import OWN_TAILS, rows
from .fingerprint import done_together, planned_inputs
from .results_version import results_version
from .run_plan import RunPlan


def identify(plan: RunPlan) -> RunPlan:
    """Give a usable run its fingerprint, and the state that its stored results put it in."""
    if plan.state not in ("todo", "finished"):
        return plan
    recall_hashes(plan.settings.out_dir, plan.stem)
    asked = planned_inputs(plan)
    inputs, cause = digest([*asked.inputs.values(), *asked.sidecars.values()]), _why_redone(plan, asked)
    plan = replace(plan, input_digest=inputs, fingerprint=digest([inputs, plan.recipe.digest]))
    return replace(plan, state="todo" if cause else "finished", cause=cause)


def _why_redone(plan: RunPlan, asked: Manifest) -> str:
    """Say why the stored results will not do, unless they hold all that the call asks for."""
    if not (stored := plan.stored).is_whole:
        return "it has no whole results"
    if reason := stored.why_out_of_date(plan.settings.bids_dir):
        return f"{OUT_OF_DATE_WORDS.lower()}: {reason}"
    if stored.row.get("results_version") != results_version():
        return "it was made by another release, whose results differ from this one's"
    if changed := plan.recipe.differences(stored.manifest.options, plan):
        return f"its settings changed ({', '.join(changed)})"
    # Fewer inputs are no change, since the others were found to be unchanged or unavailable.
    if not set(asked.inputs.values()) <= set(stored.manifest.inputs.values()):
        return "it has an input that its stored results did not use"
    return ""


def redo_whole_groups(plans: Sequence[RunPlan]) -> list[RunPlan]:
    """Runs that share a step are done together, so they are finished only if all are."""
    todo = {plan.stem for plan in plans if plan.state == "todo"}
    along = set().union(*(stems for stems in done_together(plans) if stems & todo)) - todo
    cause = "it shares a step with a run that is computed"
    return [replace(plan, state="todo", cause=cause) if plan.stem in along else plan for plan in plans]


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
        for manifest in _results_using(settings, [plan.run for plan in plans if plan.stem in stems]):
            for path in unavailable_inputs(settings.bids_dir, manifest):
                cause = f"It cannot be computed again without {path}, which is unavailable. Fetch that."
                causes |= dict.fromkeys(stems, cause)
    return [
        plan.refused(causes[plan.stem]) if plan.stem in causes else plan
        for plan in plans
        if not (plan.parts and plan.stem in causes)
    ]


def obsolete_merges(plan: RunPlan, plans: Sequence[RunPlan]) -> list[StoredRun]:
    """List the merged series that would pass for the run's, once that has other settings without them."""
    out_dir, subject, planned = plan.settings.out_dir, plan.run.subject, {one.stem for one in plans}
    return [
        StoredRun(out_dir, subject, merged.stem, OWN_TAILS)
        for merged in stored_results(out_dir, subject)
        if plan.stem in (merged.row.get("combined_runs") or ()) and merged.stem not in planned
        if merged.is_whole and merged.row.get("settings") != plan.recipe.digest
        if not merged.why_out_of_date(plan.settings.bids_dir)
    ]


def obsolete_files(plan: RunPlan, plans: Sequence[RunPlan]) -> list[Path]:
    """List the stored images and tables that nothing will replace when the run is computed again."""
    tails = {file.tail for step in rows(plan.steps) for file in step.writes}
    tails = {tail for tail in tails if plan.settings.parameter_maps or not tail.startswith("model-kpca")}
    own = StoredRun(plan.settings.out_dir, plan.run.subject, plan.stem, set(OWN_TAILS) - tails)
    return [
        path for run in (own, *obsolete_merges(plan, plans)) for path in run.files() if path.suffix != ".json"
    ]


def optional_files(plan: RunPlan) -> list[Path]:
    """List the stored maps that a step gives only for some data, so that they too may not be replaced."""
    tails = [file.tail for step in rows(plan.steps) for file in step.writes if file.optional]
    paths = (names.derivative(plan.settings.out_dir, plan.stem, tail) for tail in tails)
    return [path for path in paths if os.path.lexists(path)]


def _results_using(settings: Settings, runs: list[Run]) -> list[Manifest]:
    own = {run.dwi.name for run in runs}
    stored = (result.manifest for result in stored_results(settings.out_dir, runs[0].subject))
    return [manifest for manifest in stored if own & {Path(name).name for name in manifest.images}]
