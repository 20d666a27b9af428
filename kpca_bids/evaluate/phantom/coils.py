"""The phantom as a ring of receive coils sees it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError

from .anatomy import head_positions
from .scan import WM_SIGNAL, Phantom, make_phantom

NOISE_SAMPLES = (64, 64, 1, 1)


@dataclass(frozen=True)
class CoilPhantom:
    """Complex images from C coils.

    Attributes
    ----------
    coils : (X, Y, Z, M, C) complex64 array
    covariance : (C, C) complex array
        The noise's, E[n nᴴ].
    noise_scan : (64, 64, 1, 1, C) complex64 array
        Noise alone.
    combined : Phantom
        Its `data` is the coils' root sum of squares, its `truth` that of the noise-free coils, and its
        `sigma` one coil's.
    """

    coils: Array
    covariance: Array
    noise_scan: Array
    combined: Phantom


def make_coil_phantom(
    shape: tuple[int, int, int] = (70, 91, 1),
    *,
    coils: int = 8,
    coil_correlation: float = 0.0,
    snr: float = 15.0,
    seed: int = 0,
    **options: Any,
) -> CoilPhantom:
    """Simulate a multi-coil scan; by default the paper's, with 15 directions at b=1200.

    `snr` is that of all coils combined, for independent noise: each coil alone has less.
    `coil_correlation` is the size of the noise's correlation between neighbouring coils.
    `options` are those of `make_phantom`.
    """
    if coils < 2 or not 0 <= coil_correlation < 1 or not snr > 0:
        raise InputError("A coil phantom needs 2 or more coils, a correlation in [0, 1) and a positive SNR.")
    options = {"shells": {1200: 15}, "b0_count": 1, **options}
    head = make_phantom(shape, snr=math.inf, noise="complex", seed=seed, **options)
    rng = np.random.default_rng([seed, 2])
    sigma = WM_SIGNAL / snr
    steps = np.subtract.outer(np.arange(coils), np.arange(coils))
    correlation = coil_correlation ** np.abs(steps) * np.exp(0.5j * steps)
    mixing = (sigma * np.linalg.cholesky(correlation)).T.astype(np.complex64)

    def noise(size: tuple[int, ...]) -> Array:
        return np.asarray(rng.standard_normal((*size, 2 * coils), np.float32).view(np.complex64) @ mixing)

    images = head.data[..., None] * _sensitivities(shape, coils)[:, :, :, None] + noise(head.data.shape)
    combined = replace(head, data=np.linalg.norm(images, axis=-1), sigma=np.full(shape, sigma, np.float32))
    return CoilPhantom(images, 2 * sigma**2 * correlation, noise(NOISE_SAMPLES), combined)


def _sensitivities(shape: tuple[int, int, int], coils: int) -> Array:
    """(X, Y, Z, C) complex profiles of loops around the head, with a sum of squares of 1."""
    x, y, _ = head_positions(shape)
    offsets = (x + 1j * y)[..., None] - 1.5 * np.exp(2j * np.pi * np.arange(coils) / coils)
    profiles = offsets / np.abs(offsets) ** 3
    return np.asarray(profiles / np.linalg.norm(profiles, axis=-1, keepdims=True), dtype=np.complex64)
