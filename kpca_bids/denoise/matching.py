"""Compare two runs of one head: their gain, and how far apart the anatomy lies in them."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask
from kpca_bids.io.gradients import GradientTable
from kpca_bids.voxels import mean_volume

_LEAST_DIRECTIONS = 6  # with fewer, a shell's mean depends on which they are
_BLOCK = 8  # voxels: large enough to hold edges of every orientation, small enough to follow distortion


def like_images(
    first: Array,
    first_table: GradientTable,
    second: Array,
    second_table: GradientTable,
    fullest: bool = False,
) -> tuple[Array, Array] | None:
    """Give each (X, Y, Z, M) run's mean at the lowest b-value that they share, or None if there is none.

    With `fullest`, take the shared b-value that has most volumes.
    """
    pair = (first, first_table), (second, second_table)
    shared = np.intersect1d(first_table.shells, second_table.shells).tolist()
    if fullest:
        shared.sort(key=lambda bvalue: -min(np.sum(table.shells == bvalue) for _, table in pair))
    for bvalue in shared:
        chosen = [table.shells == bvalue for _, table in pair]
        if all(_has_mean(table, shell) for (_, table), shell in zip(pair, chosen, strict=True)):
            return mean_volume(first, np.flatnonzero(chosen[0])), mean_volume(
                second, np.flatnonzero(chosen[1])
            )
    return None


def relative_gain(reference: Array, image: Array) -> float:
    """Give the factor by which `image` is brighter. A ratio of sums hardly changes when the head moves."""
    head = _around_both(reference, image)
    return float(image[head].sum(dtype=float) / reference[head].sum(dtype=float))


def relative_contrast(reference: Array, image: Array) -> float:
    """Give the factor by which the brightest twentieth, mostly fluid, stands out more from the tissue."""
    head = _around_both(reference, image)
    ranked = (np.sort(ndimage.uniform_filter(one, 3)[head]) for one in (reference, image))
    first, second = (v[-len(v) // 20 :].mean() / v[len(v) // 3 : -(len(v) // 3)].mean() for v in ranked)
    return float(second / first)


def match_gains(series: Sequence[Array], tables: Sequence[GradientTable]) -> list[float | None]:
    """Give each run's gain over the first's, or None if no chain of shared b-values leads to it."""
    gains, reached = {0: 1.0}, [0]
    for known in reached:
        for number in sorted(set(range(len(series))) - set(gains)):
            if images := like_images(series[known], tables[known], series[number], tables[number]):
                gains[number] = gains[known] * relative_gain(*images)
                reached.append(number)
    return [gains.get(number) for number in range(len(series))]


def displacement(reference: Array, image: Array) -> float:
    """Give the root-mean-square distance, in voxels, by which the edges of `image` lie from `reference`'s.

    Each block may shift on its own, so distortion counts as motion does, and may change its
    contrast, so another echo time does not. Distances of more than about two voxels read low.
    """
    # Motion leaves the histogram as it is, so matching the two removes only gain and contrast.
    levels = np.linspace(0, 1, 256)
    image = np.interp(image, np.quantile(image, levels), np.quantile(reference, levels))
    first, second = (ndimage.gaussian_filter(one.astype(float), 1) for one in (reference, image))
    mean, difference, head = (first + second) / 2, second - first, head_mask(first) | head_mask(second)
    slopes = [np.gradient(mean, axis=axis) for axis in range(3) if mean.shape[axis] > 1]
    noise_variance = (1.48 * np.median(np.abs(image - reference - difference)[head])) ** 2

    blocks = np.argwhere(head) // _BLOCK @ np.cumprod([1, *mean.shape[:2]])
    level = mean[head] / mean[head].mean()
    columns = np.stack([*(level**power for power in range(3)), *(s[head] for s in slopes), difference[head]])
    order = np.argsort(blocks, kind="stable")
    explained = edges = 0.0
    for block in np.split(columns.T[order], np.flatnonzero(np.diff(blocks[order])) + 1):
        if len(block) > 2 * len(columns):
            # What the slopes explain once the contrast terms, which come first, have had their turn.
            triangle = np.asarray(np.linalg.qr(block, mode="r"))[3:-1, 3:]
            explained += np.sum(triangle[:, -1] ** 2) - len(slopes) * noise_variance
            edges += np.sum(triangle[:, :-1] ** 2) / len(slopes)
    return float(np.sqrt(max(explained, 0) / edges)) if edges else 0.0


def _around_both(first: Array, second: Array) -> Mask:
    return np.asarray(ndimage.binary_dilation(head_mask(first) | head_mask(second), iterations=2))


def _has_mean(table: GradientTable, shell: Mask) -> bool:
    return not 0 < np.count_nonzero(shell & table.is_directed) < _LEAST_DIRECTIONS
