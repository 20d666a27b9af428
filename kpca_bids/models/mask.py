"""Brain and tissue masks from the diffusion data alone."""

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.models.morphology import dilate, erode, fill_holes, large_parts
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import mean_volume

# The lengths suit a human head. They and the shares were set by looking at scans from five scanners.
_SMOOTHING_MM = 1.5
_BRIDGE_MM = 5.0  # links to the eyes and the scalp are thinner than twice this
_CLOSING_MM = 6.0
_SENSITIVITY_MM = 12.0  # a coil's sensitivity changes little over this, and tissue's contrast evens out
_DEEP_MM, _DEEP_SHARE = 10.0, 0.08  # half of a head is this deep, and little of a fibre bundle
_EDGE = 0.4  # of the way from the background to the brain nearby
_DIM_EDGE = 0.8  # of that, at the least; with less the base of the skull comes in
_LARGE_PART = 0.2  # of the largest: a slab can hold the hemispheres apart
_SPECK = 0.01
_SLOWEST_DECAY = 0.35  # of the brain's usual one: an acute stroke keeps about half
_CLEAR_DECAY = 1.3  # b=0 over the weighted signal; below it, noise decides which voxels decay
_WHITE_MATTER_FA = 0.05, 0.2  # the least and the usual threshold
_WHITE_MATTER_SHARE = 0.4  # of tissue's 95th percentile of FA, which is above 0.5 in an adult
_CSF_DIFFUSIVITY = 1.5  # times the brain's median, since diffusivity depends on b, age and temperature


def brain_mask(data: Array, is_b0: Mask, voxel_size: tuple[float, ...] | Array) -> Mask:
    """Outline the brain with its CSF, or all the bundles of a fibre phantom.

    Parameters
    ----------
    data : (X, Y, Z, M) array
    is_b0 : (M,) bool array
        There need not be any.
    voxel_size
        In mm.

    Returns
    -------
    (X, Y, Z) bool array
        Every voxel with data, if the field of view holds no background.
    """
    spacing = _effective_spacing(data.shape[:3], voxel_size)
    means = _means(data, is_b0)
    has_data: Mask = np.any([mean != 0 for mean in means], axis=0)
    flat = _flat(means, spacing)
    levels = _levels(flat)
    if levels is None:
        return has_data
    background, level = levels

    def brighter_than_edge(inside: Mask) -> Mask:
        # Near a coil the scalp outshines the middle of the brain, so each place is held to the brain nearby.
        total, share = (smooth(image, _SENSITIVITY_MM / spacing) for image in (flat * inside, inside))
        nearby = (total + 1e-3 * level) / (share + 1e-3)
        # Where the brain is dim, its signal also fades towards the sinuses, so less is asked of it.
        return np.asarray(
            flat > background + _EDGE * (nearby - background) * np.clip(nearby / level, _DIM_EDGE, 1)
        )

    brain = flat > background + _EDGE * (level - background)
    if _is_thin(brain, spacing):
        return large_parts(brighter_than_edge(brain), _SPECK) & has_data
    for _ in range(2):
        brain = brighter_than_edge(_core(brain, spacing))
    brain = large_parts(brain & dilate(_core(brain, spacing), 1.5 * _BRIDGE_MM, spacing), _LARGE_PART)
    brain = fill_holes(erode(dilate(brain, _CLOSING_MM, spacing), _CLOSING_MM, spacing)) & has_data
    return large_parts(_peel(brain, means[0], means[-1], spacing), _LARGE_PART)


def mask_warnings(
    data: Array, is_b0: Mask, voxel_size: tuple[float, ...] | Array, mask: Mask, *, own: bool
) -> list[str]:
    """Hold a mask to where the signal is. A user's `own` may leave out as much as it likes."""
    flat = _flat(_means(data, is_b0), _effective_spacing(mask.shape, voxel_size))
    levels = _levels(flat)
    if levels is None or not mask.any():
        return []
    bright = flat > levels[0] + _EDGE * (levels[1] - levels[0])
    if own and (share := np.mean(~bright[mask])) > 0.5:
        text = f"{share:.0%} of your mask lies in the background. Check that it was drawn on this scan."
    elif not own and (share := np.mean(~mask[bright])) > 0.5:
        text = (
            f"The brain mask leaves out {share:.0%} of the voxels with signal. Look at it in the report, "
            "and give your own with --derivatives if it is wrong."
        )
    else:
        return []
    return [Finding("mask-mismatch", text)]


