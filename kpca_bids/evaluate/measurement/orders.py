"""Split a scan's diffusion-weighted volumes into angular orders."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.models import harmonics

# Fewer spare directions than this give too noisy a control.
_FEWEST_SPARE = 3
# With this many left over, the next order is set aside too, since at high b it holds signal.
_AMPLE_SPARE = 8
_MOST_SPARE, _HIGHEST_ORDER = 24, 8
# Directions that cover the sphere evenly give 0.3 or more; those on one plane or cone give about 0.
_LEAST_SINGULAR_VALUE = 0.015


@dataclass(frozen=True)
class Orders:
    """Projections of the M volumes. Each has no column where the directions do not allow it.

    Attributes
    ----------
    weighted : (M,) bool array
    second, fourth : (M, K) arrays
        Orthonormal columns for that order of each shell, less all lower orders.
    spare : (M, K) array
        What is left above the orders that hold signal. Every shell has the same weight in it.
    """

    weighted: Mask
    second: Array
    fourth: Array
    spare: Array

    @property
    def bases(self) -> dict[str, Array]:
        """The projections that the directions allow."""
        named = {"order2": self.second, "order4": self.fourth, "spare": self.spare}
        return {name: basis for name, basis in named.items() if basis.size}


def split_orders(shells: Array, bvecs: Array) -> Orders:
    """Split volumes with (M,) nominal b-values and (M, 3) unit or zero vectors."""
    directed = (shells > 0) & bvecs.any(axis=1)
    split = [_split_shell(bvecs, directed & (shells == b)) for b in np.unique(shells[directed])]
    # A shell without a control would bring its uncertain noise level into the others' figures.
    split = [parts for parts in split if parts[2].size] or split
    none = np.zeros((len(shells), 0))
    second, fourth, spare = (np.hstack([none, *(parts[i] for parts in split)]) for i in range(3))
    return Orders(shells > 0, *(part.astype(np.float32) for part in (second, fourth, spare)))


def _split_shell(bvecs: Array, members: Mask) -> tuple[Array, Array, Array]:
    directions, count = bvecs[members], int(members.sum())
    spans = {}
    for order in range(0, _HIGHEST_ORDER + 1, 2):
        span = _span(directions, order)
        if span is None or (order > 4 and count - span.shape[1] < _AMPLE_SPARE):
            break
        spans[order] = span

    def beyond(upper: Array, lower: Array) -> Array:
        columns = np.zeros((len(bvecs), upper.shape[1] - lower.shape[1]))
        columns[members] = np.linalg.svd(upper - lower @ (lower.T @ upper))[0][:, : columns.shape[1]]
        return columns

    none = np.zeros((len(bvecs), 0))
    second, fourth = (beyond(spans[n], spans[n - 2]) if n in spans else none for n in (2, 4))
    # A few directions that were each measured again leave the differences between the repeats.
    signal = spans[max(spans)] if 4 in spans else _span_of_repeats(directions)
    spare = beyond(np.eye(count), signal)
    if spare.shape[1] < _FEWEST_SPARE:
        return second, fourth, none
    # The decomposition's own columns favour some volumes; mixed, any few of them weigh all alike.
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((spare.shape[1],) * 2))[0]
    spare = spare @ mixing[:, :_MOST_SPARE]
    return second, fourth, spare / spare.shape[1] ** 0.5


def _span(directions: Array, order: int) -> Array | None:
    """Orthonormal columns for the even harmonics up to `order`, if the directions tell them apart."""
    terms = harmonics.basis(directions, order)
    columns, values, _ = np.linalg.svd(terms, full_matrices=False)
    return (
        columns if len(values) == terms.shape[1] and values[-1] > _LEAST_SINGULAR_VALUE * values[0] else None
    )


def _span_of_repeats(directions: Array) -> Array:
    """Orthonormal columns for every signal that is equal in directions within about 2° of each other."""
    first_alike = (np.abs(directions @ directions.T) > 0.9994).argmax(axis=1)
    groups = first_alike[:, None] == np.unique(first_alike)
    return np.asarray(groups / np.sqrt(groups.sum(axis=0)))
