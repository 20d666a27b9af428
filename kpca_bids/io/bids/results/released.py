"""What can be known of a result that has no manifest, as those of releases 0.1.0 and 0.2.0."""

from pathlib import Path
from typing import Any

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.pairing import Inheritance, assemble_runs
from kpca_bids.io.bids.qc import Row
from kpca_bids.io.bids.results.manifest import Manifest
from kpca_bids.io.hashes import digest, sha256
from kpca_bids.io.text import read_json, read_json_or_empty


def released_manifest(out_dir: Path, stem: str, row: Row) -> Manifest:
    """Gather one from the run's sidecars and its settings. A hash that is not known is empty."""
    folder, inputs, files = names.run_folder(out_dir, stem), {}, {}
    for path in sorted([*folder.glob(f"{stem}_desc-*.json"), *folder.glob(f"{stem}_model-*.json")]):
        sidecar = read_json_or_empty(path)
        is_ours = "Sources" in sidecar and sidecar.get("Fingerprint", "") == row.get("fingerprint")
        if is_ours and path.stem.endswith(("_dwi", "_dwimap", "_mask")):
            inputs = {str(source).removeprefix("bids:raw:"): "" for source in sidecar["Sources"]}
            files[path.with_suffix(".nii.gz").relative_to(out_dir).as_posix()] = ""
    if inputs:
        inputs[next(iter(inputs))] = row.get("image_hash") or ""
    options = read_json_or_empty(out_dir / "logs" / "settings" / f"{row.get('settings')}.json")
    if masks := read_json_or_empty(names.brain_mask(out_dir, stem, ".json")).get("MaskFiles"):
        folders = [str(mask).rpartition(f"/{stem.partition('_')[0]}/")[0] for mask in masks]
        options |= {"own_masks": True, "derivatives": folders}
    return Manifest(row.get("fingerprint") or "", options, inputs, {}, files)


def fingerprint_holds(bids_dir: Path, out_dir: Path, stem: str, row: Row, manifest: Manifest) -> bool | None:
    """Work out the fingerprint as those releases did. None if it may cover more than is on record."""
    options, sidecar = manifest.options, read_json_or_empty(names.brain_mask(out_dir, stem, ".json"))
    try:
        stems = [stem, *(row.get("repeats") or ())]
        runs = [_describe(bids_dir, one, bool(options.get("ignore_phase"))) for one in stems]
        noise_map = sha256(Path(sidecar["NoiseMapFile"])) if "NoiseMapFile" in sidecar else None
        masks = [sha256(Path(mask)) for mask in sidecar.get("MaskFiles", ())]
    except (InputError, OSError, ValueError):
        return None
    if manifest.fingerprint == digest([digest([runs, noise_map, *masks]), row.get("settings")]):
        return True
    # A group's fingerprint covered all of its runs, which were not listed.
    in_group = "combine_runs" in options and (options["combine_runs"] or runs[0][1].get("MultipartID"))
    return None if in_group or not options else False


def _describe(bids_dir: Path, stem: str, ignore_phase: bool) -> tuple[list[str], dict[str, Any], str | None]:
    images = list(names.run_folder(bids_dir, stem).glob("sub-*_dwi.nii*"))
    (run,) = (run for run in assemble_runs(bids_dir, images, ignore_phase=ignore_phase) if run.stem == stem)
    sidecars = [read_json(path)[0] for path in Inheritance(bids_dir).applicable(run.dwi, ".json")]
    as_written = {key: value for sidecar in sidecars for key, value in sidecar.items()}
    return [sha256(path) for path in run.sources], as_written, run.phase_units
