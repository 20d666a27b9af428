"""Find a dataset's diffusion runs, with PyBIDS."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from bids.layout import BIDSLayout, BIDSLayoutIndexer
from bids_validator import BIDSValidator
from sqlalchemy.exc import SQLAlchemyError

from kpca_bids.errors import InputError
from kpca_bids.io.atomic import atomic_path
from kpca_bids.io.bids.filters import matches, read_filter
from kpca_bids.io.bids.folders import check_description, ignored, list_subjects, unreadable_folders
from kpca_bids.io.bids.pairing import assemble_runs
from kpca_bids.io.bids.runs import Run
from kpca_bids.words import listed

_DATABASE = "layout_index.sqlite"
_IMAGE = re.compile(r"sub-[^/]+/(ses-[^/]+/)?dwi/[^./][^/]*_dwi\.nii(\.gz)?")
_MOST_LISTED = 20
_MOST_IN_PATTERN = 500  # past this, matching the labels costs more than indexing the other subjects


def find_runs(
    bids_dir: str | Path,
    *,
    participants: Sequence[str] | None = None,
    sessions: Sequence[str] | None = None,
    filter_file: str | Path | None = None,
    validate: bool = True,
    database_dir: str | Path | None = None,
    ignore_phase: bool = False,
) -> list[Run]:
    """Find the selected diffusion runs, sorted by name.

    Labels may have their prefix, and by default all are selected. `validate` requires a dataset description,
    and refuses runs whose names break BIDS's rules. `database_dir` holds a PyBIDS index, which is made if it
    is not there.

    A dataset that cannot be read, or a label or filter that matches nothing, raises `InputError`. What is
    wrong with a single run is left in its `problem`.
    """
    root = Path(bids_dir).absolute()
    existing = list_subjects(root)
    if not existing:
        raise InputError(f"{root} has no sub-* folders. Give the top folder of a BIDS dataset.")
    if validate:
        check_description(root)
    named = _select_labels("sub", participants, existing, root)
    subjects = named or existing
    found = _query_database(root, Path(database_dir), subjects) if database_dir else _index(root, subjects)
    is_ignored = ignored(root)
    selected = _narrow(root, [path for path in found if not is_ignored(root / path)], sessions, filter_file)
    runs = assemble_runs(root, [root / path for path in selected], ignore_phase=ignore_phase)
    runs += [_unreadable_run(root, folder) for folder in unreadable_folders(root, subjects)]
    unmatched = set(named) - {run.subject for run in runs}
    if unmatched or not runs:
        others = [path.name for path in found if not unmatched or path.parts[0][4:] in unmatched]
        empty = _listed(f"sub-{subject}" for subject in unmatched or subjects)
        raise InputError(
            f"No diffusion run was selected in {root} for {empty}. "
            f"Images named sub-*/[ses-*/]dwi/*_dwi.nii[.gz] there: {_listed(others)}. "
            "Check the labels, the filter, .bidsignore and the file names."
        )
    return [_with_name_checked(root, run) for run in runs] if validate else runs


def _select_labels(entity: str, labels: Sequence[str] | None, existing: list[str], root: Path) -> list[str]:
    selected = sorted({label.strip().rstrip("/").removeprefix(f"{entity}-") for label in labels or ()})
    if unknown := set(selected) - set(existing):
        raise InputError(
            f"{root} has no {_listed(f'{entity}-{label}' for label in unknown)}. "
            f"Choose from those that exist: {_listed(f'{entity}-{label}' for label in existing)}."
        )
    return selected


def _narrow(
    root: Path, images: list[Path], sessions: Sequence[str] | None, filter_file: str | Path | None
) -> list[Path]:
    existing = sorted({path.parts[1][4:] for path in images if path.parts[1] != "dwi"})
    if folders := [f"ses-{label}" for label in _select_labels("ses", sessions, existing, root)]:
        images = [path for path in images if path.parts[1] in folders]
    if not filter_file:
        return images
    selection = read_filter(filter_file)
    kept = [path for path in images if matches(path, selection)]
    if images and not kept:
        raise InputError(
            f"The filter in {filter_file} matches no diffusion image. "
            f"Change it to fit those that exist: {_listed(path.name for path in images)}."
        )
    return kept


def _index(root: Path, subjects: list[str]) -> list[Path]:
    """The subjects' diffusion images, relative to `root`."""
    if len(subjects) == 1:
        # A cluster job starts at its subject's folder, so that the dataset's size costs it nothing.
        folder = f"sub-{subjects[0]}"
        layout = _make_layout(root / folder, r"^/(?!ses-|dwi(/|$))")
        return _images((folder / path for path in _query(layout)), subjects)
    labels = "|".join(map(re.escape, subjects)) if len(subjects) <= _MOST_IN_PATTERN else "[^/]+"
    return _images(_query(_make_layout(root, rf"^/(?!sub-({labels})(/|$))")), subjects)


