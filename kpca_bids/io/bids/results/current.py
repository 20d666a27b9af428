"""Decide whether a stored result is current: for resuming, the export, the reports and the group level."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.folders import ignored, is_unavailable
from kpca_bids.io.bids.pairing import Inheritance
from kpca_bids.io.bids.qc import QC_SUFFIX, Row, read_qc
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


@dataclass(frozen=True)
class Result:
    """What an output folder records of the run whose entities are `stem`."""

    out_dir: Path
    stem: str

    @cached_property
    def row(self) -> Row:
        """Its QC table. One that is absent or cannot be read counts as that of a failed run."""
        try:
            return read_qc(names.qc(self.out_dir, self.stem))
        except InputError as error:
            return {"status": "failed", "cause": str(error)}

    @property
    def is_whole(self) -> bool:
        """Whether some call, with whatever settings, has completed the run."""
        return bool(self.row["status"] == "done")

    @cached_property
    def manifest(self) -> Manifest:
        """That of the result which the row records; if that is lost, of the last result, if there was one."""
        manifest = read_manifest(self.out_dir, self.stem)
        if manifest and (not self.is_whole or manifest.fingerprint == self.row.get("fingerprint")):
            return manifest
        return released_manifest(self.out_dir, self.stem, self.row)

    def fingerprint_holds(self, bids_dir: Path) -> bool | None:
        """Tell whether the inputs of an earlier release's result are as they were, if that can be told."""
        if not self.manifest.sidecars:
            return fingerprint_holds(bids_dir, self.out_dir, self.stem, self.row, self.manifest)
        return None

    def why_out_of_date(self, bids_dir: Path | None) -> str | None:
        """Name an input or an own file of a completed run that no longer matches, if there is one.

        A file that is only unavailable, as after ``datalad drop``, is taken to be as it was last seen.
        """
        manifest, last_seen = self.manifest, recall_hashes(self.out_dir, self.stem)
        if bids_dir and manifest.inputs and _is_mounted(bids_dir):
            if reason := next(_changed_inputs(bids_dir, manifest, last_seen), None):
                return reason
            if self.fingerprint_holds(bids_dir) is False and not unavailable_inputs(bids_dir, manifest):
                return "its inputs do not match its fingerprint"
        return next(_changed_files(self.out_dir, manifest), None)


def stored_results(out_dir: Path, subject: str) -> list[Result]:
    """List the runs of a subject (no ``sub-``) that have a QC table."""
    folder = out_dir / f"sub-{subject}"
    paths = [*folder.glob(f"dwi/sub-*{QC_SUFFIX}"), *folder.glob(f"ses-*/dwi/sub-*{QC_SUFFIX}")]
    return [Result(out_dir, path.name.removesuffix(QC_SUFFIX)) for path in sorted(paths)]


def read_results(
    out_dir: Path, subject: str, bids_dir: Path | None = None, *, remember: bool = False
) -> dict[str, Row]:
    """The QC rows of a subject by run, in which only a current result has the status ``done``.

    Without `bids_dir`, only the results' own files are checked. `remember` notes the hashes in the logs.
    """
    results = stored_results(out_dir, subject)
    done = [result for result in results if result.is_whole]
    reasons = {result.stem: result.why_out_of_date(bids_dir) for result in done}
    for result in done:
        if remember and bids_dir:
            remember_hashes(bids_dir, out_dir, result.stem, result.manifest)
        # An earlier release's merged series has no hashes of its own.
        parts = () if result.manifest.sidecars else result.row.get("combined_runs") or ()
        if reason := next(filter(None, map(reasons.get, [result.stem, *parts])), None):
            result.row.update(status=OUT_OF_DATE, cause=f"{OUT_OF_DATE_WORDS}: {reason}.")
    return {result.stem: result.row for result in results}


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
