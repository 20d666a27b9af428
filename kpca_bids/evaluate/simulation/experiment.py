"""The paper's Monte-Carlo experiment: patches of 125 tensor signals, denoised and fitted."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise import mppca
from kpca_bids.denoise.paper import equations as kernel_pca
from kpca_bids.denoise.paper import image as kpca_paper
from kpca_bids.denoise.parallel import start_workers
from kpca_bids.evaluate.phantom.scan import spread_directions

from .patch import MEAN_MD, Patch, draw_patch, fit_fa_md

# The patch's mean is no denoiser of the paper's. It shows how much of a gain plain blur would give.
ARMS = ("noisy", "mppca", "kpca-paper", "patch-mean")
QUANTITIES = ("signal", "fa", "md", "fa_nominal", "md_nominal")


@dataclass(frozen=True)
class Design:
    """The experiment's grid, with the paper's values as defaults, and the choices that it leaves open.

    Attributes
    ----------
    directions, bvalues, snrs, fas
        The grid. The SNR is that at b=0.
    draws
        Noise realisations in each cell of the grid.
    block
        Draws that share one noise-free patch, and the width and rank that SURE chose on their first.
    spread
        The root-mean-square angle between the tensors' axes and the patch's, in degrees.
    b0_count
        Noisy b=0 signals averaged for the fit. With 0, the fit is given the true one.
    signal_floor
        The least signal whose logarithm the fit takes, relative to that at b=0.
    """

    directions: tuple[int, ...] = (32, 64, 128)
    bvalues: tuple[int, ...] = (1200, 1500, 2500)
    snrs: tuple[float, ...] = (5.0, 8.0, 15.0)
    fas: tuple[float, ...] = (0.2, 0.6)
    draws: int = 5000
    block: int = 50
    spread: float = 10.0
    b0_count: int = 0
    signal_floor: float = 0.01
    seed: int = 0


@dataclass(frozen=True)
class Cell:
    """One point of the grid."""

    directions: int
    bvalue: int
    snr: float
    fa: float


@dataclass(frozen=True)
class CellResult:
    """A cell's errors in percent, as (ARMS, QUANTITIES) arrays, and its mean weighted signal over σ.

    The standard error comes from the blocks' scatter, and is NaN for a single block.
    """

    cell: Cell
    snr_dwi: float
    nrmse: Array
    standard_error: Array


def simulate(design: Design, *, nthreads: int = 1, progress: bool = False) -> list[CellResult]:
    """Run every cell. A cell's result depends on neither the threads nor the rest of the grid."""
    cells = [Cell(*values) for values in product(design.directions, design.bvalues, design.snrs, design.fas)]
    sizes = np.diff([*range(0, design.draws, design.block), design.draws])
    blocks = [(cell, index, int(size)) for cell in cells for index, size in enumerate(sizes)]
    with start_workers(nthreads, progress) as workers:
        results = list(workers.map(lambda block: _run_block(design, *block), blocks, "Simulating"))
    return [
        _pool(cell, results[place * len(sizes) : (place + 1) * len(sizes)], sizes)
        for place, cell in enumerate(cells)
    ]


def _run_block(design: Design, cell: Cell, index: int, draws: int) -> tuple[float, Array]:
    """The diffusion-weighted SNR, and the normalised mean squared errors (arms, quantities)."""
    key = [cell.directions, cell.bvalue, round(cell.snr * 1000), round(cell.fa * 1000), index]
    rng = np.random.default_rng([design.seed, *key])
    directions, sigma = spread_directions(cell.directions), 1 / cell.snr
    patch = draw_patch(directions, cell.bvalue, cell.fa, design.spread, rng)

    errors, chosen = np.zeros((len(ARMS), len(QUANTITIES))), None
    for _ in range(draws):
        noisy = (patch.signals + rng.normal(0, sigma, patch.signals.shape)).astype(np.float32)
        chosen = chosen or kpca_paper.choose_parameters(noisy, sigma, rng)
        mean = np.broadcast_to(noisy.mean(axis=0), noisy.shape)
        arms = np.array(
            [noisy, mppca.denoise_patch(noisy)[0], kernel_pca.denoise_rows(noisy, *chosen)[-1], mean]
        )
        b0_noise = sigma / np.sqrt(design.b0_count) if design.b0_count else 0.0
        b0 = np.maximum(1 + rng.normal(0, b0_noise, (len(noisy), 1)), design.signal_floor)
        fa, md = fit_fa_md(np.maximum(arms / b0, design.signal_floor), directions, cell.bvalue)
        errors += _squared_errors(arms, fa, md, patch, cell.fa)
    return float(patch.signals.mean() / sigma), errors / draws


def _squared_errors(signals: Array, fa: Array, md: Array, patch: Patch, mean_fa: float) -> Array:
    """FA and MD are held against each voxel's own, and against the nominal means as the paper words it."""
    pairs = ((signals, patch.signals), (fa, patch.fa), (md, patch.md), (fa, mean_fa), (md, MEAN_MD))
    return np.transpose(
        [
            ((found - true) ** 2).reshape(len(ARMS), -1).mean(axis=1) / np.mean(np.square(true))
            for found, true in pairs
        ]
    )


def _pool(cell: Cell, blocks: list[tuple[float, Array]], sizes: Array) -> CellResult:
    snrs, squares = (np.array(part) for part in zip(*blocks, strict=True))
    mean = np.average(squares, axis=0, weights=sizes)
    nrmse = 100 * np.sqrt(mean)
    standard_error = np.full_like(mean, np.nan)
    if len(sizes) > 1:
        variance = np.average((squares - mean) ** 2, axis=0, weights=sizes) / (len(sizes) - 1)
        standard_error = nrmse * np.sqrt(variance) / (2 * mean)  # a root halves the relative error
    return CellResult(cell, float(np.average(snrs, weights=sizes)), nrmse, standard_error)
