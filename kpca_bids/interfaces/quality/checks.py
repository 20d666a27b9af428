"""The checks of the final maps against the data, as a Nipype interface."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from kpca_bids.arrays import Array
from kpca_bids.denoise.noise.floor import count_channels
from kpca_bids.evaluate.checks.fit import fat_findings, fit_findings
from kpca_bids.evaluate.checks.floor import floor_findings
from kpca_bids.findings import Finding
from kpca_bids.interfaces.resampling import DistortionInputSpec
from kpca_bids.interfaces.scan import ScanInterface
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image, load_data
from kpca_bids.io.maps import load_mask
from kpca_bids.models.requirements import tensor_volumes
from kpca_bids.voxels import finite, mean_volume


class _CheckMapsInputSpec(DistortionInputSpec):
    mask = File(exists=True, mandatory=True, desc="brain mask")
    wm_mask = File(exists=True, mandatory=True, desc="white matter")
    sigma = File(exists=True, desc="noise map of the raw scan")
    raw = File(exists=True, requires=["sigma"], desc="the series before denoising")
    rician = traits.Bool(False, usedefault=True, desc="whether the noise floor was removed")
    audit = traits.Dict(desc="the audit's record, which lists the volumes that `dwi` lacks")
    fitted = traits.List(traits.Bool, desc="which of the input's volumes suit the models; empty for all")


class _CheckMapsOutputSpec(TraitedSpec):
    warnings = traits.List(traits.Str, desc="why the maps may be wrong")
    metrics = traits.Dict(desc="cells of the QC table")


class CheckMaps(ScanInterface):
    """Check that a model explains the corrected series, and that its signal is clear of the noise floor."""

    input_spec = _CheckMapsInputSpec
    output_spec = _CheckMapsOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        inputs = self.inputs
        mask, white = (load_mask(path, image, may_be_empty=True) for path in (inputs.mask, inputs.wm_mask))
        sigma = finite(load_data(inputs.sigma)[0]).reshape(mask.shape) if inputs.sigma else 0.0 * mask
        highest = table.is_directed & (table.shells == table.shells[tensor_volumes(table)].max())
        b0, weighted = (mean_volume(data, np.flatnonzero(chosen)) for chosen in (table.is_b0, highest))
        # Where one encoding squeezed the head its detail is lost, so opposite runs are checked one by one.
        starts = np.cumsum([run["volumes"] for run in inputs.distortion or []][:-1]).tolist()
        numbers, found = self._numbers(data.shape[3]), list[Finding]()
        for own in map(slice, [0, *starts], [*starts, None]):
            found += fit_findings(data[..., own], table.take(own), mask, white, sigma, numbers[own])
        found += fat_findings(b0, weighted, mask)
        metrics = {}
        if inputs.raw:
            raw = load_data(inputs.raw)[0]
            metrics["noise_channels"] = channels = count_channels(raw, np.arange(raw.shape[3]))
            if not inputs.rician:
                found += floor_findings(data, table, white if white.any() else mask, sigma, channels)
        self._results.update(warnings=found, metrics=metrics)

    def _numbers(self, count: int) -> Array:
        """Each volume's place in the input."""
        aside = list((self.inputs.audit or {}).get("VolumesSetAside", ()))
        fitted = np.array(self.inputs.fitted or [True] * (count + len(aside)))
        fitted[aside] = False
        return np.flatnonzero(fitted)
