"""Plan the correction of susceptibility distortion: which images give each run its field."""

from collections.abc import Sequence
from dataclasses import replace

from kpca_bids.io.bids.fieldmaps import FieldSources, find_field_sources, session_images

from ..settings import Settings
from ..steps import choose_steps
from .run_plan import RunPlan


def plan_fields(settings: Settings, plans: Sequence[RunPlan]) -> list[RunPlan]:
    """Tell each of a subject's runs of its field, or of the reason that it gets none."""
    usable = {plan.stem: plan for plan in plans if plan.state == "todo"}
    sessions = {plan.run.session: plan.run for plan in usable.values()}
    images = {label: session_images(settings.bids_dir, run) for label, run in sessions.items()}
    planned = {}
    for stem, plan in usable.items():
        if reason := _why_not(settings, plan):
            planned[stem] = replace(plan, distortion=FieldSources(reason=reason))
            continue
        found = find_field_sources(plan.run, images[plan.run.session], settings.b0_threshold)
        steps, _ = choose_steps(settings, plan.check, has_field=bool(found.pair))
        # Runs of this call are taken once they are denoised, and all other images as they are.
        paired = [one.run.dwi for one in found.pair if not settings.register_first]
        opposed = tuple(
            other.run for other in usable.values() if other is not plan and other.run.dwi in paired
        )
        warnings = (*plan.warnings, *found.warnings)
        planned[stem] = replace(plan, steps=steps, warnings=warnings, distortion=found, opposed=opposed)
    return [planned.get(plan.stem, plan) for plan in plans]


def _why_not(settings: Settings, plan: RunPlan) -> str:
    if settings.denoise_only:
        return "--denoise-only was given."
    if settings.ignore_fieldmaps:
        return "--ignore fieldmaps was given."
    return "" if plan.check.table and plan.check.table.is_b0.any() else "It has no b=0 volume."