def _make_layout(folder: Path, ignore: str, database_dir: Path | None = None) -> BIDSLayout:
    unused = r"/(anat|func|fmap|perf|meg|eeg|ieeg|beh|pet|\.[^/]*)$"
    indexer = BIDSLayoutIndexer(ignore=[re.compile(ignore), re.compile(unused)], index_metadata=False)
    try:
        return BIDSLayout(folder, validate=False, indexer=indexer, database_path=database_dir)
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} cannot be indexed: {error}. Check the file that is named.") from None


def _query(layout: BIDSLayout) -> list[Path]:
    # No query by entity: PyBIDS also reads them from the folders above the dataset, and splits at any dot.
    files = layout.get(return_type="filename")
    return [Path(file).relative_to(layout.root) for file in files]


def _images(paths: Iterable[Path], subjects: list[str]) -> list[Path]:
    folders = {f"sub-{subject}" for subject in subjects}
    return sorted(path for path in paths if path.parts[0] in folders and _IMAGE.fullmatch(path.as_posix()))


def _query_database(root: Path, database_dir: Path, subjects: list[str]) -> list[Path]:
    """Work on a private copy of the index, since SQLite's locks fail on network file systems."""
    shared = database_dir / _DATABASE
    remedy = "Remove it to index the dataset again, or leave out --bids-database-dir."
    with tempfile.TemporaryDirectory(prefix="kpca-bids-index-") as scratch:
        try:
            if shared.exists():
                shutil.copyfile(shared, Path(scratch, _DATABASE))
                layout = BIDSLayout.load(scratch)
            else:
                layout = _make_layout(root, "^/(?!sub-)", Path(scratch))
                with atomic_path(shared) as partial:
                    shutil.copyfile(Path(scratch, _DATABASE), partial)
            images = _images(_query(layout), subjects)
            layout.session.close()
        except (OSError, ValueError, AttributeError, SQLAlchemyError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"The index {shared} cannot be used: {cause}. {remedy}") from None
    if not root.samefile(layout.root):
        raise InputError(f"{shared} is an index of {layout.root}, not of {root}. {remedy}")
    # A run that the index lacks would be left out without a word.
    present = (path.relative_to(root) for s in subjects for path in (root / f"sub-{s}").glob("**/*_dwi.nii*"))
    for path in sorted(set(_images(present, subjects)) - set(images)):
        if BIDSValidator().is_bids(f"/{path.as_posix()}"):
            raise InputError(f"{shared} was made before {path} was added. {remedy}")
    return images


def _unreadable_run(root: Path, folder: Path) -> Run:
    """Stands for the runs that the folder may hold, over which PyBIDS would pass without a word."""
    subject, *session = (part for part in folder.relative_to(root).parts if part != "dwi")
    problem = f"{folder} cannot be read. Check its permissions, or its target if it is a link."
    label = session[0][4:] if session else None
    return Run(subject[4:], label, "_".join([subject, *session]), folder, problem=problem)


def _with_name_checked(root: Path, run: Run) -> Run:
    if run.problem or BIDSValidator().is_bids(f"/{run.dwi.relative_to(root).as_posix()}"):
        return run
    return replace(
        run, problem=f"{run.dwi} is not named as BIDS requires. Rename it, or pass --skip-bids-validation."
    )


def _listed(names: Iterable[str]) -> str:
    return listed(sorted(names), _MOST_LISTED)
