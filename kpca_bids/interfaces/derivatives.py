"""Move results from the work folder into the output folder, and record a run as complete."""

import json
import shutil
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, TraitedSpec, isdefined, traits
from nipype.interfaces.io import add_traits

from kpca_bids.evaluate.measurement.estimates import CELLS
from kpca_bids.evaluate.verdict import verdict_cells
from kpca_bids.interfaces.base import FileInterface, VersionedInputSpec
from kpca_bids.io.atomic import as_json, atomic_path, write_json
from kpca_bids.io.bids import names
from kpca_bids.io.bids.bep016 import bep016_fields
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.io.bids.results.manifest import Manifest, remember_hashes, write_manifest
from kpca_bids.io.bids.stored import figure_folder, remove_stored, replace_stored, stored_files
from kpca_bids.io.hashes import file_digest
from kpca_bids.reports.subject import write_subject_report


class _StoreInputSpec(DynamicTraitedSpec, VersionedInputSpec):
    out_dir = traits.Str(mandatory=True, desc="the derivative dataset")
    subject = traits.Str(mandatory=True, desc="the subject's label")
    bids_dir = traits.Str(mandatory=True, desc="the raw dataset")


class _StoreRunInputSpec(_StoreInputSpec):
    stem = traits.Str(mandatory=True, desc="the run's entities")
    tails = traits.List(traits.Str, mandatory=True, desc="how the names of the app's files for a run end")
    place = traits.Str(mandatory=True, desc="out_dir, or the staging folder if earlier results are there")


class _StoreOutputSpec(TraitedSpec):
    stored = traits.List(traits.Str, desc="the files written")


class _Store(FileInterface):
    """Takes further inputs, named when it is made. Never cached: the output folder may have changed."""

    output_spec = _StoreOutputSpec
    _always_run = True

    def __init__(self, fields: Iterable[str] = (), **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, list(fields))

    def _given(self, prefix: str) -> dict[str, Any]:
        """Collect the further inputs that start with `prefix`, by the rest of their names."""
        inputs = self.inputs.trait_get()
        return {
            name.removeprefix(prefix): inputs[name]
            for name in sorted(inputs)
            if name.startswith(prefix) and isdefined(inputs[name])
        }


class _StoreFilesInputSpec(_StoreRunInputSpec):
    files = traits.Dict(
        mandatory=True,
        desc="for each input that holds a file: its `target`, its `sidecar` or None, and `sections`, which "
        "names the input that holds each further key of the sidecar",
    )
    replace = traits.Bool(False, usedefault=True, desc="remove what an unfinished call left")
    after = traits.Any(desc="only waited for")


class StoreFiles(_Store):
    """Copy files to their BIDS names, with sidecars. All are written in full before any is renamed."""

    input_spec = _StoreFilesInputSpec

    def _run(self) -> None:
        inputs = self.inputs
        files = {
            name: file
            for name, file in inputs.files.items()
            if getattr(inputs, name) or not file.get("optional")
        }
        with ExitStack() as staged:
            for name, file in files.items():
                _copy(getattr(inputs, name), staged.enter_context(atomic_path(file["target"])))
                if file["sidecar"]:
                    sections = {key: getattr(inputs, field) for key, field in file["sections"].items()}
                    sidecar = file["sidecar"] | sections
                    partial = staged.enter_context(atomic_path(names.beside(file["target"], ".json")))
                    partial.write_text(as_json(sidecar | bep016_fields(file["target"], sidecar)))
            if inputs.replace:
                remove_stored(inputs.place, inputs.subject, inputs.stem, inputs.tails)
        self._results["stored"] = [file["target"] for file in files.values()]


class _RecordRunInputSpec(_StoreRunInputSpec):
    row = traits.Dict(mandatory=True, desc="cells known beforehand; inputs metrics_* and warnings_* add more")
    manifest = traits.Dict(mandatory=True, desc="the fields of the run's manifest, but for its files")


class RecordRun(_Store):
    """Store the figures (inputs ``figures_*``), replace any earlier results, and mark the run as complete."""

    input_spec = _RecordRunInputSpec

    def _run(self) -> None:
        inputs = self.inputs
        for figures in self._given("figures_").values():
            for figure in map(Path, figures):
                with atomic_path(figure_folder(inputs.place, inputs.subject) / figure.name) as partial:
                    _copy(figure, partial)
        row = dict(inputs.row)
        warnings = [row["warnings"], *self._given("warnings_").values()]
        for metrics in self._given("metrics_").values():
            row |= metrics
        row["warnings"] = list(dict.fromkeys(warning for some in warnings for warning in some))
        row |= verdict_cells(row)
        self._complete_sidecars(row)
        out_dir, run = Path(inputs.out_dir), (inputs.subject, inputs.stem, inputs.tails)
        if inputs.place != inputs.out_dir:
            replace_stored(out_dir, *run)
        files = {
            path.relative_to(out_dir).as_posix(): file_digest(path) for path in stored_files(out_dir, *run)
        }
        row["stored_files"], manifest = len(files), Manifest(**inputs.manifest | {"files": files})
        write_manifest(out_dir, inputs.stem, manifest)
        remember_hashes(Path(inputs.bids_dir), out_dir, inputs.stem, manifest)
        path = names.qc(inputs.out_dir, inputs.stem)
        write_qc(path, row)
        self._results["stored"] = [str(path)]

    def _complete_sidecars(self, row: dict[str, Any]) -> None:
        """The series were stored before they were measured, so that a failure there cannot cost them."""
        section = {name: row[name] for name in CELLS if name in row}
        for name in (names.denoised, names.preproc) if section else ():
            if (path := name(self.inputs.place, self.inputs.stem, ".json")).exists():
                write_json(path, json.loads(path.read_bytes()) | {"DenoisingQuality": section})


class SubjectReport(_Store):
    """Write the subject's report from what is stored. Its further inputs are only waited for."""

    input_spec = _StoreInputSpec

    def _run(self) -> None:
        inputs = self.inputs
        page = write_subject_report(Path(inputs.out_dir), inputs.subject, Path(inputs.bids_dir))
        self._results["stored"] = [str(page)]


def _copy(source: str | Path, partial: Path) -> None:
    try:
        shutil.copyfile(source, partial)
    except OSError as error:
        if error.filename2:
            # It is the writing that failed; `atomic_path` will name the file that the user knows.
            raise OSError(error.errno, error.strerror) from error
        raise
