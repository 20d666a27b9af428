"""Measure and draw what motion correction and the fits gave, for a run and for a merged series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.evaluate import quality
from kpca_bids.evaluate.peaks import coherence
from kpca_bids.evaluate.verdict import judge
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.function import FilePath
from kpca_bids.interfaces.quality.region import BrainRegion
from kpca_bids.io.bids.qc import Row, read_table
from kpca_bids.io.gradients import GradientTable, read_bvals
from kpca_bids.models.tensor import TensorMaps
from kpca_bids.reports import fibre_figures, input_figures
from kpca_bids.reports.figure import Figure, save_figures


@dataclass(frozen=True)
class Models:
    """A series' results. `mask` is its brain as acquired, and `fit_mask` is the corrected one."""

    stem: str
    mask: FilePath
    bval: FilePath
    b0_threshold: float = B0_THRESHOLD
    audit: Mapping[str, Any] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    whole_bval: FilePath | None = None
    fit_mask: FilePath | None = None
    motion_tsv: FilePath | None = None
    fa: FilePath | None = None
    md: FilePath | None = None
    v1: FilePath | None = None
    wm_mask: FilePath | None = None
    peaks: FilePath | None = None
    fod: FilePath | None = None

    @cached_property
    def region(self) -> BrainRegion:
        return BrainRegion(self.mask, self.audit)

    @cached_property
    def corrected(self) -> BrainRegion:
        return BrainRegion(self.fit_mask, self.audit) if self.fit_mask else self.region

    def evidence(
        self, cells: Row, figures: list[Figure], raw: TensorMaps | None = None, joins: Sequence[int] = ()
    ) -> Outputs:
        """Add the models' cells and figures to those of the series, in which other runs begin at `joins`."""
        bvals = read_bvals(self.whole_bval or self.bval)
        shells = GradientTable(bvals, np.zeros((len(bvals), 3)), self.b0_threshold).shells
        metrics = {"protocol": quality.name_protocol(shells, self.region.voxel_mm, self.metadata)} | cells
        for found, drawn in (self._motion(joins), self._fibres(raw)):
            metrics, figures = metrics | found, figures + drawn
        verdict = judge(metrics)
        metrics = {"verdict": verdict.denoising, "flags": list(verdict.flags)} | metrics
        return {"metrics": metrics, "figures": save_figures(self.stem, "run", figures)}

    def _motion(self, joins: Sequence[int]) -> tuple[Row, list[Figure]]:
        if not self.motion_tsv:
            return {}, []
        rows = read_table(Path(self.motion_tsv))
        motion = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}
        # A head that moves between runs spoils no volume.
        steps = {"framewise_displacement": np.delete(motion["framewise_displacement"], list(joins))}
        return quality.motion_metrics(motion | steps), [input_figures.motion_figure(motion)]

    def _fibres(self, raw: TensorMaps | None) -> tuple[Row, list[Figure]]:
        if not (self.fa and self.md and self.v1 and self.wm_mask):
            return {}, []
        load, slicer = self.corrected.load, self.corrected.slicer
        fa, md, white = load(self.fa), quality.MD_UNITS * load(self.md), load(self.wm_mask) > 0
        colours = fibre_figures.colour_fa(fa, load(self.v1), self.corrected.affine)
        figures = [
            fibre_figures.tensor_figure(fa, md, raw, slicer),
            fibre_figures.colour_fa_figure({"": colours}, slicer),
        ]
        if not white.any():
            return {}, figures
        metrics = {"fa_wm": float(np.median(fa[white])), "md_wm": float(np.median(md[white]))}
        if self.peaks:
            peaks = load(self.peaks)
            if self.fod:
                figures.append(fibre_figures.fod_figure(load(self.fod), peaks, fa, white, slicer))
            if (kappa := coherence(peaks, white)).size:
                metrics["kappa"] = float(kappa.mean())
        return metrics, figures


InputModels = Annotated[Models, Models]
