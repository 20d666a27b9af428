"""Small scans and measures that the denoisers' tests share."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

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


def moved(image, pose, voxel_size=(1, 1, 1)):
    """An image as a head at `pose` gives it: by SciPy's rotation and spline, not the product's."""
    spacing, centre = np.array(voxel_size, float), (np.array(image.shape) - 1) / 2
    back = Rotation.from_rotvec(pose[3:], degrees=True).inv().as_matrix() * spacing / spacing[:, None]
    return ndimage.affine_transform(image, back, centre - back @ (centre + pose[:3]), order=3, mode="nearest")


def restless(phantom, poses):
    """The phantom with its truth moved. The noise stays with the coil."""
    truth = np.stack([moved(phantom.truth[..., n], pose) for n, pose in enumerate(poses)], 3)
    return replace(phantom, truth=truth, data=np.asfortranarray(truth + phantom.data - phantom.truth))


def random_poses(count, voxels=0.6, degrees=1.5):
    """Poses whose median is no move, as is the first."""
    poses = np.random.default_rng(0).normal(size=(count, 6)) * np.repeat([voxels, degrees], 3)
    poses -= np.median(poses[1:], axis=0)
    poses[0] = 0
    return poses
