"""A methods paragraph with references, written from what the runs' sidecars say was done."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from kpca_bids.defaults import HEAD_RADIUS_MM
from kpca_bids.evaluate.outliers import CRITERIA, FAR_OUT, find_outliers
from kpca_bids.evaluate.quality import protocol_of
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import Row
from kpca_bids.io.text import read_json_or_empty
from kpca_bids.reports.references import REFERENCES
from kpca_bids.words import counted

_DENOISERS = {
    "kpca": (
        "kernel principal component analysis (Ramos-Llordén et al., 2021), with a kernel on both signal and "
        "position whose widths minimised Stein's unbiased risk estimate, and with components shrunk rather "
        "than cut"
    ),
    "kpca-paper": (
        "kernel principal component analysis with a Gaussian kernel, whose width and rank were chosen by "
        "Stein's unbiased risk estimate (Ramos-Llordén et al., 2021)"
    ),
    "mppca": (
        "Marchenko-Pastur principal component analysis (Veraart et al., 2016; Cordero-Grande et al., 2019)"
    ),
}
_NOISE_MAPS = {
    "given": "taken from a supplied map",
    "eigen": "mapped from the lower eigenvalues of local patches",
    "homomorphic": "estimated by the Gaussian homomorphic method (Aja-Fernández et al., 2015)",
    "homomorphic-rician": "estimated by the Rician homomorphic method (Aja-Fernández et al., 2015)",
}
_STEPS = {"MotionCorrection": "Motion correction", "TensorFit": "Tensor fit", "CSD": "Deconvolution"}
_SECTIONS = (*_STEPS, "Denoising", "PhaseCorrection", "DistortionCorrection", "Steps", "PipelineVersions")
# Sidecar fields, each with its words and the factor to their unit.
_SEQUENCE = {
    "MagneticFieldStrength": ("{} T", 1),
    "EchoTime": ("TE {} ms", 1000),
    "RepetitionTime": ("TR {} s", 1),
    "MultibandAccelerationFactor": ("multiband factor {}", 1),
    "ParallelReductionFactorInPlane": ("in-plane acceleration {}", 1),
}
# The measures of `CRITERIA`, each with a place for its value.
_MEASURES = {
    "motion_absolute": "mean absolute motion {} mm",
    "motion_absolute_max": "largest absolute motion {} mm",
    "motion_relative": "mean relative motion {} mm",
    "outlier_slices_percent": "outlier slices {} %",
    "neighbour_correlation": "neighbouring-DWI correlation {}",
    "snr_before": "SNR {}",
    "fa_wm": "white-matter FA {}",
    "md_wm": "white-matter MD {} µm²/ms",
    "fd_max": "largest framewise displacement {} mm",
}

Record = tuple[Row, Mapping[str, Any]]


@dataclass(frozen=True)
class Account:
    """What was done to `runs`, in words for a paper, and by which software."""

    runs: list[str]
    paragraph: str
    references: list[str]
    software: list[tuple[str, str]]


def read_provenance(out_dir: Path, stem: str) -> dict[str, Any]:
    """The sidecars of a run's series and fits, merged. One that is absent or damaged adds nothing."""
    paths = [names.preproc(out_dir, stem, ".json"), names.denoised(out_dir, stem, ".json")]
    paths += [
        names.dwimap(out_dir, stem, *kind, extension=".json") for kind in (("tensor", "fa"), ("csd", "wm"))
    ]
    merged: dict[str, Any] = {}
    for path in paths:
        merged |= {key: value for key, value in read_json_or_empty(path).items() if key not in merged}
    merged.pop("Description", None)
    # Releases 0.1.0 and 0.2.0 passed on a scanner's fields of these names, such as MotionCorrection: true.
    return {key: value for key, value in merged.items() if key not in _SECTIONS or isinstance(value, dict)}


