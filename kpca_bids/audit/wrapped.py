"""Unsigned integers that were stored as signed, so that the brightest voxels are negative."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.findings import Finding


@dataclass(frozen=True)
class Wrap:
    """The `count` values under `below` lack one `period`."""

    period: float
    below: float
    count: int

    def undo(self, values: Array) -> None:
        """Unwrap in place."""
        values[values < self.below] += self.period

    @property
    def finding(self) -> Finding:
        return Finding(
            "wrapped-integers",
            f"{self.count:,} of the brightest values are negative, because they overflowed a signed integer. "
            f"{self.period:g} was added to each before denoising. To mend the file, convert it again to "
            "unsigned integers or floats.",
        )


def find_wrap(data: Array, step: float) -> Wrap | None:
    """Look for wrapped values in (X, Y, Z, M) data that were stored as whole multiples of `step`.

    Truly signed data have most of their negative values near zero. Wrapped data have them at the far end.
    """
    if np.iscomplexobj(data) or step <= 0:
        return None
    low, high = (float(extreme.reduce(data, axis=None)) / step for extreme in (np.fmin, np.fmax))
    for period in (2**8, 2**16):
        if not (-period / 2 - 0.5 < low < -period / 4 and period / 4 < high < period / 2 - 0.5):
            continue
        # The lowest integer also serves as padding, and a saturated value wraps to -1: neither gets a vote.
        edges = step * np.array([-period / 2 - 0.5, -period / 2 + 0.5, -period / 4, -period / 16, -1.5, -0.5])
        counts = np.zeros(5, int)
        for volume in data.T:
            negative = volume[volume < 0]
            if np.any(np.abs(negative / step - np.rint(negative / step)) > 0.05):
                return None
            counts += np.histogram(negative, edges)[0]
        lowest, far, between, near, _ = counts.tolist()
        if far > near:
            return Wrap(period * step, 0.0, int(counts.sum()))
        if far > between:  # signed noise about zero, then a gap, then the overflow
            return Wrap(period * step, edges[2], lowest + far)
    return None
