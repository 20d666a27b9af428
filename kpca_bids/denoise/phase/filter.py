"""Estimate slices' background phase with a Gaussian window in k-space.

A plain low-pass filter sees the voxel whose phase it estimates, turns that voxel's noise towards
the real axis, and so brings part of the noise floor back. Here each voxel's own noise is taken out
of its estimate. The real part then has no floor at any width, and the imaginary part is an honest
(cross-validated) measure of how well a width follows the phase.
"""

import numpy as np
from scipy import fft

from kpca_bids.arrays import Array

# The filter's standard deviation in the image, in voxels. In k-space, its window is the inverse.
WIDTHS = (0.8, 1.15, 1.6, 2.3, 3.2, 4.5, 6.4)
WHITE_NOISE = np.zeros((2, 2))
_PADDING = 12  # voxels, so that opposite edges, whose phases are unrelated, do not mix


class PhaseFilter:
    """Low-pass filters for an (M, X, Y) stack of finite complex64 slices.

    `correlation` is the noise's along each in-plane axis (rows), at lags of 1 and 2 voxels.
    """

    def __init__(self, slices: Array, correlation: Array = WHITE_NOISE) -> None:
        self.slices = slices
        self._correlation = correlation
        self._kspace = fft.fft2(slices, [fft.next_fast_len(n + _PADDING) for n in slices.shape[1:]])
        self._offsets = _offsets_from_echo(self._kspace)

    def phasors(self, width: float) -> Array:
        """(M, X, Y) estimates of exp(i × phase), each independent of its own voxel's noise."""
        rows, columns = (np.exp(-2 * (np.pi * width * offsets) ** 2) for offsets in self._offsets)
        _, nx, ny = self.slices.shape
        smooth = fft.ifft(self._kspace * columns[:, None, :], axis=2, overwrite_x=True)[:, :, :ny]
        smooth = fft.ifft(smooth * rows[:, :, None], axis=1, overwrite_x=True)[:, :nx]
        shares = [self._own_share(window, axis) for axis, window in enumerate((rows, columns))]
        smooth -= (shares[0] * shares[1])[:, None, None] * self.slices
        size = np.abs(smooth)
        return np.asarray(np.divide(smooth, size, out=np.ones_like(smooth), where=size > 0))

    def _own_share(self, window: Array, axis: int) -> Array:
        """The regression of the filtered noise on a voxel's own: the window under the noise's spectrum."""
        angles = 2 * np.pi * self._offsets[axis]
        near, far = (float(value) for value in self._correlation[axis])
        return np.asarray(
            (window * (1 + 2 * near * np.cos(angles) + 2 * far * np.cos(2 * angles))).mean(axis=1)
        )


def _offsets_from_echo(kspace: Array) -> list[Array]:
    """For each axis, the (M, n) frequencies in cycles a voxel, counted from each slice's echo.

    Motion during the diffusion gradients moves the echo off the centre, and the window follows it.
    """
    power = np.abs(kspace)
    power /= np.maximum(power.max(axis=(1, 2), keepdims=True), np.finfo(np.float32).tiny)
    power = np.square(np.square(power))  # the fourth power leaves the noise next to no say
    offsets = []
    for profile in (power.sum(axis=2), power.sum(axis=1)):
        frequencies = fft.fftfreq(profile.shape[1])
        echo = np.angle(profile @ np.exp(2j * np.pi * frequencies)) / (2 * np.pi)
        offsets.append(((frequencies - echo[:, None] + 0.5) % 1 - 0.5).astype(np.float32))
    return offsets
