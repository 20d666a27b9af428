"""Plan the runs that belong together: who shares a denoiser, and which merged series follow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpca_bids.audit.head import head_mask
from kpca_bids.correct.motion.b0_alignment import align_references
from kpca_bids.correct.resampling import resample_series
from kpca_bids.correct.transforms import Grid
from kpca_bids.denoise.joint import MOST_DISPLACEMENT
from kpca_bids.denoise.matching import displacement, like_images
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.groups import group_runs
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import RunCheck
from kpca_bids.io.gradients import join_tables
from kpca_bids.io.images import grid_shape
from kpca_bids.io.scan import load_signal

from ..settings import Settings
from ..steps import choose_steps
from .fields import plan_fields
from .own_masks import with_own_masks
from .run_plan import RunPlan


def plan_groups(settings: Settings, plans: Sequence[RunPlan]) -> list[RunPlan]:
    """Tell a subject's runs of their fields and groups, and add a plan for each merged series."""
    plans = plan_fields(settings, plans)
    usable = {plan.run: plan for plan in plans if plan.state == "todo"}
    grouping = group_runs(
        {run: plan.check for run, plan in usable.items()},
        combine=settings.combine_runs,
        merge=settings.uses_groups and not settings.denoise_only,
        distorted=lambda one, two: _distortion_differs(usable[one], usable[two]),
        corrected={run: plan.opposed for run, plan in usable.items() if plan.distortion.pair},
    )
    groups = {run: tuple(usable[one] for one in runs) for runs in grouping.together for run in runs}
    notices = grouping.notices
    if not settings.uses_groups:
        text = "--compare and --register-first take each run alone, so its MultipartID was not used."
        notices, groups = {run: [Finding("not-combined", text)] for run in groups}, {}
    planned = [
        replace(plan, group=groups.get(plan.run, ()), warnings=(*plan.warnings, *notices.get(plan.run, ())))
        for plan in plans
    ]
    for run, parts in grouping.merged.items():
        checks = [usable[part].check for part in parts]
        table = join_tables([check.table for check in checks if check.table])
        check = RunCheck("ok", shape=(*checks[0].shape[:3], len(table.bvals)), table=table)
        fields = [usable[part].distortion for part in parts]
        distortion = replace(fields[0], pair=tuple(source for one in fields for source in one.pair))
        steps, skipped = choose_steps(settings, check, "merged", has_field=bool(distortion.pair))
        merged = RunPlan(run, check, usable[parts[0]].recipe, "todo", "", steps, skipped, parts=parts)
        merged = replace(merged, group=groups.get(parts[0], ()), distortion=distortion)
        planned.append(with_own_masks(replace(merged, warnings=_missing_parts(run, plans))))
    return planned


def _missing_parts(merged: Run, plans: Sequence[RunPlan]) -> tuple[str, ...]:
    label = merged.metadata.get("MultipartID")
    return tuple(
        Finding("part-missing", f"{plan.stem} has the same MultipartID, but was {plan.state}.")
        for plan in plans
        if plan.state in ("skipped", "refused")
        and label
        and (plan.run.session, plan.run.metadata.get("MultipartID")) == (merged.session, label)
    )


def _distortion_differs(one: RunPlan, two: RunPlan) -> bool:
    """Where no sidecar gives the phase encoding, see whether a rigid motion explains the runs' difference."""
    assert one.check.table and two.check.table
    try:
        (first, image), (second, _) = (
            load_signal(plan.run.dwi, imag=plan.run.imag, ignore_phase=True) for plan in (one, two)
        )
    except InputError:
        return False  # the run fails on its own account
    images = like_images(first, one.check.table, second, two.check.table)
    if not images or displacement(*images) <= MOST_DISPLACEMENT:
        return False
    reference, other = (values.astype(np.float32) for values in images)
    grid = Grid(grid_shape(image.shape), image.affine)
    matrix = align_references(other, grid, reference, grid, head_mask(reference))
    aligned, inside = resample_series(other[..., None], matrix[None], grid, grid)
    return displacement(reference * inside[..., 0], aligned[..., 0]) > MOST_DISPLACEMENT
