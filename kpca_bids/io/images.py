"""Load and save NIfTI and .mif images with no spare copy of the data."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, cast

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import atomic_path
from kpca_bids.io.geometry import settle_geometry
from kpca_bids.io.headers import (
    CHUNK_BYTES,
    MIF_SUFFIXES,
    check_affine,
    check_length,
    damaged,
    format_shape,
    open_stream,
    read_header,
)
from kpca_bids.io.mif.header import Keys
from kpca_bids.io.mif.image import MifData, open_mif, write_mif
from kpca_bids.resources import available_memory_gb

Image = nib.Nifti1Image

_GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "pixdim", "xyzt_units", "dim_info"),
    *("slice_code", "slice_start", "slice_end", "slice_duration", "toffset"),
)
_GRID_TOLERANCE = 0.01  # voxels, anywhere in the field of view


def open_image(path: str | Path) -> Image:
    """Open an image without reading its data, after checking its header and length. Its affine is in mm."""
    path = Path(path)
    if path.name.lower().endswith(MIF_SUFFIXES):
        return open_mif(path)
    header = read_header(path)
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    try:
        image = kind.from_filename(path, mmap=False)
    except (HeaderDataError, ImageFileError, EOFError, MemoryError, OSError, ValueError) as error:
        raise damaged(path, f"its header is invalid: {error}") from None
    check_affine(path, image)
    settle_geometry(image)
    check_length(path, _proxy(image).offset + math.prod(image.shape) * header.get_data_dtype().itemsize)
    return image


def load_data(path: str | Path, *, mem_gb: float | None = None) -> tuple[Array, Image]:
    """Load an image as float32 or complex64, scaled as its header says, in NIfTI's Fortran order.

    Data that would not fit in `mem_gb` (by default, the memory available) is refused unread.
    """
    image = open_image(path)
    data = allocate(image, np.complex64 if is_complex(image) else np.float32, mem_gb)
    read_into(image, data.reshape(-1, order="F"))
    return data, image


def allocate(image: Image, dtype: type[np.generic], mem_gb: float | None = None) -> Array:
    """An uninitialised Fortran-ordered array for the image's data, if it fits in memory."""
    check_memory(image, dtype, mem_gb)
    try:
        return np.empty(image.shape, dtype, order="F")
    except MemoryError:
        raise InputError(
            f"{image.get_filename()} ({format_shape(image.shape)}) does not fit in the memory that this "
            "process may use. Raise the limit (ulimit -v), or crop the scan."
        ) from None


def check_memory(image: Image, dtype: type[np.generic], mem_gb: float | None = None) -> None:
    """Refuse an image whose data alone, as `dtype`, is larger than the memory allowed."""
    needed = math.prod(image.shape) * np.dtype(dtype).itemsize / 2**30
    allowed = available_memory_gb() if mem_gb is None else mem_gb
    if needed > allowed:
        raise InputError(
            f"{image.get_filename()} ({format_shape(image.shape)}) takes {needed:.3g} GB of memory, but "
            f"{allowed:.3g} GB is allowed. Raise --mem-gb or the job's memory, or crop the scan."
        )


def read_into(image: Image, out: Array) -> None:
    """Fill the 1-D array `out`, which may be strided, with an image's first `out.size` scaled values."""
    path, proxy = Path(str(image.get_filename())), _proxy(image)
    if isinstance(proxy, MifData):
        return proxy.read_into(out)
    scaled = (proxy.slope, proxy.inter) != (1, 0)
    direct = proxy.dtype == out.dtype and out.flags.c_contiguous and not scaled
    step = CHUNK_BYTES // proxy.dtype.itemsize
    buffer = np.empty(step, proxy.dtype)
    with open_stream(path) as stream, np.errstate(over="ignore", invalid="ignore"):
        stream.seek(proxy.offset)
        for start in range(0, out.size, step):
            target = out[start : start + step]
            stored = target if direct else buffer[: target.size]
            if cast(Any, stream).readinto(stored.view(np.uint8).data) != stored.nbytes:
                raise damaged(path, "it ends before its last volume")
            if not direct:
                target[:] = stored * np.float64(proxy.slope) + proxy.inter if scaled else stored
        # gzip compares its checksum only on reaching the end.
        stream.read(CHUNK_BYTES)


