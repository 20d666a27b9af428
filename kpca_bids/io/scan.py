"""Load a diffusion scan: its image or images, and its gradient table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.io.gradients import GradientTable, read_gradients
from kpca_bids.io.headers import format_shape
from kpca_bids.io.images import Image, grid_shape, load_data, open_image
from kpca_bids.io.phase import load_cartesian, load_polar


@dataclass(frozen=True, eq=False)
class Scan:
    """(X, Y, Z, M) float32 data, or complex64 if there is a phase, with its grid and its gradient table."""

    data: Array
    image: Image
    table: GradientTable


def load_scan(
    dwi: str | Path,
    bval: str | Path,
    bvec: str | Path,
    *,
    phase: str | Path | None = None,
    imag: str | Path | None = None,
    phase_units: str | None = None,
    ignore_phase: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    mem_gb: float | None = None,
) -> Scan:
    """Load and check a scan. See `load_signal` for the keywords."""
    volumes = series_shape(open_image(dwi))[3]
    table = read_gradients(bval, bvec, volumes=volumes, b0_threshold=b0_threshold)
    data, image = load_signal(
        dwi, phase=phase, imag=imag, phase_units=phase_units, ignore_phase=ignore_phase, mem_gb=mem_gb
    )
    return Scan(data, image, table)


def load_signal(
    dwi: str | Path,
    *,
    phase: str | Path | None = None,
    imag: str | Path | None = None,
    phase_units: str | None = None,
    ignore_phase: bool = False,
    mem_gb: float | None = None,
) -> tuple[Array, Image]:
    """Load a scan's values as (X, Y, Z, M), and its grid.

    `dwi` is real or complex; it is the magnitude if `phase` is given, and the real part if `imag` is.
    `phase_units` are the ``Units`` of the phase's sidecar. `ignore_phase` gives the magnitude of complex
    data. Data larger than `mem_gb`, by default the memory available, are refused.
    """
    image = open_image(dwi)
    shape = series_shape(image)
    if phase is not None and not ignore_phase:
        data = load_polar(image, open_image(phase), phase_units, mem_gb)
    elif imag is not None:
        data = load_cartesian(image, open_image(imag), mem_gb)
    else:
        data, _ = load_data(dwi, mem_gb=mem_gb)
    data = data.reshape(shape, order="F")
    if ignore_phase and np.iscomplexobj(data):
        data = np.abs(data)
    if not any(volume.any(where=np.isfinite(volume)) for volume in data.T):
        raise InputError(f"{dwi} holds only zeros or NaN. Convert it again.")
    return data, image


def series_shape(image: Image) -> tuple[int, ...]:
    """(X, Y, Z, M), wherever the file keeps its volumes: ITK puts them on the fifth axis."""
    volumes = [size for size in image.shape[3:] if size > 1]
    if len(volumes) > 1:
        raise InputError(
            f"{image.get_filename()} has the shape {format_shape(image.shape)}, but a 4-D series is needed. "
            "Give multi-coil data to kpca-denoise."
        )
    return (*grid_shape(image.shape), *(volumes or [1]))
