"""The published denoiser: kernel PCA in a sliding window, with width and rank chosen by SURE."""

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import sure
from kpca_bids.denoise.patches.sliding import Windows, slide
from kpca_bids.denoise.prepare import MIN_VOLUMES, Job
from kpca_bids.errors import InputError

from . import equations as kernel_pca

# The paper's search.
WIDTHS = np.linspace(0.6, 6, 10)
MAX_RANK = 30
# Width and rank are chosen once for a block of up to this side: choosing costs as much as 300 windows.
CHOICE_SPACING = 8
# A flat window has few voxels to pool the risk over, and one slice can afford more choices.
ONE_SLICE_CHOICE_SPACING = 4
BATCH = 16  # windows that stay in the processor's cache


def estimate_risks(patch: Array, sigma: float, rng: np.random.Generator) -> Array:
    """Return SURE's mean squared error in σ², (widths, ranks), pooled over an (N, M) patch."""
    noisy = (patch / sigma).astype(np.float32)
    probe = sure.draw_probe(noisy, rng)
    noisy -= noisy.mean(0)
    max_rank = min(MAX_RANK, len(patch) - 1)
    risks = []
    for width in WIDTHS:
        denoised = kernel_pca.denoise_rows(noisy, float(width), max_rank)
        nudged = kernel_pca.denoise_rows(noisy + sure.PROBE_STEP * probe, float(width), max_rank)
        risks.append(sure.risk(noisy, denoised, nudged, probe).mean((1, 2)))
    return np.array(risks)


def choose_parameters(patch: Array, sigma: float, rng: np.random.Generator) -> tuple[float, int]:
    """Return the width and rank of least estimated risk."""
    risks = estimate_risks(patch, sigma, rng)
    width, rank = np.unravel_index(np.nanargmin(risks), risks.shape)
    return float(WIDTHS[width]), int(rank) + 1


def denoise_centres(patches: Array, valid: Mask, own: Array, width: float, rank: int) -> Array:
    """Denoise row `own` of each (B, N, M) patch from its valid rows."""
    kernel = kernel_pca.gaussian_kernel(kernel_pca.squared_distances(patches), valid, width)
    gamma = _projection_weights(kernel, valid, own, rank)[:, None]
    weights = kernel_pca.preimage_weights(gamma, gamma @ kernel)
    denoised: Array = (weights @ patches)[:, 0] / weights.sum(-1)
    return denoised


def _projection_weights(kernel: Array, valid: Mask, own: Array, rank: int) -> Array:
    """Return γ (B, N) of one row a patch.

    Lanczos iteration from that row finds its part in the leading components at a fraction of the
    cost of a whole eigendecomposition.
    """
    count, size = valid.shape
    steps = min(3 * rank + 12, size - 1)
    basis = np.zeros((count, steps + 1, size), kernel.dtype)
    basis[:, 0] = valid / np.sqrt(valid.sum(1, keepdims=True))  # staying orthogonal to it is the centring
    products = np.empty((count, steps, size), kernel.dtype)
    start = (np.arange(size) == own[:, None]).astype(kernel.dtype)[:, None]
    vector = start
    for step in range(steps):
        known = basis[:, : step + 1]
        before = np.vecdot(vector, vector)
        for _ in range(2):  # once is not enough in single precision
            vector = vector - (vector @ known.mT) @ known
        after = np.vecdot(vector, vector)
        vector *= ((after > 1e-10 * before) / np.sqrt(after + 1e-35))[..., None]
        basis[:, step + 1] = vector[:, 0]
        vector = vector @ kernel * valid[:, None]
        products[:, step] = vector[:, 0]
    leading = np.linalg.eigh(basis[:, 1:] @ products.mT)[1][..., -rank:].mT @ basis[:, 1:]
    gamma: Array = (start @ leading.mT @ leading)[:, 0] + basis[:, 0] ** 2
    return gamma


def _middle(voxels: Array, signals: Array) -> int:
    """Return the voxel at the centre of the block's signal, so that background does not choose for tissue."""
    energy = np.square(signals, dtype=float).sum(1) + 1e-300
    distances = np.square(voxels - np.average(voxels, axis=0, weights=energy)).sum(1)
    return int(distances.argmin())


def denoise_image(job: Job, wanted: Mask, sigma: Array) -> dict[str, Array]:
    """Denoise the wanted voxels' diffusion-weighted volumes in place. Returns maps of width and rank."""
    if len(job.weighted) < MIN_VOLUMES:
        raise InputError(
            f"kpca-paper needs at least {MIN_VOLUMES} diffusion-weighted volumes, "
            f"but there are {len(job.weighted)}."
        )

    def estimate(windows: Windows) -> tuple[Array, Array]:
        own_signals = windows.signals[windows.rows[np.arange(len(windows.own)), windows.own]]
        middle = _middle(windows.voxels, own_signals)
        rows = windows.rows[middle]
        sample = windows.signals[rows[windows.valid[rows]]]
        level = float(sigma[tuple(windows.voxels[middle])])
        if len(sample) < 3 or level <= 0:
            return own_signals, np.zeros(2)
        width, rank = choose_parameters(sample, level, np.random.default_rng(job.options.seed))
        signals = windows.signals / level
        parts = []
        for first in range(0, len(windows.rows), BATCH):
            rows, own = windows.rows[first : first + BATCH], windows.own[first : first + BATCH]
            parts.append(denoise_centres(signals[rows], windows.valid[rows], own, width, rank))
        return np.concatenate(parts) * level, np.array([width, rank])

    chosen = np.zeros((*wanted.shape, 2), np.float32)
    spacing = CHOICE_SPACING if min(wanted.shape) > 1 else ONE_SLICE_CHOICE_SPACING
    slide(job, job.weighted, wanted, estimate, chosen, block_side=spacing)
    return {"width": chosen[..., 0], "rank": chosen[..., 1]}
