"""Check a NIfTI file from its header, before any memory is given to its data."""

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError

from kpca_bids.errors import InputError
from kpca_bids.io.files import open_input
from kpca_bids.io.limits import (
    MAX_EXTENSIONS,
    MAX_HEADER_BYTES,
    MAX_IMAGE_VALUES,
    MAX_VOLUMES,
    MAX_VOXELS_PER_AXIS,
)

NIFTI_SUFFIXES = (".nii.gz", ".nii")
MIF_SUFFIXES = (".mif.gz", ".mif")
CHUNK_BYTES = 2**20
_GZIP_MAGIC = b"\x1f\x8b"
_MAX_DEFLATE_RATIO = 1032
_EXTENSION_FRONT, _LEAST_EXTENSION = 8, 16  # bytes: its size and code, and what NIfTI pads it to


@contextmanager
def open_stream(path: Path) -> Iterator[BinaryIO]:
    """Open a file's uncompressed bytes. Damage met while reading them raises InputError."""
    with open_input(path) as raw:
        compressed = raw.read(2) == _GZIP_MAGIC
        raw.seek(0)
        if compressed != (path.suffix.lower() == ".gz"):
            raise InputError(
                f"{path} is {'' if compressed else 'not '}gzip-compressed, against what its name says. "
                "Correct its extension, or convert it again."
            )
        try:
            yield cast(BinaryIO, cast(Any, igzip).open(raw)) if compressed else raw
        except (EOFError, OSError, cast(Any, isal_zlib).error) as error:
            raise damaged(path, str(error)) from None


def damaged(path: Path, cause: str) -> InputError:
    """The refusal of a file that ends early or does not decompress."""
    return InputError(f"{path} is truncated or damaged ({cause}). Copy or convert it again.")


def read_header(path: Path) -> nib.Nifti1Header:
    """Read a NIfTI-1 or NIfTI-2 header without its extensions, and hold it to the limits."""
    if not path.name.lower().endswith(NIFTI_SUFFIXES):
        raise InputError(f"{path} is not named .nii, .nii.gz, .mif or .mif.gz. Convert it to one of those.")
    with open_stream(path) as stream:
        block = stream.read(nib.Nifti2Header.sizeof_hdr)
    versions: tuple[Any, ...] = (nib.Nifti1Header, nib.Nifti2Header)
    kinds = [kind for kind in versions if kind.may_contain_header(block)]
    if not kinds:
        raise InputError(f"{path} has no NIfTI header. Copy or convert it again.")
    header: nib.Nifti1Header = kinds[0](block[: kinds[0].sizeof_hdr], check=False)
    try:
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
    except (HeaderDataError, KeyError):
        raise damaged(path, "its header gives no valid shape and data type") from None
    if dtype.kind not in "iufc":
        raise InputError(f"{path} holds colours or another type that is not a signal. Give the scan itself.")
    if not 0 <= header["vox_offset"] <= MAX_HEADER_BYTES:
        raise damaged(path, f"its header is past the limit of {MAX_HEADER_BYTES >> 20} MiB")
    check_shape(path, shape)
    _check_extensions(path, header)
    return header


def _check_extensions(path: Path, header: nib.Nifti1Header) -> None:
    """nibabel reads as much as an extension claims, and as many extensions as there are."""
    with open_stream(path) as stream:
        stream.seek(header.sizeof_hdr)
        if not any(stream.read(4)[:1]):
            return
        for _ in range(MAX_EXTENSIONS + 1):
            room = int(header["vox_offset"]) - stream.tell()
            if 0 <= room < _LEAST_EXTENSION:
                return
            size = struct.unpack(f"{header.endianness}i", stream.read(4).ljust(4, b"\0"))[0]
            if not _EXTENSION_FRONT <= size <= room:
                raise damaged(path, f"a header extension claims {size} bytes, and there is room for {room}")
            stream.seek(stream.tell() + size - 4)
    raise damaged(path, f"its header is past the limit of {MAX_EXTENSIONS} extensions")


def check_length(path: Path, expected: int) -> None:
    """Refuse a file that holds fewer than `expected` bytes once uncompressed."""
    length = path.stat().st_size
    if path.suffix.lower() == ".gz":
        if expected > length * _MAX_DEFLATE_RATIO:
            raise damaged(path, f"it is far too small for the {expected} bytes that its header claims")
        length = expected if _gzip_trailer(path) == expected % 2**32 else _count_bytes(path, expected)
    if length < expected:
        raise damaged(path, f"it holds {length} of the {expected} bytes that its header claims")


def check_affine(path: Path, image: nib.Nifti1Image) -> None:
    """Refuse a grid that has no place in the world."""
    finite = np.isfinite(image.affine).all() and np.isfinite(image.header.get_zooms()[:3]).all()
    if not finite or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        raise InputError(f"{path} has a singular or non-finite voxel-to-world matrix. Convert it again.")


def format_shape(shape: tuple[int, ...]) -> str:
    """A shape as people write it: 96×96×60."""
    return "×".join(map(str, shape))


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse a shape that is no image's, or is past the limits."""
    if len(shape) < 2 or min(shape) < 1:
        raise damaged(path, f"its header gives the shape {shape}")
    for size, limit, unit in (
        (max(shape[:3]), MAX_VOXELS_PER_AXIS, "voxels along an axis"),
        (max(shape[3:], default=1), MAX_VOLUMES, "volumes"),
        (math.prod(shape), MAX_IMAGE_VALUES, "values"),
    ):
        if size > limit:
            raise InputError(
                f"{path} claims the shape {format_shape(shape)}, past the limit of {limit} {unit}. "
                "Convert it again if the header is wrong; otherwise crop or split the scan."
            )


def _gzip_trailer(path: Path) -> int:
    """The uncompressed length modulo 2³², if the file is one whole gzip member."""
    with path.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        return int.from_bytes(stream.read(4), "little")


def _count_bytes(path: Path, enough: int) -> int:
    count = 0
    with open_stream(path) as stream:
        while count < enough and (chunk := stream.read(CHUNK_BYTES)):
            count += len(chunk)
    return count
