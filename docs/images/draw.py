"""Redraw the manual's pictures from the synthetic head: ``python docs/images/draw.py``. It needs Chromium."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

from kpca_bids.cli.phantom_dataset import write_phantom_dataset
from kpca_bids.denoise import denoise
from kpca_bids.evaluate.phantom.scan import make_phantom

HERE = Path(__file__).parent


def draw_slices(path: Path) -> None:
    scan = make_phantom((92, 110, 14), shells={1000: 30}, snr=15, noise="rician")
    denoised = denoise(scan.data, scan.bvals).data
    raw, clean, truth = (np.rot90(series[:, :, 7, 10]) for series in (scan.data, denoised, scan.truth))
    figure = Figure(figsize=(7.5, 3.25), facecolor="black", layout="constrained")
    figure.get_layout_engine().set(h_pad=0.1)
    panels = {"Raw": raw, "Denoised": clean, "Truth": truth}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(values, cmap="gray", vmin=0, vmax=1.05 * truth.max(), interpolation="nearest")
        axes.set_title(title, color="white")
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
    Image.open(path).convert("L").save(path, optimize=True)


def write_study(folder: Path) -> None:
    """Six small heads. The fourth slips by two voxels halfway, and the fifth loses some slices."""
    paths = write_phantom_dataset(folder, subjects=6, shape=(40, 48, 26), shells={1000: 20})
    slipped, dropped = (nib.load(path).get_fdata(dtype=np.float32) for path in paths[3:5])
    slipped[..., 11:] = np.roll(slipped[..., 11:], 2, axis=1)
    dropped[:, :, 8:18:3, 6::6] *= 0.3
    for path, values in zip(paths[3:5], (slipped, dropped), strict=True):
        nib.save(nib.Nifti1Image(values, nib.load(path).affine), path)


def photograph_pages() -> None:
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folder = Path(name)
        write_phantom_dataset(folder / "demo")
        write_study(folder / "study")
        for dataset, level in (("demo", "participant"), ("study", "participant"), ("study", "group")):
            subprocess.run(
                ["kpca-bids", dataset, f"{dataset}-out", level, "--nprocs=1"], cwd=folder, check=True
            )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1160, "height": 880})
        for picture, report in (("report", "demo-out/sub-01.html"), ("group", "study-out/group_dwi.html")):
            path = HERE / f"{picture}.png"
            page.goto((folder / report).as_uri())
            page.screenshot(path=path)
            Image.open(path).quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    draw_slices(HERE / "denoised.png")
    photograph_pages()
