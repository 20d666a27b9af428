"""Faults that show between neighbouring slices: motion within a volume, and stripes through a whole shell.

Neither needs the volumes aligned, since each slice is compared with its neighbours in the same volume.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .evidence import EXACT, MAD_TO_SD, SIGNIFICANT
from .head import head_mask, mean_brightness

_COLUMNS, _FEWEST_COLUMNS = 2500, 100  # of voxels through the slices: in the grid, and within the head
_FEWEST_SLICES = 4
#: In a head, the covariance of slices falls 1.2 to 3 times as much from distance 1 to 2 as from 2 to 3. The
#: smoothest image gives 0.6, and a move of 1.5 voxels between the odd and the even slices under 0.4.
_LEAST_FALL = 0.5
#: Gives the depth of alternate stripes, and nothing for a smooth change across the slices.
_STRIPE = np.array([1, -4, 6, -4, 1]) / 8
#: The depths that one slice may have, and a quarter of them. Real heads have under half of each.
_ONE_SLICE, _MANY_SLICES = 0.12, 0.04


def find_torn_volumes(data: Array, axis: int) -> Mask:
    """Find the volumes in which the head moved between the odd and the even slices.

    Such a slice is too unlike its neighbours, for how like it is to the next but one. Covariances show
    that, since noise does not change them.
    """
    moments = []
    for slices in _successive(data, axis, 4):
        a, b, c, d = slices / np.maximum(slices.mean(axis=1, keepdims=True), 1e-30) - 1
        one_apart, two_apart, three_apart = (a * b + 2 * b * c + c * d) / 4, (a * c + b * d) / 2, a * d
        lack = _LEAST_FALL * (two_apart - three_apart) - (one_apart - two_apart)
        moments.append([lack.mean(axis=0), lack.var(axis=0) / len(lack)])
    if len(moments) < _FEWEST_SLICES:
        return np.zeros(data.shape[3], bool)
    lack, variance = np.mean(moments, axis=0)
    return np.asarray(lack > np.maximum(SIGNIFICANT * np.sqrt(variance / len(moments)), EXACT**2))


def find_stripes(data: Array, table: GradientTable, axis: int) -> list[Finding]:
    """Look for slices that are off in all volumes of a shell, which no other volume can mend."""
    shells = np.array([table.shells == b for b in np.unique(table.shells)], np.float32).T
    sizes = []
    for slices in _successive(data, axis, len(_STRIPE)):
        stripes = np.tensordot(_STRIPE, np.log(np.maximum(slices @ shells, 1e-30)), 1)
        # Stripes that all shells share cancel in the models while the head is still, so they count half.
        stripes = np.column_stack([stripes[:, 0] / 2, stripes[:, 1:] - stripes[:, :1]])
        middle = np.median(stripes, axis=0)
        error = MAD_TO_SD * np.median(np.abs(stripes - middle), axis=0) / np.sqrt(len(stripes))
        sizes.append(np.abs(middle) * (np.abs(middle) > SIGNIFICANT * error))
    if len(sizes) < _FEWEST_SLICES:
        return []
    if np.max(sizes) < _ONE_SLICE and np.quantile(sizes, 0.75, axis=0).max() < _MANY_SLICES:
        return []
    text = (
        "In all volumes of one b-value, some slices are darker or brighter than their neighbours, so no "
        "other volume can mend them. The diffusivities may be wrong in those slices."
    )
    return [Finding("striped-slices", text)]


def _successive(data: Array, axis: int, count: int) -> Iterator[Array]:
    """The (count, N, M) magnitudes of each `count` successive slices, where all are within the head."""
    stack = np.moveaxis(data, axis, 2)
    step = max(int(np.sqrt(stack.shape[0] * stack.shape[1] / _COLUMNS)), 1)
    stack = stack[::step, ::step]
    head = head_mask(mean_brightness(stack))
    if head.shape[2] < count:
        return
    inside = np.asarray(sliding_window_view(head, count, axis=2).all(axis=3))
    sizes = inside.sum(axis=(0, 1))
    # Towards the crown and the neck, the anatomy itself changes quickly.
    for first in np.flatnonzero(sizes >= max(sizes.max() / 2, _FEWEST_COLUMNS)):
        slices = np.abs(stack[:, :, first : first + count][inside[..., first]])
        yield np.nan_to_num(slices, copy=False, posinf=0).swapaxes(0, 1)
