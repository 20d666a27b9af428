"""Stein's unbiased risk estimate, with the divergence from one Monte-Carlo probe (Ramani 2008)."""

import numpy as np

from kpca_bids.arrays import Array

# In σ: small enough to stay linear, and far above single precision's rounding.
PROBE_STEP = 0.1


def draw_probe(patches: Array, rng: np.random.Generator) -> Array:
    """Return white noise shaped like (..., N, M) patches, dealt to rows and columns by their rank.

    It is as random as any other deal, and it follows the data when the image is flipped or its
    volumes are reordered, so those change no choice that SURE makes.
    """
    noise = rng.standard_normal(patches.shape, dtype=np.float32)
    squares = np.square(patches, dtype=float)
    rows = squares.sum(-1).argsort(-1).argsort(-1)[..., :, None]
    columns = squares.sum(-2).argsort(-1).argsort(-1)[..., None, :]
    return np.take_along_axis(np.take_along_axis(noise, rows, -2), columns, -1)


def risk(noisy: Array, denoised: Array, nudged: Array, probe: Array) -> Array:
    """Estimate the squared error of `denoised` a value, (..., N, M), for noise of unit variance.

    `nudged` is the result for `noisy + PROBE_STEP * probe`. A probe with the noise's own correlation
    makes the divergence term right for correlated noise.
    """
    return squared_error((denoised - noisy) ** 2, probe * (nudged - denoised) / PROBE_STEP)


def squared_error(removed: Array | float, passed: Array | float) -> Array:
    """Stein's estimate, from the energy `removed` and the share of a probe that `passed`, in σ²."""
    estimate = np.asarray(removed + 2 * passed - 1)
    return estimate
