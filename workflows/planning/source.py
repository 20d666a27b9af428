"""Tell whether the input is the dataset from which the output folder and the export were made.

A place proves little, since datasets move and containers mount all of them in one place, and converters give
all of them one name. So the images decide, those of any subject that both the dataset and the folder hold.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids import names
from kpca_bids.io.bids.export.folder import NOTES, check_export_dir, exported_runs
from kpca_bids.io.bids.folders import is_unavailable, list_subjects
from kpca_bids.io.bids.results.current import Result, stored_results
from kpca_bids.io.bids.results.manifest import recall_hashes
from kpca_bids.io.gradients import read_bvals
from kpca_bids.io.hashes import file_digest
from kpca_bids.io.images import load_data, open_image
from kpca_bids.io.text import read_json, read_json_or_empty

from ..settings import Settings

_MOST_COMPARED = 20  # subjects; more would tell nothing new
# Another scan of the same head, in the same place, adds its noise to the residuals and the first scan's too.
_RESIDUAL_TOLERANCE = 1.03


def describe_source(bids_dir: Path) -> dict[str, Any]:
    """Give the dataset's entry for ``SourceDatasets``."""
    name = read_json_or_empty(bids_dir / "dataset_description.json").get("Name")
    return {"URL": bids_dir.as_uri(), "Name": name if isinstance(name, str) else ""}


def check_source(settings: Settings) -> list[Path]:
    """Refuse folders that belong to another dataset. Return those of which the images cannot tell."""
    comparisons = {settings.out_dir: _compare_results}
    if settings.export_dir:
        check_export_dir(settings.bids_dir, settings.out_dir, settings.export_dir)
        # What was exported from this output folder is its dataset's, however the images have changed since.
        if not _origins(settings.out_dir / "logs") & _origins(settings.export_dir / NOTES):
            comparisons[settings.export_dir] = _compare_export
    return [
        folder
        for folder, compare in comparisons.items()
        if not _check_folder(settings, folder, partial(compare, settings))
    ]


def note_source(settings: Settings, subjects: Iterable[str], unverified: list[Path]) -> None:
    """Mark the subjects that a folder takes on trust, so that they never vouch for their dataset's others."""
    for folder in filter(None, (settings.out_dir, settings.export_dir)):
        for subject in subjects:
            if folder in unverified:
                write_text(_mark(settings, folder, subject), "")
            else:
                _mark(settings, folder, subject).unlink(missing_ok=True)
    if settings.export_dir and not unverified:
        for origin in _origins(settings.out_dir / "logs") or [f"origin-{os.urandom(8).hex()}"]:
            for notes in (settings.out_dir / "logs", settings.export_dir / NOTES):
                write_text(notes / origin, "")


def _check_folder(settings: Settings, folder: Path, compare: Callable[[str], bool | None]) -> bool:
    before, now = _recorded_source(folder), describe_source(settings.bids_dir)
    subjects = list_subjects(folder) if before else []
    finished = list(islice((subject for subject in subjects if _holds_results(folder, subject)), 2))
    if before is None or not finished:
        return True
    shared = sorted(set(subjects) & set(list_subjects(settings.bids_dir)))
    verdicts = ((subject, same) for subject in shared if (same := compare(subject)) is not None)
    alike: list[str] = []
    other: list[str] = []
    for subject, same in islice(verdicts, _MOST_COMPARED):
        if same and not _mark(settings, folder, subject).exists():
            return True
        (alike if same else other).append(subject)
    same_name, same_place = before.get("Name", now["Name"]) == now["Name"], before["URL"] == now["URL"]
    # A study's only subject may have been scanned again, and a cluster job may see only its own subject.
    if same_name and same_place and other and len(finished) == 1:
        return True
    if len(alike) > len(other) or (same_name and not other):
        return len(alike) > 1
    evidence = f", whose sub-{other[0]} has other images" if other else ""
    raise InputError(
        f"{folder} holds the results of another dataset, {_called(before)}, and this is {_called(now)}"
        f"{evidence}. Choose another folder. If it is the same study, run the command once where the "
        "dataset also holds the unchanged images of a finished subject."
    )


def _holds_results(folder: Path, subject: str) -> bool:
    results = stored_results(folder, subject)
    return any(result.is_whole for result in results) if results else bool(exported_runs(folder, subject))


