"""Bias and error at a diffusion-weighted SNR near 2: complex, magnitude and multi-coil phantoms.

    python -m benchmarks.complex_data [phase] [coils]

**phase** is a 36×44×12 phantom with 30 directions at b=1000. Bias and root-mean-square error are over the
brain's weighted values, in σ. The smooth phase changes by 0.08 rad a voxel, and the rough one by 0.4. The
rows for MRtrix's dwidenoise need it on PATH.

**coils** is the paper's set-up: 8 coils, 15 directions at b=1200, and one slice of 70×91. At a b=0 SNR of 14
each coil has a weighted SNR near 2; at 5, all eight together have. The correlation is that of neighbouring
coils. The four middle columns are the NRMSE of the brain's weighted signal, in percent. The SNR gain is the
paper's: the ratio of the sum's homomorphic noise maps before and after joint, whitened denoising. On its real
scan the paper reports gains of 2.48 for KPCA and 1.73 for MP-PCA. The gain depends strongly on the SNR, and a
blur raises it too, so the NRMSE is the better guide.
"""

import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise import METHODS, denoise
from kpca_bids.denoise.coils.joint import denoise_coils
from kpca_bids.denoise.noise.homomorphic import homomorphic_sigma
from kpca_bids.denoise.phase.correction import correct_phase
from kpca_bids.evaluate.phantom.coils import make_coil_phantom
from kpca_bids.evaluate.phantom.scan import Phantom, make_phantom


def dwidenoise(data: Array) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        noisy, denoised = Path(folder, "noisy.nii"), Path(folder, "denoised.nii")
        nib.save(nib.Nifti1Image(data, np.eye(4)), noisy)
        subprocess.run(["dwidenoise", "-quiet", "-nthreads", "1", noisy, denoised], check=True)
        return np.asarray(nib.load(denoised, mmap=False).dataobj)


def weighted(image: Array, phantom: Phantom) -> Array:
    """The diffusion-weighted values in the brain."""
    return image[phantom.mask][:, phantom.bvals > 0]


def bias_and_error(image: Array, phantom: Phantom) -> str:
    error = weighted((image - phantom.truth) / phantom.sigma[..., None], phantom)
    return f"{error.mean():+.3f} | {np.sqrt(np.mean(error**2)):.3f}"


def nrmse(image: Array, phantom: Phantom) -> float:
    error, truth = (weighted(values, phantom) for values in (image - phantom.truth, phantom.truth))
    return float(100 * np.linalg.norm(error) / np.linalg.norm(truth))


def paper_gain(before: Array, after: Array, phantom: Phantom) -> float:
    """As the paper defines it: the ratio of the homomorphic noise maps."""
    old, new = (homomorphic_sigma(image[..., phantom.bvals > 0], phantom.mask) for image in (before, after))
    return float(np.median(old[phantom.mask] / new[phantom.mask]))


def phase_table() -> None:
    smooth, rough = (
        make_phantom((36, 44, 12), snr=4.5, noise="complex", phase_gradient=gradient)
        for gradient in (0.08, 0.4)
    )
    magnitude = np.abs(smooth.data)
    print(f"Diffusion-weighted SNR: {weighted(smooth.truth / smooth.sigma[..., None], smooth).mean():.2f}\n")
    print("| Method | Input | Bias (σ) | Error (σ) |\n|---|---|---|---|")
    print(f"| none | magnitude | {bias_and_error(magnitude, smooth)} |")
    for method in METHODS:
        for name, data, rician in (
            ("magnitude", magnitude, False),
            ("magnitude, `--rician`", magnitude, True),
            ("smooth phase", smooth.data, False),
            ("rough phase", rough.data, False),
        ):
            result = denoise(data, smooth.bvals, method=method, rician=rician, nthreads=1)
            print(f"| `{method}` | {name} | {bias_and_error(result.data, smooth)} |", flush=True)
    if shutil.which("dwidenoise"):
        for name, image in (
            ("magnitude", dwidenoise(magnitude)),
            ("smooth phase, complex", np.abs(dwidenoise(smooth.data))),
            ("smooth phase, after our correction", dwidenoise(correct_phase(smooth.data).real)),
        ):
            print(f"| `dwidenoise` | {name} | {bias_and_error(image, smooth)} |")


def coil_table() -> None:
    columns = (
        "SNR",
        "Correlation",
        "Method",
        "Combined first",
        "with `--rician`",
        "Joint",
        "whitened",
        "SNR gain",
    )
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    # A diffusion-weighted SNR near 2: first in each coil, then in all eight together.
    for snr, correlation in product((14, 5), (0.0, 0.5)):
        scan = make_coil_phantom(snr=snr, coil_correlation=correlation)
        head = scan.combined
        print(f"| {snr} | {correlation} | none | {nrmse(head.data, head):.1f} | | | | |")
        for method in METHODS:
            options = {"method": method, "nthreads": 1, "patch_size": (7, 7, 1)}
            images = [denoise(head.data, head.bvals, rician=on, **options).data for on in (False, True)]
            images += [
                denoise_coils(scan.coils, head.bvals, whiten=on, **options).data for on in (False, True)
            ]
            errors = " | ".join(f"{nrmse(image, head):.1f}" for image in images)
            gain = paper_gain(head.data, images[-1], head)
            print(f"| {snr} | {correlation} | `{method}` | {errors} | {gain:.2f} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("phase", "coils"):
        {"phase": phase_table, "coils": coil_table}[name]()
