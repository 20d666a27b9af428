"""Denoising of the runs that belong together."""

from typing import Any

import numpy as np
from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from kpca_bids.denoise import DenoiseResult
from kpca_bids.denoise.joint import Series, denoise_runs
from kpca_bids.io.images import voxel_size
from kpca_bids.io.maps import load_noise_map
from kpca_bids.io.scan import load_signal

from .base import RunsInputSpec, RunsInterface

_IMAGES = {"dwi": "data", "sigma": "sigma", "width": "width", "rank": "rank"}


class _JointInputSpec(RunsInputSpec):
    options = traits.Dict(usedefault=True, desc="keywords of `kpca_bids.denoise.denoise`")
    parameter_maps = traits.Bool(False, usedefault=True, desc="keep the widths and ranks of kpca-paper")
    mem_gb = traits.Float(nohash=True, desc="memory limit; the result does not depend on it")


class JointDenoise(RunsInterface):
    """Denoise runs on one grid, together where that helps. Each gets the outputs of `KPCADenoise`."""

    input_spec = _JointInputSpec
    output_spec = DynamicTraitedSpec
    per_run = ("dwi", "bval", "bvec", "sigma", "poses")
    results = (*_IMAGES, "noisy", "bval", "bvec", "correlation", "parameters", "partners", "warnings")

    def _outputs(self) -> Any:
        return add_traits(super()._outputs(), self._numbered(self.results))

    def _run(self) -> None:
        inputs, loaded = self.inputs, [load_signal(path) for path in self._each("dwi")]
        runs = [
            Series(stem, data, table, sigma and load_noise_map(sigma, image), poses and np.array(poses))
            for stem, (data, image), table, sigma, poses in zip(
                inputs.stems, loaded, self._tables(), self._each("sigma"), self._each("poses"), strict=True
            )
        ]
        results = denoise_runs(
            runs,
            **inputs.options,
            voxel_size=voxel_size(loaded[0][1]),
            b0_threshold=inputs.b0_threshold,
            nthreads=inputs.num_threads,
            mem_gb=inputs.mem_gb or None,
            overwrite=True,
        )
        for number, (result, (_, image)) in enumerate(zip(results, loaded, strict=True)):
            correlation = [float(value) for value in result.correlation]
            outputs: dict[str, Any] = {
                "noisy": self._each("dwi")[number],
                "bval": self._each("bval")[number],
                "bvec": self._each("bvec")[number],
                "correlation": correlation,
                "parameters": result.parameters | {"noise_correlation": correlation},
                "partners": self._partners(result, results),
                "warnings": list(result.warnings),
            }
            for field, attribute in _IMAGES.items():
                wanted = inputs.parameter_maps or field in ("dwi", "sigma")
                if wanted and (values := getattr(result, attribute)) is not None:
                    self._save(f"{field}_{number}", values, image)
            self._results.update({f"{field}_{number}": value for field, value in outputs.items()})

    def _partners(self, own: DenoiseResult, results: list[DenoiseResult]) -> list[tuple[Any, ...]]:
        """Of each run denoised with `own`: its series, b-values, noise over `own`'s, and any poses."""
        known = own.sigma > 0
        return [
            (
                dwi,
                bval,
                float(np.median(other.sigma[known] / own.sigma[known])),
                other.parameters.get("poses"),
            )
            for stem, dwi, bval, other in zip(
                self.inputs.stems, self._each("dwi"), self._each("bval"), results, strict=True
            )
            if stem in own.parameters["denoised_with"]
        ]
