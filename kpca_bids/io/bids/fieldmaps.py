"""Find the two images of opposite phase encoding that give a run its field. See docs/distortion.md."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, product
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.encoding import readout_time
from kpca_bids.io.bids.folders import ignored
from kpca_bids.io.bids.names import join_entities, split_name
from kpca_bids.io.bids.pairing import assemble_runs
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import GradientTable, read_gradients
from kpca_bids.io.images import open_image
from kpca_bids.io.scan import series_shape

_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
_OPPOSITE = -0.7  # the cosine between encodings that are nearer to opposite than to a right angle
_USUAL_READOUT = 0.05  # s. Where all images share the time, it only sets the field's unit
_PROTOCOL = ("EchoTime", "PixelBandwidth", "ParallelReductionFactorInPlane", "AcquisitionMatrixPE")
_SAME_PROTOCOL = 0.02  # of each of those; converters round them
_GRADIENT_ECHO = ("phasediff", "phase1", "fieldmap")


@dataclass(frozen=True, eq=False)
class Source:
    """An image with its encoded voxel axis, that encoding as a world vector, and its readout time in s."""

    run: Run
    axis: int
    sign: int
    direction: Array
    readout: float | None
    shape: tuple[int, ...]

    @property
    def signed_readout(self) -> float:
        return self.sign * (self.readout or 0)


@dataclass(frozen=True, eq=False)
class FieldSources:
    """The run's `own` encoding and the `pair`, whose first may be the run; or the `reason` for none."""

    own: Source | None = None
    pair: tuple[Source, ...] = ()
    reason: str = ""
    warnings: tuple[Finding, ...] = ()
    readout_assumed: bool = False


def session_images(root: Path, run: Run) -> list[Run]:
    """List what may give a field in a run's session, whether or not a call selects it."""
    session, is_ignored = run.dwi.parent.parent, ignored(root)
    kinds = ("dwi/*_dwi", "dwi/*_sbref", "fmap/*_epi", *(f"fmap/*_{suffix}" for suffix in _GRADIENT_ECHO))
    found = ([*session.glob(f"{kind}.nii"), *session.glob(f"{kind}.nii.gz")] for kind in kinds)
    kept = ([path for path in paths if path.name[0] != "." and not is_ignored(path)] for paths in found)
    return [image for paths in kept for image in assemble_runs(root, paths, ignore_phase=True)]


def find_field_sources(run: Run, session: Sequence[Run], b0_threshold: float) -> FieldSources:
    """Take the first link that leads to a usable pair. If none does, say what is wrong with the first."""
    others = [image for image in session if (image.stem, _suffix(image)) != (run.stem, "dwi")]
    others.sort(key=lambda image: _remoteness(run, image))
    spin_echo = [image for image in others if _suffix(image) not in _GRADIENT_ECHO]
    faults: list[Finding] = []
    for images, takes_part in _linked(run, spin_echo):
        sources = []
        for image in images:
            try:
                sources += [_source(image)] if _has_b0(image, b0_threshold) else []
            except InputError as error:
                faults += [Finding("fieldmap-unusable", str(error))] * _claims_reversal(run, image)
        try:
            if sources and (pair := _opposed(own := _source(run), sources, takes_part)):
                return _with_readouts(own, pair)
        except InputError as error:
            faults += [Finding("fieldmap-unusable", str(error))] * any(
                _claims_reversal(run, i) for i in images
            )
            continue
        faults += [_not_opposed(run, one.run) for one in sources if _claims_reversal(run, one.run)]
    if faults:
        fault = Finding(faults[0].code, f"Distortion was not corrected. {faults[0]}", faults[0].level)
        return FieldSources(reason=str(faults[0]), warnings=(fault,))
    return FieldSources(reason=_why_none(set(map(_suffix, others))))


def read_source_table(
    bval: Path | None, bvec: Path | None, volumes: int, b0_threshold: float
) -> GradientTable | None:
    """Give an image's table, if it has one. A reference often has none, or inherits the main scan's."""
    with suppress(InputError):
        if bval and bvec:
            return read_gradients(bval, bvec, volumes=volumes, b0_threshold=b0_threshold)
    return None


def _linked(run: Run, images: list[Run]) -> Iterator[tuple[list[Run], bool]]:
    """Give the images of each link, the strongest first, and whether the run is one of them."""
    identifiers = _listed(run, "B0FieldIdentifier")
    labels = _listed(run, "B0FieldSource") or identifiers
    for label in labels:
        yield (
            [image for image in images if label in _listed(image, "B0FieldIdentifier")],
            label in identifiers,
        )
    yield [image for image in images if run.stem in map(_stem_of, _listed(image, "IntendedFor"))], False
    yield [image for image in images if _may_pair(run, image, bool(labels))], True


def _may_pair(run: Run, image: Run, is_labelled: bool) -> bool:
    """Tell whether nothing speaks against another diffusion run that no sidecar links."""
    spoken_for = _listed(image, "IntendedFor") or (is_labelled and _listed(image, "B0FieldIdentifier"))
    return _suffix(image) == "dwi" and not spoken_for and _label(run, "chunk") == _label(image, "chunk")


