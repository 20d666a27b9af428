"""The noise's level and correlation, from the lower eigenvalues of each patch."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import qspace
from kpca_bids.denoise.patches.grid import PatchGrid
from kpca_bids.denoise.patches.shapes import (
    Shape,
    centre,
    choose_patch,
    corner_grid,
    grid_starts,
    voxel_indices,
)
from kpca_bids.denoise.prepare import Job

from . import correlation

# The constants here were chosen for the truest map on the phantom grid and on repeated scans.
# The law holds for large matrices; in a patch the largest noise eigenvalue often strays past its edge.
EDGE_MARGIN = 1.15
# Below this SNR a magnitude image's noise is narrower than in the tissue beside it.
FLOOR_SNR = 3.0
# A patch at the floor counts this little: enough to fill the map in the air, too little to pull it in tissue.
FLOOR_WEIGHT = 0.02
# A patch with a smaller share of usable voxels has too few eigenvalues.
LEAST_PATCH_SHARE = 0.4
# Tissue starts this far from the dim patches to the bright ones, which lie at these quantiles.
TISSUE_LEVEL, DIM_AND_BRIGHT = 0.3, (0.05, 0.9)
# The count of signal eigenvalues has settled after this many rounds.
ROUNDS = 6
# The lowest eigenvalue of a finite patch lies only this share of the way to the law's lower edge.
LOWER_EDGE_SHARE = 0.9
# The weakest third of the components, up to this many, gives the correlation.
MOST_WEAKEST = 8
# With fewer, tissue alone can read far too high, so the floor stays in: too low a map is the safer fault.
ENOUGH_VOLUMES = 10
# The correlation comes from patches whose weakest components vary by less than this times their noise,
# and at least from this share of the tissue: air, whose magnitude is less correlated, must not decide.
QUIET_EXCESS, QUIET_SHARE = 1.3, 0.2


@dataclass(frozen=True)
class EigenNoise:
    sigma: Array  # (X, Y, Z)
    lags: Array  # (3, LAGS) correlation along each axis
    flatness: float  # of the lower eigenvalues: 1 for noise, far less once it has been removed
    noise_share: float  # of a patch's eigenvalues, in tissue
    snr: float  # of the mean over volumes, in tissue
    tissue: Mask  # (X, Y, Z) the brighter part of the image


@dataclass(frozen=True)
class _Patches:
    """What each patch of a grid shows."""

    energies: Array  # (B, m) ascending eigenvalues of the centred patch's scatter
    products: Array  # (B, 3, LAGS + 1) of the scan's weakest components
    counts: Array  # (B,) usable voxels
    levels: Array  # (B,) root mean square of the mean signal
    at_floor: Mask  # (B,) whether voxels at the noise floor had to be kept


def estimate(job: Job, scales: Array) -> EigenNoise:
    """Map the noise of the job's volumes over their `scales`, from its usable voxels to all of them."""
    usable = job.screening.usable
    patch = choose_patch(usable.shape)
    starts = [grid_starts(length, side, side) for length, side in zip(usable.shape, patch, strict=True)]
    floor_snr = 0 if job.screening.signed or len(job.volumes) < ENOUGH_VOLUMES else FLOOR_SNR
    patches = _read_patches(job, scales, patch, starts, floor_snr)
    used = patches.counts >= max(2, min(LEAST_PATCH_SHARE * np.prod(patch), 0.5 * patches.counts.max()))
    if not used.any():
        return EigenNoise(
            np.zeros(usable.shape, np.float32), np.zeros((3, correlation.LAGS)), 0.0, 0.0, np.inf, usable
        )

    energies, counts, levels = patches.energies[used], patches.counts[used], patches.levels[used]
    as_white = patch_variances(energies, counts - 1.0, 1.0)[0]
    above_floor = (levels > FLOOR_SNR * np.sqrt(as_white)) & ~patches.at_floor[used]
    weights = counts * np.where(above_floor, 1, FLOOR_WEIGHT)
    lags = _correlation(patches.products[used], as_white, weights, patch)

    per_sample, left_by_centring = correlation.in_centred_patch(lags, patch)
    variances, shares, flatness = patch_variances(energies, counts - 1.0, per_sample)
    sigmas = np.sqrt(variances / left_by_centring)
    dim, bright = np.quantile(levels, DIM_AND_BRIGHT)
    tissue = (levels >= dim + TISSUE_LEVEL * (bright - dim)) | (levels > (FLOOR_SNR + 1) * sigmas)

    grid = PatchGrid(usable.shape, patch, starts, used)
    return EigenNoise(
        sigma=grid.smooth(sigmas, weights * shares**2),
        lags=lags,
        flatness=float(np.median(flatness[tissue])),
        noise_share=float(np.median(shares[tissue])),
        snr=float(np.median(levels[tissue]) / max(np.median(sigmas[tissue]), 1e-30)),
        tissue=grid.covered(tissue) & job.screening.valid,
    )


