"""The evidence for a merged series, which has models of its own but was denoised as its runs."""

from typing import Any

import numpy as np
from nipype.interfaces.base import DynamicTraitedSpec, File, traits
from nipype.interfaces.io import add_traits

from kpca_bids.arrays import Array
from kpca_bids.evaluate.verdict import judge
from kpca_bids.interfaces.quality.metrics import EvidenceOutputSpec, MeasureModels, ModelsInputSpec
from kpca_bids.interfaces.quality.region import BrainRegion
from kpca_bids.io.gradients import read_bvals
from kpca_bids.io.scan import load_signal
from kpca_bids.reports.figure import Figure


class _MergedInputSpec(DynamicTraitedSpec, ModelsInputSpec):
    dwi = File(exists=True, mandatory=True, desc="the merged series")
    volumes = traits.Dict(mandatory=True, desc="each run's number of volumes, by its name")


class _MergedOutputSpec(EvidenceOutputSpec):
    warnings = traits.List(traits.Str, desc="the runs' problems")


class MeasureMerged(MeasureModels):
    """Measure and draw the motion and the models. ``metrics_0`` and ``warnings_0`` are the first run's."""

    input_spec = _MergedInputSpec
    output_spec = _MergedOutputSpec

    def __init__(self, runs: int, **inputs: Any) -> None:
        super().__init__(**inputs)
        add_traits(self.inputs, [f"{name}_{n}" for name in ("metrics", "warnings") for n in range(runs)])

    def _series(self, region: BrainRegion) -> tuple[dict[str, Any], list[Figure]]:
        inputs = self.inputs
        # Motion is measured anew, and all else that spoils a run spoils the merged models too.
        # The merged tensor cannot show one run's wrong table: it only loses anisotropy.
        self._results["warnings"] = [
            problem.within(f"In {stem}")
            for number, stem in enumerate(inputs.volumes)
            for problem in (
                *judge(getattr(inputs, f"metrics_{number}")).problems,
                *(getattr(inputs, f"warnings_{number}") or ()),
            )
            if problem.code != "motion"
        ]
        return {}, [region.mask_figure(load_signal(inputs.dwi)[0][..., read_bvals(inputs.bval).argmin()])]

    def _within_runs(self, displacement: Array) -> Array:
        """A head that moves between runs spoils no volume."""
        return np.delete(displacement, np.cumsum(list(self.inputs.volumes.values()))[:-1])
