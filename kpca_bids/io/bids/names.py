"""BIDS file names: reading their entities, and naming every derivative."""

from functools import lru_cache
from pathlib import Path


def split_name(path: str | Path) -> tuple[dict[str, str], str, str]:
    """Split a file's name into its entities as written, its suffix and its extension.

    >>> split_name("sub-01_run-02_dwi.nii.gz")
    ({'sub': '01', 'run': '02'}, 'dwi', '.nii.gz')
    """
    front, _, last = Path(path).name.rpartition("_")
    suffix, dot, extension = last.partition(".")
    pairs = (word.partition("-") for word in front.split("_") if word)
    return {key: value for key, _, value in pairs}, suffix, dot + extension


def join_entities(entities: dict[str, str]) -> str:
    """Give the name of the run that has these entities. Its parts share it."""
    return "_".join(f"{key}-{value}" for key, value in entities.items() if key != "part")


def comparable_entities(path: str | Path) -> dict[str, str]:
    """Give a name's entities for comparison: an index means the same with or without leading zeros."""
    return {key: value.lstrip("0") if key == "run" else value for key, value in split_name(path)[0].items()}


@lru_cache
def run_folder(out_dir: str | Path, stem: str) -> Path:
    """``OUT_DIR/sub-X/[ses-Y/]dwi``, for the run whose entities are `stem`."""
    entities = split_name(f"{stem}_dwi")[0]
    return Path(out_dir, *(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities), "dwi")


def derivative(out_dir: str | Path, stem: str, tail: str) -> Path:
    """The run's file that is named `stem`, an underscore and `tail`."""
    return run_folder(out_dir, stem) / f"{stem}_{tail}"


def denoised(out_dir: str | Path, stem: str, extension: str = ".nii.gz") -> Path:
    """The series that is only denoised, or its .json, .bval or .bvec."""
    return derivative(out_dir, stem, f"desc-denoised_dwi{extension}")


def preproc(out_dir: str | Path, stem: str, extension: str = ".nii.gz") -> Path:
    """The series that is also corrected for motion, or its .json, .bval or .bvec."""
    return derivative(out_dir, stem, f"desc-preproc_dwi{extension}")


def brain_mask(out_dir: str | Path, stem: str, extension: str = ".nii.gz") -> Path:
    """The brain mask."""
    return derivative(out_dir, stem, f"desc-brain_mask{extension}")


def dwimap(out_dir: str | Path, stem: str, model: str, param: str, extension: str = ".nii.gz") -> Path:
    """A map of the ``noise``, ``tensor`` or ``csd`` model."""
    return derivative(out_dir, stem, f"model-{model}_param-{param}_dwimap{extension}")


def qc(out_dir: str | Path, stem: str, extension: str = ".tsv") -> Path:
    """The run's metrics, which are also its record of completion."""
    return derivative(out_dir, stem, f"desc-image_qc{extension}")


def subject_report(out_dir: str | Path, subject: str) -> Path:
    """The subject's HTML report."""
    return Path(out_dir, f"sub-{subject}.html")


def beside(image: str | Path, extension: str) -> Path:
    """The file that shares a NIfTI image's name and has `extension`, such as ``.bval``."""
    path = Path(image)
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.with_suffix(extension)
