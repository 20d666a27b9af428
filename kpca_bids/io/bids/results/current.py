"""Decide whether a stored result is current: for resuming, the export, the reports and the group level."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.bids.folders import ignored, is_unavailable
from kpca_bids.io.bids.pairing import Inheritance
from kpca_bids.io.bids.qc import Row, read_runs, run_stem
from kpca_bids.io.bids.results.manifest import (
    Manifest,
    annex_key,
    inherited_digest,
    read_manifest,
    recall_hashes,
    remember_hashes,
)
from kpca_bids.io.bids.results.released import fingerprint_holds, released_manifest
from kpca_bids.io.hashes import file_digest
from kpca_bids.io.images import open_image

#: The status of a run that was done, and is not current. No QC table stores it.
OUT_OF_DATE = "out_of_date"
#: How its cause begins.
OUT_OF_DATE_WORDS = "Its results are out of date"


def read_results(
    out_dir: Path, subject: str, bids_dir: Path | None = None, *, remember: bool = False
) -> dict[Path, Row]:
    """The QC rows of a subject by path, in which only a current result has the status ``done``.

    Without `bids_dir`, only the results' own files are checked. `remember` notes the hashes in the logs.
    """
    rows = read_runs(out_dir, subject)
    done = {run_stem(path): row for path, row in rows.items() if row["status"] == "done"}
    reasons = {stem: why_out_of_date(out_dir, stem, row, bids_dir, remember) for stem, row in done.items()}
    for stem, row in done.items():
        # An earlier release's merged series has no hashes of its own.
        parts = row["combined_runs"] if row.get("combined_runs") and not read_manifest(out_dir, stem) else ()
        if reason := next(filter(None, map(reasons.get, [stem, *parts])), None):
            row.update(status=OUT_OF_DATE, cause=f"{OUT_OF_DATE_WORDS}: {reason}.")
    return rows


def why_out_of_date(
    out_dir: Path, stem: str, row: Row, bids_dir: Path | None, remember: bool = False
) -> str | None:
    """Name an input or an own file of a completed run that no longer matches, if there is one.

    A file that is only unavailable, as after ``datalad drop``, is taken to be as it was last seen.
    """
    manifest, last_seen = manifest_of(out_dir, stem, row), recall_hashes(out_dir, stem)
    reason = None
    if bids_dir and manifest.inputs and _is_mounted(bids_dir):
        reason = next(_changed_inputs(bids_dir, manifest, last_seen), None)
        if (
            not (reason or manifest.sidecars or unavailable_inputs(bids_dir, manifest))
            and fingerprint_holds(bids_dir, out_dir, stem, row, manifest) is False
        ):
            reason = "its inputs do not match its fingerprint"
    reason = reason or next(_changed_files(out_dir, manifest), None)
    if remember and bids_dir:
        remember_hashes(bids_dir, out_dir, stem, manifest)
    return reason


def manifest_of(out_dir: Path, stem: str, row: Row) -> Manifest:
    """Give the manifest of the result that the QC `row` records; if that is lost, of the last result."""
    manifest = read_manifest(out_dir, stem)
    if manifest and (row.get("status") != "done" or manifest.fingerprint == row.get("fingerprint")):
        return manifest
    return released_manifest(out_dir, stem, row)


def unavailable_inputs(bids_dir: Path, manifest: Manifest) -> list[Path]:
    """List the raw files of a result that are still in the dataset, but cannot be read."""
    raw = [bids_dir / name for name in manifest.inputs if not Path(name).is_absolute()]
    return [path for path in raw if is_unavailable(path, bids_dir)]


def _changed_inputs(bids_dir: Path, manifest: Manifest, last_seen: dict[str, str]) -> Iterator[str]:
    inheritance, is_ignored = Inheritance(bids_dir), ignored(bids_dir)
    for name, known in manifest.inputs.items():
        path = bids_dir / name
        if name in manifest.images and is_ignored(path):
            yield f"{path.name} is listed in .bidsignore"
        # The user's own maps may lie in a folder that this call has not mounted.
        elif Path(name).is_absolute() and not path.exists():
            continue
        elif is_unavailable(path, bids_dir):
            keys = {manifest.keys.get(name), annex_key(path)} - {None}
            if len(keys) > 1 or (known and last_seen.get(path.name, known) != known):
                yield f"{path.name} has changed"
        elif not path.is_file():
            yield f"{path.name} was removed or renamed"
        elif known and file_digest(path) != known:
            yield f"{path.name} has changed"
        elif name in manifest.sidecars and inherited_digest(inheritance, path) != manifest.sidecars[name]:
            with suppress(InputError):
                if any(is_unavailable(one, bids_dir) for one in inheritance.applicable(path, ".json")):
                    continue
            yield f"a sidecar or table of {path.name} has changed"


def _changed_files(out_dir: Path, manifest: Manifest) -> Iterator[str]:
    for name, known in manifest.files.items():
        if not (_matches(out_dir / name, known) or is_unavailable(out_dir / name, out_dir)):
            yield f"the stored {Path(name).name} is missing, damaged or edited"


def _is_mounted(bids_dir: Path) -> bool:
    with suppress(OSError), os.scandir(bids_dir) as entries:
        return any(entry.name.startswith("sub-") for entry in entries)
    return False


def _matches(path: Path, known: str) -> bool:
    try:
        return file_digest(path) == known if known else bool(open_image(path).shape)
    except (InputError, OSError):
        return False