def describe_methods(out_dir: Path, rows: Mapping[str, Row], *, study: bool = False) -> list[Account]:
    """One account for each protocol and set of options, from the QC `rows` by run and from their sidecars.

    That of a `study` ends with its quality measures, and needs the rows' ``outlier_in``.
    """
    runs = {stem: (row, read_provenance(out_dir, stem)) for stem, row in rows.items()}
    alike: dict[tuple[str, Any], dict[str, Record]] = defaultdict(dict)
    for stem, own in runs.items():
        if "Denoising" in (record := _from_raw(*own, runs))[1]:
            alike[protocol_of(rows[stem]), rows[stem].get("settings")][stem] = record
    accounts = []
    for (protocol, settings), members in sorted(alike.items(), key=lambda item: -len(item[1])):
        sidecars = [done for _, done in members.values()]
        sentences = [_acquisition(protocol, sidecars), *_pool(list(map(_processing, sidecars)))]
        quality = _pool([_quality(*one) for one in members.values()])
        quality += _study([rows[stem] for stem in members]) if study else ()
        text = "\n".join(" ".join(part) for part in (sentences, quality) if part)
        software = list(dict.fromkeys(entry for done in sidecars for entry in _software(done)))
        software += [("Every option", f"logs/settings/{settings}.json")] * bool(settings)
        cited = [entry for words, entry in REFERENCES.items() if words in text]
        accounts.append(Account(list(members), text, cited, software))
    return accounts


def _pool(texts: Sequence[Iterator[str]]) -> list[str]:
    """The sentences of several runs in one order. One that is not true of all says of how many it is."""
    order: list[str] = []
    counts: Counter[str] = Counter()
    for text in texts:
        place = 0
        for sentence in text:
            if not counts[sentence]:
                order.insert(place, sentence)
            counts[sentence] += 1
            place = order.index(sentence) + 1
    return [
        one if counts[one] >= len(texts) else f"{one.removesuffix('.')} ({counts[one]} of {len(texts)} runs)."
        for one in order
    ]


def _acquisition(protocol: str, sidecars: Sequence[Mapping[str, Any]]) -> str:
    details = []
    for field, (words, factor) in _SEQUENCE.items():
        if values := [factor * done[field] for done in sidecars if type(done.get(field)) in (int, float)]:
            ends = dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values)))
            details.append(words.format(" to ".join(ends)))
    sequence = ", ".join(details)
    return (
        f"{'Each' if sidecars[1:] else 'The'} diffusion series had {protocol}{sequence and f' ({sequence})'}."
    )


def _study(rows: Sequence[Row]) -> Iterator[str]:
    ranges, trifles, limits = [], [], []
    for spread in find_outliers(rows):
        words, rule = _MEASURES[spread.column], CRITERIA[spread.column]
        values = [row[spread.column] for row in spread.rows]
        ranges.append(words.format(f"{spread.median:.2f} ({min(values):.2f} to {max(values):.2f})"))
        sign = {"high": "+", "low": "−", "either": "±"}[rule.bad]
        trifles.append(words.format(f"{sign}{rule.trifle or rule.trifling_share * spread.median:.2g}"))
        limits += [words.format(f"{rule.limit:g}")] if math.isfinite(rule.limit) else []
    if not ranges:
        return
    subjects = counted(len({row["participant_id"] for row in rows}), "subject")
    yield f"In {counted(len(rows), 'run')} of {subjects}, the medians (ranges) were: {', '.join(ranges)}."
    yield (
        f"A run was an outlier if it differed from the median by over {FAR_OUT:g} robust standard deviations "
        f"and by over a least difference ({', '.join(trifles)})"
        + f", or if it exceeded a limit ({', '.join(limits)})" * bool(limits)
        + "."
    )
    if any((row.get("fd_radius") or HEAD_RADIUS_MM) < HEAD_RADIUS_MM for row in rows):
        yield "These lengths were reduced in proportion for a brain smaller than an adult's."
    outliers, doubted = (
        sum(bool(r["outlier_in"]) for r in rows),
        sum(r["run_verdict"] == "check" for r in rows),
    )
    yield f"This marked {counted(outliers, 'run')}, and the pipeline's own checks marked {doubted}."


