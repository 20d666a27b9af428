"""The step that denoises the runs which belong together."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.denoise.joint import Series, denoise_runs
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.denoise import save_result
from kpca_bids.interfaces.function import by_run, gives
from kpca_bids.io.images import voxel_size
from kpca_bids.io.maps import load_noise_map
from kpca_bids.io.scan import load_scan


@gives("dwi sigma width rank noisy bval bvec correlation parameters partners warnings")
def denoise_together(
    stems: Sequence[str],
    noise_maps: Sequence[Path | None],
    method: str,
    rician: bool,
    parameter_maps: bool,
    b0_threshold: float,
    seed: int,
    nthreads: int,
    mem_limit_gb: float,
    noise_method: str | None = None,
    patch_size: tuple[int, int, int] | None = None,
    **further: Any,
) -> Outputs:
    """Denoise runs on one grid, together where that helps. Each gets what `init_denoise_wf` gives.

    Its ``partners`` hold, of each run denoised with it: the series, b-values, noise over its own, and poses.
    """
    runs = by_run(further)
    scans = [load_scan(run.dwi, run.bval, run.bvec, b0_threshold=b0_threshold) for run in runs]
    series = [
        Series(stem, scan.data, scan.table, load_noise_map(sigma, scan.image) if sigma else None, poses)
        for stem, scan, sigma, poses in zip(
            stems, scans, noise_maps, (run.poses and np.array(run.poses) for run in runs), strict=True
        )
    ]
    results = denoise_runs(
        series,
        method=method,
        noise_method=noise_method,
        patch_size=patch_size,
        rician=rician,
        seed=seed,
        voxel_size=voxel_size(scans[0].image),
        b0_threshold=b0_threshold,
        nthreads=nthreads,
        mem_gb=mem_limit_gb,
        overwrite=True,
    )
    outputs: Outputs = {}
    for number, (run, scan, own) in enumerate(zip(runs, scans, results, strict=True)):
        known = own.sigma > 0
        partners = [
            (
                one.dwi,
                one.bval,
                float(np.median(its.sigma[known] / own.sigma[known])),
                its.parameters.get("poses"),
            )
            for stem, one, its in zip(stems, runs, results, strict=True)
            if stem in own.parameters["denoised_with"]
        ]
        saved = save_result(
            own if parameter_maps else replace(own, width=None, rank=None), scan.image, f"{number}_"
        )
        saved |= {"noisy": run.dwi, "bval": run.bval, "bvec": run.bvec, "partners": partners}
        outputs |= {f"{field}_{number}": value for field, value in saved.items()}
    return outputs
