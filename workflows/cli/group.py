"""The group level: gather every run's QC table, and find the subjects that have none."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

from kpca_bids.columns import describe
from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.filters import Filter, matches, read_filter
from kpca_bids.io.bids.folders import ignored, list_subjects
from kpca_bids.io.bids.names import split_name
from kpca_bids.io.bids.pairing import stem_of
from kpca_bids.io.bids.qc import MISSING, Row
from kpca_bids.io.bids.results.current import OUT_OF_DATE, read_results
from kpca_bids.io.headers import NIFTI_SUFFIXES
from kpca_bids.io.text import read_text
from kpca_bids.reports.group import write_group_report

from ..engine.logs import CONSOLE

_MOST_LISTED = 50


def run_group(
    bids_dir: str | Path,
    out_dir: str | Path,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    filter_file: Path | None = None,
) -> Path:
    """Write ``group_dwi.{tsv,json,html}`` for the selected runs, and return the page's path.

    An image is read only if its size or dates have changed since its hash was taken.
    """
    bids_dir, out_dir = Path(bids_dir), Path(out_dir)
    known = sorted({*list_subjects(bids_dir), *(list_subjects(out_dir) if out_dir.is_dir() else ())})
    subjects = sorted({label.removeprefix("sub-") for label in participants}) or known
    if unknown := sorted(set(subjects) - set(known)):
        raise InputError(
            f"{bids_dir} has no subject {', '.join(unknown)}. It has: {', '.join(known[:_MOST_LISTED])}."
        )
    selections = [read_filter(filter_file)] if filter_file else []
    if sessions:
        selections.append({"ses": [label.removeprefix("ses-") for label in sessions]})
    details, notes = _read_participants(bids_dir / "participants.tsv", subjects)
    rows = [
        row | details.get(f"sub-{subject}", {})
        for subject in subjects
        for row in _subject_rows(bids_dir, out_dir, subject, selections)
    ]
    found = {row.get("session_id") for row in rows}
    if absent := [label for label in sessions if f"ses-{label.removeprefix('ses-')}" not in found]:
        raise InputError(
            f"No selected run of {bids_dir} is in session {', '.join(absent)}. Check the labels."
        )
    if all(row["status"] == "missing" for row in rows):
        raise InputError(
            f"{out_dir} holds no QC table of the selected runs. Run the participant level first."
        )
    stale = [f"{row['run']}: {row['cause']}" for row in rows if row["status"] == OUT_OF_DATE]
    for note in [*notes, *stale[:_MOST_LISTED]]:
        CONSOLE.warning("Warning: %s", note)
    return write_group_report(out_dir, rows, notes)


def _subject_rows(bids_dir: Path, out_dir: Path, subject: str, selections: list[Filter]) -> list[Row]:
    recorded = read_results(out_dir, subject, bids_dir, remember=True)
    absent = {"status": "missing", "cause": "No QC table: the run was not processed, or was interrupted."}
    images = _input_images(bids_dir, subject)
    runs = dict.fromkeys(images, absent) | recorded
    for stem in list(runs):
        # Results whose raw image has gone are selected by their own name.
        named = images.get(stem) or [names.derivative(bids_dir, stem, "dwi.nii.gz")]
        if not any(all(matches(image, one) for one in selections) for image in named):
            del runs[stem]
    if not runs and not selections:
        return [{"participant_id": f"sub-{subject}", "run": None, **absent, "cause": "No diffusion scan."}]
    return [
        {"participant_id": f"sub-{subject}", "session_id": _session(stem), "run": stem} | runs[stem]
        for stem in sorted(runs)
    ]


def _input_images(bids_dir: Path, subject: str) -> dict[str, list[Path]]:
    """A subject's images, by the run that they are part of."""
    runs: dict[str, list[Path]] = {}
    folder, is_ignored = bids_dir / f"sub-{subject}", ignored(bids_dir)
    for image in (*folder.glob("dwi/sub-*_dwi.nii*"), *folder.glob("ses-*/dwi/sub-*_dwi.nii*")):
        if split_name(image)[2] in NIFTI_SUFFIXES and not is_ignored(image):
            runs.setdefault(stem_of(bids_dir, image), []).append(image)
    return runs


def _session(stem: str) -> str | None:
    label = split_name(f"{stem}_dwi")[0].get("ses")
    return label and f"ses-{label}"


def _read_participants(path: Path, subjects: list[str]) -> tuple[dict[str, Row], list[str]]:
    """Each subject's cells, as text. The file only adds columns, so a bad one is a warning."""
    if not path.exists():
        return {}, []
    try:
        text, notes = read_text(path)
        table = csv.DictReader(io.StringIO(text), delimiter="\t", restval=MISSING, strict=True)
        header = [name.strip() for name in table.fieldnames or ()]
        table.fieldnames = [name.lower() if name.lower() == "participant_id" else name for name in header]
        if "participant_id" not in table.fieldnames:
            raise InputError("it has no tab-separated column participant_id.")
        found: dict[str, list[Row]] = {}
        for row in table:
            if label := row["participant_id"].strip():
                found.setdefault(f"sub-{re.sub('(?i)^sub-', '', label)}", []).append(_own_columns(row))
    except (InputError, csv.Error) as error:
        return {}, [f"The columns of {path.name} were left out of group_dwi.tsv: {error}"]
    # A subject that is listed twice keeps the cells on which its rows agree.
    details = {
        subject: {name: cell for name, cell in rows[0].items() if all(row[name] == cell for row in rows)}
        for subject, rows in found.items()
    }
    for subject, rows in found.items():
        if differing := [name for name in rows[0] if name not in details[subject]]:
            notes.append(
                f"{path.name} lists {subject} with several values of {', '.join(differing)}. None was used."
            )
    if lacking := [f"sub-{subject}" for subject in subjects if f"sub-{subject}" not in details]:
        notes.append(f"{path.name} has no row for {', '.join(lacking[:_MOST_LISTED])}. Check its labels.")
    return details, notes


def _own_columns(row: Row) -> Row:
    """A column that shares a name with one of ours, such as ``status``, gets a prefix."""
    cells = {name: value for name, value in row.items() if name and name != "participant_id"}
    return {f"participant_{name}" if describe(name) else name: value.strip() for name, value in cells.items()}
