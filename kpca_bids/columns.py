"""The data dictionary of the QC tables."""

import re
from dataclasses import dataclass
from functools import partial


@dataclass(frozen=True)
class Column:
    """A column's name for people, its meaning, its unit if it has one, and what its cells hold."""

    title: str
    description: str
    units: str = ""
    kind: type = float

    def as_bids(self) -> dict[str, str]:
        """The entry of a BIDS JSON data dictionary."""
        entry = {"LongName": self.title, "Description": self.description}
        return entry | {"Units": self.units} if self.units else entry


_Text, _List = partial(Column, kind=str), partial(Column, kind=list)
_RESIDUALS = "of (raw − denoised) / σ over the brain's diffusion-weighted voxels"
_CORRELATION = "Correlation of the noise in neighbouring voxels along the image's {} axis."
_KEPT = "The share of white matter's signal at angular order {} that denoising kept: {}."

_COLUMNS = {
    "participant_id": _Text("Subject", "The subject's label, with sub-."),
    "session_id": _Text("Session", "The session's label, with ses-."),
    "run": _Text("Run", "The entities that name the run's files."),
    "format_version": Column("Format version", "The version of this table's format."),
    "status": _Text("Status", "done, failed, skipped, out_of_date, or missing where no QC table was found."),
    "cause": _Text("Cause", "Why the run is not done."),
    "fingerprint": _Text("Fingerprint", "A hash of the run's inputs and settings."),
    "settings": _Text("Settings", "A hash of the settings that change results."),
    "image_hash": _Text("Image hash", "A hash of the raw image's file."),
    "results_version": _Text("Results version", "A hash that releases share if they give the same results."),
    "method": _Text("Method", "The denoiser."),
    "backends": _List("Back ends", "The software that did each step."),
    "stored_files": Column("Stored files", "The number of files written for the run."),
    "warnings": _List("Warnings", "What the pipeline's steps warned of, separated by ' | '."),
    "warning_codes": _List("Warning codes", "The code of each warning, in the same order."),
    "warning_levels": _List("Warning levels", "warning, repaired or problem, for each warning in order."),
    "run_verdict": _Text(
        "Run verdict",
        "The whole run: sound (nothing was found), repaired (a fault of the input was mended), check (the "
        "results may be wrong), failed or skipped.",
    ),
    "problems": _List("Problems", "The code of each reason for the run verdict check."),
    "skipped_steps": _List("Skipped steps", "Each step that was left out, with its reason."),
    "verdict": _Text(
        "Verdict", "helped, little_effect, removed_signal, untested, merged, failed or skipped."
    ),
    "flags": _List("Flags", "The kinds of warning that the metrics raised."),
    "outlier_in": _List(
        "Outlier in",
        "The measures in which this run is far worse than its protocol's rest, or beyond a limit.",
    ),
    "protocol": _Text("Protocol", "The volumes, voxels and scanner. Runs are compared within a protocol."),
    "volumes": Column("Volumes", "The number of volumes."),
    "brain_voxels": Column("Brain voxels", "The number of voxels in the brain mask."),
    "data_kind": _Text("Kind of data", "magnitude, real (with negative values) or complex (with a phase)."),
    "rician": Column("Rician correction", "1 if the noise floor was removed, else 0."),
    "noise_channels": Column(
        "Channels in the noise floor",
        "How many channels' sum of squares has the floor of the scan's air; 1 if it is Rician or unknown.",
    ),
    "sigma": Column("Noise σ", "The noise map's median in the brain.", "arbitrary"),
    "sigma_noise_volumes": Column(
        "Noise σ, from noise-only volumes",
        "A second reading of σ, where the scan has such volumes.",
        "arbitrary",
    ),
    "volumes_set_aside": Column(
        "Volumes set aside", "The input's volumes that are blank, noise alone, or computed maps."
    ),
    "error_left": Column(
        "Error left",
        "The denoised scan's root-mean-square distance from the true signal, over the raw scan's, in the "
        "brain's diffusion-weighted volumes. It counts both the noise left and the signal lost.",
    ),
    "noise_reduction": Column(
        "Noise reduction",
        "The factor by which the noise fell. It does not count lost signal, as the error left does.",
    ),
    "signal_kept_order2": Column("Anisotropy kept", _KEPT.format(2, "a tensor's anisotropy")),
    "signal_kept_order4": Column(
        "Fine angular detail kept", _KEPT.format(4, "detail beyond the tensor, mostly that of single fibres")
    ),
    "crossing_kept": Column(
        "Crossings kept",
        "The share that denoising kept of a planted change: a crossing turned by 45°, in cubes of 27 voxels.",
    ),
    "withheld": _List("Withheld figures", "Each figure that the scan cannot support, with the reason."),
    "snr_before": Column("SNR before", "The median in the brain of the mean raw signal over σ."),
    "snr_after": Column("SNR after", "SNR before, times SNR gain."),
    "snr_gain": Column(
        "SNR gain", "The median in the brain of the homomorphic noise map before denoising over that after."
    ),
    "residual_mean": Column("Residual mean", f"Mean {_RESIDUALS}.", "σ"),
    "residual_sd": Column("Residual spread", f"Standard deviation {_RESIDUALS}.", "σ"),
    "residual_skewness": Column("Residual skewness", f"Skewness {_RESIDUALS}."),
    "residual_kurtosis": Column("Residual kurtosis", f"Excess kurtosis {_RESIDUALS}."),
    "anatomy_index": Column(
        "Anatomy index",
        "The residuals' largest variance along one of the scan's leading principal components, over their "
        "mean variance along the rest. At most about 1 when only noise was removed.",
    ),
    "anatomy_limit": Column("Anatomy limit", "The anatomy index above which the verdict warns."),
    "noise_correlation_i": Column("Noise correlation, i", _CORRELATION.format("first")),
    "noise_correlation_j": Column("Noise correlation, j", _CORRELATION.format("second")),
    "noise_correlation_k": Column("Noise correlation, k", _CORRELATION.format("third")),
    "acquired_matrix": Column("Acquired matrix", "AcquisitionMatrixPE, from the sidecar."),
    "recon_matrix": Column("Reconstructed matrix", "ReconMatrixPE, from the sidecar."),
    "nonfinite_voxels": Column("NaN voxels", "Voxels of the input that are NaN or infinite in any volume."),
    "dropped_slice_count": Column("Dropped slices", "The number of dropped or spiked slices."),
    "dropped_slices": _List("Dropped slices, named", "Their volumes and slices, counting from 0."),
    "outlier_slices_percent": Column("Outlier slices", "Their share of the weighted volumes' slices.", "%"),
    "fd_mean": Column("Mean displacement", "The mean framewise displacement.", "mm"),
    "fd_max": Column("Largest step", "The largest framewise displacement.", "mm"),
    "fd_radius": Column("Radius", "The radius at which rotations count: 50, or less if small.", "mm"),
    "eddy_mean": Column("Eddy distortion", "The weighted volumes' mean eddy-current distortion.", "mm"),
    "corrected_volumes": Column("Corrected volumes", "The number of volumes that registration moved."),
    "distortion_corrected": Column("Distortion corrected", "1 if susceptibility distortion was, else 0."),
    "distortion_reason": _Text("Distortion not corrected because", "Why it was not."),
    "distortion_left": Column(
        "Mismatch left",
        "The share of the mismatch between the two encodings' weighted images that the field leaves. They "
        "took no part in its estimate.",
    ),
    "distortion_left_b0": Column("Mismatch left, b=0", "The same in the images that it was fitted to."),
    "distortion_max": Column("Largest distortion", "How far the correction moved tissue at most.", "mm"),
    "fa_wm": Column("White-matter FA", "The median fractional anisotropy in the white-matter mask."),
    "md_wm": Column("White-matter MD", "The median mean diffusivity in the white-matter mask.", "µm²/ms"),
    "neighbour_correlation": Column(
        "Neighbour correlation",
        "The mean correlation in the brain of each weighted volume with its nearest in q-space, after the "
        "audit's repairs and before denoising: the masked neighbouring-DWI correlation of DSI Studio and "
        "QSIPrep.",
    ),
    "motion_absolute": Column("Absolute motion", "The brain's mean distance from the reference.", "mm"),
    "motion_relative": Column("Relative motion", "The brain's mean distance from the volume before.", "mm"),
    "motion_absolute_max": Column("Largest motion", "The largest absolute motion of any volume.", "mm"),
    "kappa": Column("Peak coherence κ", "The first fibre peak's mean coherence in white matter, 0 to 1."),
    "phase_filter_width": Column("Phase filter width", "The filter's median standard deviation.", "voxels"),
    "phase_imaginary_spread": Column("Imaginary spread", "The discarded part's spread in tissue.", "σ"),
    "phase_leaking_slices": Column(
        "Leaking slices", "The share of slices with signal in the imaginary part."
    ),
    "phase_imaginary_to_magnitude": Column(
        "Imaginary noise ratio", "The noise in the imaginary part over that in the magnitude."
    ),
    "combined_runs": _List(
        "Merged runs", "The runs that this series consists of. Each has a row of its own."
    ),
    "run_displacement": Column(
        "Runs' displacement", "How far apart the anatomy lies in the merged runs, once corrected.", "voxels"
    ),
    "repeats": _List("Repeats", "The other runs that went into the gold standard."),
    "repeat_error": Column(
        "Error against repeats",
        "The denoised signal's NRMSE against the other repeats' mean, over the raw signal's. It includes the "
        "repeats' own noise.",
    ),
}


def kind_of(name: str) -> type:
    """What a column holds. A comparison's table also names each row's arm and reference."""
    return _COLUMNS[name].kind if name in _COLUMNS else str if name in ("arm", "reference") else float


def describe(name: str) -> Column | None:
    """The meaning of a column, or None if it is not one of ours."""
    if shell := re.fullmatch(r"(snr_before|snr_after|snr_gain)_b(\d+)", name):
        base = _COLUMNS[shell[1]]
        return Column(f"{base.title}, b={shell[2]}", f"{base.description} For b={shell[2]} s/mm² alone.")
    if name.endswith("_uncertainty") and (figure := _COLUMNS.get(name.removesuffix("_uncertainty"))):
        return Column(f"{figure.title}, ±", "Half the range that should hold the truth 19 times in 20.")
    return _COLUMNS.get(name)
