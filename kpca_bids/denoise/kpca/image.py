"""The default denoiser: kernel PCA on a scan's strong components, which then predict its weak ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import qspace
from kpca_bids.denoise.noise import correlation
from kpca_bids.denoise.noise.maps import Survey
from kpca_bids.denoise.patches.shapes import Shape
from kpca_bids.denoise.prepare import Job

from . import strong, weak
from .scan import ScoredScan, inverse

# 4×4×4. On repeated scans, larger patches left no less error and took longer.
PATCH_VOXELS = 64
# The mean, the b=0 contrast and a tensor's five. A patch could not tell more than the most apart.
LEAST_STRONG, MOST_STRONG = 7, 128
# A component is strong if its variance is this many times the largest that noise reaches. Weaker ones
# come out better from prediction, on the phantom grid and on repeated scans.
STRONG_VARIANCE = 1.6
# With less of the image in tissue than this, all of it has to serve to find the components.
LEAST_TISSUE_SHARE = 0.01


def denoise_image(
    job: Job,
    wanted: Mask,
    sigma: Array,
    noise: Survey,
    patch: Shape,
    spacing: Array,
    seed: int,
    mem_gb: float | None,
    like: Mapping[str, Any],
) -> dict[str, Any]:
    """Denoise the wanted voxels in place. Returns what was chosen, or taken over from `like`."""
    sigma = np.ascontiguousarray((sigma * job.screening.valid).T)
    tissue = noise.tissue.T & (sigma > 0)
    if tissue.sum() < LEAST_TISSUE_SHARE * np.count_nonzero(sigma):
        tissue = sigma > 0
    scales, lags = noise.scales, noise.eigen.lags[::-1]
    components = qspace.find_components(
        job.data, job.volumes, scales, (inverse(sigma) * tissue).T, job.workers
    )
    per_sample = correlation.voxels_per_sample(lags)
    spacing = spacing * noise.interleaving.strides
    spread = components.spread(per_sample * noise.interleaving.images)
    clear = int(np.sum(components.variances > STRONG_VARIANCE * (1 + spread) ** 2))
    count = min(like.get("components") or max(clear, LEAST_STRONG), MOST_STRONG, len(scales))
    noise_variances = np.where(np.arange(len(scales)) < count, components.noise_variances(spread), 1)
    units = scales[:, None] * np.sqrt(noise_variances)
    scan = ScoredScan(
        job,
        sigma,
        np.ascontiguousarray(wanted.T),
        tissue,
        to_scores=(components.basis / units).astype(np.float32),
        from_scores=(components.basis * units).astype(np.float32),
        variances=components.variances / noise_variances,
        strong=count,
        lags=lags,
        per_sample=per_sample,
        images=noise.interleaving.images,
        mem_gb=mem_gb,
    )
    widths, moments = strong.denoise(scan, patch[::-1], spacing[::-1] / np.median(spacing), seed)
    return {
        "components": count,
        "weak_components": weak.denoise(scan, moments) if count < len(scales) else 0,
        "signal_width": round(widths.signal, 3),
        "position_width": round(widths.position, 3),
        "rough_share": round(widths.rough_share, 3),
    }
