"""The files that make the output folder a BIDS derivative dataset."""

import json
from pathlib import Path
from typing import Any

from kpca_bids import __version__
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids.folders import check_output_dir, list_subjects
from kpca_bids.io.bids.results.current import stored_results
from kpca_bids.io.outputs import check_writable
from kpca_bids.io.text import read_json, read_json_or_empty

from ..settings import Settings
from .plan import Plan
from .recipe import Recipe
from .source import describe_source, note_source

_NAME = "kpca-bids"
_DESCRIPTION: dict[str, Any] = {
    "Name": "Diffusion MRI denoised by kpca-bids",
    "BIDSVersion": "1.10.0",
    "DatasetType": "derivative",
}
# PyBIDS reads a file of this name by itself. Without it, every map of a model gets one map's sidecar.
_PYBIDS_CONFIG = Path(__file__).with_name("layout_config.json")
# A pattern takes no trailing slash.
_IGNORED = (
    "*_dwimap.*",  # a draft extension (BEP016)
    *("*.bval", "*.bvec"),  # BIDS 1.11 has no rule for a derivative's gradient table
    *("*_qc.*", "*_timeseries.*", "*_slices.*", "*_fieldmap.*"),
    *("*.html", "group_dwi.*", "figures", "logs", _PYBIDS_CONFIG.name),
)


def check_folders(settings: Settings) -> None:
    """Refuse output and work folders that are unsafe or cannot be written."""
    for folder in filter(None, (settings.out_dir, settings.work_dir, settings.export_dir)):
        check_writable(folder)
    check_output_dir(settings.bids_dir, settings.out_dir)
    _check_owner(settings.out_dir)
    if settings.work_dir and settings.work_dir.is_relative_to(settings.bids_dir):
        inside = settings.work_dir.relative_to(settings.bids_dir).parts
        if inside[:1] != ("derivatives",) and not settings.work_dir.is_relative_to(settings.out_dir):
            raise InputError(f"The work folder {settings.work_dir} is among the raw data. Choose another.")


def prepare_dataset(plan: Plan) -> None:
    """Describe the dataset, and the settings that this call adds to it. Any number of jobs may do so."""
    out_dir, source = plan.settings.out_dir, describe_source(plan.settings.bids_dir)
    # What the user has added, such as authors, a licence or further sources, stays.
    path = out_dir / "dataset_description.json"
    description = _DESCRIPTION | (read_json(path)[0] if path.exists() else {})
    description["GeneratedBy"] = [{"Name": _NAME, "Version": __version__}]
    if out_dir not in plan.unverified:
        sources, links = description.get("SourceDatasets"), description.get("DatasetLinks")
        description["SourceDatasets"] = [source, *(sources[1:] if isinstance(sources, list) else ())]
        description["DatasetLinks"] = (links if isinstance(links, dict) else {}) | {"raw": source["URL"]}
    _update(path, json.dumps(description, indent=2))
    if not (out_dir / _PYBIDS_CONFIG.name).exists():
        write_text(out_dir / _PYBIDS_CONFIG.name, _PYBIDS_CONFIG.read_text(encoding="utf-8"))
    path = out_dir / ".bidsignore"
    patterns = path.read_text(errors="replace").splitlines() if path.exists() else []
    _update(path, "\n".join(dict.fromkeys([*patterns, *_IGNORED])))
    for recipe in {plan.recipe, *(run.recipe for run in plan.runs)}:
        _update(_settings_folder(out_dir) / f"{recipe.digest}.json", json.dumps(recipe.content, indent=2))
    note_source(plan.settings, plan.by_subject(), plan.unverified)


def runs_with_other_settings(recipe: Recipe) -> list[str]:
    """Name the completed runs in the output folder that do not hold what the recipe asks for."""
    out_dir = recipe.settings.out_dir
    # The usual case costs a cluster job nothing, however large the study.
    stored = (path for path in _settings_folder(out_dir).glob("h*.json") if path.stem != recipe.digest)
    others = {path.stem for path in stored if recipe.differences(read_json_or_empty(path))}
    if not others:
        return []
    results = (result for subject in list_subjects(out_dir) for result in stored_results(out_dir, subject))
    return [result.stem for result in results if result.is_whole and result.row.get("settings") in others]


def _check_owner(out_dir: Path) -> None:
    path = out_dir / "dataset_description.json"
    if not path.exists():
        return
    match read_json(path)[0].get("GeneratedBy"):
        case [{"Name": name}, *_] if name == _NAME:
            return
    raise InputError(
        f"{path} describes a dataset that kpca-bids did not make, whose files it could overwrite. "
        f"Choose another output folder, such as {out_dir / _NAME}."
    )


def _settings_folder(out_dir: Path) -> Path:
    return out_dir / "logs" / "settings"


def _update(path: Path, text: str) -> None:
    if not path.exists() or path.read_text(errors="replace") != f"{text}\n":
        write_text(path, f"{text}\n")
