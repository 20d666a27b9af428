"""The files that the app has stored for a run."""

import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from kpca_bids.io.atomic import PARTIAL_PREFIX
from kpca_bids.io.bids import names


def figure_folder(out_dir: str | Path, subject: str) -> Path:
    """Where the figures of all the subject's runs are kept."""
    return Path(out_dir, f"sub-{subject}", "figures")


def stored_files(out_dir: str | Path, subject: str, stem: str, tails: Iterable[str]) -> list[Path]:
    """List the run's figures, and those of its files whose names end in one of `tails`.

    Names are exact, so that what a user has put beside them, such as desc-eddy, is never taken for the app's.
    """
    own = {f"{stem}_{tail}" for tail in tails}
    files = [path for path in names.run_folder(out_dir, stem).glob("sub-*") if path.name in own]
    figures = figure_folder(out_dir, subject).glob("sub-*")
    return sorted(files + [path for path in figures if path.name.startswith(f"{stem}_desc-")])


def remove_stored(out_dir: str | Path, subject: str, stem: str, tails: Iterable[str]) -> None:
    """Remove the run's results. The record that calls them complete goes first."""
    summaries = [names.qc(out_dir, stem), names.subject_report(out_dir, subject)]
    for path in [*summaries, *stored_files(out_dir, subject, stem, tails), names.qc(out_dir, stem, ".json")]:
        path.unlink(missing_ok=True)


def staging_folder(out_dir: str | Path, subject: str, stem: str) -> Path:
    """Where a run's new files wait, laid out as in `out_dir`, until all can replace the earlier ones."""
    return Path(out_dir, f"sub-{subject}", f"{PARTIAL_PREFIX}{stem}")


def replace_stored(out_dir: Path, subject: str, stem: str, tails: Collection[str]) -> None:
    """Move the waiting files into place, and then remove those of the earlier results that remain."""
    staging = staging_folder(out_dir, subject, stem)
    new = {out_dir / path.relative_to(staging): path for path in stored_files(staging, subject, stem, tails)}
    for path in (names.qc(out_dir, stem), names.subject_report(out_dir, subject)):
        path.unlink(missing_ok=True)
    for target, path in new.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, target)
    for path in set(stored_files(out_dir, subject, stem, tails)) - set(new):
        path.unlink()
    shutil.rmtree(staging)
