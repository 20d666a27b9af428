"""What the interfaces that model a scan share: its files, its grid and the choice of back end."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from kpca_bids.arrays import Array
from kpca_bids.correct.transforms import Grid
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.interfaces.base import FileInterface, ThreadedInputSpec
from kpca_bids.io.gradients import GradientTable, read_gradients
from kpca_bids.io.images import Image, grid_shape, load_data


class ScanInputSpec(ThreadedInputSpec):
    dwi = File(exists=True, mandatory=True, desc="4-D diffusion scan")
    bval = File(exists=True, mandatory=True, desc="b-values")
    bvec = File(exists=True, mandatory=True, desc="b-vectors in FSL's frame")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="the highest b-value that counts as b=0")


class BackendInputSpec(ScanInputSpec):
    backend = traits.Enum("builtin", "external", usedefault=True, desc="Python, or FSL and MRtrix")
    software = traits.Str(usedefault=True, desc="the back end's name and version, for the metadata")


class ReportingOutputSpec(TraitedSpec):
    metadata = traits.Dict(desc="the method and its parameters, for a sidecar")
    warnings = traits.List(traits.Str, desc="what the user should know of the result")


class ScanInterface(FileInterface):
    """Loads a scan with its gradient table, and hands them to `_process`."""

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        raise NotImplementedError

    def _run(self) -> None:
        data, image = load_data(self.inputs.dwi)
        if data.ndim != 4:
            raise InputError(f"{self.inputs.dwi} has {data.ndim} dimensions. Give a 4-D diffusion scan.")
        table = read_gradients(
            self.inputs.bval, self.inputs.bvec, volumes=data.shape[3], b0_threshold=self.inputs.b0_threshold
        )
        # Threads go to whole volumes or to programs, where they cannot change a result.
        with threadpool_limits(1):
            self._process(data, table, image)

    def _refuse(self, step: str, reason: str | None) -> None:
        if reason:
            raise InputError(f"{self.inputs.dwi} cannot have {step}: {reason}. Leave that step out.")

    def _describe(self, **fields: Any) -> None:
        self._results["metadata"] = {
            "Backend": self.inputs.backend,
            "Software": self.inputs.software,
            **fields,
        }


def grid_of(image: Image) -> Grid:
    """Return an image's grid."""
    return Grid(grid_shape(image.shape), image.affine)
