"""Multi-coil files: 5-D images with the axes (x, y, slice, volume, coil), noise scans and covariances."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids.names import beside
from kpca_bids.io.gradients import read_bvals
from kpca_bids.io.headers import format_shape
from kpca_bids.io.images import Image, is_complex, load_data, open_image
from kpca_bids.io.maps import load_mask
from kpca_bids.io.numbers import read_numbers
from kpca_bids.io.phase import load_cartesian, load_polar
from kpca_bids.io.text import read_json, read_text


@dataclass(frozen=True, eq=False)
class CoilScan:
    """A multi-coil scan as (X, Y, Z, M, C) complex64 `coils`, its grid, and whatever was given with it.

    A `noise_scan` is (..., C), and a `covariance` (C, C).
    """

    coils: Array
    image: Image
    bvals: Array | None
    mask: Mask | None
    noise_scan: Array | None
    covariance: Array | None


def load_coil_scan(
    path: str | Path,
    *,
    phase: str | Path | None = None,
    imag: str | Path | None = None,
    bval: str | Path | None = None,
    mask: str | Path | None = None,
    noise_scan: str | Path | None = None,
    covariance: str | Path | None = None,
    mem_gb: float | None = None,
) -> CoilScan:
    """Load one complex 5-D image, or one with its `phase` or `imag`. The small files are checked first."""
    image = open_image(path)
    if len(image.shape) != 5:
        raise InputError(
            f"{path} has the shape {format_shape(image.shape)}. "
            "Give multi-coil data with the five axes (x, y, slice, volume, coil)."
        )
    volumes, coils = image.shape[3:]
    bvals = read_bvals(bval) if bval else None
    if bvals is not None and len(bvals) != volumes:
        raise InputError(
            f"The counts disagree: {path} has {volumes} volumes of {coils} coils and {bval} has {len(bvals)} "
            "b-values. The volumes belong on the fourth axis, and the coils on the fifth."
        )
    matrix = read_covariance(covariance) if covariance else None
    if matrix is not None and matrix.shape != (coils, coils):
        raise InputError(
            f"The covariance {covariance} is {format_shape(matrix.shape)}, but {path} has {coils} coils. "
            "Give a row and a column for each coil."
        )
    inside = load_mask(mask, image) if mask else None
    samples = _load_noise_scan(noise_scan, coils) if noise_scan else None
    return CoilScan(_load_complex(image, phase, imag, mem_gb), image, bvals, inside, samples, matrix)


def _load_complex(
    image: Image, phase: str | Path | None, imag: str | Path | None, mem_gb: float | None
) -> Array:
    if phase:
        sidecar = beside(Path(phase), ".json")
        units = read_json(sidecar)[0].get("Units") if sidecar.exists() else None
        return load_polar(image, open_image(phase), units, mem_gb)
    if imag:
        return load_cartesian(image, open_image(imag), mem_gb)
    if not is_complex(image):
        raise InputError(
            f"{image.get_filename()} is 5-D but not complex, and coils are denoised with their phase. "
            "Give a complex image, or add --phase or --imag."
        )
    return load_data(str(image.get_filename()), mem_gb=mem_gb)[0]


def _load_noise_scan(path: str | Path, coils: int) -> Array:
    image = open_image(path)
    if not is_complex(image) or image.shape[-1] != coils:
        raise InputError(
            f"The noise scan {path} is {format_shape(image.shape)} {image.get_data_dtype().name}, but the "
            f"data has {coils} coils. Give a complex image with those coils on its last axis."
        )
    return load_data(path)[0]


def read_covariance(path: str | Path) -> Array:
    """Read a matrix from text, a row a line. Complex entries are written as ``1.5-0.2j`` or ``1.5-0.2i``."""
    text = re.sub("#.*", "", read_text(path)[0].lower()).replace("−", "-")
    if not re.search(r"[0-9.][ij]", text):
        return read_numbers(Path(path))
    # MATLAB prints a space on both sides of the imaginary part's sign.
    text = re.sub(r"[ \t]+([+-])[ \t]+", r"\1", text)
    rows = [cells for line in text.split("\n") if (cells := re.findall(r'[^\s,;()\[\]"]+', line))]
    try:
        return np.array([[complex(re.sub("i$", "j", cell)) for cell in row] for row in rows])
    except ValueError:
        raise InputError(
            f"{path} is not a matrix of numbers. Write a row a line, with entries such as 1.5-0.2j."
        ) from None


def write_covariance(path: str | Path, covariance: Array) -> None:
    """Write a complex matrix as `read_covariance` reads it."""
    write_text(path, "".join(" ".join(f"{complex(cell):.8g}" for cell in row) + "\n" for row in covariance))
