"""Give each run the user's own brain mask, if ``--derivatives`` holds one."""

from dataclasses import replace

from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.masks import find_mask
from kpca_bids.io.images import open_image
from kpca_bids.io.maps import load_mask

from ..settings import Settings
from .run_plan import RunPlan


def check_derivatives(settings: Settings) -> None:
    """Refuse a folder that does not exist, or whose masks the app would replace."""
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --derivatives one that holds sub-X/dwi/.")
        if folder == settings.out_dir:
            raise InputError(
                f"{folder} is the output folder, whose masks are replaced. Copy yours to another folder, "
                "and give that to --derivatives."
            )


def with_own_masks(plan: RunPlan) -> RunPlan:
    """Find and check a run's mask. A merged series without one of its own takes those of its runs."""
    if not (folders := plan.settings.derivatives):
        return plan
    runs = plan.parts or (plan.run,)
    try:
        own = find_mask(folders, plan.stem)
        masks = (own,) if own else tuple(filter(None, (find_mask(folders, run.stem) for run in plan.parts)))
        for mask in masks:
            load_mask(mask, open_image(runs[0].dwi))
    except InputError as error:
        return plan.refused(str(error))
    if masks:
        return replace(plan, masks=masks)
    sentence = (
        f"--derivatives holds no {plan.stem}_desc-brain_mask.nii.gz in the run's dwi folder, "
        "so the automatic mask was used."
    )
    return replace(plan, warnings=(*plan.warnings, Finding("no-own-mask", sentence)))
