"""A run's metrics, as the cells of its QC table. `columns` says what each one means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.evaluate.residuals import anatomy_test, residual_moments
from kpca_bids.evaluate.row_findings import shells_of
from kpca_bids.evaluate.snr import shell_gains
from kpca_bids.io.gradients import GradientTable

#: From the maps' mm²/s to the tables' µm²/ms.
MD_UNITS = 1000
_NEGATIVE_SHARE_OF_REAL_DATA = 0.002
_VOXELS_TO_CORRELATE = 20_000  # half of these settle a correlation to 0.01
_SCANNER_FIELDS = ("Manufacturer", "ManufacturersModelName")


def assess(pair: ScanPair) -> dict[str, Any]:
    """Measure what denoising did to a scan."""
    metrics: dict[str, Any] = {"volumes": len(pair.shells), "brain_voxels": int(pair.mask.sum())}
    if not pair.valid.any():
        return metrics

    signal, weighted = pair.sample[0], pair.weighted
    gains = shell_gains(pair.raw, pair.denoised, pair.valid, pair.shell_volumes)
    gain = float(np.mean([gains[int(b)] for b in np.unique(pair.shells[weighted])]))
    metrics["data_kind"] = "real" if np.mean(signal < 0) > _NEGATIVE_SHARE_OF_REAL_DATA else "magnitude"
    metrics["sigma"] = float(np.median(pair.sigma[pair.valid]))
    metrics |= _snr_cells("", signal[:, weighted], gain)
    for b, volumes in pair.shell_volumes.items():
        metrics |= _snr_cells(f"_b{b}", signal[:, volumes], gains[b])
    return metrics | residual_cells(pair)


def residual_cells(pair: ScanPair) -> dict[str, float]:
    """The moments of what was removed, and the test for anatomy in it."""
    if not pair.valid.any():
        return {}
    signal, residuals = pair.sample
    cells = {
        f"residual_{name}": value for name, value in residual_moments(residuals[:, pair.weighted]).items()
    }
    test = anatomy_test(signal, residuals)
    return cells | {"anatomy_index": test.index, "anatomy_limit": test.limit} if test else cells


def count_nonfinite_voxels(data: Array) -> int:
    """How many voxels of an (X, Y, Z, M) array are NaN or infinite in at least one volume."""
    finite = np.ones(data.shape[:3], dtype=bool, order="F")
    for volume in np.moveaxis(data, -1, 0):
        finite &= np.isfinite(volume)
    return int(finite.size - finite.sum())


def neighbour_correlation(data: Array, brain: Mask, table: GradientTable) -> float | None:
    """The mean correlation of each weighted volume with its nearest in q-space (Yeh et al., 2019).

    It is taken over evenly spread voxels of `brain`, and is None without two such volumes that vary there.
    """
    voxels = np.argwhere(brain)
    signals = data[tuple(voxels[:: 1 + len(voxels) // _VOXELS_TO_CORRELATE].T)]
    volumes = np.flatnonzero(table.is_directed & (np.ptp(signals, axis=0) > 0))
    if len(volumes) < 2:
        return None
    q = np.sqrt(table.bvals[volumes])[:, None] * table.bvecs[volumes]
    squares = np.sum(q**2, axis=1)
    # Opposite directions measure the same thing.
    distances = squares[:, None] + squares - 2 * np.abs(q @ q.T)
    np.fill_diagonal(distances, np.inf)
    correlations = np.corrcoef(signals[:, volumes], rowvar=False)
    return float(correlations[np.arange(len(q)), distances.argmin(axis=1)].mean())


def motion_metrics(motion: Mapping[str, Array]) -> dict[str, float]:
    """Sum up the columns of a motion table. The first volume has no framewise displacement."""
    steps = motion["framewise_displacement"][np.isfinite(motion["framewise_displacement"])]
    cells = {"fd_mean": float(steps.mean()), "fd_max": float(steps.max())} if steps.size else {}
    if "absolute_displacement" in motion:
        cells["motion_absolute_max"] = float(np.nanmax(motion["absolute_displacement"]))
    return cells


def name_protocol(shells: Array, voxel_mm: Sequence[float], metadata: Mapping[str, Any]) -> str:
    """What runs must share to be compared. The echo time is left out: some scanners set it for each head."""
    counts = ", ".join(f"{n} at b={b:g}" for b, n in zip(*np.unique(shells, return_counts=True), strict=True))
    size = "×".join(f"{side:.3g}" for side in voxel_mm)
    scanner = " ".join(str(metadata[key]) for key in _SCANNER_FIELDS if metadata.get(key))
    return (
        f"{len(shells)} volumes ({counts} s/mm²) with voxels of {size} mm{scanner and f', from a {scanner}'}"
    )


def protocol_of(row: Mapping[str, Any]) -> str:
    """A QC row's protocol. Releases 0.1.0 and 0.2.0 named none, so their volumes and shells stand for it."""
    if row.get("protocol"):
        return str(row["protocol"])
    shells, volumes = ", ".join(map(str, shells_of(row))), row.get("volumes") or "uncounted"
    return f"{volumes} volumes{shells and f' at b={shells} s/mm²'}"


def acquisition_metrics(metadata: Mapping[str, Any], correlation: Sequence[float]) -> dict[str, Any]:
    """The signs of interpolation: the noise's correlation, and the sidecar's two matrix sizes."""
    cells: dict[str, Any] = {f"noise_correlation_{a}": r for a, r in zip("ijk", correlation, strict=False)}
    for column, field in (("acquired_matrix", "AcquisitionMatrixPE"), ("recon_matrix", "ReconMatrixPE")):
        if type(metadata.get(field)) in (int, float) and metadata[field] > 0:
            cells[column] = metadata[field]
    return cells


def phase_metrics(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """What the phase correction found in the imaginary part that it discarded."""
    names = ("filter_width", "imaginary_spread", "leaking_slices", "imaginary_to_magnitude")
    cells = {f"phase_{name}": parameters[name] for name in names if name in parameters}
    return cells | {"data_kind": "complex"} if cells else {}


def _snr_cells(suffix: str, signal: Array, gain: float) -> dict[str, float]:
    snr = float(np.median(signal.mean(axis=1)))
    cells = {"snr_before": snr, "snr_after": snr * gain, "snr_gain": gain}
    return {name + suffix: value for name, value in cells.items() if np.isfinite(value)}
