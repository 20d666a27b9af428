"""Scans with a known answer, and ways to compare with it."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from kpca_bids.correct.transforms import Grid
from kpca_bids.evaluate.phantom.scan import make_phantom, spread_directions
from kpca_bids.io.gradients import GradientTable, read_gradients, write_gradients
from kpca_bids.io.images import load_data
from kpca_bids.models.mask import brain_mask

_OBLIQUE = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix()
AFFINES = {
    "radiological": from_matvec(np.diag([-2.0, 2, 2]), [30, -30, -20]),
    "neurological": from_matvec(np.diag([2.0, 2, 2]), [-30, -30, -20]),
    "oblique-radiological": from_matvec(_OBLIQUE * [-2, 2, 2.5], [5, -8, 3]),
    "oblique-neurological": from_matvec(_OBLIQUE * [2, 2, 2.5], [5, -8, 3]),
    "sagittal": from_matvec(np.array([[0, 0, 2.0], [-2, 0, 0], [0, 2, 0]]), [0, 20, -20]),
}
REAL = {
    "prisma": "bids/sub-prisma/dwi/sub-prisma_dwi",
    "trio": "bids/sub-trio/dwi/sub-trio_run-1_dwi",
    "philips": "bids/sub-philips/dwi/sub-philips_dwi",
    "object": "bids-more/sub-object/dwi/sub-object_dwi",
    "pair-AP": "bids-more/sub-pair/dwi/sub-pair_dir-AP_dwi",
    "pair-PA": "bids-more/sub-pair/dwi/sub-pair_dir-PA_dwi",
    "flirt": "fsl-flirt/raw",
}


@dataclass(frozen=True)
class Scan:
    data: np.ndarray
    table: GradientTable
    affine: np.ndarray
    mask: np.ndarray
    fibres: np.ndarray | None = None  # (X, Y, Z, K, 3) in world space

    @property
    def grid(self):
        return Grid(self.mask.shape, self.affine)

    def write(self, folder):
        """Save the scan, and return its files under the names of the interfaces' inputs."""
        folder.mkdir(parents=True, exist_ok=True)
        names = {"dwi": "dwi.nii.gz", "bval": "dwi.bval", "bvec": "dwi.bvec", "mask": "mask.nii.gz"}
        files = {key: str(folder / name) for key, name in names.items()}
        nib.Nifti1Image(self.data, self.affine).to_filename(files["dwi"])
        nib.Nifti1Image(self.mask.astype(np.uint8), self.affine).to_filename(files["mask"])
        write_gradients(self.table, files["bval"], files["bvec"])
        return files


def read(path):
    return load_data(path)[0]


def real_scan(folder, name):
    """`name` is a key of `REAL`, or a path in the folder without its extension."""
    stem = folder / REAL.get(name, name)
    data, image = load_data(f"{stem}.nii.gz")
    table = read_gradients(f"{stem}.bval", f"{stem}.bvec")
    return Scan(data, table, image.affine, brain_mask(data, table.is_b0, image.header.get_zooms()))


def head_scan(shape=(32, 38, 20), **options):
    phantom = make_phantom(shape, **{"shells": {1000: 12}, "noise": "rician", "snr": 25} | options)
    return Scan(phantom.data, GradientTable(phantom.bvals, phantom.bvecs), phantom.affine, phantom.mask)


def fibre_scan(fibres, affine, shells, noise=0.0):
    """Simulate equal shares of the (X, Y, Z, K, 3) world-space fibres, with diffusivities 1.7 and 0.3."""
    bvals = np.concatenate([[0], *([b] * count for b, count in shells.items())]).astype(float)
    world = np.vstack([np.zeros(3), *(spread_directions(count) for count in shells.values())])
    present = fibres.any(axis=-1, keepdims=True)
    decays = np.exp(-bvals * (0.3e-3 + 1.4e-3 * (fibres @ world.T) ** 2)) * present
    data = 1000 * decays.sum(axis=3) / np.maximum(present.sum(axis=3), 1)
    data += noise * np.random.default_rng(0).standard_normal(data.shape)
    # Spelt out here, so that the tests do not borrow the convention from the code they test.
    bvecs = world @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    bvecs[:, 0] *= -1 if np.linalg.det(affine) > 0 else 1
    mask = present.any(axis=(3, 4))
    return Scan(data.astype(np.float32), GradientTable(bvals, bvecs), affine, mask, fibres)