def tissue_masks(fa: Array, md: Array, mask: Mask) -> tuple[Mask, Mask]:
    """Split the brain into white and grey matter by its (X, Y, Z) tensor maps, leaving out CSF."""
    fitted = mask & (md > 0)
    if not fitted.any():
        return fitted, fitted
    tissue = fitted & (md < _CSF_DIFFUSIVITY * np.median(md[fitted]))
    # The outermost voxels owe their anisotropy to noise and motion.
    inner = tissue & erode(mask, 1, np.ones(3))
    # A newborn's white matter, or a fixed brain's, is less anisotropic than an adult's.
    highest = np.quantile(fa[inner], 0.95) if inner.any() else 1
    anisotropic = inner & (fa >= np.clip(_WHITE_MATTER_SHARE * highest, *_WHITE_MATTER_FA))
    neighbours = ndimage.uniform_filter(anisotropic.astype(np.float32), 3, mode="nearest")
    # Lone anisotropic voxels are noise; lone isotropic ones among them are crossing fibres.
    white = (anisotropic & (neighbours > 0.2)) | (tissue & (neighbours > 0.7))
    return white, tissue & ~white


def _effective_spacing(shape: tuple[int, ...], voxel_size: tuple[float, ...] | Array) -> Array:
    """Scale a small animal's or a phantom's voxels up, so that lengths meant for a human head apply."""
    spacing = np.asarray(voxel_size, dtype=float)[:3]
    longest = float(np.max(spacing * shape))
    return np.asarray(spacing * max(1.0, 180 / longest))


def _means(data: Array, is_b0: Mask) -> list[Array]:
    return [mean_volume(data, np.flatnonzero(group)) for group in (is_b0, ~is_b0) if group.any()]


def _flat(means: list[Array], spacing: Array) -> Array:
    """CSF is bright at b=0 and dark at high b, so the geometric mean is nearly flat across the brain."""
    roots = [np.sqrt(np.maximum(smooth(mean, _SMOOTHING_MM / spacing), 0)) for mean in means]
    return np.asarray(roots[0] * roots[-1])


def _is_thin(mask: Mask, spacing: Array) -> bool:
    """Tell whether an object is bundles or a shell, which cutting thin bridges would take apart."""
    # Noise leaves gaps of a voxel or two.
    solid = erode(dilate(mask, spacing.min(), spacing), spacing.min() + _DEEP_MM, spacing)
    return bool(solid.sum() < _DEEP_SHARE * large_parts(mask, _SPECK).sum())


def _levels(image: Array) -> tuple[float, float] | None:
    """Find the usual values of background and brain, or None if the image is tissue throughout."""
    # The square root keeps an uneven coil sensitivity from splitting the brain itself.
    roots = np.sort(np.sqrt(image.ravel("K")[:: 1 + image.size // 500_000], dtype=float))
    roots = np.minimum(roots, roots[int(0.99 * (roots.size - 1))])
    if roots[0] == roots[-1]:
        return None
    below = np.arange(1, roots.size)
    sums = np.cumsum(roots)
    dark, bright = sums[:-1] / below, (sums[-1] - sums[:-1]) / below[::-1]
    split = np.argmax(below * below[::-1] * (bright - dark) ** 2)  # Otsu's criterion
    background, brain = np.median(roots[: split + 1]) ** 2, np.median(roots[split + 1 :]) ** 2
    return None if background > 0.65 * brain else (float(background), float(brain))


def _core(mask: Mask, spacing: Array) -> Mask:
    """Cut thin bridges, and keep the inside of the large parts."""
    return large_parts(erode(mask, _BRIDGE_MM, spacing), _LARGE_PART)


def _peel(brain: Mask, b0: Array, weighted: Array, spacing: Array) -> Mask:
    """Take voxels whose signal hardly decays off the surface. They are bone or air, and get FA over 1."""
    usual = np.median(b0[brain]) / (np.median(weighted[brain]) or np.inf) if brain.any() else 0
    if usual < _CLEAR_DECAY:
        return brain
    inert = (b0 < weighted * usual**_SLOWEST_DECAY) & dilate(~brain, _CLOSING_MM, spacing)
    labels, count = ndimage.label(inert | ~brain)
    return np.asarray(np.bincount(labels[~brain], minlength=count + 1)[labels] == 0)