def _from_raw(row: Row, done: Mapping[str, Any], runs: Mapping[str, Record]) -> Record:
    """Put before a merged series' own steps those that its first run went through to be merged."""
    first = next((runs[stem] for stem in row.get("combined_runs") or () if stem in runs), None)
    if first is None or "Denoising" not in first[1]:
        return row, done
    before = dict(takewhile(lambda step: step[0] != "mask", first[1].get("Steps", {}).items()))
    return first[0], {**done, "Denoising": first[1]["Denoising"], "Steps": before | done.get("Steps", {})}


def _processing(done: Mapping[str, Any]) -> Iterator[str]:
    version = done.get("PipelineVersions", {}).get("kpca-bids", "")
    yield (
        f"The images were processed with kpca-bids {version}, which uses Nipype (Gorgolewski et al., 2011), "
        "in the following order."
    )
    writers = {
        "denoise": _denoising,
        "motion": _corrections,
        "unwarp": _corrections,
        "tensor": _tensor,
        "csd": _csd,
    }
    for step, sentence in (done.get("Steps") or _released_steps(done)).items():
        yield from writers[step](done) if step in writers else filter(None, [sentence])


def _quality(row: Row, done: Mapping[str, Any]) -> Iterator[str]:
    if "md_wm" in row:
        yield (
            "For quality control, white matter was taken as the voxels with an FA of at least 0.2 (less in "
            "tissue of low anisotropy) and an MD under 1.5 times the brain's median."
        )
    if row.get("motion_absolute") is not None:
        yield "Motion and outlier slices were summarised as in eddy's QC (Bastiani et al., 2019)."
    if row.get("neighbour_correlation") is not None:
        yield "The neighbouring-DWI correlation (Yeh et al., 2019) was taken in the brain before denoising."
    if row.get("noise_reduction"):
        yield (
            "The error that denoising left and the signal that it kept were estimated by denoising a part of "
            "the scan again with a known perturbation added."
        )
    if "repeats" in row:
        kappa = ", and compared by the coherence of their fibre peaks (Jones, 2003)" if "CSD" in done else ""
        yield (
            "Raw and MP-PCA (Veraart et al., 2016) images were given the same transforms, masks and "
            f"fits{kappa}."
        )
    if row.get("repeats"):
        yield (
            "Errors were measured against the mean of the aligned repeats, with and without the run under "
            "test."
        )


def _released_steps(done: Mapping[str, Any]) -> dict[str, str]:
    """The sidecars of release 0.1.0 do not list the steps."""
    phase = "Each slice's background phase was estimated and removed, and the real part kept."
    order = ("motion", "denoise") if done.get("RegisteredBeforeDenoising") else ("denoise", "motion")
    return {"phase": phase if done.get("PhaseCorrection") else ""} | dict.fromkeys(
        (*order, "tensor", "csd"), ""
    )


def _denoising(done: Mapping[str, Any]) -> Iterator[str]:
    chosen = done["Denoising"]
    method, patch = str(chosen.get("method")), "×".join(map(str, chosen.get("patch_size", ())))
    if source := _NOISE_MAPS.get(chosen.get("noise_method")):
        yield f"The noise level was {source}."
    seed = f" (random seed {chosen['seed']})" if "seed" in chosen and method != "mppca" else ""
    yield f"Thermal noise was removed in patches of {patch} voxels by {_DENOISERS.get(method, method)}{seed}."
    if chosen.get("weak_components"):
        yield (
            "Principal components near the noise level were predicted from the denoised stronger ones, and "
            "removed signal was given back where it stood out from the noise."
        )
    if chosen.get("poses"):
        yield (
            "Volumes in which the head had moved were aligned rigidly by Fourier interpolation for "
            "denoising, and then returned to their own positions."
        )
    if chosen.get("interleaved_images"):
        yield "The interpolated image was denoised as interleaved images of a coarser matrix."
    if chosen.get("volume_scales"):
        yield "The volumes were scaled to one noise level for denoising."
    if chosen.get("denoised_with"):
        yield "The runs of the acquisition were scaled to one noise level and denoised together."
    if chosen.get("rician"):
        floor = "Rician noise floor" if chosen.get("channels", 1) == 1 else "noise floor measured in the air"
        yield f"The bias from the {floor} was then removed (Koay and Basser, 2006)."


