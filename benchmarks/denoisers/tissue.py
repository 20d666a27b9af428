"""What denoising does to real tissue: a quiet scan is taken as the truth, and noise is added to it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.motion.frame_search import find_frame
from kpca_bids.evaluate.measurement.orders import split_orders
from kpca_bids.models.mask import brain_mask
from kpca_bids.models.tensor import TensorMaps, fit_elements, tensor_maps

from .commands import Runner, Scan, print_header, print_row, read_scan

# Of the white matter's mean diffusion-weighted signal.
SNRS = (10, 5)
# The change of diffusivity in µm²/ms, and the factor on the b=0 signal: as in oedema, and in a fresh infarct.
LESIONS = {"raised": (0.4, 1.3), "lowered": (-0.25, 1.0)}
LESION_SIDE, LESION_SPACING = 2, 7


def brain_of(scan: Scan) -> Mask:
    return brain_mask(scan.data, ~scan.weighted, np.linalg.norm(scan.affine[:3, :3], axis=0))


def maps_of(data: Array, scan: Scan, voxels: Mask) -> TensorMaps:
    return tensor_maps(fit_elements(data[voxels].astype(float), scan.bvals, scan.bvecs), voxels)


def white_matter(scan: Scan, brain: Mask) -> Mask:
    """Choose by a smoothed FA, so that a voxel's own noise hardly decides."""
    inside = ndimage.binary_erosion(brain, iterations=2)
    return maps_of(ndimage.gaussian_filter(scan.data, (1, 1, 1, 0)), scan, inside).fa > 0.2


def angular_parts(data: Array, scan: Scan) -> tuple[Array, Array]:
    orders = split_orders(np.round(scan.bvals, -2), scan.bvecs)
    return data @ orders.second, data @ orders.fourth


def pooled_fa(first: Array, second: Array, scan: Scan, voxels: Mask) -> float:
    """Return the root-mean-square FA from products of two fits. Between repeats, noise adds nothing to it."""
    one, other = (
        fit_elements(data[voxels].astype(float), scan.bvals, scan.bvecs) for data in (first, second)
    )
    diagonal = np.array([1, 0, 0, 1, 0, 1])
    whole = np.mean((one * other) @ (2 - diagonal))
    isotropic = np.mean((one @ diagonal) * (other @ diagonal)) / 3
    return float(np.sqrt(1.5 * (1 - isotropic / whole)))


def plant_lesions(scan: Scan, white: Mask) -> list[Mask]:
    """Scatter small lesions of each kind through the white matter, in place."""
    corners = np.argwhere(ndimage.binary_erosion(white))
    lesions = [np.zeros_like(white) for _ in LESIONS]
    for index, corner in enumerate(
        corners[np.all(corners % (LESION_SPACING, LESION_SPACING, 4) == 0, axis=1)]
    ):
        lesions[index % len(lesions)][tuple(map(slice, corner, corner + LESION_SIDE))] = True
    for lesion, (change, factor) in zip(lesions, LESIONS.values(), strict=True):
        scan.data[lesion] *= factor * np.exp(-scan.bvals / 1000 * change)
    return lesions


def run(runner: Runner, path: Path) -> None:
    truth = read_scan(path)
    # A lesion moves with the head, so it can only be planted in a still one.
    frame = find_frame(truth.data, np.linalg.norm(truth.affine[:3, :3], axis=0))
    truth = replace(truth, data=frame.aligned(truth.data))
    brain = brain_of(truth)
    white = white_matter(truth, brain)
    lesions = plant_lesions(truth, white)
    white &= ~np.any(lesions, axis=0)
    true_maps, true_parts = maps_of(truth.data, truth, brain), angular_parts(truth.data[white], truth)
    columns = (
        "Error left",
        "Order 2",
        "Order 4",
        "FA shift",
        *(f"MD % in lesions, {name}" for name in LESIONS),
    )
    print_header(
        f"{path.name} with noise added; its FA is {true_maps.fa[white].mean():.2f}", "SNR", "Method", *columns
    )
    for snr in SNRS:
        sigma = truth.data[white][:, truth.weighted].mean() / snr
        noise = sigma * np.random.default_rng(0).standard_normal(truth.data.shape, np.float32)
        scan = replace(truth, data=truth.data + noise)
        for name in ("raw", *runner.commands):
            data = scan.data if name == "raw" else runner.denoised(name, scan)
            maps, parts = maps_of(data, scan, brain), angular_parts(data[white], scan)
            print_row(
                snr,
                name,
                float(np.std((data - truth.data)[brain][:, truth.weighted]) / sigma),
                *(float(np.vdot(a, b) / np.vdot(b, b)) for a, b in zip(parts, true_parts, strict=True)),
                f"{np.mean(maps.fa[white] - true_maps.fa[white]):+.3f}",
                *(f"{100 * (maps.md[one].mean() / true_maps.md[one].mean() - 1):+.1f}" for one in lesions),
            )
