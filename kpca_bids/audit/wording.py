"""How findings name volumes."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.words import listed

SET_ASIDE = "left out of denoising and of the models, and is unchanged in the denoised series."
_MOST_RANGES = 8


def name_volumes(volumes: Array | list[int]) -> str:
    """Name ascending volumes, with runs of three or more as ranges.

    >>> name_volumes([2, 5, 6, 7])
    'volumes 2, 5 to 7 (counting from 0)'
    """
    runs = np.split(np.asarray(volumes), np.flatnonzero(np.diff(volumes) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    ranges = ", ".join(names[:_MOST_RANGES]) + ", …" * (len(names) > _MOST_RANGES)
    return f"volume{'s' * (len(volumes) > 1)} {ranges} (counting from 0)"


def name_slices(places: list[tuple[int, int]]) -> str:
    """Name (volume, slice) pairs.

    >>> name_slices([(3, 14)])
    'volume 3 slice 14 (counting from 0)'
    """
    names = (f"volume {volume} slice {index}" for volume, index in places)
    return f"{listed(names, _MOST_RANGES)} (counting from 0)"