def _compare_results(settings: Settings, subject: str) -> bool | None:
    """Tell whether the subject has an image that a stored result was made from. None if nothing shows."""
    root, verdict = settings.bids_dir, None
    for result in stored_results(settings.out_dir, subject):
        if not result.is_whole or result.row.get("combined_runs"):
            continue
        recall_hashes(settings.out_dir, result.stem)
        same, images = (
            _compare_hash(root, result.stem, result.row.get("image_hash")),
            _images(root, result.stem),
        )
        if same or (images and result.fingerprint_holds(root)):
            return True
        leaves = [_leaves_the_residuals(image, result) for image in images]
        if any(leaves):
            return True
        # Release 0.1.0 stored no hash. The residuals of complex data or --rician are not raw − denoised.
        is_plain = result.row.get("data_kind") != "complex" and not result.manifest.options.get("rician")
        if same is False or (False in leaves and is_plain):
            verdict = False
    return verdict


def _compare_export(settings: Settings, subject: str) -> bool | None:
    assert settings.export_dir
    moved = (_recorded_source(settings.export_dir) or {}).get("URL") != settings.bids_dir.as_uri()
    verdicts = set()
    for stem, sidecar in exported_runs(settings.export_dir, subject).items():
        if sidecar["Fingerprint"] == Result(settings.out_dir, stem).row.get("fingerprint"):
            return True
        same = _compare_hash(settings.bids_dir, stem, sidecar.get("SourceImageHash"))
        # Release 0.2.0 stored no hash here, which leaves only the place.
        verdicts.add(False if "SourceImageHash" not in sidecar and moved else same)
    return max(verdicts - {None}, key=bool, default=None)


def _compare_hash(bids_dir: Path, stem: str, known: str | None) -> bool | None:
    images = _images(bids_dir, stem)
    return any(file_digest(image) == known for image in images) if known and images else None


def _images(bids_dir: Path, stem: str) -> list[Path]:
    """List the images that may be the run's, by any name, unless it may be one that cannot be read."""
    images = sorted(names.run_folder(bids_dir, stem).glob("sub-*_dwi.nii*"))
    own = [image for image in images if image.name.startswith((f"{stem}_dwi", f"{stem}_part-"))]
    if any(is_unavailable(image, bids_dir) for image in own or images):
        return []
    return [image for image in dict.fromkeys(own + images) if not is_unavailable(image, bids_dir)]


def _leaves_the_residuals(image: Path, result: Result) -> bool | None:
    """Know a scan whose file has changed, as by a new conversion: no other lies so near the result."""
    out_dir, stem, row = result.out_dir, result.stem, result.row
    maps = names.denoised(out_dir, stem), names.dwimap(out_dir, stem, "noise", "sigma")
    with suppress(InputError):
        if open_image(maps[0]).shape != open_image(image).shape:
            return False
        sigma, brain = load_data(maps[1])[0], load_data(names.brain_mask(out_dir, stem))[0] > 0
        brain &= sigma > 0
        weighted = read_bvals(names.denoised(out_dir, stem, ".bval")) > B0_THRESHOLD
        raw, denoised = (load_data(path)[0][brain][:, weighted].real for path in (image, maps[0]))
        if raw.size and row.get("residual_sd"):
            spread = np.nanstd((raw - denoised) / sigma[brain][:, None], dtype=float)
            return bool(spread <= _RESIDUAL_TOLERANCE * row["residual_sd"])
    return None


def _recorded_source(folder: Path) -> dict[str, Any] | None:
    path = folder / "dataset_description.json"
    match path.exists() and read_json(path)[0].get("SourceDatasets"):
        case [{"URL": str()} as source, *_]:
            return dict(source)
    return None


def _mark(settings: Settings, folder: Path, subject: str) -> Path:
    return folder / ("logs" if folder == settings.out_dir else NOTES) / "unverified" / f"sub-{subject}"


def _origins(notes: Path) -> set[str]:
    return {path.name for path in notes.glob("origin-*")}


def _called(source: dict[str, Any]) -> str:
    return (f"{source['Name']!r} " if source.get("Name") else "one ") + f"at {source['URL']}"
