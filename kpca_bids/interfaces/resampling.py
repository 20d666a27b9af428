"""The step that resamples a series, once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.resampling import Displacement, resample_series, unwarp_mask
from kpca_bids.correct.transforms import Grid, rotate_bvecs
from kpca_bids.correct.unseen import fill_unseen
from kpca_bids.errors import InputError
from kpca_bids.interfaces.base import Outputs, save_images, save_table
from kpca_bids.interfaces.external.fsl import read_matrices
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.scan import InputMask, InputScan, grid_of
from kpca_bids.io.gradients import GradientTable
from kpca_bids.io.images import load_data

#: For each run of a series: its number of ``volumes``, a ``field`` in Hz or None, the encoded ``axis``, the
#: signed ``readout`` time, and the ``reference`` volume in whose pose the field is.
Distortion = Sequence[Mapping[str, Any]]


@gives("dwi bvec mask")
def resample(
    scan: InputScan,
    brain: InputMask,
    matrices: Sequence[FilePath] = (),
    distortion: Distortion = (),
    nthreads: int = 1,
) -> Outputs:
    """Apply a FLIRT matrix a volume, if any, with the field. Turn the b-vectors, and fill in unseen brain.

    The ``mask`` that results is the corrected brain, less the voxels that too few volumes saw.
    """
    grid = grid_of(scan.image)
    world, displacements = read_correction(matrices, distortion, scan.data.shape[3], grid)
    brain = unwarp_mask(brain, displacements[np.argmax(scan.table.is_b0)])
    moved, table, fitted = correct_series(
        scan.data, scan.table, world, (grid, grid), displacements, brain, nthreads
    )
    return save_images(scan.image, dwi=moved, mask=fitted) | {"bvec": save_table(table)["bvec"]}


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


def read_correction(
    paths: Sequence[str], runs: Distortion, volumes: int, grid: Grid
) -> tuple[Array, list[Displacement | None]]:
    """Give each volume its world matrix, and its run's displacement in the pose to which those lead."""
    matrices = read_matrices(paths, grid, grid) if paths else np.tile(np.eye(4), (volumes, 1, 1))
    if runs and (total := sum(run["volumes"] for run in runs)) != volumes:
        raise InputError(f"The distortion is given for {total} volumes, but the scan has {volumes}.")
    displacements: list[Displacement | None] = []
    for run in runs:
        displacement = None
        if run["field"]:
            voxels = load_data(run["field"])[0].reshape(grid.shape) * np.float32(run["readout"])
            matrix = matrices[len(displacements) + run["reference"]]
            displacement = Displacement(run["axis"], voxels).moved(matrix, grid)
        displacements += [displacement] * run["volumes"]
    return matrices, displacements or [None] * volumes
