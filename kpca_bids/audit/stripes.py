"""Faults that show between neighbouring slices: motion within a volume, and stripes through a whole shell.

Neither needs the volumes aligned, since each slice is compared with its neighbours in the same volume.
"""

from collections.abc import Iterator

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .evidence import SIGNIFICANT
from .head import head_mask, mean_brightness

_COLUMNS, _FEWEST_COLUMNS = 2500, 100  # of voxels through the slices: in the grid, and within the head
_FEWEST_SLICES = 6
_FEWEST_PEERS = 3
#: The share of its peers' continuity that a torn volume keeps at most. Sound ones keep over a half, and a
#: move of 1.5 voxels between odd and even slices leaves a quarter or less.
_TORN = 1 / 3
#: Log ratios by which one slice, or a quarter of the slices, may be darker or brighter in one shell than in
#: another. Anatomy alone gives half of each.
_ONE_SLICE, _MANY_SLICES = 0.14, 0.05


def find_torn_volumes(data: Array, table: GradientTable, axis: int, kept: Mask) -> Mask:
    """Find the `kept` volumes in which the head moved between the odd and the even slices.

    Anatomy makes a slice more like the next than like the next but one, and noise changes neither
    covariance. A torn volume has lost that continuity.
    """
    torn, moments = np.zeros(len(kept), bool), []
    for triple in _triples(data, axis):
        below, own, above = triple / np.maximum(triple.mean(axis=1, keepdims=True), 1e-30) - 1
        far = below * above
        excess = own * (below + above) / 2 - far
        moments.append([excess.mean(axis=0), excess.var(axis=0) / len(excess), far.mean(axis=0)])
    if len(moments) < _FEWEST_SLICES:
        return torn
    continuity, variance, contrast = np.mean(moments, axis=0)
    for shell in (kept & (table.shells == b) for b in np.unique(table.shells[kept])):
        peers = shell if shell.sum() >= _FEWEST_PEERS else kept
        # Along its fibres a sample loses all contrast, and not just the continuity.
        share = np.clip(contrast / max(np.median(contrast[peers]), 1e-9), 0, 1)
        expected, error = np.median(continuity[peers]) * share, np.sqrt(variance / len(moments))
        torn |= shell & (continuity < np.minimum(_TORN * expected, expected - SIGNIFICANT * error))
    return torn


def find_stripes(data: Array, table: GradientTable, axis: int) -> list[Finding]:
    """Look for slices that are off in all volumes of a shell, which no other volume can mend."""
    bends = []
    for triple in _triples(data, axis):
        below, own, above = np.log(np.maximum(triple, 1e-30))
        bends.append(np.median(own - (below + above) / 2, axis=0))
    if len(bends) < _FEWEST_SLICES:
        return []
    profiles = np.array(
        [np.median(np.array(bends)[:, table.shells == b], axis=1) for b in np.unique(table.shells)]
    )
    profiles -= profiles.mean(axis=1, keepdims=True)
    # Stripes that all shells share cancel in the models unless the head moves, so they may be twice as deep.
    sizes = np.abs(np.vstack([profiles[0] / 2, profiles[1:] - profiles[0]]))
    if sizes.max() < _ONE_SLICE and np.quantile(sizes, 0.75, axis=1).max() < _MANY_SLICES:
        return []
    text = (
        "In all volumes of one b-value, some slices are darker or brighter than their neighbours, so no "
        "other volume can mend them. The diffusivities may be wrong in those slices."
    )
    return [Finding("striped-slices", text)]


def _triples(data: Array, axis: int) -> Iterator[Array]:
    """The (3, N, M) magnitudes of each three successive slices, where all three are within the head."""
    stack = np.moveaxis(data, axis, 2)
    step = max(int(np.sqrt(stack.shape[0] * stack.shape[1] / _COLUMNS)), 1)
    stack = stack[::step, ::step]
    head = head_mask(mean_brightness(stack))
    inside = head[..., :-2] & head[..., 1:-1] & head[..., 2:]
    sizes = inside.sum(axis=(0, 1))
    # Towards the crown and the neck, the anatomy itself changes quickly.
    for first in np.flatnonzero(sizes >= max(sizes.max(initial=0) / 2, _FEWEST_COLUMNS)):
        triple = np.abs(stack[:, :, first : first + 3][inside[..., first]])
        yield np.nan_to_num(triple, copy=False, posinf=0).swapaxes(0, 1)
