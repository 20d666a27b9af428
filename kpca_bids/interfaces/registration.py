"""The step that estimates motion."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.correct.motion.head_motion import head_motion
from kpca_bids.correct.motion.motion import estimate_motion
from kpca_bids.correct.resampling import resample_series, unwarp_mask
from kpca_bids.interfaces.base import Outputs, here
from kpca_bids.interfaces.external.fsl import flirt_affine, write_matrices
from kpca_bids.interfaces.function import gives
from kpca_bids.interfaces.resampling import Distortion, read_correction
from kpca_bids.interfaces.scan import InputMask, InputScan, grid_of, refuse
from kpca_bids.io.bids.qc import write_table
from kpca_bids.models.requirements import motion_skip_reason

_AXES = {"i": 0, "j": 1, "k": 2}


@gives("matrices motion_tsv metadata metrics warnings")
def register_volumes(
    scan: InputScan,
    brain: InputMask,
    distortion: Distortion = (),
    metadata: Mapping[str, Any] = {},
    backend: str = "builtin",
    software: str = "",
    nthreads: int = 1,
) -> Outputs:
    """Find the FLIRT matrix that takes each volume to the first sound b=0 volume."""
    data, table, grid = scan.data, scan.table, grid_of(scan.image)
    refuse(scan, "motion correction", motion_skip_reason(table, data.shape))
    axes = [run["axis"] for run in distortion if run["field"]]
    if axes and len(distortion) > 1:
        # No matrix aligns runs that are distorted in opposite ways.
        still, displacements = read_correction((), distortion, data.shape[3], grid)
        data, _ = resample_series(
            data, still, grid, grid, displacements=displacements, nthreads=nthreads, overwrite=True
        )
        brain = unwarp_mask(brain, displacements[np.argmax(table.is_b0)])
        # An opposite encoding reverses the eddy currents, just as an opposite gradient does.
        signs = np.concatenate([[np.sign(run.get("readout") or 1)] * run["volumes"] for run in distortion])
        table = replace(table, bvecs=table.bvecs * signs[:, None])
    register = flirt_affine if backend == "external" else None
    found = estimate_motion(data, table, grid, brain, register=register, nthreads=nthreads)
    # A merged series has no sidecar that names the axis.
    axis = _AXES.get(str(metadata.get("PhaseEncodingDirection"))[:1], next(iter(axes), None))
    motion = head_motion(found.measured, found.reference, table, grid, brain, axis)
    corrected = (found.applied != np.eye(4)).any(axis=(1, 2))
    columns = motion.columns | {"corrected": corrected.astype(int)} | motion.distances
    rows = zip(*(values.round(6) + 0 for values in columns.values()), strict=True)
    write_table(Path("motion.tsv"), (dict(zip(columns, row, strict=True)) for row in rows))
    return {
        "matrices": write_matrices(Path.cwd(), found.applied, grid, grid),
        "motion_tsv": here("motion.tsv"),
        "warnings": found.warnings,
        "metrics": {
            "eddy_mean": float(columns["eddy_displacement"][~table.is_b0].mean()),
            "corrected_volumes": int(corrected.sum()),
            "fd_radius": motion.radius,
            "motion_absolute": float(columns["absolute_displacement"].mean()),
            "motion_relative": float(columns["relative_displacement"].mean()),
        },
        "metadata": {
            "Backend": backend,
            "Software": software,
            "ReferenceVolume": found.reference,
            "DegreesOfFreedom": 12,
            "Interpolation": "quintic spline",
            "CorrectedVolumes": np.flatnonzero(corrected).tolist(),
            "StillVolumes": motion.still.tolist(),
        },
    }