def save_like(path: str | Path, data: Array, like_image: Image, mif_keys: Keys = ()) -> None:
    """Save `data` (X, Y, Z, ...) atomically, with the grid and the codes of `like_image`.

    The file is NIfTI-1, or .mif if it is so named: uint8 for a mask, complex64 for complex data, and
    otherwise float32. A .mif keeps the header keys of `like_image`, and gains `mif_keys`.
    The same data gives the same bytes.
    """
    dtype = {"b": "u1", "c": "<c8"}.get(data.dtype.kind, "<f4")
    if grid_shape(data.shape) != grid_shape(like_image.shape):
        raise ValueError(f"data of shape {data.shape} is not on the grid {like_image.shape[:3]}")
    header = nib.Nifti1Header(endianness="<")
    header.set_data_dtype(dtype)
    header.set_data_shape(data.shape)
    header.set_slope_inter(1, 0)
    for field in _GEOMETRY_FIELDS:
        header[field] = like_image.header[field]
    with atomic_path(path) as partial, ExitStack() as stack:
        stream: BinaryIO = stack.enter_context(partial.open("wb"))
        if partial.suffix.lower() == ".gz":
            packer = cast(Any, igzip).IGzipFile(
                filename="", mode="wb", compresslevel=1, fileobj=stream, mtime=0
            )
            stream = cast(BinaryIO, stack.enter_context(packer))
        if partial.name.lower().endswith(MIF_SUFFIXES):
            return write_mif(stream, data, dtype, like_image, mif_keys)
        header.write_to(stream)
        for index in np.ndindex(data.shape[:2:-1]):
            stream.write(np.ascontiguousarray(data.T[index], dtype).data.cast("B"))


def check_same_grid(image: Image, reference: Image, turn: Array | None = None) -> None:
    """Refuse `image` unless its voxels lie where those of `reference` do, once reoriented by `turn`."""
    shape, expected, affine = grid_shape(image.shape), grid_shape(reference.shape), image.affine
    if turn is not None:
        affine = affine @ nib.orientations.inv_ornt_aff(turn, shape)
        shape = tuple(shape[axis] for axis in np.argsort(turn[:, 0]))
    if shape != expected:
        cause = f"{format_shape(shape)} voxels against {format_shape(expected)}"
    else:
        to_reference = np.linalg.solve(reference.affine, affine)
        if (np.abs(to_reference - np.eye(4)) @ [*shape, 1]).max() <= _GRID_TOLERANCE:
            return
        cause = "their voxel-to-world matrices differ"
    raise InputError(
        f"{image.get_filename()} is on another grid than {reference.get_filename()}: {cause}. "
        f"Give images with the same grid{' and storage order' if turn is None else ''}."
    )


def grid_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The three spatial sizes. A single slice may be stored without the third."""
    return (*shape, 1)[:3]


def voxel_size(image: Image) -> tuple[float, float, float]:
    """The voxel's edges, from the matrix that places it in the world."""
    # Rounded, so that NIfTI-1's single precision and NIfTI-2's double give the same result.
    x, y, z = (float(f"{edge:.5g}") for edge in np.linalg.norm(image.affine[:3, :3], axis=0))
    return x, y, z


def is_complex(image: Image) -> bool:
    """Whether the file stores complex numbers."""
    return bool(image.get_data_dtype().kind == "c")


def value_step(image: Image) -> float:
    """What one unit of the stored numbers is worth."""
    proxy = _proxy(image)
    return float(proxy.header.scaling[1] if isinstance(proxy, MifData) else getattr(proxy, "slope", 1.0))


def _proxy(image: Image) -> Any:
    """nibabel moves the offset and the scaling out of the header, into this object."""
    return image.dataobj
