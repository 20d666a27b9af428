"""Put the arms of a comparison side by side, in the paper's Table 1 and in figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.comparison import GOLD, LEAVE_ONE_OUT, Arm, errors_against, tissue_medians
from kpca_bids.evaluate.measurement.estimates import FIGURES
from kpca_bids.evaluate.peaks import coherence
from kpca_bids.interfaces.base import Outputs, here
from kpca_bids.interfaces.quality.models import Models
from kpca_bids.io.bids.qc import COMPARE_SUFFIX, FORMAT_VERSION, Row, write_table
from kpca_bids.reports import compare_figures
from kpca_bids.reports.figure import Figure, save_figures

_DENOISING_METRICS = (*FIGURES, "snr_gain", "residual_sd", "anatomy_index")
_OF_RAW = dict.fromkeys((*FIGURES, "snr_gain"), 1.0)


class Comparison:
    """The `arms` and `references`, in the brain that every repeat `covered` and the `weighted` volumes."""

    def __init__(self, models: Models, gm_mask: str | None, covered: Mask, weighted: Mask) -> None:
        self.arms: dict[str, Arm] = {}
        self.references: dict[str, Arm] = {}
        self._stem, self._region, self._weighted = models.stem, models.corrected, weighted
        self._rows, brain = covered[self._region.whole_mask], covered[self._region.box]
        tissues = {"wm": models.wm_mask, "gm": gm_mask}
        self._regions = {"brain": brain} | {
            name: brain & (self._region.load(path) > 0) for name, path in tissues.items() if path
        }

    def arm(self, signal: Array, files: Mapping[str, Any]) -> Arm:
        """Make one from its (N, M) signal in the corrected brain, and the files of its maps."""
        maps = {
            kind: self._region.load(files[kind]) for kind in ("fa", "md", "v1", "peaks") if files.get(kind)
        }
        return Arm(signal[self._rows][:, self._weighted], maps)

    def conclude(self, method: str, cells: Mapping[str, Row], repeats: list[str]) -> Outputs:
        """Write a row for each arm and reference. `cells` hold what was measured of each denoiser."""
        regions, rows = self._regions, list[Row]()
        kappas = {
            label: coherence(arm.maps["peaks"], regions["wm"])
            for label, arm in self.arms.items()
            if "peaks" in arm.maps
        }
        for label, arm in self.arms.items():
            row: Row = {"format_version": FORMAT_VERSION, "arm": label, "reference": None}
            row |= {name: cells.get(label, _OF_RAW).get(name) for name in _DENOISING_METRICS}
            row |= tissue_medians(arm, regions)
            row["kappa"] = float(kappas[label].mean()) if len(kappas.get(label, ())) else None
            against = {name: errors_against(arm, one, regions) for name, one in self.references.items()}
            rows += [row | {"reference": name} | found for name, found in against.items()] or [row]
        write_table(Path(table := here(self._stem + COMPARE_SUFFIX)), rows)
        metrics: Row = {"repeats": repeats}
        errors = {row["arm"]: row["signal_nrmse_brain"] for row in rows if row["reference"] == LEAVE_ONE_OUT}
        if errors.get("raw"):
            metrics["repeat_error"] = errors[method] / errors["raw"]
        figures = save_figures(self._stem, "compare", self._draw(kappas))
        return {"table": table, "metrics": metrics, "figures": figures}

    def _draw(self, kappas: dict[str, Array]) -> list[Figure]:
        arms, regions, slicer = self.arms, self._regions, self._region.slicer
        shown = arms | ({"gold standard": self.references[GOLD]} if self.references else {})
        others = self.references.get(LEAVE_ONE_OUT)
        figures = [compare_figures.image_figure(shown, regions["brain"], slicer)]
        if others:
            figures.append(compare_figures.error_figure(arms, others, regions["brain"], slicer))
        if "fa" in arms["raw"].maps:
            figures += compare_figures.model_figures(shown, regions["wm"], self._region.affine, slicer)
        if kappas:
            figures.append(compare_figures.angle_figure(arms, kappas, others, regions["wm"]))
        return figures
