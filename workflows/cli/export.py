"""``--export-bids``: hand the denoised series on as a raw-style dataset."""

from kpca_bids.errors import InputError
from kpca_bids.io.bids.export.folder import export_shared_files
from kpca_bids.io.bids.export.subject import export_subject, holds_stale
from kpca_bids.io.bids.folders import list_subjects

from ..engine.failures import cause_of_error
from ..engine.lock import Lock
from ..engine.logs import CONSOLE
from ..planning.plan import Plan
from ..planning.work_folder import lock_files
from .progress import Progress


def export_dataset(plan: Plan, progress: Progress) -> None:
    """Export the call's subjects, whichever call denoised them, and take stale series of others out."""
    settings, selected = plan.settings, plan.by_subject()
    if settings.export_dir is None or (progress.failures and settings.stop_on_first_crash):
        return
    folders, failed = (settings.bids_dir, settings.out_dir, settings.export_dir), list(progress.failures)
    for number, subject in enumerate([*selected, *_other_subjects(plan)]):
        lock = Lock(lock_files(settings, subject))
        try:
            if number == 0:
                export_shared_files(settings.bids_dir, settings.export_dir)
            # A job that is at work on another subject will export it.
            if subject in selected or (lock.acquire() and holds_stale(*folders, subject)):
                for reason in export_subject(*folders, subject, failed):
                    CONSOLE.warning("sub-%s: warning: left out of the export: %s", subject, reason)
        except (InputError, OSError) as error:
            progress.failures.append(f"the export of sub-{subject}")
            CONSOLE.error("sub-%s: the export FAILED: %s", subject, cause_of_error(error))
        finally:
            lock.release()
    CONSOLE.info("Export: %s", settings.export_dir)


def _other_subjects(plan: Plan) -> list[str]:
    """A cluster job may see a copy of its own subjects alone, and the others are then not removed."""
    settings = plan.settings
    if plan.unverified or not (settings.export_dir and settings.export_dir.is_dir()):
        return []
    if settings.participants and set(list_subjects(settings.bids_dir)) <= set(plan.by_subject()):
        return []
    return [subject for subject in list_subjects(settings.export_dir) if subject not in plan.by_subject()]
