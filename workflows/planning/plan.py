"""Find and check every selected run, and decide what each needs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

from kpca_bids.audit import audit
from kpca_bids.denoise.phase.floor import rician_options
from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.export import check_export_dir
from kpca_bids.io.bids.find import find_runs
from kpca_bids.io.bids.groups import is_part
from kpca_bids.io.bids.repeats import find_repeats
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import RunCheck, check_run
from kpca_bids.io.images import open_image
from kpca_bids.io.maps import load_noise_map
from kpca_bids.io.scan import load_signal

from ..settings import Settings
from ..steps import choose_steps
from .groups import plan_groups
from .memory import threads_a_step
from .own_masks import check_derivatives, with_own_masks
from .recipe import Recipe, make_recipe
from .records import has_whole_results, identify, redo_whole_groups
from .run_plan import RunPlan
from .source import check_source


@dataclass(frozen=True, eq=False)
class Plan:
    """A whole call: its recipe, its runs, and the threads that one step may use."""

    recipe: Recipe
    runs: tuple[RunPlan, ...]
    nthreads: int
    #: Whether the input is surely the dataset that the output folder belongs to.
    source_is_known: bool

    @property
    def settings(self) -> Settings:
        return self.recipe.settings

    def by_subject(self) -> dict[str, list[RunPlan]]:
        return _by_subject(self.runs)


def make_plan(settings: Settings) -> Plan:
    """Plan a call without writing anything. Raises `InputError` if the call as a whole is refused."""
    if settings.export_dir:
        check_export_dir(settings.bids_dir, settings.out_dir, settings.export_dir)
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
    checks = [_check(settings, run, runs) for run in runs]
    _check_noise_source(settings.noise_map, sum(check.status == "ok" for check in checks))
    subjects = _by_subject(tuple(map(partial(_plan_run, settings), runs, checks))).values()
    # Hashing releases the interpreter's lock.
    with ThreadPoolExecutor(settings.nprocs) as threads:
        plans = tuple(chain.from_iterable(threads.map(partial(_plan_subject, recipe), subjects)))
    return Plan(recipe, plans, threads_a_step(plans, settings), check_source(settings, plans))


def _by_subject(plans: tuple[RunPlan, ...]) -> dict[str, list[RunPlan]]:
    groups: dict[str, list[RunPlan]] = {}
    for plan in plans:
        groups.setdefault(plan.run.subject, []).append(plan)
    return groups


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


def _plan_run(settings: Settings, run: Run, check: RunCheck) -> RunPlan:
    if check.status != "ok":
        return RunPlan(run, check, check.status, check.cause)
    try:
        if check.table and check.table.is_trace.any() and not check.table.is_b0.any():
            # Whether a b=0 hides among these decides which steps can run, and only the image can tell.
            data = load_signal(run.dwi, imag=run.imag, mem_gb=settings.mem_gb)[0]
            check = replace(check, table=audit(data, check.table).table)
        noise_map = _own_noise_map(settings.noise_map, run) if settings.noise_map else None
    except InputError as error:
        return RunPlan(run, check, "refused", str(error))
    steps, skipped = choose_steps(settings, check)
    rician, noise_method, notices = rician_options(check.is_complex, settings.rician, settings.noise_method)
    plan = RunPlan(run, check, "todo", "", steps, skipped, check.warnings + notices, noise_map=noise_map)
    return with_own_masks(replace(plan, noise_method=noise_method, rician=rician), settings.derivatives)


def _plan_subject(recipe: Recipe, plans: list[RunPlan]) -> list[RunPlan]:
    """Find each run's group and repeats, and see whether its results are already there."""
    settings = recipe.settings
    usable = [plan.run for plan in plans if plan.state == "todo"]
    planned = []
    for plan in plan_groups(settings, plans):
        if plan.parts:
            plan = with_own_masks(plan, settings.derivatives)
        if "compare" in plan.steps:
            others = [run for run in usable if run is not plan.run]
            repeats = find_repeats(plan.run, others, b0_threshold=settings.b0_threshold)
            plan = replace(plan, repeats=tuple(repeats))
        # Hashing reads whole images, so a new study's wait for that comes later, a subject at a time.
        planned.append(identify(plan, recipe) if has_whole_results(settings.out_dir, plan) else plan)
    return redo_whole_groups(planned)


def _check_noise_source(source: Path | None, usable_runs: int) -> None:
    if source and not source.exists():
        raise InputError(f"{source} does not exist. Give --noise-in an image, or a folder of noise maps.")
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
