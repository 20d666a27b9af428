"""Checks on the dataset's folder and on the output folder."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from pathspec import GitIgnoreSpec

from kpca_bids.errors import InputError
from kpca_bids.io.files import POINTERS
from kpca_bids.io.text import read_json, read_text

_SUBJECT = re.compile(r"sub-[^_./\s]+")
_SKIP = "or pass --skip-bids-validation"


def list_subjects(bids_dir: str | Path) -> list[str]:
    """The sorted labels, without ``sub-``, of the dataset's subject folders."""
    try:
        with os.scandir(bids_dir) as entries:
            return sorted(
                entry.name[4:] for entry in entries if _SUBJECT.fullmatch(entry.name) and entry.is_dir()
            )
    except OSError as error:
        raise InputError(
            f"{bids_dir} cannot be read: {error.strerror}. Give the top folder of a BIDS dataset; "
            "in a container, check that it is mounted."
        ) from None


def ignored(bids_dir: Path) -> Callable[[Path], bool]:
    """Give a test of whether the dataset's ``.bidsignore`` lists a file in it. The patterns are git's."""
    path = bids_dir / ".bidsignore"
    lines = read_text(path)[0].splitlines() if path.is_file() and path.stat().st_size else []
    try:
        patterns = GitIgnoreSpec.from_lines(line.strip() for line in lines)
    except (ValueError, re.error) as error:
        raise InputError(f"{path} has a line that is no pattern ({error}). Correct it.") from None
    return lambda file: patterns.match_file(file.relative_to(bids_dir))


def is_unavailable(path: Path, root: Path) -> bool:
    """Tell whether a file still belongs to the dataset at `root`, though its content cannot be read now."""
    try:
        if path.is_file():
            with path.open("rb") as stream:
                return stream.peek().startswith(POINTERS)
        nearest = next(one for one in (path, *path.parents) if os.path.lexists(one))
        if not nearest.exists():  # a broken link
            return True
        # DataLad leaves an empty folder for a subdataset that is not installed.
        return nearest.is_dir() and not any(nearest.iterdir()) and (root / ".gitmodules").exists()
    except OSError:
        return True


def unreadable_folders(bids_dir: Path, subjects: list[str]) -> list[Path]:
    """The folders on the way to the subjects' diffusion images that cannot be listed."""
    pending, unreadable = [bids_dir / f"sub-{subject}" for subject in subjects], []
    while pending:
        folder = pending.pop()
        try:
            children = list(folder.iterdir())
        except NotADirectoryError:
            continue
        except OSError:
            unreadable.append(folder)
        else:
            wanted = {"sub-": r"ses-[^_.]+|dwi", "ses-": "dwi"}.get(folder.name[:4])
            pending += [child for child in children if wanted and re.fullmatch(wanted, child.name)]
    return sorted(unreadable)


def check_description(bids_dir: Path) -> None:
    """Refuse a folder without the dataset description that BIDS requires."""
    path = bids_dir / "dataset_description.json"
    if not os.path.lexists(path):
        raise InputError(f"{path} is missing, so this is not the top of a BIDS dataset. Add it, {_SKIP}.")
    description = read_json(path)[0]
    if missing := [key for key in ("Name", "BIDSVersion") if key not in description]:
        raise InputError(f"{path} lacks {' and '.join(missing)}. Add what is missing, {_SKIP}.")


def check_output_dir(bids_dir: str | Path, out_dir: str | Path) -> None:
    """Refuse an output folder in which derivatives would mix with raw data."""
    root, out = Path(bids_dir).resolve(), Path(out_dir).resolve()
    remedy = f"Choose another, such as {Path(bids_dir, 'derivatives', 'kpca-bids')}."
    # samefile also sees one folder that a container has mounted twice.
    if out == root or (out.exists() and root.exists() and out.samefile(root)):
        raise InputError(f"The output folder {out_dir} is the input folder. {remedy}")
    if out.is_relative_to(root) and out.relative_to(root).parts[0].startswith("sub-"):
        raise InputError(f"The output folder {out_dir} is inside a subject's raw data. {remedy}")
    if out.exists() and not out.is_dir():
        raise InputError(f"The output folder {out_dir} is a file. {remedy}")
