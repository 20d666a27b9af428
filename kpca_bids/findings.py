"""What can be found in a run: the one finding type, and the registry of its codes."""

from typing import Literal, NamedTuple, Self

Level = Literal["problem", "repaired", "warning", "note"]
#: The gravest first. After a problem the results may be wrong. After a repair they are those of a clean
#: scan. After a warning they stand, but ask for a look. A note asks for nothing.
LEVELS: tuple[Level, ...] = ("problem", "repaired", "warning", "note")


class Code(NamedTuple):
    """What a code means. One that `can_be_problem` is one where the fault is too large or was not mended."""

    level: Level
    meaning: str
    remedy: str = ""
    can_be_problem: bool = False


_OTHER_METHOD = "Use the default method and noise map, and try --compare."
_SINGLE_RUNS = "Use the models of the single runs."
_SIDECARS = "Check both images and their sidecars."
_CONVERT = "Convert the scan again."

#: Every code, by the part of the work that finds it. A released code never changes, and stays listed.
# fmt: off
CODES = {
    # Files
    "text-encoding": Code("warning", "A text file is not UTF-8.", "Save it as UTF-8."),
    "bvec-length": Code("warning", "The b-vectors were scaled to unit length.", "Check the b-values."),
    "inherited-gradients": Code("warning", "The table is another image's.", "Check that it fits both."),
    "real-part-only": Code("warning", "A real part has no imaginary one.", "Add it, if there is one."),
    "implausible-units": Code("warning", "The voxels were taken for millimetres.", "Correct xyzt_units."),
    "no-orientation": Code("warning", "The header does not tell left from right.", _CONVERT),
    "forms-disagree": Code("warning", "The qform and the sform differ.", "Keep the right one.", True),
    "b0-stand-in": Code("note", "The lowest b-value served as b=0."),
    "volumes-not-fitted": Code("note", "Some volumes suit no model, and were only denoised."),
    # The audit
    "wrapped-integers": Code("repaired", "Bright values overflowed a signed integer.", _CONVERT),
    "blank-volumes": Code("repaired", "Blank volumes were set aside."),
    "noise-volumes": Code("repaired", "Volumes of pure noise were set aside."),
    "derived-volume": Code("repaired", "A computed map in the series was set aside."),
    "mislabelled-b0": Code("repaired", "A b=0 volume is listed as weighted.", "Correct the .bval file."),
    "b-in-vector-length": Code("repaired", "The vectors' lengths hold the b-values.", "Check them.", True),
    "gain-step": Code("repaired", "The scale jumps within the series.", "Split it into runs.", True),
    "drift": Code("repaired", "The signal drifts.", "Spread b=0 volumes through the scan.", True),
    "trace-volume": Code("warning", "A weighted volume has no direction.", "Check the .bvec file."),
    "odd-volumes": Code("problem", "Volumes do not fit their rows.", "Check the table, or remove them."),
    "bad-slices": Code("repaired", "Dropped or spiked slices were replaced.", "Look at the report.", True),
    "bad-slices-kept": Code("warning", "The denoiser left bad slices as acquired.", "Use eddy --repol."),
    "torn-volumes": Code("repaired", "The head moved within volumes.", "Look through the series.", True),
    "striped-slices": Code("problem", "Slices are off in a whole shell.", "Look at a side view."),
    "dropped_slices": Code("problem", "Slices lost signal and were not mended.", "Process the run again."),
    # Phase
    "phase": Code("note", "The phase was removed; the note gives its figures."),
    "phase-zero": Code("warning", "The phase is zero everywhere.", "Use the magnitude with --rician."),
    "phase-smoothed": Code("warning", "The phase was smoothed before.", "Use the magnitude with --rician."),
    "phase-rough": Code("warning", "Some slices' phase is too rough.", "Use the magnitude with --rician."),
    "rician-not-needed": Code("warning", "Complex data has no noise floor.", "Leave out --rician."),
    "not-whitened": Code("warning", "The coils' noise was not decorrelated.", "Give a noise scan."),
    # Noise
    "not-finite": Code("warning", "NaN or infinite values became 0.", _CONVERT),
    "nonfinite": Code("warning", "The metrics leave out NaN or infinite voxels.", _CONVERT),
    "noise-free": Code("warning", "There was no noise to remove.", "Give the scanner's original."),
    "not-thermal-noise": Code("warning", "The scan seems processed.", "Give the scanner's original."),
    "interpolated": Code("note", "The scanner or an earlier step interpolated the image."),
    "correlated": Code("note", "Neighbouring voxels share some noise."),
    "noise-map-gaps": Code("warning", "Voxels without a noise level stayed noisy.", "Complete your map."),
    "noise-map-disagrees": Code("warning", "The noise map and the data disagree.", "Use the default map."),
    "noise_floor": Code("warning", "The signal is near the noise floor.", "Use --rician, or the phase."),
    # What denoising cost
    "removed_signal": Code("problem", "Denoising removed signal; the flags say how.", _OTHER_METHOD),
    "signal_kept_order2": Code("problem", "Too little anisotropy was kept."),
    "signal_kept_order4": Code("problem", "Too little fine angular detail was kept."),
    "error_left": Code("problem", "The error is estimated to have grown."),
    "repeat_error": Code("problem", "The error against a repeat has grown."),
    "anatomy": Code("problem", "What was removed shows anatomy."),
    "residual_spread": Code("problem", "More was removed than noise explains."),
    "residual_mean": Code("problem", "The mean signal shifted."),
    "unmeasured": Code("note", "Release 0.1.0 did not measure the signal kept.", "Process the run again."),
    # Corrections
    "partial-fourier": Code("warning", "Unringing assumes a full k-space.", "Look for ringing that is left."),
    "motion": Code("problem", "The head moved far.", "Look through the series, or exclude the run."),
    "motion-unsure": Code("warning", "Too little anatomy shows to measure motion.", "Look for motion."),
    "motion-unproven": Code("problem", "A large correction fitted no better than none.", "Look for motion."),
    "motion-implausible": Code("problem", "Registration failed.", "Look for corrupt volumes."),
    "field-refused": Code("problem", "The distortion field failed its checks.", _SIDECARS),
    "field-partial": Code("warning", "The field covers only part of the head.", "Leave out the rest.", True),
    "fieldmap-unusable": Code("warning", "A reverse-encoded image could not be used.", _SIDECARS, True),
    "readout-assumed": Code("warning", "A sidecar lacks the readout time.", "Add TotalReadoutTime."),
    "shim-differs": Code("warning", "The opposite encodings were shimmed apart.", "Look for distortion."),
    # Masks and models
    "no-own-mask": Code("warning", "--derivatives has no mask for the run.", "Check the masks' names."),
    "mask-mismatch": Code("problem", "The mask does not fit the head.", "Give a mask with --derivatives."),
    "empty-mask": Code("problem", "No brain was found.", "Give a mask with --derivatives."),
    "implausible-maps": Code("problem", "No tissue has this FA or MD.", "Check the table and the mask."),
    "bvec-orientation": Code("problem", "The b-vectors are in another frame.", "Correct the .bvec file."),
    "volumes-unexplained": Code("problem", "Volumes do not fit their directions.", "Check the .bvec file."),
    "region-unexplained": Code("problem", "Diffusion does not explain a region.", "Look through the series."),
    "fat-in-brain": Code("problem", "Fat seems to lie across the brain.", "Look at the MD map."),
    "high-noise-floor": Code("problem", "A floor above the Rician one lowers MD.", "Use --rician."),
    "no-white-matter": Code("warning", "CSD found no white matter.", "Check the table and the mask.", True),
    "few-response-voxels": Code("problem", "CSD found little white matter.", "Do not use the fODFs."),
    "flat-response": Code("problem", "No tissue is anisotropic enough for CSD.", "Check the b-vectors."),
    "single-tissue-csd": Code("warning", "Only the highest shell was deconvolved.", "Check the mask."),
    "skipped_step": Code("note", "The scan does not allow one of the steps."),
    # Runs that belong together
    "denoised-together": Code("note", "The run was denoised together with others."),
    "denoised-apart": Code("note", "The run was denoised apart from its group."),
    "not-merged": Code("note", "The runs differ too much to share models."),
    "not-combined": Code("warning", "The run was taken alone.", "Compare the runs' grids and sidecars."),
    "part-missing": Code("warning", "The merged series lacks a run.", "Mend that run's files."),
    "gain-unmatched": Code("warning", "The runs share no b-value to match gains by.", _SINGLE_RUNS, True),
    "runs-disagree": Code("problem", "The merged runs are not aligned.", _SINGLE_RUNS),
    "runs-differ-in-contrast": Code("problem", "The merged runs differ in contrast.", _SINGLE_RUNS),
    "repeat-mismatch": Code("warning", "Repeats match poorly.", "Do not rely on the comparison."),
    "repeat-turned": Code("warning", "The head turned between repeats.", "Do not rely on the comparison."),
    "repeat-left-out": Code("warning", "A repeat could not be used.", "Mend that run's files."),
    "other": Code("warning", "Release 0.1.0 stored this warning without a code."),
}
# fmt: on