def crossing_scan(affine=AFFINES["radiological"], shells=None, slices=4):
    """Single fibres in random directions; from x = 8 on, a second one at right angles."""
    first, other = unit(np.random.default_rng(1).standard_normal((2, 12, 8, slices, 3)))
    second = unit(np.cross(first, other))
    second[:8] = 0
    return fibre_scan(np.stack([first, second], axis=3), affine, shells or {2000: 45}, noise=5)


def ring_scan(affine=AFFINES["radiological"], size=36):
    """Three rings of fibres in planes that no flip or permutation maps onto one another."""
    indices = np.indices((size,) * 3).transpose(1, 2, 3, 0) - (size - 1) / 2
    points = indices @ affine[:3, :3].T / size
    fibres = np.zeros_like(points)
    for normal, radius in zip(
        unit(np.array([[1, 2, 3], [3, -1, 1], [-1, 4, -2]])), (0.8, 0.6, 0.4), strict=True
    ):
        around = np.cross(normal, points)
        ring = np.hypot(np.linalg.norm(around, axis=-1) - radius, points @ normal) < 0.12
        fibres[ring] = unit(around[ring])
    return fibre_scan(fibres[:, :, :, None], affine, {1000: 12}, noise=10)


def bundle_scan(snr=15):
    """A flat fibre phantom in a dark bath: crossing and curved bundles, and a thin and a dim one apart."""
    x, y = np.indices((64, 64)) - 31.5
    bundles = [
        ((abs(x - y) < 4) & (abs(x) < 20), (1, 1), 1),
        ((abs(x + y) < 3) & (abs(x) < 20), (1, -1), 1),
        ((abs(y) < 2) & (abs(x) < 27), (1, 0), 1),
        ((abs(np.hypot(x, y - 26) - 7) < 1.5) & (y < 27), (1, 0), 0.55),
        ((abs(y + 25) < 1) & (abs(x) < 9), (1, 0), 1),
    ]
    fibres, density = np.zeros((64, 64, 3, len(bundles), 3)), np.zeros((64, 64, 3, 1))
    for index, (inside, direction, brightness) in enumerate(bundles):
        fibres[inside, :, index], density[inside] = unit(np.array([*direction, 0.0])), brightness
    scan = fibre_scan(fibres, np.diag([3.0, 3, 3, 1]), {1500: 20})
    real, imaginary = np.random.default_rng(0).normal(0, 1000 / snr, (2, *scan.data.shape))
    return replace(scan, data=np.hypot(density * scan.data + real, imaginary).astype(np.float32))


def plant_motion(scan, size=1.0, seed=0):
    """Move all volumes but the first; return the scan and the world matrices that undo it.

    At size 1: up to 2° about each axis, up to 1.5 voxels along each, and up to 3% of eddy shear along y.
    """
    rng, centre = np.random.default_rng(seed), scan.grid.points(scan.mask).mean(axis=0)
    matrices = [np.eye(4)]
    for _ in range(1, scan.data.shape[3]):
        eddy = np.eye(3) + np.outer([0, 1, 0], size * rng.uniform(-0.03, 0.03, 3))
        linear = eddy @ Rotation.from_rotvec(size * rng.uniform(-2, 2, 3), degrees=True).as_matrix()
        shift = size * scan.grid.spacing.min() * rng.uniform(-0.5, 1.5, 3)
        matrices.append(from_matvec(linear, centre - linear @ centre + shift))
    return move(scan, matrices), np.array(matrices)


def move(scan, matrices):
    """Return the scan that these world matrices would correct."""
    data = scan.data.copy()
    for index, matrix in enumerate(matrices):
        if not np.array_equal(matrix, np.eye(4)):
            in_voxels = np.linalg.inv(scan.affine) @ matrix @ scan.affine
            data[..., index] = ndimage.affine_transform(data[..., index], in_voxels, order=2, mode="nearest")
    return replace(scan, data=data)


def displacement(matrices, scan):
    """How far each world matrix moves the brain's voxels on average, in voxels."""
    voxels = np.argwhere(scan.mask)[::7]
    in_voxels = np.linalg.inv(scan.affine) @ matrices @ scan.affine
    return np.array([np.linalg.norm(apply_affine(m, voxels) - voxels, axis=1).mean() for m in in_voxels])


def unit(vectors):
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def angle(first, second):
    """In degrees, between axes; 90 if either is missing."""
    return np.degrees(np.arccos(np.minimum(np.abs(np.sum(unit(first) * unit(second), axis=-1)), 1)))


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())
