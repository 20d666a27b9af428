"""The default denoiser as docs/methods.md derives it: one patch at a time, by eigendecomposition.

It takes data in units of σ that has tissue everywhere, and the choices that the fast one made.
"""

import itertools

import numpy as np
from scipy import ndimage
from scipy.linalg import sqrtm, toeplitz
from scipy.spatial.distance import cdist
from scipy.stats import binom

from kpca_bids.denoise.noise.correlation import patch_matrix, voxels_per_sample
from kpca_bids.denoise.patches.overlap import lattice, taper
from kpca_bids.denoise.patches.shapes import grid_starts

PATCH = (4, 4, 4)
PLACES = np.array(list(np.ndindex(PATCH)), float)
N = len(PLACES)


def denoise_patch(rows, scan_variance, correlation, signal_width, position_width, rough_share):
    colour = sqrtm(correlation).real
    mean = rows.mean(0)
    white = np.linalg.solve(colour, rows - mean)

    measured = white.T @ white / (N - 1) - np.eye(len(mean))
    variance = scan_variance + np.maximum(np.diag(measured) - 4.5 * np.sqrt(2 / N), 0)
    trust = variance / (variance + 0.15)
    q, axes = np.linalg.eigh(
        np.sqrt(np.outer(trust, trust)) * measured + np.diag(0.5 * (1 - trust) * variance)
    )
    q = np.maximum(q - np.sqrt(trust @ trust / N), 0)
    scores = white @ axes

    centring = np.eye(N) - 1 / N
    smooth, waves = np.linalg.eigh(centring @ np.exp(-cdist(PLACES, PLACES, "sqeuclidean") / 18) @ centring)
    power = np.outer(smooth.clip(0) / smooth.mean() + 0.06, q)
    pilot = colour @ waves @ (waves.T @ scores * np.sqrt(power / (power + 1) / np.sqrt(q + 1)))
    scale = signal_width**2 * (2 * np.sum(pilot**2) / N + 2)
    kernel = np.exp(-cdist(pilot, pilot, "sqeuclidean") / (2 * scale))
    kernel *= np.exp(-cdist(PLACES, PLACES, "sqeuclidean") / (2 * position_width**2))
    kernel = (1 - rough_share) * kernel + rough_share * np.eye(N)

    eigenvalues, components = np.linalg.eigh(kernel)
    power = np.outer(eigenvalues, q)
    signal = components @ (components.T @ scores * power / (power + 1))
    power = scan_variance + np.maximum(mean**2 - 9 * correlation.mean(), 0)
    return mean * power / (power + 3 * correlation.mean()) + colour @ signal @ axes.T


def blur(values, reach=2):
    kernel = binom.pmf(np.arange(2 * reach + 1), 2 * reach, 0.5)
    for axis in range(3):
        values = ndimage.convolve1d(values, kernel, axis, mode="reflect")
    return values


def share(energy):
    return 1 - np.maximum(energy, 1) ** -4.0


def pooled_energy(pattern, usual, weights):
    energy = pattern**2 / usual @ weights / weights.sum()
    return 0.6 * energy + 0.4 * blur(energy, 1)


def given_back(removed, pattern, energy, weights, deviations=2.4):
    limit = 1 + deviations * np.sqrt(2 * weights @ weights) / weights.sum()
    pattern = pattern * np.sqrt(weights)
    amplitude = np.vecdot(removed, pattern) / np.vecdot(pattern, pattern)
    return (share(energy / limit) * amplitude)[..., None] * pattern


def denoise_strong(scores, scan_variance, lags, widths):
    correlation = patch_matrix(lags, PATCH)

    def patch_at(corner):
        box = tuple(slice(start, start + 4) for start in corner)
        rows = denoise_patch(scores[box].reshape(N, -1), scan_variance, correlation, *widths)
        return box, rows.reshape(*PATCH, -1)

    total, weight = np.zeros_like(scores), np.zeros((*scores.shape[:3], 1))
    for sheet in lattice(scores.shape[:3], PATCH):
        for box, patch in map(patch_at, itertools.product([sheet.z], sheet.ys, sheet.xs)):
            total[box] += taper(PATCH)[..., None] * patch
            weight[box] += taper(PATCH)[..., None]

    tiling = itertools.product(*(grid_starts(length, 4, 4) for length in scores.shape[:3]))
    contrast = np.mean([(patch - blur(patch)) ** 2 for _, patch in map(patch_at, tiling)], (0, 1, 2, 3))
    lost = 1 / (1 + contrast)
    louder = max(np.prod(1 + lags[:, :2] @ (4 / 3, 1 / 3)), 1)
    denoised = total / weight + share(scan_variance + 1) / louder**0.5 * blur(scores - total / weight, 1)
    pattern = scores - blur(scores, 3)
    return denoised + given_back(scores - denoised, pattern, pooled_energy(pattern, 1 + contrast, lost), lost)


