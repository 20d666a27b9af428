"""The step that measures a run, and draws its figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame import HeadFrame
from kpca_bids.evaluate import quality
from kpca_bids.evaluate.measurement.estimates import Measurement
from kpca_bids.evaluate.measurement.methods import measure_method, volume_scales
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.quality.models import InputModels, Models
from kpca_bids.interfaces.scan import InputScan
from kpca_bids.io.bids.qc import Row
from kpca_bids.io.gradients import read_bvals
from kpca_bids.io.images import load_data, voxel_size
from kpca_bids.io.scan import Scan, load_signal
from kpca_bids.models.requirements import tensor_skip_reason
from kpca_bids.models.tensor import TensorMaps, fit_tensor
from kpca_bids.reports import input_figures, run_figures
from kpca_bids.reports.figure import Figure


@gives("metrics figures")
# NaN and infinite voxels are counted, and are black in the pictures.
@np.errstate(invalid="ignore", over="ignore")
def measure_run(
    scan: InputScan,
    models: InputModels,
    denoised: FilePath,
    sigma: FilePath,
    parameters: Mapping[str, Any] = {},
    partners: Sequence[Any] = (),
    slice_signal: FilePath | None = None,
    acquired_slices: FilePath | None = None,
    phase: Mapping[str, Any] = {},
    fitted: Mask | None = None,
    tensor_fit: str = "ols",
    rician: bool = False,
    register_first: bool = False,
    nthreads: int = 1,
) -> Outputs:
    """Give the cells of the QC table and the figures. The `scan` is exactly what the denoiser was given."""
    region, result = models.region, load_signal(denoised)[0]
    noise = load_data(sigma)[0].reshape(scan.data.shape[:3])
    metrics = measure_denoiser(scan, result, noise, parameters, models, partners, register_first, nthreads)
    pair = pair_scans(scan, result, noise, parameters, models, rician)
    metrics |= quality.assess(pair)
    metrics |= {"nonfinite_voxels": quality.count_nonfinite_voxels(scan.data), "rician": int(rician)}
    metrics |= quality.acquisition_metrics(models.metadata, parameters.get("noise_correlation", ()))
    metrics |= quality.phase_metrics(phase)
    figures = run_figures.denoising_figures(pair, region.slicer)
    figures.append(region.mask_figure(result[..., pair.shells.argmin()]))
    if pair.valid.any():
        metrics["neighbour_correlation"] = quality.neighbour_correlation(pair.raw, pair.valid, scan.table)
        figures.append(input_figures.brightness_figure(pair, models.audit.get("Gains", ())))
    if slice_signal and np.isfinite(levels := np.load(slice_signal)).any():
        figures.append(_slices_figure(scan, models, levels, pair.numbers, acquired_slices))
    chosen = slice(None) if fitted is None else np.asarray(fitted)[pair.numbers]
    del result, pair
    return models.evidence(metrics, figures, _raw_maps(scan, models, chosen, tensor_fit))


def measure_denoiser(
    scan: Scan,
    denoised: Array,
    sigma: Array,
    parameters: Mapping[str, Any],
    models: Models,
    partners: Sequence[Any],
    resampled: bool,
    nthreads: int,
) -> Row:
    """Give the cells that say how much error a denoiser left, and how much signal it kept."""
    if not parameters:
        return Measurement.refused("the denoiser is not known").as_cells()
    if resampled:
        return Measurement.refused("resampling gave each volume a noise of its own").as_cells()
    return measure_method(
        *(scan.data, denoised, sigma, parameters),
        shells=scan.table.shells,
        bvecs=scan.table.bvecs,
        brain=models.region.whole_mask,
        voxel_size=voxel_size(scan.image),
        partners=(_load_partner(scan.table.b0_threshold, *partner) for partner in partners),
        nthreads=nthreads,
    ).as_cells()


def pair_scans(
    scan: Scan, denoised: Array, sigma: Array, parameters: Mapping[str, Any], models: Models, rician: bool
) -> ScanPair:
    """Cut a scan and its denoised version down to the brain."""
    region, shells = models.region, scan.table.shells
    return ScanPair(
        *(scan.data[region.box], denoised[region.box], sigma[region.box], region.mask, shells, rician),
        scales=volume_scales(parameters, len(shells)),
        set_aside=tuple(models.audit.get("VolumesSetAside", ())),
        channels=parameters.get("channels", 1),
    )


def _raw_maps(scan: Scan, models: Models, chosen: Mask | slice, tensor_fit: str) -> TensorMaps | None:
    """The tensor of the raw scan, in the few slices that are drawn."""
    region, table = models.corrected, scan.table.take(chosen)
    if not models.fa or tensor_skip_reason(table, scan.data.shape):
        return None
    shown = region.slicer.on_centre_cuts(region.load(models.mask) > 0)
    return fit_tensor(scan.data[region.box][..., chosen], table, shown, weighted=tensor_fit == "wls")


def _slices_figure(scan: Scan, models: Models, levels: Array, numbers: Array, acquired: str | None) -> Figure:
    bad, examples = [(volume, index) for volume, index, _ in models.audit.get("BadSlices", ())], []
    if acquired:
        columns = np.searchsorted(numbers, [volume for volume, _ in bad])
        worst = int(np.abs(np.nan_to_num(levels[[z for _, z in bad], columns] - 1)).argmax())
        mended = scan.data[..., columns[worst]]
        before = mended.copy()
        np.moveaxis(before, models.region.slice_axis, 0)[bad[worst][1]] = np.load(acquired)[worst]
        examples = [input_figures.mended_strip(before, mended, bad[worst], models.region.whole_slicer)]
    return input_figures.slices_figure(levels, numbers, bad, examples)


def _load_partner(b0_threshold: float, dwi: str, bval: str, noise: float, poses: Any) -> tuple[Array, Array]:
    (data, image), bvals = load_signal(dwi), read_bvals(bval)
    data = HeadFrame(poses, data.shape, voxel_size(image)).aligned(data) if poses else data
    data /= noise or 1
    return data, bvals * (bvals > b0_threshold)
