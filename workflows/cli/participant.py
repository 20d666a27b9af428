"""The participant level: check everything, then process what is not yet finished."""

import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

from ..engine.logs import CONSOLE, DETAIL, open_log
from ..engine.plugins import Plugin, read_plugin
from ..planning.output_folder import check_folders, prepare_dataset
from ..planning.plan import Plan, make_plan
from ..planning.work_folder import work_root
from ..settings import Settings
from ..subject import init_subject_wf
from . import console
from .export import export_dataset
from .progress import Progress
from .scheduler import Scheduler


def run_participants(settings: Settings) -> int:
    """Return the exit status: 0 done, 1 some run failed or was refused, 2 nothing could be started."""
    check_folders(settings)
    settings, plugin = _choose_engine(settings)
    plan = make_plan(settings)
    if settings.dry_run:
        console.show_plan(plan)
        _write_graphs(plan)
        console.warn_of_mixed_settings(plan)
        CONSOLE.info("This was a dry run: nothing was processed.")
        return _status_of_checks(plan)

    prepare_dataset(plan)
    log = open_log(settings.out_dir)
    DETAIL.info("%s\n%s\n%s", shlex.join(sys.argv), settings, plan.recipe.versions)
    console.show_plan(plan)
    if settings.stop_on_first_crash and _status_of_checks(plan):
        CONSOLE.error("Nothing was started, since a run was refused and --stop-on-first-crash is set.")
        return 2
    _write_graphs(plan)
    progress = Progress()
    Scheduler(plan, plugin, progress).run()
    export_dataset(plan, progress)
    console.warn_of_mixed_settings(plan)
    console.show_summary(plan, progress, log)
    return max(_status_of_checks(plan), 1 if progress.failures else 0)


def _choose_engine(settings: Settings) -> tuple[Settings, Plugin | None]:
    """MultiProc's place is taken by the app's own pool, which takes over its limits."""
    plugin = read_plugin(settings.plugin_file, work_root(settings)) if settings.plugin_file else None
    if plugin is None or not plugin.is_pool:
        return settings, plugin
    nprocs = min(settings.nprocs, int(plugin.arguments.get("n_procs", settings.nprocs)))
    mem_gb = min(settings.mem_gb, plugin.arguments.get("memory_gb", settings.mem_gb))
    return replace(settings, nprocs=nprocs, mem_gb=mem_gb), None


def _status_of_checks(plan: Plan) -> int:
    states = {run.state for run in plan.runs}
    if "refused" not in states:
        return 0
    return 1 if states & {"todo", "finished"} else 2


def _write_graphs(plan: Plan) -> None:
    """Write each subject's workflow for Graphviz, and draw it if Graphviz is installed."""
    if not plan.settings.write_graph:
        return
    for subject, runs in plan.by_subject().items():
        if usable := [run for run in runs if run.steps]:
            path = plan.settings.out_dir / "logs" / f"sub-{subject}_workflow.dot"
            path.parent.mkdir(parents=True, exist_ok=True)
            init_subject_wf(subject, usable, plan).write_hierarchical_dotfile(str(path), colored=True)
            drawing = path.with_suffix(".svg")
            drawn = shutil.which("dot") and subprocess.call(["dot", "-Tsvg", "-o", drawing, path]) == 0
            CONSOLE.info("Graph: %s", drawing if drawn else path)
