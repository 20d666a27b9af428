"""The work folder, in which Nipype keeps each step's result so that an interrupted run can resume."""

import contextlib
import re
import shutil
from pathlib import Path

from kpca_bids.io.atomic import PARTIAL_PREFIX, write_text
from kpca_bids.io.hashes import digest

from ..settings import Settings
from .results_version import results_version
from .run_plan import RunPlan

#: Stands between the names of a run and of its step.
STEP_MARK = "__"


def work_root(settings: Settings) -> Path:
    """Calls that share a named work folder but not an output folder each get a part of it."""
    if settings.work_dir:
        return settings.work_dir / f"kpca-bids_{digest(settings.out_dir)}"
    return settings.out_dir / ".work"


def lock_files(settings: Settings, subject: str) -> list[Path]:
    """Containers may call different output folders by one name, so a named work folder is locked too."""
    folders = [settings.out_dir / "logs", *([work_root(settings)] if settings.work_dir else [])]
    return [folder / "locks" / f"sub-{subject}" for folder in folders]


def prepare_work(plan: RunPlan) -> None:
    """Empty the run's cache if its inputs or programs changed: Nipype sees only files' sizes and dates."""
    folder = subject_folder(plan.settings, plan.run.subject)
    stamp = folder / run_node_name(plan.stem, "inputs") / "inputs.txt"
    wanted = digest([plan.input_digest, plan.recipe.programs, results_version()])
    if stamp.exists() and stamp.read_text(errors="replace") == wanted:
        return
    for cache in folder.glob(run_node_name(plan.stem, "*")):
        shutil.rmtree(cache)
    try:
        write_text(stamp, wanted)
    except FileNotFoundError:
        # Another job has just tidied the empty root away.
        write_text(stamp, wanted)


def remove_partial_files(out_dir: Path, subject: str) -> None:
    """Remove what a killed process was writing, and the staging folder of a run that failed."""
    report = out_dir.glob(f"{PARTIAL_PREFIX}*-sub-{subject}.html")
    for path in [*report, *(out_dir / f"sub-{subject}").rglob(f"{PARTIAL_PREFIX}*")]:
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)


def remove_work(settings: Settings, subject: str) -> None:
    """Remove the subject's cache, unless the user named the work folder."""
    if settings.work_dir is None:
        shutil.rmtree(subject_folder(settings, subject), ignore_errors=True)
        with contextlib.suppress(OSError):
            work_root(settings).rmdir()


def subject_folder(settings: Settings, subject: str) -> Path:
    """Nipype names the folder of a workflow's cache after the workflow."""
    return work_root(settings) / workflow_name(f"subject-{subject}")


def run_node_name(stem: str, step: str) -> str:
    """Name one of a run's nodes, and so the folder of its cache."""
    return workflow_name(stem) + STEP_MARK + step


def workflow_name(entities: str) -> str:
    """Name a workflow after BIDS entities, in the characters that Nipype and Graphviz allow."""
    plain = re.sub(r"\W", lambda match: f"x{ord(match[0]):x}", entities.replace("-", "_"), flags=re.ASCII)
    return f"{plain}_wf"
