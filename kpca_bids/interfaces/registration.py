"""Motion correction and the alignment of repeats, as Nipype interfaces."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, isdefined, traits

from kpca_bids.arrays import Array
from kpca_bids.correct.motion.b0_alignment import align_references
from kpca_bids.correct.motion.head_motion import head_motion
from kpca_bids.correct.motion.motion import estimate_motion, repeat_warnings
from kpca_bids.correct.resampling import resample_series, unwarp_mask
from kpca_bids.errors import InputError
from kpca_bids.interfaces.external.fsl import flirt_affine, flirt_rigid, read_matrices, write_matrices
from kpca_bids.interfaces.resampling import DistortionInputSpec, read_displacements
from kpca_bids.interfaces.scan import (
    BackendInputSpec,
    ReportingOutputSpec,
    ScanInterface,
    grid_of,
)
from kpca_bids.io.atomic import write_text
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import Image, open_image
from kpca_bids.io.maps import load_mask
from kpca_bids.models.requirements import motion_skip_reason


class _MatricesOutputSpec(ReportingOutputSpec):
    matrices = traits.List(File(exists=True), desc="a FLIRT matrix a volume")


class _EstimateMotionInputSpec(BackendInputSpec, DistortionInputSpec):
    mask = File(exists=True, mandatory=True, desc="brain mask")
    phase_axis = traits.Enum(0, 1, 2, desc="the voxel axis of phase encoding; by default it is inferred")


class _EstimateMotionOutputSpec(_MatricesOutputSpec):
    motion_tsv = File(exists=True, desc="motion parameters and framewise displacement")
    metrics = traits.Dict(desc="cells of the QC table")


class EstimateMotion(ScanInterface):
    """Find the affine matrix that takes each volume to the first sound b=0 volume."""

    input_spec = _EstimateMotionInputSpec
    output_spec = _EstimateMotionOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        self._refuse("motion correction", motion_skip_reason(table, data.shape))
        grid, mask = grid_of(image), load_mask(self.inputs.mask, image)
        if not mask.any():
            raise InputError(f"No brain was found in {self.inputs.dwi}. Check that it holds a scan.")
        if len(runs := self.inputs.distortion or []) > 1 and any(run["field"] for run in runs):
            # No matrix aligns runs that are distorted in opposite ways.
            still = np.tile(np.eye(4), (data.shape[3], 1, 1))
            displacements, threads = read_displacements(runs, still, grid), self.inputs.num_threads
            data, _ = resample_series(
                data, still, grid, grid, displacements=displacements, nthreads=threads, overwrite=True
            )
            mask = unwarp_mask(mask, displacements[_first_b0(table)])
            # An opposite encoding reverses the eddy currents, just as an opposite gradient does.
            signs = np.repeat(
                [np.sign(run.get("readout") or 1) for run in runs], [run["volumes"] for run in runs]
            )
            table = replace(table, bvecs=table.bvecs * signs[:, None])
        register = flirt_affine if self.inputs.backend == "external" else None
        found = estimate_motion(data, table, grid, mask, register=register, nthreads=self.inputs.num_threads)
        # A merged series has no sidecar that names the axis.
        axis = next((run["axis"] for run in runs if run["field"]), None)
        axis = self.inputs.phase_axis if isdefined(self.inputs.phase_axis) else axis
        motion = head_motion(found.measured, found.reference, table, grid, mask, axis)
        corrected = (found.applied != np.eye(4)).any(axis=(1, 2))
        columns = motion.columns | {"corrected": corrected.astype(int)} | motion.distances
        self._results["warnings"] = found.warnings
        self._results["matrices"] = write_matrices(Path.cwd(), found.applied, grid, grid)
        self._results["motion_tsv"] = _write_motion(columns)
        self._results["metrics"] = {
            "eddy_mean": float(columns["eddy_displacement"][~table.is_b0].mean()),
            "corrected_volumes": int(corrected.sum()),
            "fd_radius": motion.radius,
            "motion_absolute": float(columns["absolute_displacement"].mean()),
            "motion_relative": float(columns["relative_displacement"].mean()),
        }
        self._describe(
            ReferenceVolume=found.reference,
            DegreesOfFreedom=12,
            Interpolation="quintic spline",
            CorrectedVolumes=np.flatnonzero(corrected).tolist(),
            StillVolumes=motion.still.tolist(),
        )


class _AlignRepeatInputSpec(BackendInputSpec):
    matrices = InputMultiObject(File(exists=True), desc="the repeat's own motion, as FLIRT matrices")
    reference = File(exists=True, mandatory=True, desc="another run with the same gradient table")
    reference_mask = File(exists=True, mandatory=True, desc="its brain mask")


class AlignRepeat(ScanInterface):
    """Align a run's first b=0 volume rigidly to another run's, and compose that with its own motion."""

    input_spec = _AlignRepeatInputSpec
    output_spec = _MatricesOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        self._refuse("alignment", motion_skip_reason(table, data.shape))
        other, index = open_image(self.inputs.reference), _first_b0(table)
        grid, other_grid = grid_of(image), grid_of(other)
        mask = load_mask(self.inputs.reference_mask, other)
        pair = data[..., index], grid, np.asarray(other.dataobj[..., index], dtype=np.float32), other_grid
        between = align_references(*pair, mask, flirt_rigid if self.inputs.backend == "external" else None)
        within = np.tile(np.eye(4), (data.shape[3], 1, 1))
        if isdefined(self.inputs.matrices):
            within = read_matrices(self.inputs.matrices, grid, grid)
            within = np.linalg.inv(within[index]) @ within
        self._results["matrices"] = write_matrices(Path.cwd(), between @ within, grid, other_grid)
        self._results["warnings"] = repeat_warnings(*pair, mask, between)
        self._describe(ReferenceVolume=index, DegreesOfFreedom=6)


def _first_b0(table: GradientTable) -> int:
    return int(np.argmax(table.is_b0))


def _write_motion(columns: dict[str, Array]) -> str:
    def spell(value: np.number) -> str:
        if isinstance(value, np.integer):
            return str(value)
        return "n/a" if np.isnan(value) else f"{round(float(value), 6) + 0.0:.6f}"

    rows = [list(map(spell, row)) for row in zip(*columns.values(), strict=True)]
    path = Path("motion.tsv").absolute()
    write_text(path, "".join("\t".join(row) + "\n" for row in [list(columns), *rows]))
    return str(path)
