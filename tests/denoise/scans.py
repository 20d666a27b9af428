"""Small scans and measures that the denoisers' tests share."""

import numpy as np
from scipy import ndimage

from kpca_bids.evaluate.phantom.scan import make_phantom


def head(shape=(18, 20, 12), directions=20, **options):
    return make_phantom(shape, shells={1000: directions}, b0_count=options.pop("b0_count", 1), **options)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def turned_crossings(phantom, box, size):
    """The change, of `size` σ, when a right-angled crossing turns by 45° in scattered boxes."""
    change, weighted, rng = np.zeros_like(phantom.data), phantom.bvals > 0, np.random.default_rng(1)
    for site in np.argwhere(ndimage.binary_erosion(phantom.mask, iterations=3)[::8, ::8, ::8]) * 8 - 1:
        u, v = (phantom.bvecs[weighted] @ np.linalg.qr(rng.normal(size=(3, 2)))[0]).T
        pattern = u**4 + v**4 - 6 * u**2 * v**2
        change[(*map(slice, site, site + box), weighted)] = pattern / rms(pattern)
    return change * size * np.median(phantom.sigma[phantom.mask])


def error_left(denoised, phantom, where=None):
    """The diffusion-weighted error over the raw scan's."""
    where = phantom.mask if where is None else where
    after, before = ((data - phantom.truth)[where][:, phantom.bvals > 0] for data in (denoised, phantom.data))
    return rms(after) / rms(before)
