"""Put the arms of a comparison side by side, in a table and in figures."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import DynamicTraitedSpec, File, isdefined, traits
from nipype.interfaces.io import add_traits

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.comparison import GOLD, LEAVE_ONE_OUT, Arm, errors_against, tissue_medians
from kpca_bids.evaluate.measurement.estimates import FIGURES
from kpca_bids.evaluate.peaks import coherence
from kpca_bids.interfaces.base import FileInterface
from kpca_bids.interfaces.quality.metrics import EvidenceInputSpec, EvidenceOutputSpec
from kpca_bids.interfaces.quality.region import BrainRegion
from kpca_bids.io.bids.qc import COMPARE_SUFFIX, FORMAT_VERSION, Row, write_table
from kpca_bids.io.gradients import read_gradients
from kpca_bids.reports import compare_figures
from kpca_bids.reports.figure import Figure, figures_name, save_figures

ARM_FIELDS = ("dwi", "fa", "md", "v1", "peaks")
_SCANS = ("raw", "mppca", "chosen", "gold", "others")
_DENOISING_METRICS = (*FIGURES, "snr_gain", "residual_sd", "anatomy_index")


class _CompareArmsInputSpec(DynamicTraitedSpec, EvidenceInputSpec):
    method = traits.Str(mandatory=True, desc="the name of the chosen arm")
    chosen_metrics = traits.Dict(usedefault=True, desc="from MeasureRun")
    mppca_metrics = traits.Dict(usedefault=True, desc="from PrepareArms")
    repeats = traits.List(traits.Str, usedefault=True, desc="the repeats in the scans 'gold' and 'others'")
    wm_mask = File(exists=True, desc="white matter")
    gm_mask = File(exists=True, desc="grey matter")


class _CompareArmsOutputSpec(EvidenceOutputSpec):
    table = File(exists=True, desc="a row for each arm and reference")


class CompareArms(FileInterface):
    """Make the paper's Table 1. Further inputs are named after a scan and a map, such as ``gold_fa``."""

    input_spec = _CompareArmsInputSpec
    output_spec = _CompareArmsOutputSpec

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"{scan}_{field}" for scan in _SCANS for field in ARM_FIELDS])

    def _run(self) -> None:
        inputs = self.inputs
        with np.errstate(invalid="ignore", over="ignore"):
            rows, figures = self._compare(BrainRegion(inputs.mask, inputs.audit))
        table = self._path("table", inputs.stem + COMPARE_SUFFIX)
        stored = Path(figures_name(inputs.stem, "compare")).absolute()
        write_table(table, [{"format_version": FORMAT_VERSION} | row for row in rows])
        save_figures(stored, sorted(figures, key=lambda figure: figure.priority))
        metrics: dict[str, Any] = {"repeats": list(inputs.repeats)}
        errors = {row["arm"]: row["signal_nrmse_brain"] for row in rows if row["reference"] == LEAVE_ONE_OUT}
        if errors.get("raw"):
            metrics["repeat_error"] = errors[inputs.method] / errors["raw"]
        self._results.update(metrics=metrics, figures=[str(stored)])

    def _compare(self, region: BrainRegion) -> tuple[list[Row], list[Figure]]:
        inputs, regions = self.inputs, self._regions(region)
        denoising = {
            "raw": dict.fromkeys((*FIGURES, "snr_gain"), 1.0),
            "mppca": inputs.mppca_metrics,
            inputs.method: inputs.chosen_metrics,
        }
        weighted = read_gradients(inputs.bval, inputs.bvec, b0_threshold=inputs.b0_threshold).is_directed
        # Where the chosen method is MP-PCA, it takes that arm's place.
        scans = {"raw": "raw", "mppca": "mppca", inputs.method: "chosen"}
        arms = {label: self._load(scan, region, regions["brain"], weighted) for label, scan in scans.items()}
        references = {
            label: self._load(scan, region, regions["brain"], weighted)
            for label, scan in ({GOLD: "gold", LEAVE_ONE_OUT: "others"} if inputs.repeats else {}).items()
        }
        kappas = {
            label: coherence(arm.maps["peaks"], regions["wm"])
            for label, arm in arms.items()
            if "peaks" in arm.maps
        }
        rows: list[Row] = []
        for label, arm in arms.items():
            row: Row = {"arm": label, "reference": None}
            row |= {name: denoising[label].get(name) for name in _DENOISING_METRICS} | tissue_medians(
                arm, regions
            )
            row["kappa"] = float(kappas[label].mean()) if len(kappas.get(label, ())) else None
            against = [
                {"reference": name, **errors_against(arm, one, regions)} for name, one in references.items()
            ]
            rows += [row | errors for errors in against] or [row]
        return rows, _draw(arms, references, kappas, regions, region)

    def _regions(self, region: BrainRegion) -> dict[str, Mask]:
        inputs, brain = self.inputs, region.mask
        tissues = {"wm": inputs.wm_mask, "gm": inputs.gm_mask}
        return {"brain": brain} | {
            name: brain & (region.load(path) > 0) for name, path in tissues.items() if path
        }

    def _load(self, scan: str, region: BrainRegion, brain: Mask, volumes: Mask) -> Arm:
        paths = {field: getattr(self.inputs, f"{scan}_{field}") for field in ARM_FIELDS}
        signal = region.load_series(paths.pop("dwi"))[brain][:, volumes]
        return Arm(signal, {field: region.load(path) for field, path in paths.items() if isdefined(path)})


def _draw(
    arms: dict[str, Arm],
    references: dict[str, Arm],
    kappas: dict[str, Array],
    regions: dict[str, Mask],
    region: BrainRegion,
) -> list[Figure]:
    shown = arms | ({"gold standard": references[GOLD]} if references else {})
    others = references.get(LEAVE_ONE_OUT)
    figures = [compare_figures.image_figure(shown, regions["brain"], region.slicer)]
    if others:
        figures.append(compare_figures.error_figure(arms, others, regions["brain"], region.slicer))
    if "fa" in arms["raw"].maps:
        figures += compare_figures.model_figures(shown, regions["wm"], region.affine, region.slicer)
    if kappas:
        figures.append(compare_figures.angle_figure(arms, kappas, others, regions["wm"]))
    return figures