# Release 0.1.0 stored only sentences. These are the words of those that the verdict must know.
_RELEASED_WORDS = {
    "scanner interpolated": "interpolated",
    "b-vectors look": "bvec-orientation",
    "mask is empty": "empty-mask",
}


class Finding(str):
    """A sentence, which may be reworded, with a `code` from `CODES`, which never changes.

    Its `level` is the code's. Give one only where the code can be a problem, or to pass a finding on.

    >>> Finding("empty-mask", "The mask is empty.").level
    'problem'
    """

    code: str
    level: Level

    def __new__(cls, code: str, sentence: str, level: Level | None = None) -> Self:
        finding = super().__new__(cls, sentence)
        usual = CODES.get(code, CODES["other"]).level
        # QC tables store a note as a warning.
        finding.code, finding.level = code, usual if usual == "note" or not level else level
        return finding

    def __getnewargs__(self) -> tuple[str, str, Level]:  # type: ignore[override]
        return self.code, str(self), self.level

    def within(self, place: str) -> "Finding":
        """Pass it on from a part, such as one run of a merged series."""
        return Finding(self.code, f"{place}: {self}", self.level)


def as_finding(warning: str) -> Finding:
    """Give a plain sentence its code."""
    if isinstance(warning, Finding):
        return warning
    return Finding(
        next((code for words, code in _RELEASED_WORDS.items() if words in warning), "other"), warning
    )
