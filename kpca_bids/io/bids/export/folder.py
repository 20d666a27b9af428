"""The export's folder: its description, its shared files, and what it holds of each subject."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from kpca_bids import __version__
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import atomic_path, write_json, write_text
from kpca_bids.io.bids import names
from kpca_bids.io.bids.folders import is_unavailable
from kpca_bids.io.text import read_json, read_json_or_empty, read_text

#: The app's own notes. BIDS tools pass over a hidden folder.
NOTES = ".kpca-bids"
EDDY_TAILS = ("acqparams.txt", "index.txt")
_DESCRIPTION = "dataset_description.json"
_GENERATOR = {"Name": "kpca-bids", "Description": "The diffusion series are denoised; all else is a copy."}
_SHARED_FOLDERS = ("phenotype", "stimuli")


def check_export_dir(bids_dir: Path, out_dir: Path, export_dir: Path) -> None:
    """Refuse a folder in which the export would overwrite anything but an earlier export."""
    export, remedy = export_dir.resolve(), "Give --export-bids a new folder of its own."
    for other in (bids_dir.resolve(), out_dir.resolve()):
        inside = export.relative_to(other).parts if export.is_relative_to(other) else None
        if other.is_relative_to(export) or (inside and inside[0] != "derivatives"):
            raise InputError(f"The export {export_dir} would mix with the dataset in {other}. {remedy}")
    if not export.exists() or (export.is_dir() and all(p.name.startswith(".") for p in export.iterdir())):
        return
    found = read_json(export / _DESCRIPTION)[0] if (export / _DESCRIPTION).is_file() else {}
    if _GENERATOR["Description"] not in str(found):
        raise InputError(f"{export_dir} is neither empty nor an earlier export. {remedy}")


def export_shared_files(bids_dir: Path, export_dir: Path) -> None:
    """Describe the export, and copy the files that belong to no subject."""
    write_json(export_dir / _DESCRIPTION, _description(bids_dir))
    top = [path for path in bids_dir.iterdir() if path.is_file() and path.name != _DESCRIPTION]
    for path in [*top, *(path for folder in _SHARED_FOLDERS for path in list_files(bids_dir / folder))]:
        if not (path.name.startswith(".") or describes_series(path) or is_unavailable(path, bids_dir)):
            copy(path, export_dir / path.relative_to(bids_dir))
    patterns = []
    for folder in (bids_dir, export_dir):
        with suppress(InputError):
            patterns += read_text(folder / ".bidsignore")[0].splitlines()
    patterns += [f"*_{tail}" for tail in EDDY_TAILS]
    write_text(export_dir / ".bidsignore", "".join(f"{line}\n" for line in dict.fromkeys(patterns)))


def exported_runs(export_dir: Path, subject: str) -> dict[str, dict[str, Any]]:
    """Give the sidecar of each denoised series that the export holds of a subject, by the run's name."""
    runs = {}
    for path in (export_dir / f"sub-{subject}").glob("**/dwi/sub-*_dwi.json"):
        if "Fingerprint" in (sidecar := read_json_or_empty(path)):
            runs[path.name.removesuffix("_dwi.json")] = sidecar
    return runs


def read_listing(export_dir: Path, subject: str) -> dict[str, int]:
    """Give the size of each file that the last export of a subject wrote. No other file is ever removed."""
    return read_json_or_empty(export_dir / NOTES / f"sub-{subject}.json")


def write_listing(export_dir: Path, subject: str, paths: set[Path]) -> None:
    """Note the files that the export holds of a subject."""
    sizes = {path.relative_to(export_dir).as_posix(): path.stat().st_size for path in sorted(paths)}
    write_json(export_dir / NOTES / f"sub-{subject}.json", sizes)


def list_files(folder: Path) -> Iterator[Path]:
    """Walk a folder, but for what is hidden."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(files) if not name.startswith("."))


def describes_series(path: Path) -> bool:
    """Such files are not copied: a renamed series could lose one that it inherits, or find two that apply."""
    _, suffix, extension = names.split_name(path)
    return suffix == "dwi" and extension in (".json", ".bval", ".bvec")


def copy(source: Path, target: Path) -> None:
    """A true copy: a link would break in a container, or let a later tool write to the raw data."""
    if not _is_copy(source, target):
        status = source.stat()
        with atomic_path(target) as partial:
            shutil.copyfile(source, partial)
            os.utime(partial, ns=(status.st_atime_ns, status.st_mtime_ns))


def _is_copy(source: Path, target: Path) -> bool:
    return target.exists() and len({(p.stat().st_size, p.stat().st_mtime) for p in (source, target)}) == 1


def _description(bids_dir: Path) -> dict[str, Any]:
    raw = read_json(bids_dir / _DESCRIPTION)[0] if (bids_dir / _DESCRIPTION).exists() else {}
    earlier = raw["GeneratedBy"] if isinstance(raw.get("GeneratedBy"), list) else []
    source = {"URL": bids_dir.as_uri(), "Name": raw.get("Name", "")}
    source |= {"DOI": raw.pop("DatasetDOI")} if "DatasetDOI" in raw else {}
    return {"BIDSVersion": "1.10.0"} | raw | {
        "Name": f"{raw.get('Name', 'Diffusion MRI')} (denoised)",
        "DatasetType": "raw",
        "GeneratedBy": [_GENERATOR | {"Version": __version__}, *earlier],
        "SourceDatasets": [source],
    }  # fmt: skip
