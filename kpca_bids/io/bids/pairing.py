"""Assemble runs from image files: pair their parts, and find what each inherits."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.names import beside, comparable_entities, split_name
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.headers import NIFTI_SUFFIXES
from kpca_bids.io.text import read_json

#: The fields that tie a scan to others. Complex data may have them in the sidecar of either part.
LINKS = ("IntendedFor", "B0FieldIdentifier", "B0FieldSource", "MultipartID")
_LINKS_THAT_ADD_UP = LINKS[:2]
_TIMES = ("EchoTime", "RepetitionTime", "InversionTime", "TotalReadoutTime", "EffectiveEchoSpacing")
_NUMERIC_FIELDS = (*_TIMES, "FlipAngle", "BDelta")
_NUMBER = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d\d?)?)\s*(m?s)?\s*", re.IGNORECASE)


class Inheritance:
    """BIDS's inheritance principle, for the sidecars and gradient tables of an image.

    PyBIDS has its own, but one sidecar that is not clean UTF-8 JSON stops it for the whole dataset.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._listings: dict[Path, list[str]] = {}

    def applicable(self, image: Path, extension: str) -> list[Path]:
        """The files that apply to `image`, from the most general to the most specific."""
        wanted, suffix = comparable_entities(image.name), split_name(image)[1]
        found: list[Path] = []
        for relative in reversed(image.relative_to(self._root).parents):
            folder = self._root / relative
            names = [name for name in self._listing(folder) if split_name(name)[1:] == (suffix, extension)]
            matches = {name: comparable_entities(name) for name in names}
            names = [name for name in names if matches[name].items() <= wanted.items()]
            names.sort(key=lambda name: (len(matches[name]), name == beside(image, extension).name, name))
            if any(not matches[name].keys() <= matches[names[-1]].keys() for name in names):
                raise InputError(
                    f"{' and '.join(names)} in {folder} all apply to {image.name}. "
                    f"Keep one, or add {beside(image, extension).name}."
                )
            found += [folder / name for name in names]
        return found

    def nearest(self, image: Path, extension: str) -> Path | None:
        """The most specific file that applies, if any does."""
        return next(reversed(self.applicable(image, extension)), None)

    def metadata(self, image: Path) -> tuple[dict[str, Any], list[str]]:
        """The merged JSON sidecars, and warnings from reading them."""
        merged: dict[str, Any] = {}
        warnings: list[str] = []
        for sidecar in self.applicable(image, ".json"):
            content, notes = read_json(sidecar)
            merged |= content
            warnings += notes
        return merged | {key: _as_number(merged[key]) for key in _NUMERIC_FIELDS if key in merged}, warnings

    def _listing(self, folder: Path) -> list[str]:
        if folder not in self._listings:
            names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208 (a root can be very large)
            self._listings[folder] = [name for name in names if "." in name and not name.startswith(".")]
        return self._listings[folder]


def assemble_runs(root: Path, images: list[Path], *, ignore_phase: bool = False) -> list[Run]:
    """Group the `images` of the dataset at `root` into runs, sorted by name."""
    groups: dict[str, list[Path]] = defaultdict(list)
    for image in sorted(images):
        if not (ignore_phase and _part(image) == "phase"):
            groups[stem_of(root, image)].append(image)
    inheritance = Inheritance(root)
    runs = []
    for stem, files in sorted(groups.items(), key=lambda group: group[0].split("_")):
        entities = split_name(f"{stem}_dwi")[0]
        run = Run(entities["sub"], entities.get("ses"), stem, files[0], ignore_phase=ignore_phase)
        try:
            _check_labels(run, files)
            run = _inherit(_pair_parts(run, files), inheritance)
        except InputError as error:
            run = replace(run, problem=str(error))
        runs.append(run)
    return runs


def stem_of(root: Path, image: Path) -> str:
    """Name an image's run: its entities without `part`.

    The folders give the subject and session, so outputs cannot stray.
    """
    labels = image.relative_to(root).parts[:-2]
    words = [word for word in image.name.split("_")[:-1] if not word.startswith(("sub-", "ses-", "part-"))]
    return "_".join([*labels, *words])


def _check_labels(run: Run, files: list[Path]) -> None:
    for file in files:
        named = split_name(file)[0]
        if (named.get("sub"), named.get("ses", run.session)) != (run.subject, run.session):
            raise InputError(f"{file} names another subject or session than its folder. Rename or move it.")


def _part(image: Path) -> str:
    return split_name(image)[0].get("part", "mag")


def _pair_parts(run: Run, files: list[Path]) -> Run:
    parts: dict[str, Path] = {}
    for file in files:
        if parts.setdefault(_part(file), file) != file:
            raise InputError(
                f"{parts[_part(file)]} and {file.name} are the same run and would share their outputs. "
                "Remove one, or tell them apart with an entity such as acq or rec."
            )
    if {"mag", "phase"} <= parts.keys():
        return replace(run, dwi=parts["mag"], phase=parts["phase"])
    if {"real", "imag"} <= parts.keys() and not (run.ignore_phase and "mag" in parts):
        return replace(run, dwi=parts["real"], imag=parts["imag"])
    if "mag" in parts:
        return replace(run, dwi=parts["mag"])
    if "phase" in parts:
        raise InputError(f"{parts['phase']} is a phase with no magnitude. Add its part-mag image.")
    if "real" in parts:
        warning = Finding(
            "real-part-only",
            f"{parts['real'].name} has no part-imag image, so it is taken as phase-corrected already. "
            "If it is not, the results are wrong: add the imaginary part.",
        )
        return replace(run, dwi=parts["real"], warnings=(warning,))
    raise InputError(f"{files[0]} has no magnitude or real part. Add its part-mag or part-real image.")


def _inherit(run: Run, inheritance: Inheritance) -> Run:
    metadata, warnings = inheritance.metadata(run.dwi)
    partner = run.phase or run.imag
    partners = inheritance.metadata(partner)[0] if partner else {}
    metadata, units = _with_links(metadata, partners), run.phase and partners.get("Units")
    bval, bvec = (inheritance.nearest(run.dwi, extension) for extension in (".bval", ".bvec"))
    for table in (bval, bvec):
        owners = [table.with_suffix(suffix) for suffix in NIFTI_SUFFIXES] if table else []
        if table and run.dwi not in owners and any(owner.exists() for owner in owners):
            warnings.append(
                Finding(
                    "inherited-gradients",
                    f"{run.dwi.name} inherits {table.name}, which belongs to another image. "
                    "Check that both were acquired with the same gradients.",
                )
            )
    phase_units = units if isinstance(units, str) else None
    run = replace(run, bval=bval, bvec=bvec, metadata=metadata, phase_units=phase_units)
    return replace(run, warnings=(*run.warnings, *warnings))


def _with_links(own: dict[str, Any], partners: dict[str, Any]) -> dict[str, Any]:
    merged = dict(own)
    for key in (key for key in LINKS if partners.get(key) and partners[key] != own.get(key)):
        if not own.get(key):
            merged[key] = partners[key]
        elif key in _LINKS_THAT_ADD_UP:
            first, second = (one if isinstance(one, list) else [one] for one in (own[key], partners[key]))
            merged[key] = first + [entry for entry in second if entry not in first]
    return merged


def _as_number(value: Any) -> Any:
    """Some converters, and people, write a number as text: "0.08", "0,08" or "80 ms"."""
    if isinstance(value, list):
        return [_as_number(one) for one in value]
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        return float(match[1].replace(",", ".")) / (1000 if (match[2] or "").lower() == "ms" else 1)
    return value
