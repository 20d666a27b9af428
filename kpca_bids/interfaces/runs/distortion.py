"""The susceptibility field, as Nipype interfaces. `resampling.ApplyMatrices` applies it."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import DynamicTraitedSpec, File, traits
from nipype.interfaces.io import add_traits

from kpca_bids.arrays import Array
from kpca_bids.correct.distortion.field import Field, estimate_field, still_mean
from kpca_bids.correct.distortion.pair import Encoded
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.interfaces.runs.base import RunsInputSpec, RunsInterface
from kpca_bids.interfaces.scan import ReportingOutputSpec, ScanInputSpec, ScanInterface, grid_of
from kpca_bids.io.bids.fieldmaps import read_source_table
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image
from kpca_bids.io.scan import load_signal
from kpca_bids.reports.distortion_figure import distortion_figure
from kpca_bids.reports.figure import figures_name, save_figures
from kpca_bids.voxels import finite, mean_volume

_LEAST_DIRECTIONS = 6  # with fewer, a shell's mean depends on which they are
_WHOLE = 0.85  # of the head; motion takes less than the rest out of view
_B0_BRIGHTNESS = 0.8  # of the brightest volume; without a table, darker ones are taken to be weighted


class _FieldInputSpec(DynamicTraitedSpec, ScanInputSpec):
    stem = traits.Str(mandatory=True, desc="the run's name")
    own = traits.Dict(mandatory=True, desc="its file's `name`, its encoded `axis` and its signed `readout`")
    pair = traits.List(
        traits.Dict,
        mandatory=True,
        desc="the same for two images, each with its files or the `number` of the inputs that give them",
    )
    readout_assumed = traits.Bool(False, usedefault=True, desc="whether no sidecar gave a readout time")


class _FieldsOutputSpec(ReportingOutputSpec):
    distortion = traits.List(traits.Dict, desc="as `ApplyMatrices` takes it")
    metrics = traits.Dict(desc="cells of the QC table")


class _FieldOutputSpec(_FieldsOutputSpec):
    fieldmap = File(exists=True, desc="in Hz; absent if it failed its checks")
    figures = traits.List(File(exists=True))


class EstimateField(ScanInterface):
    """Estimate a run's field and check it. ``dwi_0``, ``bval_0``, ``bvec_0`` and so on are other `runs`."""

    input_spec = _FieldInputSpec
    output_spec = _FieldOutputSpec

    def __init__(self, runs: int = 0, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"{name}_{n}" for name in ("dwi", "bval", "bvec") for n in range(runs)])

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        own, names = self.inputs.own, [source["name"] for source in self.inputs.pair]
        entry = {"volumes": data.shape[3], "field": None, "reference": int(np.argmax(table.is_b0))}
        entry |= {"axis": own["axis"], "readout": own["readout"]}
        self._results.update(distortion=[entry], figures=[], warnings=[], metadata={"Sources": names})
        try:
            run = _summarise(data, table, image, own)
            (first, shells), (second, other_shells) = (
                run if source == own else self._load(source) for source in self.inputs.pair
            )
        except InputError as error:
            self._conclude(str(error))
            return
        shared = min(shells.keys() & other_shells.keys(), default=None)
        weighted = None if shared is None else (shells[shared], other_shells[shared])
        field = estimate_field(run[0], first, second, weighted)
        path = Path(figures_name(self.inputs.stem, "distortion")).absolute()
        save_figures(path, [distortion_figure(first, second, names, field)])
        self._results["figures"] = [str(path)]
        if not field.doubt:
            self._save("fieldmap", field.hertz, image)
            entry["field"] = self._results["fieldmap"]
        advice = "Check that they show one head, and that their PhaseEncodingDirection is right."
        self._conclude(field.doubt and f"Of {' and '.join(names)}: {field.doubt}. {advice}", field)

    def _load(self, source: dict[str, Any]) -> tuple[Encoded, dict[float, Array]]:
        if "number" in source:
            source = source | {
                n: getattr(self.inputs, f"{n}_{source['number']}") for n in ("dwi", "bval", "bvec")
            }
        data, image = load_signal(source["dwi"], imag=source.get("imag"), ignore_phase=True)
        table = read_source_table(
            source.get("bval"), source.get("bvec"), data.shape[3], self.inputs.b0_threshold
        )
        return _summarise(data, table, image, source)

    def _conclude(self, reason: str, field: Field | None = None) -> None:
        metrics: dict[str, Any] = {
            "distortion_corrected": int(not reason),
            "distortion_reason": reason or None,
        }
        self._results["metadata"] |= {
            "Applied": not reason,
            "ReadoutTimeAssumed": self.inputs.readout_assumed,
        }
        if reason:
            self._results["warnings"] = [Finding("field-refused", f"Distortion was not corrected. {reason}")]
        elif field and field.covered < _WHOLE:
            text = f"The pair shows only {field.covered:.0%} of the head, so the rest stays distorted."
            self._results["warnings"] = [
                Finding("field-partial", text, None if field.covered > 0.5 else "problem")
            ]
        if field:
            metrics |= {"distortion_left": field.weighted_left, "distortion_left_b0": field.b0_left}
            metrics["distortion_max"] = None if reason else field.largest_shift
        self._results["metrics"] = metrics


class JoinFields(RunsInterface):
    """List the fields of the runs that a merged series consists of, and pass on what was found of them."""

    input_spec = RunsInputSpec
    output_spec = _FieldsOutputSpec
    per_run = ("distortion", "metrics", "metadata", "warnings")

    def _run(self) -> None:
        found = zip(self.inputs.stems, self._each("warnings"), strict=True)
        metrics, metadata = self._each("metrics"), self._each("metadata")
        worst = min(
            metrics, key=lambda one: (one["distortion_corrected"], -(one.get("distortion_left") or 0))
        )
        sources = sorted({name for one in metadata for name in one["Sources"]})
        self._results.update(
            distortion=[entry for entries in self._each("distortion") for entry in entries],
            metrics=worst,
            metadata=metadata[metrics.index(worst)] | {"Sources": sources},
            warnings=[warning.within(f"In {stem}") for stem, own in found for warning in own or ()],
        )


def _summarise(
    data: Array, table: GradientTable | None, image: Image, source: dict[str, Any]
) -> tuple[Encoded, dict[float, Array]]:
    """Give a series' b=0 image, and the mean of each shell by its b-value."""
    shells = {}
    if table:
        is_b0 = table.is_b0
        for bvalue in np.unique(table.shells[table.is_directed]).tolist():
            if (
                len(volumes := np.flatnonzero(table.is_directed & (table.shells == bvalue)))
                >= _LEAST_DIRECTIONS
            ):
                shells[bvalue] = mean_volume(data, volumes)
    else:
        brightness = np.array([np.abs(finite(data[..., index])).mean() for index in range(data.shape[3])])
        is_b0 = brightness >= _B0_BRIGHTNESS * brightness.max()
    if not is_b0.any():
        raise InputError(f"{source['name']} has no sound b=0 volume.")
    b0 = still_mean(data, np.flatnonzero(is_b0))
    return Encoded(b0, grid_of(image), source["axis"], source["readout"]), shells
