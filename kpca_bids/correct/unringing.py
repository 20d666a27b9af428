"""Remove Gibbs ringing by local subvoxel shifts (Kellner et al., Magn Reson Med 2016; 76:1574)."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from scipy import fft

from kpca_bids.arrays import Array

# The paper's settings, which are mrdegibbs's too: 20 shifts each way, up to half a voxel, judged by
# the three steps that begin one voxel away.
_SHIFTS = np.r_[0:21, -1:-21:-1].astype(np.float32) / 40
_REACH = 4
_INDEX_BITS = 63


def unring(data: Array, slice_axis: int = 2, nthreads: int = 1) -> None:
    """Unring each slice of (X, Y, Z, M) float32 `data` in place. Zeros stay zero."""
    slices = np.moveaxis(data, (3, slice_axis), (0, 1))
    down, across = (1 + np.cos(2 * np.pi * np.fft.fftfreq(size)) for size in slices.shape[2:])
    total = down[:, None] + across
    # Each axis unrings the part of the image that varies faster along it than along the other.
    shares = [
        np.divide(other, total, out=np.zeros_like(total), where=total > 1e-12).astype(np.float32)
        for other in (across, down[:, None])
    ]

    def unring_volume(volume: Array) -> None:
        for image in volume:
            spectrum = fft.fft2(image)
            first, second = (fft.ifft2(spectrum * share).real for share in shares)
            np.copyto(image, _unring_columns(first) + _unring_columns(second.T).T, where=image != 0)

    with ThreadPoolExecutor(nthreads) as pool:
        list(pool.map(unring_volume, slices))


def _unring_columns(image: Array) -> Array:
    """Sample each voxel at the shift where its neighbourhood oscillates least, and interpolate back."""
    size, width = image.shape
    shifted = (_shift_matrix(size) @ np.ascontiguousarray(image)).reshape(len(_SHIFTS), -1, width)
    steps = np.abs(np.diff(shifted, axis=1))
    variation = steps[:, :-2] + steps[:, 1:-1]
    variation += steps[:, 2:]
    # Positive floats sort as their bits do. With the index in the last bits, min() is a fast argmin().
    ranked = variation.view(np.int32)
    ranked &= ~_INDEX_BITS
    ranked |= np.arange(len(_SHIFTS), dtype=np.int32)[:, None, None]
    least = ranked.min(axis=0)
    best = np.minimum(least[:size], least[-size:]) & _INDEX_BITS

    shift = _SHIFTS[best]
    rows, columns = np.arange(size)[:, None] + _REACH, np.arange(width)
    here, beyond = shifted[best, rows, columns], shifted[best, rows - np.sign(shift).astype(int), columns]
    return np.asarray(here + np.abs(shift) * (beyond - here))


@lru_cache(maxsize=2)
def _shift_matrix(size: int) -> Array:
    """The matrix that gives a column at every shift, each wrapped around by `_REACH` at both ends."""
    ramps = np.exp(2j * np.pi * _SHIFTS[:, None] * np.fft.fftfreq(size))
    if size % 2 == 0:
        ramps[1:, size // 2] = 0  # the highest frequency has no sign, and so cannot be shifted
    distances = np.subtract.outer(np.arange(-_REACH, size + _REACH), np.arange(size)) % size
    return np.asarray(np.fft.ifft(ramps).real[:, distances].reshape(-1, size), np.float32)