def _opposed(own: Source, sources: list[Source], takes_part: bool) -> tuple[Source, Source] | None:
    """Two images that were acquired to be a pair come first, since they share their contrast."""
    among = [sorted(two, key=lambda one: -one.direction @ own.direction) for two in combinations(sources, 2)]
    with_own = [[own, source] for source in sources]
    pairs = with_own + among if takes_part else among + with_own
    return next(((one, two) for one, two in pairs if one.direction @ two.direction < _OPPOSITE), None)


def _source(image: Run) -> Source:
    if image.problem:
        raise InputError(image.problem)
    header, encoding = open_image(image.dwi), image.metadata.get("PhaseEncodingDirection")
    if not isinstance(encoding, str) or encoding not in _DIRECTIONS:
        given = " PhaseEncodingAxis lacks the sign." * ("PhaseEncodingAxis" in image.metadata)
        raise InputError(
            f"The sidecar of {image.dwi.name} has no PhaseEncodingDirection, such as j or j-.{given} Add it."
        )
    axis, sign, shape = "ijk".index(encoding[0]), -1 if "-" in encoding else 1, series_shape(header)
    if shape[axis] == 1:
        raise InputError(
            f"{image.dwi.name} is one voxel thick along its PhaseEncodingDirection. Correct that."
        )
    direction = sign * header.affine[:3, axis] / np.linalg.norm(header.affine[:3, axis])
    return Source(image, axis, sign, direction, readout_time(image.metadata, shape), shape)


def _has_b0(image: Run, b0_threshold: float) -> bool:
    table = read_source_table(image.bval, image.bvec, series_shape(open_image(image.dwi))[3], b0_threshold)
    return table is None or bool(table.is_b0.any())


def _with_readouts(own: Source, pair: tuple[Source, Source]) -> FieldSources:
    every, warnings = [own, *pair], []
    if len({str(shim) for one in every if (shim := one.run.metadata.get("ShimSetting"))}) > 1:
        names = " and ".join(dict.fromkeys(one.run.dwi.name for one in every))
        text = f"The ShimSetting differs between {names}, so some smooth distortion may be left."
        warnings.append(Finding("shim-differs", text))
    known = next((one.readout for one in every if one.readout), None)
    if lacking := next((one.run.dwi.name for one in every if not one.readout), None):
        text = f"The sidecar of {lacking} has no TotalReadoutTime"
        if not all(_same_protocol(*two) for two in product(every, every)):
            raise InputError(f"{text}, and the images' protocols differ. Add it.")
        text += ". The images share their protocol, so one time was taken for all"
        unit = (
            "." if known else f": {_USUAL_READOUT} s. The correction holds, but not the field's scale in Hz."
        )
        warnings.append(Finding("readout-assumed", text + unit))
        every = [replace(one, readout=one.readout or known or _USUAL_READOUT) for one in every]
    return FieldSources(every[0], tuple(every[1:]), warnings=tuple(warnings), readout_assumed=not known)


def _same_protocol(one: Source, two: Source) -> bool:
    lines = one.shape[one.axis], two.shape[two.axis]
    unlike = any(one.run.differs(two.run, field, _SAME_PROTOCOL) for field in _PROTOCOL)
    return not unlike and math.isclose(*lines, rel_tol=_SAME_PROTOCOL)


def _claims_reversal(run: Run, image: Run) -> bool:
    """Tell an image that was meant to be reverse-encoded from a mere other run."""
    encodings = [
        (_label(one, "dir").strip("0123456789"), one.metadata.get("PhaseEncodingDirection"))
        for one in (run, image)
    ]
    linked = _suffix(image) == "epi" or _listed(image, "IntendedFor")
    unsure = not all(encoding for _, encoding in encodings) and _listed(image, "B0FieldIdentifier")
    return bool(linked or unsure) or any(a and b and a != b for a, b in zip(*encodings, strict=True))


def _not_opposed(run: Run, image: Run) -> Finding:
    text = (
        f"By their PhaseEncodingDirection, {run.dwi.name} and {image.dwi.name} are not encoded in opposite "
        "directions. Check both sidecars."
    )
    return Finding("fieldmap-unusable", text, "problem" if _suffix(image) == "epi" else "warning")


def _why_none(suffixes: set[str]) -> str:
    if suffixes.intersection(_GRADIENT_ECHO):
        return (
            "Its session has a gradient-echo field map, which is not used. To apply that, take the export of "
            "--export-bids to QSIPrep or FSL."
        )
    if "epi" in suffixes:
        return "No B0FieldSource or IntendedFor links it to the epi images under fmap/."
    return "Its session has no image of the opposite phase encoding."


def _remoteness(run: Run, image: Run) -> tuple[bool, int, str]:
    """The best partner has the same shim, and then the most of the run's name."""
    unlike = {name for name, _ in run.entities.items() ^ image.entities.items()} - {"dir"}
    return run.metadata.get("ShimSetting") != image.metadata.get("ShimSetting"), len(unlike), image.stem


def _listed(image: Run, name: str) -> list[str]:
    value = image.metadata.get(name)
    return [one for one in (value if isinstance(value, list) else [value]) if one and isinstance(one, str)]


def _stem_of(target: str) -> str:
    """The run that a BIDS URI or a path names, if it is a diffusion run."""
    entities, suffix, _ = split_name(target.replace("\\", "/"))
    return join_entities(entities) * (suffix == "dwi")


def _label(image: Run, entity: str) -> str:
    return image.entities.get(entity, "").lower()


def _suffix(image: Run) -> str:
    return split_name(image.dwi)[1]
