"""Average aligned repeats into a reference with less noise."""

from dataclasses import dataclass, replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError


@dataclass(frozen=True)
class AlignedRun:
    """A run's (N, M) `signal` in the N brain voxels of the run under test, with `bvecs` that turned with it.

    `seen` marks the voxels that lay in the field of view of every volume.
    """

    signal: Array
    bvecs: Array
    seen: Mask


class RunningMean:
    """The mean of runs that are added one by one, so that memory does not grow with their number."""

    def __init__(self) -> None:
        self.bvecs: dict[str, Array] = {}
        self._total: Array = np.zeros((), dtype=np.float32)
        self._seen: Mask = np.ones((), dtype=bool)

    def add(self, name: str, run: AlignedRun) -> None:
        """Count `run` in."""
        self.bvecs[name] = run.bvecs
        self._total, self._seen = self._total + run.signal, self._seen & run.seen

    def mean(self) -> AlignedRun:
        """The mean so far, valid where every run saw the brain."""
        return AlignedRun(self._total / len(self.bvecs), mean_directions([*self.bvecs.values()]), self._seen)


def match_scale(repeat: AlignedRun, own: AlignedRun) -> AlignedRun:
    """Give a repeat the mean intensity of the run under test, since some scanners scale each run anew."""
    shared = repeat.seen & np.isfinite(repeat.signal + own.signal).all(axis=1)
    level = repeat.signal[shared].sum(dtype=float)
    if 2 * shared.sum() < len(shared) or level <= 0:
        raise InputError("it covers less than half of this run's brain.")
    return replace(repeat, signal=repeat.signal * float(own.signal[shared].sum(dtype=float) / level))


def mean_directions(tables: list[Array]) -> Array:
    """The mean of several (M, 3) tables of b-vectors, whatever their signs, as unit or zero vectors."""
    first = tables[0]
    total = np.sum(
        [np.where((one * first).sum(axis=1, keepdims=True) < 0, -one, one) for one in tables], axis=0
    )
    lengths = np.linalg.norm(total, axis=1, keepdims=True)
    return np.asarray(np.divide(total, lengths, out=np.zeros_like(total), where=lengths > 0))
