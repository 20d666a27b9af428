"""The default denoiser: kernel PCA on a scan's strong components, which then predict its weak ones."""

from typing import Any

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import qspace
from kpca_bids.denoise.noise import correlation
from kpca_bids.denoise.noise.maps import Survey
from kpca_bids.denoise.prepare import Job

from . import strong, weak
from .scan import ScoredScan, inverse

# The mean, the b=0 contrast and a tensor's five. A patch could not tell more than the most apart.
LEAST_STRONG, MOST_STRONG = 7, 128
# A component is strong if its variance is this many times the largest that noise reaches. Weaker ones
# come out better from prediction, on the phantom grid and on repeated scans.
STRONG_VARIANCE = 1.6
# With less of the image in tissue than this, all of it has to serve to find the components.
LEAST_TISSUE_SHARE = 0.01


def denoise_image(job: Job, wanted: Mask, sigma: Array, noise: Survey) -> dict[str, Any]:
    """Denoise the wanted voxels in place. Returns what was chosen, or taken over from `like`."""
    sigma = np.ascontiguousarray((sigma * job.screening.valid).T)
    tissue = noise.tissue.T & (sigma > 0)
    if tissue.sum() < LEAST_TISSUE_SHARE * np.count_nonzero(sigma):
        tissue = sigma > 0
    scales, lags = noise.scales, noise.lags[::-1]
    components = qspace.find_components(
        job.data, job.volumes, scales, (inverse(sigma) * tissue).T, job.workers
    )
    # Interleaved images all hold the same noise.
    per_sample = correlation.voxels_per_sample(lags) * noise.interleaving.images
    spacing = job.options.spacing * noise.interleaving.strides
    spread = components.spread(per_sample)
    clear = int(np.sum(components.variances > STRONG_VARIANCE * (1 + spread) ** 2))
    count = min(job.options.like.get("components") or max(clear, LEAST_STRONG), MOST_STRONG, len(scales))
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
    )
    widths, moments = strong.denoise(scan, job.patch[::-1], spacing[::-1] / np.median(spacing))
    return {
        "components": count,
        "weak_components": weak.denoise(scan, moments) if count < len(scales) else 0,
        "signal_width": round(widths.signal, 3),
        "position_width": round(widths.position, 3),
        "rough_share": round(widths.rough_share, 3),
    }
