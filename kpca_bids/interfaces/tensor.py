"""The tensor fit and what follows from it, as a Nipype interface."""

import numpy as np
from nipype.interfaces.base import File, traits

from kpca_bids.arrays import Array
from kpca_bids.audit.maps import implausible_maps
from kpca_bids.evaluate.checks.continuity import orientation_findings
from kpca_bids.interfaces.external.fsl import dtifit
from kpca_bids.interfaces.scan import BackendInputSpec, ReportingOutputSpec, ScanInterface, grid_of
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image
from kpca_bids.io.maps import load_mask
from kpca_bids.models.mask import tissue_masks
from kpca_bids.models.requirements import tensor_skip_reason, tensor_volumes
from kpca_bids.models.tensor import fit_tensor, tensor_input


class _FitTensorInputSpec(BackendInputSpec):
    mask = File(exists=True, mandatory=True, desc="the voxels to fit")
    weighted = traits.Bool(False, usedefault=True, desc="weighted in place of ordinary least squares")


class _FitTensorOutputSpec(ReportingOutputSpec):
    fa = File(exists=True, desc="fractional anisotropy")
    md = File(exists=True, desc="mean diffusivity in mm²/s")
    ad = File(exists=True, desc="axial diffusivity in mm²/s")
    rd = File(exists=True, desc="radial diffusivity in mm²/s")
    v1 = File(exists=True, desc="principal direction, in the frame of the b-vectors")
    tensor = File(exists=True, desc="xx, xy, xz, yy, yz, zz in that frame")
    wm_mask = File(exists=True, desc="white matter")
    gm_mask = File(exists=True, desc="grey matter")


class FitTensor(ScanInterface):
    """Fit the tensor, split the brain into tissues by it, and check the b-vectors against its fibres."""

    input_spec = _FitTensorInputSpec
    output_spec = _FitTensorOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        self._refuse("a tensor fit", tensor_skip_reason(table, data.shape))
        mask = load_mask(self.inputs.mask, image)
        if self.inputs.backend == "external":
            maps = dtifit(tensor_input(data, table, mask), grid_of(image), self.inputs.weighted)
        else:
            maps = fit_tensor(data, table, mask, weighted=self.inputs.weighted)
        white, grey = tissue_masks(maps.fa, maps.md, mask)
        for name, values in (vars(maps) | {"wm_mask": white, "gm_mask": grey}).items():
            self._save(name, values, image)

        turned = orientation_findings(maps.v1, maps.fa, white, image.affine)
        self._results["warnings"] = turned + implausible_maps(maps.fa[mask], maps.md[mask])
        volumes = tensor_volumes(table)
        self._describe(
            FitMethod="wls" if self.inputs.weighted else "ols",
            Shells=np.unique(table.shells[volumes]).tolist(),
            VolumeCount=len(volumes),
            ReferenceAxes="FSL b-vector axes",
            TensorOrder=["xx", "xy", "xz", "yy", "yz", "zz"],
        )
