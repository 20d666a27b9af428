"""Does a model of diffusion explain the corrected series, in every volume and every region?

In any tissue, most of what changes with direction within a shell is of low angular order, as in a tensor. So
near directions look alike, and the other volumes predict each one. Real scans miss that by far more than
their noise, through crossings and pulsation. A misfit therefore counts only if it is also nearly as large as
the change with direction itself.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.sample import directed_shells
from kpca_bids.audit.wording import name_volumes
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.harmonics import basis

_FEWEST_VOLUMES = {2: 12, 4: 19}  # in a shell, for harmonics of each order, which have 6 and 15 coefficients
# Up to the first b-value a tensor suits any tissue. Beyond the second, no low order suits white matter.
_HIGHEST_B_OF_ORDER_2, _HIGHEST_B = 1500, 4000
_FEWEST_VOXELS, _MOST_VOXELS = 200, 10_000
_WINDOW = 3  # a mean over this cube leaves a fifth of the noise, and most of the anatomy
# The misfit over the change with direction: real heads have up to 0.4, and unrelated volumes about 1.
_UNEXPLAINED = 0.7
# A volume's median misfit must also pass this share of σ, and this share of the signal.
_VOLUME_NOISE, _VOLUME_MISFIT = 0.3, 0.03
# A voxel's misfit must pass σ and this share of the brain's signal, in this share of the brain.
_REGION_MISFIT, _REGION_SHARE = 0.2, 0.01
# Fat is this much brighter than the brain in the weighted images, and has this share of its diffusivity.
_FAT_BRIGHTNESS, _FAT_DIFFUSIVITY = 1.4, 0.6
_FAT_SHARE = 0.01


def fit_findings(
    data: Array, table: GradientTable, mask: Mask, wm_mask: Mask, sigma: Array, numbers: Array
) -> Iterator[Finding]:
    """Report the volumes that do not fit their directions, or else the regions that fit no model.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    table
    mask, wm_mask, sigma : (X, Y, Z) arrays
        The brain, its white matter, and the noise of the raw scan.
    numbers : (M,) array
        What the user calls each volume.
    """
    voxels = np.argwhere(mask)
    where = tuple(voxels[:: 1 + len(voxels) // _MOST_VOXELS].T)
    wrong, share = np.zeros(len(numbers), dtype=bool), 0.0
    for bvalue, members in directed_shells(table).items():
        shell = np.flatnonzero(members)
        if bvalue > _HIGHEST_B or len(shell) < _FEWEST_VOLUMES[2]:
            continue
        signals = _local_means(data, shell, mask, where)
        seen = (signals > 0).all(axis=1)
        white, bvecs, noise = seen & wm_mask[where], table.bvecs[shell], sigma[where]
        if white.sum() >= _FEWEST_VOXELS:
            wrong[shell] = _odd_volumes(signals[white], bvecs, noise[white])
        # Most of white matter follows order 2, but at a high b a whole region of crossings does not.
        order = 2 if bvalue <= _HIGHEST_B_OF_ORDER_2 else 4
        if seen.sum() >= _FEWEST_VOXELS and len(shell) >= _FEWEST_VOLUMES[order]:
            share = max(share, _odd_share(signals[seen], bvecs, noise[seen], order))
    if wrong.any():
        yield Finding(
            "volumes-unexplained",
            f"White matter does not look as the directions predict in {name_volumes(numbers[wrong])}, so the "
            "maps may be wrong. Check that the rows of the .bvec file are in the order of the volumes, and "
            "look at those volumes for motion.",
        )
    elif share > _REGION_SHARE:
        yield Finding(
            "region-unexplained",
            f"In {share:.0%} of the brain the volumes differ in a way that diffusion does not explain, so "
            "the maps are wrong there. Look through the corrected series for motion, for artefacts, and "
            "for volumes of opposite phase encoding, which belong in runs of their own.",
        )


def fat_findings(b0: Array, weighted: Array, mask: Mask) -> Iterator[Finding]:
    """Report bright signal that hardly diffuses, from the mean images. A tensor would fit it all too well.

    A stroke looks the same, but only fat goes on outside the brain.
    """
    seen = mask & (b0 > 0) & (weighted > 0)
    if seen.sum() < _FEWEST_VOXELS:
        return
    decay = np.median(b0[seen] / weighted[seen]) ** _FAT_DIFFUSIVITY
    inert = (weighted > _FAT_BRIGHTNESS * np.median(weighted[seen])) & (b0 < decay * weighted) & (b0 > 0)
    inner = ndimage.binary_erosion(mask, iterations=2, border_value=1)
    inside, outside = np.sum(inert & inner) / mask.sum(), np.sum(inert & ~mask) / mask.sum()
    if min(inside, outside) > _FAT_SHARE:
        yield Finding(
            "fat-in-brain",
            f"Bright signal that hardly diffuses covers {inside:.0%} of the brain and goes on outside it, as "
            "the scalp's fat does when it is not suppressed. MD and FA are wrong there. Look at the MD map.",
        )


def _local_means(data: Array, volumes: Array, mask: Mask, where: tuple[Array, ...]) -> Array:
    """Give (N, volumes) means over the brain's voxels around `where`; 0 near a voxel that a volume lacks."""
    offsets = np.indices((_WINDOW,) * 3).reshape(3, -1, 1) - _WINDOW // 2
    around = np.ravel_multi_index(tuple(np.array(where)[:, None] + offsets), mask.shape, "clip", "F")
    inside = mask.ravel("F")[around]
    around = np.where(inside, around, around[len(around) // 2])
    means = np.zeros((len(volumes), around.shape[1]))
    for row, volume in zip(means, volumes, strict=True):
        values = data[..., volume].ravel("F").take(around)
        row[:] = values.mean(axis=0) * values.all(axis=0)
    return np.nan_to_num(means.T, posinf=0)


def _odd_volumes(signals: Array, bvecs: Array, sigma: Array) -> Mask:
    """Say which of a shell's volumes are not explained in most of these voxels of white matter."""
    misfit, change = _misfit(signals, bvecs, 2)
    noise = np.median(sigma / signals.mean(axis=1))
    limit = max(_UNEXPLAINED * np.median(np.abs(change)), _VOLUME_NOISE * noise, _VOLUME_MISFIT)
    return np.asarray(np.median(np.abs(misfit), axis=0) > limit)


def _odd_share(signals: Array, bvecs: Array, sigma: Array, order: int) -> float:
    """Give the share of the voxels in which a shell is not explained."""
    misfit, change = _misfit(signals, bvecs, order)
    size, level = np.sqrt(np.mean(misfit**2, axis=1)), signals.mean(axis=1)
    large = size * np.minimum(level, np.median(level)) > np.maximum(_REGION_MISFIT * np.median(level), sigma)
    return float(np.mean(large & (size > _UNEXPLAINED * change.std(axis=1, ddof=1))))


def _misfit(signals: Array, bvecs: Array, order: int) -> tuple[Array, Array]:
    """Give the log signal's studentised residuals from harmonics, and its change about each voxel's mean."""
    model = basis(bvecs, order)
    leaves = np.eye(len(model)) - model @ np.linalg.pinv(model)
    logs = np.log(signals)
    # A volume's overall brightness is the audit's concern.
    logs -= np.median(logs @ leaves, axis=0)
    return logs @ leaves / np.sqrt(np.maximum(np.diag(leaves), 1e-6)), logs - logs.mean(axis=1, keepdims=True)
