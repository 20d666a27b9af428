"""The one resampling, as a Nipype interface."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, isdefined, traits

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.resampling import Displacement, resample_series, unwarp_mask
from kpca_bids.correct.transforms import Grid, rotate_bvecs
from kpca_bids.correct.unseen import fill_unseen
from kpca_bids.errors import InputError
from kpca_bids.interfaces.external.fsl import read_matrices
from kpca_bids.interfaces.scan import ScanInputSpec, ScanInterface, grid_of
from kpca_bids.io.gradients import GradientTable, write_gradients
from kpca_bids.io.images import Image, load_data
from kpca_bids.io.maps import load_mask


class DistortionInputSpec(ScanInputSpec):
    distortion = traits.List(
        traits.Dict,
        desc="for each run of the series: its number of `volumes`, a `field` in Hz or None, the encoded "
        "`axis`, the signed `readout` time, and the `reference` volume in whose pose the field is",
    )


class CorrectionInputSpec(DistortionInputSpec):
    matrices = InputMultiObject(File(exists=True), desc="a FLIRT matrix a volume; by default none moves")


class _ApplyMatricesInputSpec(CorrectionInputSpec):
    mask = File(exists=True, mandatory=True, desc="the brain in the reference volume, as it was acquired")


class _ApplyMatricesOutputSpec(TraitedSpec):
    dwi = File(exists=True, desc="the resampled scan")
    bvec = File(exists=True, desc="the rotated b-vectors")
    mask = File(exists=True, desc="the corrected brain, less the voxels that too few volumes saw")


class ApplyMatrices(ScanInterface):
    """Resample each volume once, turn its b-vector with it, and fill in the brain that it did not see."""

    input_spec = _ApplyMatricesInputSpec
    output_spec = _ApplyMatricesOutputSpec

    def _process(self, data: Array, table: GradientTable, image: Image) -> None:
        grid = grid_of(image)
        matrices, displacements = read_correction(self.inputs, data.shape[3], grid)
        mask = unwarp_mask(load_mask(self.inputs.mask, image), displacements[np.argmax(table.is_b0)])
        moved, table, fitted = correct_series(
            data, table, matrices, (grid, grid), displacements, mask, self.inputs.num_threads
        )
        self._save("dwi", moved, image)
        self._save("mask", fitted, image)
        self._results["bvec"] = str(Path("dwi.bvec").absolute())
        write_gradients(table, "dwi.bval", "dwi.bvec")


def correct_series(
    data: Array,
    table: GradientTable,
    matrices: Array,
    grids: tuple[Grid, Grid],
    displacements: list[Displacement | None],
    mask: Mask,
    nthreads: int,
) -> tuple[Array, GradientTable, Mask]:
    """Return the series and its table on the second grid, and the voxels of `mask` that can be fitted."""
    moved, seen = resample_series(
        data, matrices, *grids, displacements=displacements, nthreads=nthreads, overwrite=True
    )
    table = replace(table, bvecs=rotate_bvecs(table.bvecs, matrices, *grids))
    return moved, table, fill_unseen(moved, seen, table, mask)


def read_correction(inputs: Any, volumes: int, grid: Grid) -> tuple[Array, list[Displacement | None]]:
    """Read each volume's world matrix and displacement from the `CorrectionInputSpec` of an interface."""
    matrices = np.tile(np.eye(4), (volumes, 1, 1))
    if isdefined(inputs.matrices):
        if len(inputs.matrices) != volumes:
            raise InputError(
                f"There are {len(inputs.matrices)} matrices from {inputs.matrices[0]} for {volumes} volumes. "
                "Give one each."
            )
        matrices = read_matrices(inputs.matrices, grid, grid)
    return matrices, read_displacements(inputs.distortion or [], matrices, grid)


def read_displacements(runs: list[dict[str, Any]], matrices: Array, grid: Grid) -> list[Displacement | None]:
    """Give each volume its run's displacement, in the pose to which the world `matrices` lead."""
    if runs and (total := sum(run["volumes"] for run in runs)) != len(matrices):
        raise InputError(f"The distortion is given for {total} volumes, but the scan has {len(matrices)}.")
    displacements: list[Displacement | None] = []
    for run in runs:
        displacement = None
        if run["field"]:
            voxels = load_data(run["field"])[0].reshape(grid.shape) * np.float32(run["readout"])
            matrix = matrices[len(displacements) + run["reference"]]
            displacement = Displacement(run["axis"], voxels).moved(matrix, grid)
        displacements += [displacement] * run["volumes"]
    return displacements or [None] * len(matrices)
