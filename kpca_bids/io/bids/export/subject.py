"""Bring the export of one subject up to date."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

from kpca_bids.io.atomic import write_json, write_text
from kpca_bids.io.bids import names
from kpca_bids.io.bids.export.folder import (
    EDDY_TAILS,
    copy,
    describes_series,
    exported_runs,
    list_files,
    read_listing,
    write_listing,
)
from kpca_bids.io.bids.export.links import Renames, retarget, retarget_scans
from kpca_bids.io.bids.export.series import export_denoised, export_magnitude, write_eddy_files
from kpca_bids.io.bids.folders import ignored, is_unavailable
from kpca_bids.io.bids.pairing import Inheritance, assemble_runs, stem_of
from kpca_bids.io.bids.qc import Row
from kpca_bids.io.bids.results.current import OUT_OF_DATE, read_results
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import check_run
from kpca_bids.io.headers import NIFTI_SUFFIXES
from kpca_bids.io.images import is_complex, open_image
from kpca_bids.io.text import read_json, read_text

_ENDINGS = (".nii.gz", ".json", ".bval", ".bvec")


def export_subject(
    bids_dir: Path, out_dir: Path, export_dir: Path, subject: str, failed: Collection[str] = ()
) -> list[str]:
    """Copy a subject, with the current series of `out_dir`. Returns what was left out, and why.

    A series that could be denoised but has no current result, or that `failed`, is left out, so that it
    cannot pass for a denoised one. One that is too short, such as a reverse-encoded scan, is copied. What an
    earlier call exported stays if its source is only unavailable.
    """
    export = _Export(bids_dir, out_dir, export_dir, subject)
    export.withdraw(failed)
    export.write()
    return export.left_out


def is_exported(bids_dir: Path, out_dir: Path, export_dir: Path, subject: str) -> bool:
    """Tell whether the export holds the subject's current results, whole, and no others."""
    export = _Export(bids_dir, out_dir, export_dir, subject)
    whole = export.listing and all(export.is_whole(export_dir / name) for name in export.listing)
    return bool(whole) and export.exported == {
        stem: row.get("fingerprint") for stem, row in export.current.items()
    }


def holds_stale(bids_dir: Path, out_dir: Path, export_dir: Path, subject: str) -> bool:
    """Tell whether the export holds a series that `out_dir` has replaced, or knows to be out of date."""
    export = _Export(bids_dir, out_dir, export_dir, subject)
    # Release 0.2.0 wrote no listing, and left the repairs out.
    return bool(export.results.keys() & (export.stale if export.listing else export.exported))


