"""Steps that only some protocols need: unringing, and choosing the volumes that the models may use."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, isdefined, traits
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.audit.axis import slice_axis
from kpca_bids.correct.unringing import unring
from kpca_bids.findings import Finding
from kpca_bids.interfaces.base import FileInterface, ThreadedInputSpec
from kpca_bids.interfaces.scan import ReportingOutputSpec, ScanInputSpec, ScanInterface
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image
from kpca_bids.io.scan import load_signal


class _UnringInputSpec(ThreadedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="a series that has not been interpolated")
    sidecar = traits.Dict(usedefault=True, desc="for SliceEncodingDirection and PartialFourier")
    audit = traits.Dict(usedefault=True, desc="the output of AuditScan, for the slice axis")


class _UnringOutputSpec(ReportingOutputSpec):
    dwi = File(exists=True, desc="the series without Gibbs ringing")


class Unring(FileInterface):
    """Remove Gibbs ringing within the slices."""

    input_spec = _UnringInputSpec
    output_spec = _UnringOutputSpec

    def _run(self) -> None:
        sidecar = self.inputs.sidecar
        data, image = load_signal(self.inputs.dwi)
        # The audit saw the series before its bad slices, which show the axis, were replaced.
        decided = self.inputs.audit.get("SliceAxis")
        axis = "ijk".index(decided) if decided else slice_axis(data, sidecar, image.header.get_dim_info()[2])
        with threadpool_limits(1):
            unring(data, axis, self.inputs.num_threads)
        self._save("dwi", data, image, "unrung")
        metadata = {"Method": "local subvoxel shifts", "SliceAxis": "ijk"[axis]}
        self._results.update(metadata=metadata, warnings=_partial_fourier(sidecar))


def _partial_fourier(sidecar: dict[str, Any]) -> list[str]:
    share = sidecar.get("PartialFourier")
    if isinstance(share, int | float):
        partial = share < 1
    else:
        # Converters give no share for some scanners, but do copy these from DICOM.
        partial = "PFP" in str(sidecar.get("ScanOptions")) or sidecar.get("PartialFourierEnabled") == "YES"
    text = (
        "The sidecar shows partial Fourier. Unringing assumes that all of k-space was acquired, so it leaves "
        "the wider ringing that partial Fourier adds. Look at the edges of the ventricles."
    )
    return [Finding("partial-fourier", text)] if partial else []


class _SelectInputSpec(ScanInputSpec):
    fitted = traits.List(traits.Bool, mandatory=True, desc="for each raw volume, whether to keep it")
    kept = traits.List(traits.Int, desc="the raw volumes that `dwi` still holds; by default all")


class _SelectOutputSpec(TraitedSpec):
    dwi = File(exists=True)
    bval = File(exists=True)
    bvec = File(exists=True)


class SelectVolumes(ScanInterface):
    """Keep some volumes of a series, with their rows of the gradient table."""

    input_spec = _SelectInputSpec
    output_spec = _SelectOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        chosen = np.array(self.inputs.fitted)[self.inputs.kept if isdefined(self.inputs.kept) else ...]
        self._save("dwi", data[..., chosen], image)
        self._save_table(table.take(chosen))
