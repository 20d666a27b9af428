"""Denoises a scan's strong components patch by patch, in place. Scores run (Z, Y, X, K)."""

import math

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise.patches import overlap, slabs
from kpca_bids.denoise.patches.blur import blur, noise_gain
from kpca_bids.denoise.patches.shapes import Shape, centre, corner_grid, grid_starts, voxel_indices

from . import prediction, restore
from .patch import PatchFilter, Widths
from .scan import ScoredScan, inverse
from .widths import PatchSample, choose_widths

# Enough that another seed moves the result by under 0.05 σ.
SAMPLE_PATCHES = 96
# Keeps a component of pure noise from having no variance at all.
LEAST_SIGNAL_VARIANCE = 0.01
# A patch of air passes this many deviations once in forty.
BUSY_DEVIATIONS = 2.0
# A voxel's surroundings reach this many voxels: a Gaussian with a deviation of 1.2.
SURROUNDINGS = 3
# The residual's smooth part is blurred this far. A wider blur kept less of the tensor's fine detail.
SMOOTH_REACH = 1


def denoise(scan: ScoredScan, patch: Shape, spacing: Array) -> tuple[Widths, Array]:
    """Returns the kernel's widths, and the moments from which the weak components can be predicted."""
    count, workers = scan.strong, scan.job.workers
    reach = SURROUNDINGS + restore.REACH
    variances = np.maximum(scan.variances[:count] - 1, LEAST_SIGNAL_VARIANCE)
    filter_ = PatchFilter(patch, spacing, scan.lags, variances)
    patches, valid = _sample(scan, patch)
    sample = PatchSample(
        patches, valid, overlap.taper(patch).ravel(), filter_, scan.job.options.seed, workers
    )
    widths = choose_widths(sample, workers)
    tissue = filter_.shrink(sample.plain, widths).reshape(-1, *patch, count)
    contrasts = np.square(tissue - blur(tissue, (1, 2, 3))).reshape(patches.shape)[valid].mean(0)
    # The filter takes about 1 / (1 + contrast) of a component's contrast, so the strongest need no help.
    yardstick = restore.Yardstick(1 + contrasts, 1 / (1 + contrasts))
    # A blur lets more of correlated noise through, so that much less of the smooth part goes back.
    louder = noise_gain(scan.lags, SMOOTH_REACH) / noise_gain(0 * scan.lags, SMOOTH_REACH)
    shares = (restore.signal_share(scan.variances[:count]) / max(louder, 1) ** 0.5).astype(np.float32)
    sheets = overlap.lattice(scan.sigma.shape, patch)
    moments: dict[int, Array] = {}

    def read(plane: int) -> Array:
        return scan.scores(plane, scan.to_scores[:, :count]).T.reshape(*scan.sigma.shape[1:], count)

    def finish(slab: slabs.Slab, scores: Array) -> None:
        residual = _residual(scan, slab.read, scores, sheets, patch, filter_, widths)

        def write(part: tuple[range, slice]) -> None:
            planes, around = part
            noise = _noise_in(residual[around], scores[around], shares, yardstick)
            for plane in planes:
                index = plane - slab.read.start
                removed = noise[index - around.start].reshape(-1, count)
                moments[plane] = prediction.moments(scan, plane, scores[index].reshape(-1, count) - removed)
                scan.subtract(plane, scan.from_scores[:, :count] @ removed.T)

        workers.run(write, slab.parts(scan.sigma[0].size, reach, workers.threads))

    slabs.walk(scan.job, 2 * count + 2, patch[0] - 1 + reach, (*scan.sigma.shape[1:], count), read, finish)
    return widths, np.sum([moments[plane] for plane in sorted(moments)], axis=0)


def _noise_in(residual: Array, scores: Array, shares: Array, yardstick: restore.Yardstick) -> Array:
    """Return the filter's `residual`, less `shares` of its smooth part and less what stands out."""
    noise = blur(residual, (0, 1, 2), SMOOTH_REACH)
    noise *= shares
    np.subtract(residual, noise, out=noise)
    contrast = blur(scores, (0, 1, 2), SURROUNDINGS)
    contrast -= scores
    noises, contrasts = (values.reshape(len(scores), -1, len(shares)).mT for values in (noise, contrast))
    energies = restore.pool(yardstick.energy(contrasts).reshape(scores.shape[:3]))
    for plane, energy in enumerate(energies):
        yardstick.give_back(noises[plane], contrasts[plane], energy.ravel())
    return noises.mT.reshape(scores.shape)


def _sample(scan: ScoredScan, patch: Shape) -> tuple[Array, Mask]:
    """Return the (B, N, K) scores and (B, N) valid voxels of tissue patches spread evenly by brightness."""
    shape = scan.sigma.shape
    starts = (grid_starts(length, side, side) for length, side in zip(shape, patch, strict=True))
    rows = voxel_indices(shape, corner_grid(*starts), patch)
    tissue = scan.tissue.ravel()[rows].sum(1)
    rows = rows[tissue >= tissue.max() / 2]
    order = np.argsort(scan.job.screening.peak.T.ravel()[rows].sum(1, dtype=float))
    count = min(SAMPLE_PATCHES, len(order))
    rows = rows[order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]]
    z, y, x = np.unravel_index(rows, shape)
    weights = inverse(scan.sigma[z, y, x])
    signals = scan.job.data[x, y, z][..., scan.job.volumes]
    return signals @ scan.to_scores[:, : scan.strong] * weights[..., None], weights > 0


def _residual(
    scan: ScoredScan,
    planes: range,
    scores: Array,
    sheets: list[overlap.Sheet],
    patch: Shape,
    filter_: PatchFilter,
    widths: Widths,
) -> Array:
    """Return the scores less the tapered average of all denoised patches that lie within `planes`."""
    part = slice(planes.start, planes.stop)
    flat = scores.reshape(-1, scores.shape[3])
    valid, wanted, tissue = ((values[part] > 0).ravel() for values in (scan.sigma, scan.wanted, scan.tissue))
    freedom = (math.prod(patch) - 1) * flat.shape[1]
    noise_energy = freedom * restore.noise_limit(freedom, BUSY_DEVIATIONS)

    def estimate(rows: Array) -> Array:
        patches, mean = centre(flat.take(rows, axis=0), valid[rows])
        energy = np.vecdot(patches.reshape(len(rows), -1), patches.reshape(len(rows), -1))
        # Background that varies no more than noise needs no kernel. All tissue does, for the prediction.
        busy = tissue[rows].any(1) | (wanted[rows].any(1) & (energy > noise_energy))
        if busy.all():
            return filter_.shrink(filter_.decompose(patches, mean), widths)
        chosen = patches[busy]
        patches[:] = filter_.shrink_mean(mean)
        if len(chosen):
            patches[busy] = filter_.shrink(filter_.decompose(chosen, mean[busy]), widths)
        return patches

    inside = [
        overlap.Sheet(sheet.z - planes.start, sheet.ys, sheet.xs)
        for sheet in sheets
        if planes.start <= sheet.z <= planes.stop - patch[0]
    ]
    total, weight = overlap.average(
        scores.shape[:3], flat.shape[1], inside, patch, estimate, scan.job.workers
    )

    def subtract(index: int) -> None:
        total[index] /= np.maximum(weight[index], 1e-20)
        np.subtract(scores[index], total[index], out=total[index])
        total[index] *= (scan.sigma[planes[index]] > 0)[..., None]

    scan.job.workers.run(subtract, range(len(planes)))
    return total
