"""The paper's evaluation on one run: raw, MP-PCA and the chosen method, against the run's repeats."""

from collections.abc import Mapping, Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import denoise
from kpca_bids.evaluate.comparison import GOLD, LEAVE_ONE_OUT
from kpca_bids.evaluate.quality import assess
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.comparison.repeats import Aligner, Pooled
from kpca_bids.interfaces.comparison.table import Comparison
from kpca_bids.interfaces.csd import map_fibres
from kpca_bids.interfaces.function import FilePath, gives, interface
from kpca_bids.interfaces.quality.metrics import measure_denoiser, pair_scans
from kpca_bids.interfaces.quality.models import InputModels, Models
from kpca_bids.interfaces.resampling import Distortion, correct_series, read_correction
from kpca_bids.interfaces.scan import InputScan, grid_of
from kpca_bids.interfaces.tensor import map_tensor
from kpca_bids.io.bids.qc import Row
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.gradients import read_gradients
from kpca_bids.io.images import load_data, voxel_size
from kpca_bids.io.maps import load_mask
from kpca_bids.io.scan import Scan, load_signal
from kpca_bids.voxels import scatter

_FITS = [*interface(map_tensor).gives, *interface(map_fibres).gives, "tensor_metadata", "csd_metadata"]
_OF_ARMS = [f"{arm}_{kind}" for arm in ("raw", "mppca") for kind in _FITS]


@gives(f"table metrics figures warnings mppca_parameters {' '.join(_OF_ARMS)}")
@np.errstate(invalid="ignore", over="ignore")
def compare_arms(
    scan: InputScan,
    models: InputModels,
    sigma: FilePath,
    chosen_dwi: FilePath,
    chosen_bvec: FilePath,
    chosen_metrics: Row,
    method: str,
    backends: Mapping[str, str],
    programs: Mapping[str, str] = {},
    repeats: Sequence[Run] = (),
    gm_mask: FilePath | None = None,
    matrices: Sequence[FilePath] = (),
    distortion: Distortion = (),
    tensor_fit: str = "ols",
    rician: bool = False,
    register_first: bool = False,
    nthreads: int = 1,
) -> Outputs:
    """Give the other arms the run's own corrections, masks and fits, and compare them all.

    The `scan` is what the denoiser was given. The repeats are read here, so no run waits for another or
    fails with it. `backends` has an entry for each of ``motion``, ``tensor`` and ``csd`` that the run had.
    """
    grid, brain, outputs = grid_of(scan.image), models.corrected.whole_mask, Outputs()
    table = read_gradients(models.bval, chosen_bvec, b0_threshold=scan.table.b0_threshold)
    applied = ((), ()) if register_first else (matrices, distortion)
    world, displacements = read_correction(*applied, scan.data.shape[3], grid)

    def corrected(data: Array) -> Array:
        if any(applied):
            data = correct_series(data, scan.table, world, (grid, grid), displacements, brain, nthreads)[0]
        return data[brain]

    def fit(name: str, signal: Array, bvecs: Array, mask: Mask) -> Outputs:
        Path(name).mkdir()
        own, maps = Scan(scatter(signal, brain), scan.image, replace(table, bvecs=bvecs)), Outputs()
        with chdir(name):
            if "tensor" in backends:
                maps |= map_tensor(own, mask, tensor_fit, backends["tensor"], programs.get("tensor", ""))
                maps["tensor_metadata"] = maps["metadata"]
            if "csd" in backends:
                white = load_mask(str(models.wm_mask), scan.image, may_be_empty=True)
                maps |= map_fibres(own, mask, white, backends["csd"], programs.get("csd", ""), nthreads)
                maps["csd_metadata"] = maps["metadata"]
        return maps

    signals, cells = {"raw": corrected(scan.data.copy(order="F"))}, {method: chosen_metrics}
    if method != "mppca":
        data, outputs["mppca_parameters"], cells["mppca"] = _mppca(
            scan, models, sigma, rician, register_first, nthreads
        )
        signals["mppca"] = corrected(data)
        del data
    own = Pooled(signals["raw"], [table.bvecs], brain[brain])
    aligner = Aligner(scan, world, displacements[0], brain, backends.get("motion"), nthreads)
    others, used, outputs["warnings"] = aligner.pool(own, repeats)
    covered = scatter((others or own).seen, brain)
    comparison = Comparison(models, gm_mask, covered, table.is_directed)
    for name, signal in signals.items():
        maps = fit(name, signal, table.bvecs, brain)
        outputs |= {f"{name}_{kind}": maps.get(kind) for kind in _FITS}
        comparison.arms[name] = comparison.arm(signal, maps)
    comparison.arms[method] = comparison.arm(load_signal(chosen_dwi)[0][brain], vars(models))
    for name, pooled in {GOLD: others + own, LEAVE_ONE_OUT: others}.items() if others else ():
        signal, bvecs = pooled.mean()
        comparison.references[name] = comparison.arm(signal, fit(name, signal, bvecs, covered))
    return outputs | comparison.conclude(method, cells, used)


def _mppca(
    scan: Scan, models: Models, sigma: str, rician: bool, resampled: bool, nthreads: int
) -> tuple[Array, Row, Row]:
    """Give MP-PCA's series, parameters and cells. The run's `sigma` is the unit of all arms' residuals."""
    options: Row = {"voxel_size": voxel_size(scan.image), "b0_threshold": scan.table.b0_threshold}
    result = denoise(scan.data, scan.table.bvals, method="mppca", rician=rician, nthreads=nthreads, **options)
    noise, chosen = load_data(sigma)[0].reshape(result.sigma.shape), result.parameters
    cells = assess(pair_scans(scan, result.data, noise, chosen, models, rician))
    cells |= measure_denoiser(scan, result.data, result.sigma, chosen, models, (), resampled, nthreads)
    return result.data, chosen, cells