class _Export:
    def __init__(self, bids_dir: Path, out_dir: Path, export_dir: Path, subject: str) -> None:
        self._raw, self._out, self._root, self._subject = bids_dir, out_dir, export_dir, subject
        self.results = read_results(out_dir, subject, bids_dir, remember=True)
        self.current: dict[str, Row] = {
            stem: row
            for stem, row in self.results.items()
            if row["status"] == "done" and names.denoised(out_dir, stem, ".json").exists()
        }
        self.exported = {stem: one["Fingerprint"] for stem, one in exported_runs(export_dir, subject).items()}
        self.listing = read_listing(export_dir, subject)
        self.left_out: list[str] = []
        self._renames: Renames = {}
        self._held: set[Path] = set()

    @property
    def stale(self) -> set[str]:
        now = {stem: row.get("fingerprint") for stem, row in self.current.items()}
        return {stem for stem, fingerprint in self.exported.items() if fingerprint != now.get(stem)}

    def is_whole(self, path: Path) -> bool:
        return path.exists() and path.stat().st_size == self.listing.get(
            path.relative_to(self._root).as_posix()
        )

    def withdraw(self, failed: Collection[str]) -> None:
        """Take out what must not be handed on. This comes first, since writing may fail."""
        self.current = {stem: row for stem, row in self.current.items() if stem not in failed}
        for stem in self.stale:
            for tail in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", *EDDY_TAILS, "dwi.json"):
                names.derivative(self._root, stem, tail).unlink(missing_ok=True)
        for stem, row in self.results.items():
            if row["status"] == OUT_OF_DATE and not row.get("combined_runs"):
                self.left_out.append(f"{stem}. {row['cause']}")

    def write(self) -> None:
        files, is_ignored = list(list_files(self._raw / f"sub-{self._subject}")), ignored(self._raw)
        images = [path for path in files if _is_image(path, "dwi") or _is_cartesian_epi(path)]
        # All names are settled before any sidecar is written, since sidecars name other images.
        self._renames = dict.fromkeys(path.relative_to(self._raw) for path in images)
        used = [path for path in images if not is_ignored(path)]
        writes = [write for run in assemble_runs(self._raw, used) for write in self._plan(run, used)]
        for path in files:
            if path in images or describes_series(path) or _is_cartesian_epi(names.beside(path, ".nii")):
                continue
            if is_unavailable(path, self._raw):
                self._keep(path, self._target(path))
            else:
                writes.append(partial(self._copy_file, path))
        for write in writes:
            write()
        self._write_eddy_files()
        self._tidy()

    def _plan(self, run: Run, images: list[Path]) -> list[Callable[[], None]]:
        """Decide what becomes of a run's raw images, and give the writing that is to be done."""
        beside = (path for path in images if path.parent == run.dwi.parent)
        own = [path for path in beside if stem_of(self._raw, path) == run.stem]
        joined = self._target(run.dwi).with_name(f"{run.stem}_{names.split_name(run.dwi)[1]}.nii.gz")
        is_dwi = _is_image(run.dwi, "dwi")
        is_current = is_dwi and run.stem in self.current
        needed = [names.denoised(self._out, run.stem, end) for end in _ENDINGS] if is_current else own
        folders = [self._raw / folder for folder in run.dwi.relative_to(self._raw).parents if run.problem]
        sidecars = [path for folder in folders for path in folder.glob("*dwi.json")]
        if any(is_unavailable(path, self._raw) for path in needed + sidecars):
            for path in own:
                self._keep(path, joined if joined.exists() else self._target(path))
            return []
        if is_dwi and not is_current and check_run(run).status != "skipped":
            if self.results.get(run.stem, {}).get("status") != OUT_OF_DATE:
                self.left_out.append(f"{run.stem} has not been denoised.")
            return []
        if is_current or run.imag or (not run.problem and is_complex(open_image(run.dwi))):
            self._renames |= {path.relative_to(self._raw): joined.relative_to(self._root) for path in own}
            return [partial(self._write_denoised if is_current else self._write_short, run, joined)]
        self._renames |= {path.relative_to(self._raw): path.relative_to(self._raw) for path in own}
        return [partial(self._write_short, run, self._target(path), path) for path in own]

    def _write_denoised(self, run: Run, target: Path) -> None:
        sidecar = retarget(run.metadata, f"sub-{self._subject}", self._renames)
        if image_hash := self.current[run.stem].get("image_hash"):
            sidecar = sidecar | {"SourceImageHash": image_hash}
        is_there = self.is_whole(target) and run.stem in self.exported
        export_denoised(names.denoised(self._out, run.stem), target, sidecar, is_there)
        self._hold(target)

    def _write_short(self, run: Run, target: Path, part: Path | None = None) -> None:
        """Copy one `part` of a series that is not denoised, or else write its magnitude."""
        inheritance = Inheritance(self._raw)
        metadata = inheritance.metadata(part)[0] if part else run.metadata
        write_json(names.beside(target, ".json"), retarget(metadata, f"sub-{self._subject}", self._renames))
        for extension in (".bval", ".bvec"):
            table = inheritance.nearest(part or run.dwi, extension)
            if table and not is_unavailable(table, self._raw):
                copy(table, names.beside(target, extension))
        if part:
            copy(part, target)
        else:
            export_magnitude(run.dwi, run.imag, target)
        self._hold(target)

    def _copy_file(self, source: Path) -> None:
        """If it names an image that has another name in the export, or none, correct it."""
        target, folder = self._target(source), source.parent.relative_to(self._raw)
        if source.suffix == ".json" and b"IntendedFor" in source.read_bytes().replace(b"\0", b""):
            write_json(target, retarget(read_json(source)[0], f"sub-{self._subject}", self._renames))
        elif source.name.endswith("_scans.tsv"):
            write_text(target, retarget_scans(read_text(source)[0], folder, self._renames))
        else:
            copy(source, target)
        self._held.add(target)

    def _write_eddy_files(self) -> None:
        images = [path for path in self._held if _is_image(path, "dwi") or _is_image(path, "epi")]
        for series in (names.derivative(self._root, stem, "dwi.nii.gz") for stem in self.current):
            if series in images:
                session = sorted(path for path in images if path.parents[1] == series.parents[1])
                self._held.update(write_eddy_files(self._root, series, session))

    def _tidy(self) -> None:
        """Remove what an earlier export wrote and this one does not hold. A user's own files stay."""
        folder = self._root / f"sub-{self._subject}"
        for path in set(list_files(folder)) - self._held:
            was_ours = not self.listing and (_is_image(path, "dwi") or describes_series(path))
            if was_ours or path.relative_to(self._root).as_posix() in self.listing:
                path.unlink()
        for path in sorted(folder.glob("**/"), reverse=True):
            with suppress(OSError):
                path.rmdir()
        write_listing(self._root, self._subject, self._held)

    def _keep(self, source: Path, target: Path) -> None:
        """Hold on to what an earlier call exported of a file that is unavailable."""
        self._renames[source.relative_to(self._raw)] = (
            target.relative_to(self._root) if target.exists() else None
        )
        if target.exists():
            self._hold(target)
        else:
            self.left_out.append(f"{source.name}, whose content is unavailable.")

    def _hold(self, target: Path) -> None:
        endings = _ENDINGS[1:] if target.name.endswith(NIFTI_SUFFIXES) else ()
        self._held |= {target, *filter(Path.exists, (names.beside(target, end) for end in endings))}

    def _target(self, source: Path) -> Path:
        return self._root / source.relative_to(self._raw)


def _is_image(path: Path, suffix: str) -> bool:
    folder = "fmap" if suffix == "epi" else suffix
    return (
        path.parent.name == folder
        and names.split_name(path)[1] == suffix
        and path.name.endswith(NIFTI_SUFFIXES)
    )


def _is_cartesian_epi(path: Path) -> bool:
    """Tell the real or imaginary part of a field map's image that has no magnitude."""
    magnitude = re.sub("_part-(real|imag)_epi.*", "_part-mag_epi.nii*", path.name)
    return _is_image(path, "epi") and magnitude != path.name and not any(path.parent.glob(magnitude))
