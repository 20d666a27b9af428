"""Put denoised runs end to end, and check that they agree once motion is corrected."""

from itertools import combinations

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.arrays import Array
from kpca_bids.denoise.joint import MOST_DISPLACEMENT, Series, join
from kpca_bids.denoise.matching import displacement, like_images, match_gains, relative_contrast
from kpca_bids.findings import Finding
from kpca_bids.interfaces.scan import ReportingOutputSpec, ScanInputSpec, ScanInterface
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image, load_data
from kpca_bids.io.scan import load_signal

from .base import RunsInputSpec, RunsInterface

_SAME_NOISE = 0.1  # a short run's noise level is known to about this share
_SAME_CONTRAST = 1.07  # real repeats read within 1.02, and 20 ms more of echo time reads 1.08


class _MergeOutputSpec(ReportingOutputSpec):
    dwi = File(exists=True, desc="the runs end to end, each on the scale of the first")
    bval = File(exists=True)
    bvec = File(exists=True)
    volumes = traits.Dict(desc="each run's number of volumes, by its name")
    first_dwi = File(exists=True, desc="the run that holds the first b=0 volume")
    first_bval = File(exists=True)
    first_bvec = File(exists=True)
    audit = traits.Dict(desc="the first run's slice axis, for the report")


class MergeRuns(RunsInterface):
    """Join runs on one grid into one series, and match their gains."""

    input_spec = RunsInputSpec
    output_spec = _MergeOutputSpec
    per_run = ("dwi", "bval", "bvec", "sigma", "audit")

    def _run(self) -> None:
        stems, tables = self.inputs.stems, self._tables()
        series, images = zip(*map(load_signal, self._each("dwi")), strict=True)
        found = match_gains(series, tables)
        gains = [gain or 1.0 for gain in found]
        whole = join(list(map(Series, stems, series, tables)), gains)
        self._save("dwi", whole.data, images[0], "merged")
        self._save_table(whole.table)
        volumes = {stem: data.shape[3] for stem, data in zip(stems, series, strict=True)}
        first = int(np.argmax([table.is_b0.any() for table in tables]))
        self._results.update(
            {f"first_{field}": self._each(field)[first] for field in ("dwi", "bval", "bvec")},
            volumes=volumes,
            audit={"SliceAxis": (self._each("audit")[0] or {}).get("SliceAxis", "k")},
            metadata={"Runs": stems, "Volumes": list(volumes.values()), "Gains": np.round(gains, 5).tolist()},
            warnings=[self._unmatched(number) for number, gain in enumerate(found) if gain is None]
            + self._inherited(),
        )

    def _inherited(self) -> list[Finding]:
        """What the audit found in a run holds for the merged models too."""
        return [
            Finding(finding["Code"], f"In {stem}: {finding['Text']}", finding["Level"])
            for stem, audit in zip(self.inputs.stems, self._each("audit"), strict=True)
            for finding in (audit["Findings"] if audit else ())
        ]

    def _unmatched(self, number: int) -> Finding:
        """A gain scales the noise too, so the same noise level speaks for the same gain."""
        first, own = (load_data(self._each("sigma")[n])[0] for n in (0, number))
        ratio = float(np.median(own[first > 0] / first[first > 0])) if first.any() else 1.0
        text = (
            f"{self.inputs.stems[number]} shares no b-value with the other runs, so its gain could not be "
            f"matched. Its noise is {ratio:.2f} times the first run's. If the scanner adjusted its gain "
            "between the runs, the merged models are wrong: use those of the single runs."
        )
        return Finding("gain-unmatched", text, "warning" if abs(ratio - 1) <= _SAME_NOISE else "problem")


class _AgreementInputSpec(ScanInputSpec):
    volumes = traits.Dict(mandatory=True, desc="each run's number of volumes, by its name")


class _AgreementOutputSpec(TraitedSpec):
    metrics = traits.Dict(desc="cells of the QC table")
    warnings = traits.List(traits.Str)


class CheckAgreement(ScanInterface):
    """Check that the runs of a merged series show the anatomy in one place, and with one contrast."""

    input_spec = _AgreementInputSpec
    output_spec = _AgreementOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        ends = np.cumsum(list(self.inputs.volumes.values())).tolist()
        # Voxels that left the field of view would pass for edges.
        data *= (np.count_nonzero(data, axis=3) == data.shape[3])[..., None]
        parts = [(data[..., own], table.take(own)) for own in map(slice, [0, *ends], ends)]
        pairs = list(filter(None, (like_images(*one, *other) for one, other in combinations(parts, 2))))
        worst = max((displacement(*images) for images in pairs), default=None)
        contrast = np.exp(max((abs(np.log(relative_contrast(*images))) for images in pairs), default=0))
        self._results.update(metrics={"run_displacement": worst}, warnings=[])
        if worst and worst > MOST_DISPLACEMENT:
            text = (
                f"The anatomy lies {worst:.1f} voxels apart in the merged runs, so their motion or "
                "distortion is not corrected and the merged models are blurred. Use those of the single "
                "runs, or take the export of --export-bids to a pipeline that corrects distortion."
            )
            self._results["warnings"].append(Finding("runs-disagree", text))
        elif contrast > _SAME_CONTRAST:
            text = (
                f"The contrast of the merged runs differs by {contrast - 1:.0%}, as it does with another "
                "echo or repetition time. No gain can match them, so the merged models are biased. Use those "
                "of the single runs."
            )
            self._results["warnings"].append(Finding("runs-differ-in-contrast", text))
