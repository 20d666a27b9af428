"""Find and check every selected run, and decide what each needs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from kpca_bids.audit import audit
from kpca_bids.denoise.phase.floor import rician_options
from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.find import find_runs
from kpca_bids.io.bids.folders import list_subjects
from kpca_bids.io.bids.groups import is_part
from kpca_bids.io.bids.repeats import find_repeats
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import RunCheck, check_run
from kpca_bids.io.images import open_image
from kpca_bids.io.maps import load_noise_map
from kpca_bids.io.scan import load_signal

from ..settings import Settings
from ..steps import choose_steps
from .fingerprint import done_together
from .groups import plan_groups
from .memory import threads_a_step
from .own_masks import check_derivatives, with_own_masks
from .recipe import Recipe, make_recipe
from .resume import filtered_out, identify, redo_whole_groups, refuse_if_unavailable
from .run_plan import RunPlan
from .source import check_source


@dataclass(frozen=True, eq=False)
class Plan:
    """A whole call: its recipe, its runs, and the threads that one step may use."""

    recipe: Recipe
    runs: tuple[RunPlan, ...]
    nthreads: int
    #: The output or export folder, if no image shows that it belongs to this dataset.
    unverified: list[Path]

    @property
    def settings(self) -> Settings:
        return self.recipe.settings

    def unplanned_subjects(self) -> list[str]:
        """List those that have results but no run in a call for all subjects, as when they were removed."""
        settings, planned = self.settings, self.by_subject()
        if settings.participants or self.unverified or not settings.out_dir.is_dir():
            return []
        return [subject for subject in list_subjects(settings.out_dir) if subject not in planned]

    def by_subject(self) -> dict[str, list[RunPlan]]:
        groups: dict[str, list[RunPlan]] = {}
        for plan in self.runs:
            groups.setdefault(plan.run.subject, []).append(plan)
        return groups


def make_plan(settings: Settings) -> Plan:
    """Plan a call without writing anything. Raises `InputError` if the call as a whole is refused."""
    check_derivatives(settings)
    recipe = make_recipe(settings)
    runs = find_runs(
        settings.bids_dir,
        participants=settings.participants,
        sessions=settings.sessions,
        filter_file=settings.filter_file,
        validate=settings.validate,
        database_dir=settings.database_dir,
        ignore_phase=settings.ignore_phase,
    )
    unverified = check_source(settings)
    if settings.noise_map and not settings.noise_map.exists():
        raise InputError(
            f"{settings.noise_map} does not exist. Give --noise-in an image, or a folder of noise maps."
        )
    subjects = [
        list(own) for _, own in groupby(sorted(runs, key=attrgetter("subject")), attrgetter("subject"))
    ]
    # Hashing releases the interpreter's lock.
    with ThreadPoolExecutor(settings.nprocs) as threads:
        plans = tuple(plan for own in threads.map(partial(_plan_subject, recipe), subjects) for plan in own)
    _check_noise_source(settings.noise_map, sum(one.check.status == "ok" and not one.parts for one in plans))
    return Plan(recipe, plans, threads_a_step(plans, settings), unverified)


def _plan_subject(recipe: Recipe, selected: list[Run]) -> list[RunPlan]:
    """Plan a subject's runs so that no stored result is replaced by a lesser one that nobody asked for."""
    settings = recipe.settings
    runs = sorted([*selected, *filtered_out(settings, selected)], key=lambda run: run.stem.split("_"))
    asked = _plan_runs(recipe, runs)
    plans = {plan.stem: plan for plan in asked}
    for plan in asked:
        if plan.state == "todo" and not plan.parts and plans[plan.stem].recipe is recipe:
            wider = recipe.widened(plan.stored.manifest.options, plan)
            again = _plan_runs(wider, runs) if wider is not recipe else []
            linked = next(stems for stems in done_together([*asked, *again]) if plan.stem in stems)
            plans |= {one.stem: one for one in again if one.stem in linked}
    for stems in done_together(list(plans.values())):
        if stems.isdisjoint(run.stem for run in selected):
            plans = {stem: plan for stem, plan in plans.items() if stem not in stems}
    return refuse_if_unavailable(settings, list(plans.values()))


def _check(settings: Settings, run: Run, runs: list[Run]) -> RunCheck:
    check = partial(check_run, run, b0_threshold=settings.b0_threshold, mem_gb=settings.mem_gb)
    alone = check()
    if (
        alone.status == "skipped"
        and settings.uses_groups
        and is_part(run, runs, combine=settings.combine_runs)
    ):
        as_part = check(is_part=True)
        return as_part if as_part.status == "ok" else alone
    return alone


def _plan_run(recipe: Recipe, run: Run, runs: list[Run]) -> RunPlan:
    settings, check = recipe.settings, _check(recipe.settings, run, runs)
    if check.status != "ok":
        return RunPlan(run, check, recipe, check.status, check.cause)
    try:
        if check.table and check.table.is_trace.any() and not check.table.is_b0.any():
            # Whether a b=0 hides among these decides which steps can run, and only the image can tell.
            data = load_signal(run.dwi, imag=run.imag, mem_gb=settings.mem_gb)[0]
            check = replace(check, table=audit(data, check.table).table)
        noise_map = _own_noise_map(settings.noise_map, run) if settings.noise_map else None
    except InputError as error:
        return RunPlan(run, check, recipe, "refused", str(error))
    steps, skipped = choose_steps(settings, check)
    rician, noise_method, notices = rician_options(check.is_complex, settings.rician, settings.noise_method)
    plan = RunPlan(run, check, recipe, "todo", "", steps, skipped, check.warnings + notices)
    return with_own_masks(replace(plan, noise_map=noise_map, noise_method=noise_method, rician=rician))


def _plan_runs(recipe: Recipe, runs: list[Run]) -> list[RunPlan]:
    """Check each run, find its group and repeats, and see whether its results are already there."""
    settings = recipe.settings
    plans = [_plan_run(recipe, run, runs) for run in runs]
    usable = [plan.run for plan in plans if plan.state == "todo"]
    planned = []
    for plan in plan_groups(settings, plans):
        if "compare" in plan.steps:
            others = [run for run in usable if run is not plan.run]
            repeats = find_repeats(plan.run, others, b0_threshold=settings.b0_threshold)
            plan = replace(plan, repeats=tuple(repeats))
        # Hashing reads whole images, so a new study's wait for that comes later, a subject at a time.
        planned.append(identify(plan) if plan.stored.is_whole else plan)
    return redo_whole_groups(planned)


def _check_noise_source(source: Path | None, usable_runs: int) -> None:
    if source and not source.is_dir() and usable_runs > 1:
        raise InputError(
            f"{source} is one noise map, but {usable_runs} runs are selected. Select one run, or give a "
            "folder with sub-X/[ses-Y/]dwi/<run>_model-noise_param-sigma_dwimap.nii.gz for each."
        )


def _own_noise_map(source: Path, run: Run) -> Path:
    path = source
    if source.is_dir():
        path = names.dwimap(source, run.stem, "noise", "sigma")
        path = path.with_suffix("") if path.with_suffix("").exists() else path
    load_noise_map(path, open_image(run.dwi))
    return path