def denoise_weak(weak, strong, level, variances, per_voxel, blurred_noise):
    leading = strong[..., 1:10]
    pairs = itertools.combinations_with_replacement(range(leading.shape[3]), 2)
    products = np.stack([leading[..., i] * leading[..., j] / np.hypot(level, 2) for i, j in pairs], -1)
    features = np.linalg.qr(np.concatenate([strong, products], -1).reshape(level.size, -1))[0]
    left, values, right = np.linalg.svd(features.T @ weak.reshape(level.size, -1), full_matrices=False)
    rows, columns = features.shape[1] * per_voxel * level.size, weak.shape[3] * per_voxel * level.size
    values = np.sqrt(((values**2 - rows - columns).clip(0) ** 2 - 4 * rows * columns).clip(0)) / values
    predicted = (features @ left * values @ right).reshape(weak.shape)

    explained = right.T * values**2 @ right / level.size
    spare, axes = np.linalg.eigh(np.diag(variances) - explained)
    edge = 1.15 * (1 + np.sqrt((weak.shape[3] + strong.shape[3]) * per_voxel)) ** 2
    unexplained = axes * (spare - edge).clip(0) @ axes.T
    signal, directions = np.linalg.eigh(explained + unexplained)
    weights = ((signal - 0.0005) / max(signal[-9], 0.0005)).clip(0, 1)
    weights, directions = weights[weights > 0], directions[:, weights > 0]

    predicted = predicted @ directions
    remainder = weak - predicted @ directions.T
    own = remainder @ directions
    smooth, noise = blur(own), np.median(spare)
    excess = np.diag(directions.T @ (np.diag(variances) - explained) @ directions) - noise
    usual = noise * blurred_noise + 0.2 * excess.clip(0)
    energy = pooled_energy(smooth, usual, weights)
    kept = smooth * weights * share(energy + predicted**2 / usual @ weights / weights.sum())[..., None]
    rough = np.diag(directions.T @ unexplained @ directions)
    kept += rough / (1 + rough) * (own - kept)
    kept += given_back(own - kept, smooth, energy, weights)
    removed, ones = remainder - kept @ directions.T, np.ones(weak.shape[3])
    return weak - removed + given_back(removed, removed, pooled_energy(remainder, 1, ones), ones, 8)


def denoise(data, lags, count, *widths):
    signals = data.reshape(-1, data.shape[3]).astype(float)
    variances, basis = np.linalg.eigh(signals.T @ signals / len(signals))
    variances, basis, weak_basis = variances[::-1], basis[:, ::-1][:, :count], basis[:, ::-1][:, count:]
    per_voxel = voxels_per_sample(lags) / len(signals)
    ratio = data.shape[3] * per_voxel
    edge = (1 + ratio**0.5) ** 2
    signal = np.sqrt(np.maximum((np.maximum(variances, edge) - ratio - 1) ** 2 - 4 * ratio, 0))
    noise = np.clip(variances - signal, 1, edge)[:count]
    scores, basis = data @ basis / np.sqrt(noise), basis * np.sqrt(noise)

    strong = denoise_strong(scores, np.maximum(variances[:count] / noise - 1, 0.01), lags, widths)
    level = strong @ basis.mean(0) / np.linalg.norm(basis.mean(0))
    taps = binom.pmf(np.arange(5), 4, 0.5)
    blurred_noise = np.prod([taps @ toeplitz([1, *axis, 0]) @ taps for axis in lags])
    weak = denoise_weak(data @ weak_basis, strong, level, variances[count:], per_voxel, blurred_noise)
    return strong @ basis.T + weak @ weak_basis.T
