"""The paper's Table 1: each arm's errors against a reference made from repeats."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.peaks import angular_errors

GOLD, LEAVE_ONE_OUT = "gold", "leave-one-out"


@dataclass(frozen=True)
class Arm:
    """A scan's diffusion-weighted `signal` in the N voxels of the brain, as (N, M), and its whole `maps`.

    The maps are those of ``fa``, ``md``, ``v1`` and ``peaks`` that could be fitted.
    """

    signal: Array
    maps: Mapping[str, Array]


def nrmse(values: Array, reference: Array) -> float:
    """‖values − reference‖ / ‖reference‖ in percent, where both are finite. NaN if the reference is zero."""
    errors = values - reference
    finite = np.isfinite(errors)
    power = np.sum(np.square(reference), where=finite, dtype=float)
    return (
        100 * float(np.sqrt(np.sum(np.square(errors), where=finite, dtype=float) / power))
        if power
        else np.nan
    )


def mean_angle(directions: Array, reference: Array) -> float:
    """The mean angle in degrees between (N, 3) unit vectors of either sign, where both are known."""
    known = directions.any(axis=1) & reference.any(axis=1)
    cosines = np.abs(np.vecdot(directions[known], reference[known], dtype=float))
    return float(np.degrees(np.arccos(np.minimum(cosines, 1))).mean()) if known.any() else np.nan


def mean_directions(tables: list[Array]) -> Array:
    """The mean of several (M, 3) tables of b-vectors, whatever their signs, as unit or zero vectors."""
    total = np.sum([np.where(np.vecdot(one, tables[0])[:, None] < 0, -one, one) for one in tables], axis=0)
    lengths = np.linalg.norm(total, axis=1, keepdims=True)
    return np.asarray(np.divide(total, lengths, out=np.zeros_like(total), where=lengths > 0))


def voxel_nrmse(arm: Arm, reference: Arm, brain: Mask) -> Array:
    """An (X, Y, Z) map of the signal's NRMSE in percent, with NaN outside the brain."""
    size = np.linalg.norm(reference.signal, axis=1)
    errors = np.full(brain.shape, np.nan, dtype=np.float32)
    errors[brain] = (
        100 * np.linalg.norm(arm.signal - reference.signal, axis=1) / np.where(size > 0, size, np.nan)
    )
    return errors


def errors_against(arm: Arm, reference: Arm, regions: Mapping[str, Mask]) -> dict[str, float]:
    """NRMSE of the signal, FA and MD in each region, and the directions' errors in white matter.

    `regions` holds ``brain``, and ``wm`` and ``gm`` inside it if there are tensor maps.
    """
    cells = {}
    for name, region in regions.items():
        rows = region[regions["brain"]]
        cells[f"signal_nrmse_{name}"] = nrmse(arm.signal[rows], reference.signal[rows])
    for kind in ("fa", "md") if "fa" in arm.maps else ():
        for name, region in regions.items():
            cells[f"{kind}_nrmse_{name}"] = nrmse(arm.maps[kind][region], reference.maps[kind][region])
    if "v1" in arm.maps:
        cells["v1_error"] = mean_angle(arm.maps["v1"][regions["wm"]], reference.maps["v1"][regions["wm"]])
    if "peaks" in arm.maps:
        angles = angular_errors(arm.maps["peaks"], reference.maps["peaks"], regions["wm"])
        means = {
            f"angular_error_{rank}": float(np.nanmean(column))
            for rank, column in enumerate(angles.T, start=1)
            if np.isfinite(column).any()
        }
        # As in the paper: the mean of the first, second and third peaks' errors.
        cells |= {"angular_error": float(np.mean(list(means.values()))), **means} if means else {}
    return cells


def tissue_medians(arm: Arm, regions: Mapping[str, Mask]) -> dict[str, float]:
    """FA, and MD in µm²/ms, in white and grey matter: what denoising must not shift by much."""
    return {
        f"{kind}_{tissue}": factor * float(np.median(arm.maps[kind][regions[tissue]]))
        for kind, factor in (("fa", 1), ("md", 1000))
        for tissue in ("wm", "gm")
        if kind in arm.maps and regions[tissue].any()
    }
