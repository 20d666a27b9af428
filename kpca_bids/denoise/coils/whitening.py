"""The covariance of the noise between coils, E[n nᴴ], and the mixing that removes it."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.phase.survey import finite_complex
from kpca_bids.errors import InputError

MIN_SAMPLES_PER_COIL = 20
MAX_CONDITION = 1e6
MAX_COHERENCE = 0.25


def noise_covariance(samples: Array) -> Array:
    """The (C, C) covariance of (..., C) complex noise. Samples that are zero or not finite are left out."""
    rows = samples.reshape(-1, samples.shape[-1])
    rows = rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)].astype(np.complex128)
    if len(rows) < MIN_SAMPLES_PER_COIL * rows.shape[1]:
        raise InputError(
            f"The noise scan has {len(rows)} samples, too few for {rows.shape[1]} coils. "
            f"Give at least {MIN_SAMPLES_PER_COIL * rows.shape[1]}."
        )
    rows -= rows.mean(axis=0)
    return np.asarray(rows.T @ rows.conj() / (len(rows) - 1))


def background_covariance(coils: Array) -> Array | None:
    """The covariance in the air of (X, Y, Z, M, C) images, or None if they show too little air."""
    volumes, count = np.moveaxis(coils, 3, 0), coils.shape[4]
    power = sum(
        (np.abs(finite_complex(volume).astype(np.complex128)) ** 2).sum(axis=-1) for volume in volumes
    )
    if not np.any(power):
        return None
    # Pooled over volumes and coils, the power of noise lies in a narrow band above its lowest values.
    lowest = np.quantile(np.extract(power, power), 0.05)
    air = (power > 0) & (power <= lowest * (1 + 4 / np.sqrt(len(volumes) * count)))
    if air.sum() * len(volumes) < MIN_SAMPLES_PER_COIL * count:
        return None

    covariance, coherence = np.zeros((count, count), dtype=np.complex128), []
    for volume in volumes:
        clean = finite_complex(volume).astype(np.complex128)
        covariance += clean[air].T @ clean[air].conj()
        coherence.append(_coherence(clean, air))
    if np.mean(coherence) > MAX_COHERENCE or not _is_invertible(covariance):
        return None
    return np.asarray(covariance / (air.sum() * len(volumes)))


def _coherence(volume: Array, where: Array) -> float:
    """How alike voxels two apart are across the coils: near 1 for signal, near 0 for noise."""
    pairs = where[2:] & where[:-2]
    first, second = volume[2:][pairs], volume[:-2][pairs]
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.abs(np.vdot(first, second)) / size) if size else 1.0


def _is_invertible(covariance: Array) -> bool:
    variances = np.linalg.eigvalsh(covariance)
    return bool(variances[0] > abs(variances[-1]) / MAX_CONDITION)


def check_covariance(covariance: Array, coils: int) -> None:
    """Refuse a matrix that cannot be the covariance of this many coils."""
    if covariance.shape != (coils, coils):
        size = "×".join(map(str, covariance.shape))
        raise InputError(
            f"The covariance is {size}, but the data has {coils} coils. Give a {coils}×{coils} one."
        )
    if not np.isfinite(covariance).all():
        raise InputError("The covariance holds NaN or infinity. Measure it again.")
    if np.abs(covariance - covariance.conj().T).max() > 1e-3 * np.abs(covariance).max():
        raise InputError("The covariance is not Hermitian. Give the whole matrix E[n nᴴ].")
    if not _is_invertible(covariance):
        raise InputError(
            "The covariance is not positive definite, as when a coil is dead or repeats another. "
            "Remove that coil from the data and the covariance."
        )


def whitening_matrix(covariance: Array) -> Array:
    """The (C, C) matrix W for which W n is white, at the coils' mean noise level.

    Of all such matrices, the symmetric one leaves each coil most like itself.
    """
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.mean() / variances) @ axes.conj().T)