def marchenko_pastur_median(ratio: Array) -> Array:
    """Return the law's median for unit variance; within 0.3% for every ratio up to 1."""
    median: Array = 1 - ratio / 3 - 0.014 * ratio**2
    return median


def patch_variances(energies: Array, freedom: Array, per_sample: float) -> tuple[Array, Array, Array]:
    """Return each patch's noise variance, the share of its eigenvalues that are noise, and their flatness.

    The median of the (B, m) ascending `energies` is held against the law's median. Those beyond
    the law's edge are signal; they are set aside and the median is taken again.
    """
    rows, columns = np.arange(len(energies)), energies.shape[1]
    size = np.minimum(columns, freedom).astype(int)
    first = columns - size  # a patch with few voxels has fewer eigenvalues
    long = np.maximum(columns, freedom)
    count = size - size // 2
    for _ in range(ROUNDS):
        samples = long - (size - count)
        ratio = np.minimum(count * per_sample / samples, 1)
        median = (energies[rows, first + count // 2] + energies[rows, first + (count - 1) // 2]) / 2
        scale = median / marchenko_pastur_median(ratio)
        edge = EDGE_MARGIN * scale * (1 + np.sqrt(ratio + per_sample / samples)) ** 2
        count = np.maximum((energies <= edge[:, None]).sum(1) - first, 1)
    mean = np.cumsum(energies, axis=1)[rows, first + count - 1] / count
    flatness = energies[rows, first] / np.maximum(mean * (1 - LOWER_EDGE_SHARE * np.sqrt(ratio)) ** 2, 1e-30)
    return mean / (long - (size - count)), count / size, flatness


def _read_patches(job: Job, scales: Array, patch: Shape, starts: list[Array], floor_snr: float) -> _Patches:
    data, volumes, usable, workers = job.data, job.volumes, job.screening.usable, job.workers
    components = qspace.find_components(data, volumes, scales, usable, workers)
    directions = components.noisy_directions()
    weakest = max(1, min(directions.shape[1] // 3, MOST_WEAKEST))
    # The signal's level rides along as one more column.
    level = components.basis[:, 0] / np.sqrt(len(volumes))
    basis = (np.column_stack([directions, level]) / scales[:, None]).astype(np.float32)
    floor = floor_snr * np.sqrt(np.median(components.variances[len(volumes) // 2 :]))
    shape = (patch[2], *usable.shape[1::-1])
    rows = voxel_indices(shape, corner_grid(np.zeros(1, int), starts[1], starts[0]), patch[::-1])

    def layer(start: int) -> tuple[Array, ...]:
        scores = qspace.project(data[:, :, start : start + patch[2]], volumes, basis)
        valid = usable.T[start : start + patch[2]].ravel()[rows]
        patches = scores.reshape(-1, basis.shape[1]).take(rows, axis=0).astype(float)
        valid, at_floor = _leave_out_floor(valid, np.abs(patches[..., -1]) >= floor)
        centred, mean = centre(patches, valid)
        centred = centred[..., :-1]
        energies = np.maximum(np.linalg.eigvalsh(centred.mT @ centred), 0)
        products = correlation.lag_products(centred[..., -weakest:], valid, patch[::-1])
        return energies, products[:, ::-1], valid.sum(1), np.abs(mean[:, 0, -1]), at_floor

    return _Patches(*map(np.concatenate, zip(*workers.map(layer, starts[2], "Noise map"), strict=True)))


def _leave_out_floor(valid: Mask, bright: Mask) -> tuple[Mask, Mask]:
    """Keep only the bright voxels of the (B, N) patches that have enough, and flag those with too few."""
    bright = bright & valid
    counts = bright.sum(1)
    enough = counts >= LEAST_PATCH_SHARE * valid.shape[1]
    return np.where(enough[:, None], bright, valid), ~enough & (counts < valid.sum(1))


def _correlation(products: Array, variances: Array, weights: Array, patch: Shape) -> Array:
    """Pool the lag products of the patches whose weakest components hold nothing but noise."""
    excess = products[:, 0, 0] / np.maximum(variances, 1e-30)
    quiet = (excess <= max(QUIET_EXCESS, _quantile(excess, weights, QUIET_SHARE))) & (products[:, 0, 0] > 0)
    observed = np.full((3, correlation.LAGS), np.nan)
    for axis, lag in np.ndindex(observed.shape):
        ratios = products[quiet, axis, lag + 1] / products[quiet, axis, 0]
        known = np.isfinite(ratios)
        if known.any():
            observed[axis, lag] = _quantile(ratios[known], weights[quiet][known], 0.5)
    return correlation.from_centred(observed, patch)


def _quantile(values: Array, weights: Array, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
