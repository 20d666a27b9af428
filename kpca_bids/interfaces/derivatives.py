"""Move results from the work folder into the output folder, and record a run as complete."""

import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kpca_bids.evaluate.measurement.estimates import CELLS
from kpca_bids.evaluate.verdict import verdict_cells
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.function import gives
from kpca_bids.io.atomic import as_json, atomic_path, write_json
from kpca_bids.io.bids import names
from kpca_bids.io.bids.bep016 import bep016_fields
from kpca_bids.io.bids.qc import Row, write_qc
from kpca_bids.io.bids.results.manifest import Manifest, remember_hashes, write_manifest
from kpca_bids.io.bids.stored import StoredRun, figure_folder
from kpca_bids.io.hashes import file_digest

# Never cached: the output folder may have changed.
_stores = gives("stored", cached=False)


@dataclass(frozen=True)
class Delivery:
    """The input that holds a file, and its place. `sections` name the inputs for more of its sidecar."""

    source: str
    target: Path
    sidecar: Mapping[str, Any] | None
    sections: Mapping[str, str]
    optional: bool


@_stores
def store_files(files: Sequence[Delivery], place: StoredRun, is_first: bool, **further: Any) -> Outputs:
    """Copy files to their BIDS names, with sidecars. All are written in full before any is renamed."""
    with ExitStack() as staged:
        for file in (file for file in files if further[file.source] or not file.optional):
            _copy(further[file.source], staged.enter_context(atomic_path(file.target)))
            if file.sidecar:
                sections = {key: further[field] for key, field in file.sections.items()}
                sidecar = {**file.sidecar, **{key: one for key, one in sections.items() if one is not None}}
                partial = staged.enter_context(atomic_path(names.beside(file.target, ".json")))
                partial.write_text(as_json(sidecar | bep016_fields(file.target, sidecar)))
        if is_first:  # what an unfinished call left
            place.remove()
    return {"stored": True}


@_stores
def record_run(
    run: StoredRun, place: StoredRun, bids_dir: Path, row: Row, manifest: Manifest, **further: Any
) -> Outputs:
    """Add the steps' metrics and warnings to the `row`, and let the results in `place` be the run's."""

    def each(kind: str) -> list[Any]:
        return [value for name, value in further.items() if name.startswith(kind) and value]

    for figure in (Path(path) for paths in each("figures") for path in paths):
        with atomic_path(figure_folder(place.folder, run.subject) / figure.name) as partial:
            _copy(figure, partial)
    row = row | {name: cell for metrics in each("metrics") for name, cell in metrics.items()}
    row["warnings"] = list(
        dict.fromkeys(one for some in (row["warnings"], *each("warnings")) for one in some)
    )
    row |= verdict_cells(row)
    # The series were stored before they were measured, so that a failure there cannot cost them.
    section = {name: row[name] for name in CELLS if name in row}
    for name in (names.denoised, names.preproc) if section else ():
        if (path := name(place.folder, run.stem, ".json")).exists():
            write_json(path, json.loads(path.read_bytes()) | {"DenoisingQuality": section})
    if place != run:
        run.take_staged()
    files = {path.relative_to(run.folder).as_posix(): file_digest(path) for path in run.files()}
    write_manifest(run.folder, run.stem, manifest := replace(manifest, files=files))
    remember_hashes(bids_dir, run.folder, run.stem, manifest)
    write_qc(names.qc(run.folder, run.stem), row | {"stored_files": len(files)})
    return {"stored": True}


def _copy(source: str | Path, partial: Path) -> None:
    try:
        shutil.copyfile(source, partial)
    except OSError as error:
        if error.filename2:
            # It is the writing that failed; `atomic_path` will name the file that the user knows.
            raise OSError(error.errno, error.strerror) from error
        raise