def _corrections(done: Mapping[str, Any]) -> Iterator[str]:
    if unwarped := _is_unwarped(done):
        yield (
            "The susceptibility field was estimated from b=0 images of opposite phase encoding, together "
            "with the rigid motion between them, by least squares with a penalty on bending (after Andersson "
            "et al., 2003)."
        )
    if not (step := done.get("MotionCorrection")):
        yield from ["It was applied with its Jacobian, by quintic spline interpolation."] * unwarped
        return
    tool = _tool(step, " with FSL's FLIRT (Jenkinson et al., 2012)", "")
    # Release 0.1.0 applied every transform, and did not list them.
    check = " A transform was applied only where a test favoured it over none." * ("CorrectedVolumes" in step)
    yield (
        f"Head motion and eddy currents were corrected by 12-parameter affine registration{tool}, of each "
        f"volume to a prediction of its own contrast and of each shell to a reference b=0 volume.{check}"
    )
    kernel = step.get("Interpolation", "trilinear")
    yield (
        f"Each volume was resampled at most once, by {kernel} interpolation{' with the field' * unwarped}"
        f"{', its intensity was scaled by the Jacobian' * (kernel != 'trilinear')}, and its b-vector was "
        "rotated."
    )
    if kernel != "trilinear":
        yield "Brain that left a volume's field of view was predicted from its shell, or else not fitted."


def _is_unwarped(done: Mapping[str, Any]) -> bool:
    return bool(done.get("DistortionCorrection", {}).get("Applied"))


def _tensor(done: Mapping[str, Any]) -> Iterator[str]:
    if step := done.get("TensorFit"):
        yield from ["Head motion and eddy currents were not corrected."] * ("MotionCorrection" not in done)
        yield from ["Susceptibility distortion was not corrected."] * (not _is_unwarped(done))
        shells = ", ".join(f"{b:g}" for b in step.get("Shells", ()))
        kind = "weighted" if step.get("FitMethod") == "wls" else "ordinary"
        tool = _tool(step, " with FSL's dtifit (Jenkinson et al., 2012)", "")
        yield (
            f"The diffusion tensor was fitted to the log signal at b = {shells} s/mm² by {kind} least "
            f"squares{tool}, giving fractional anisotropy (FA) and mean diffusivity (MD)."
        )


def _csd(done: Mapping[str, Any]) -> Iterator[str]:
    if step := done.get("CSD"):
        tool = _tool(step, " with MRtrix3 (Tournier et al., 2019)", "")
        shells = ", ".join(f"{b:g}" for b in step.get("Shells", [step.get("Shell", 0)]))
        method = "constrained spherical deconvolution (Tournier et al., 2007)"
        if step.get("Algorithm") == "msmt_csd":
            method = "multi-tissue constrained spherical deconvolution (Jeurissen et al., 2014)"
        region = "the brain" if step.get("FittedRegion") == "brain" else "white matter"
        yield (
            f"Fibre orientation distributions in {region} were estimated from b = {shells} s/mm² by {method} "
            f"to harmonic order {step.get('SphericalHarmonicDegree')}{tool}."
        )
        yield (
            "The fibre response was each run's own, from its most anisotropic white matter; amplitudes were "
            "not normalised between runs, and up to three peaks above a tenth of the largest were kept."
        )


def _tool(step: Mapping[str, Any], external: str, builtin: str) -> str:
    return external if step.get("Backend") == "external" else builtin


def _software(done: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, title in _STEPS.items():
        if step := done.get(key):
            yield title, f"{_tool(step, 'external', 'built in')}: {step.get('Software')}"
    yield (
        "Versions",
        ", ".join(f"{name} {number}" for name, number in done.get("PipelineVersions", {}).items()),
    )
