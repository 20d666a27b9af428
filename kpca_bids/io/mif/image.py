"""A .mif file as the NIfTI image that mrconvert would make of it, and back.

The spatial axes come in the order and direction in which they are stored, followed by the others. The third
is thus still the scanner's slice axis, and a scan gives the same result in either format.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.headers import CHUNK_BYTES, check_length, damaged, open_stream
from kpca_bids.io.mif.header import Keys, MifHeader, format_mif_header, read_mif_header

_PER_VOLUME_KEYS = ("dw_scheme", "pe_scheme")


@dataclass(frozen=True)
class MifData:
    """Stands for a .mif file's unread values in a nibabel image."""

    path: Path
    header: MifHeader

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's shape."""
        return tuple(self.header.shape[axis] for axis in _axes(self.header))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The NIfTI type that holds the stored values."""
        widened = {"b1": "u1", "f2": "f4"}
        return np.dtype(widened.get(self.header.dtype.str[1:], self.header.dtype.str[1:]))

    def read_into(self, out: Array) -> None:
        """Fill the 1-D array `out` with the first `out.size` scaled values, in the image's Fortran order."""
        if out.size < math.prod(self.shape):  # they may lie anywhere in the file
            self.read_into(whole := np.empty(math.prod(self.shape), out.dtype))
            out[:] = whole[: out.size]
            return
        header, target = self.header, _as_stored(out.reshape(self.shape, order="F"), self.header)
        intercept, slope = header.scaling
        # Bits need not end on a byte where a slab does.
        slabs = [target] if header.dtype.kind == "b" or target.ndim < 2 else target
        with open_stream(self.path) as stream, np.errstate(over="ignore", invalid="ignore"):
            stream.seek(header.offset)
            for slab in slabs:
                length = replace(header, shape=slab.shape).data_bytes
                if len(block := stream.read(length)) != length:
                    raise damaged(self.path, "it ends before its last value")
                if header.dtype.kind == "b":
                    values: Array = np.unpackbits(np.frombuffer(block, np.uint8), count=slab.size)
                else:
                    values = np.frombuffer(block, header.dtype)
                if (intercept, slope) != (0, 1):
                    values = values * np.float64(slope) + intercept
                slab[...] = values.reshape(slab.shape)
            stream.read(CHUNK_BYTES)  # gzip compares its checksum only on reaching the end


def open_mif(path: Path) -> nib.Nifti1Image:
    """Open a .mif or .mif.gz file without reading its data, after checking its header and its length."""
    header = read_mif_header(path)
    check_length(path, header.offset + header.data_bytes)
    data, affine = MifData(path, header), _affine(header)
    # NIfTI holds the edges, and works with their squares, in single precision.
    largest = float(np.finfo(np.float32).max) ** 0.5
    if (
        not np.abs(affine).max() < largest
        or np.linalg.matrix_rank(affine[:3, :3]) < 3
        or (np.abs(affine[:3, :3]).max(axis=0).min() < 1 / largest)
    ):
        raise InputError(f"{path} has a singular or non-finite transform. Convert it again.")
    nifti = nib.Nifti1Header()
    nifti.set_data_dtype(data.dtype)
    nifti.set_data_shape(data.shape)
    nifti.set_qform(affine, "scanner")
    nifti.set_sform(affine, "scanner")
    nifti.set_xyzt_units("mm", "sec")
    for axis, step in enumerate(header.spacing[3:], start=4):
        nifti["pixdim"][axis] = step if 0 < step < np.finfo(np.float32).max else 1
    image = nib.Nifti1Image(data, affine, nifti)
    image.file_map["image"].filename = str(path)
    return image


def mif_keys(image: nib.Nifti1Image) -> Keys:
    """The keys in the header of a .mif image, such as its gradient table; none for NIfTI."""
    data: Any = image.dataobj
    return data.header.keys if isinstance(data, MifData) else ()


def write_mif(stream: BinaryIO, data: Array, dtype: str, like: nib.Nifti1Image, added: Keys = ()) -> None:
    """Write `data` with the grid of `like` and, if that is a .mif, with its strides and its keys.

    An `added` key replaces the one of that name, except that the command history grows.
    """
    data = np.atleast_3d(data)
    source: Any = like.dataobj
    model = source.header if isinstance(source, MifData) else _header_of_nifti(like)
    replaced = {key for key, _ in added} - {"command_history"}
    keys = (*(line for line in model.keys if line[0] not in replaced), *added)
    if data.ndim == 3:
        keys = tuple(line for line in keys if line[0] not in _PER_VOLUME_KEYS)
    strides = (*model.strides, *range(len(model.strides) + 1, data.ndim + 1))[: data.ndim]
    places = sorted(map(abs, strides))
    header = MifHeader(
        shape=(*model.shape[:3], *data.shape[3:]),
        spacing=(*model.spacing, *[1.0] * data.ndim)[: data.ndim],
        strides=tuple((places.index(abs(stride)) + 1) * (1 if stride > 0 else -1) for stride in strides),
        dtype=np.dtype(dtype),
        transform=model.transform,
        keys=keys,
    )
    stream.write(format_mif_header(header))
    for slab in np.atleast_2d(_as_stored(data, header)):
        stream.write(np.ascontiguousarray(slab, dtype).data.cast("B"))


def _header_of_nifti(image: nib.Nifti1Image) -> MifHeader:
    shape = (*image.shape, 1)[: max(3, len(image.shape))]
    edges = np.linalg.norm(image.affine[:3, :3], axis=0)
    spacing = (*edges.tolist(), *map(float, image.header.get_zooms()[3:]))
    transform = image.affine[:3] / [*edges, 1]
    return MifHeader(shape, spacing, tuple(range(1, len(shape) + 1)), image.get_data_dtype(), transform)


def _axes(header: MifHeader) -> list[int]:
    """The header's axis that each of the image's axes is."""
    return [*sorted(range(3), key=lambda axis: abs(header.strides[axis])), *range(3, len(header.shape))]


def _affine(header: MifHeader) -> Array:
    to_header = np.diag([0.0, 0, 0, 1])
    for position, axis in enumerate(_axes(header)[:3]):
        backwards = header.strides[axis] < 0
        to_header[axis, position] = -1 if backwards else 1
        to_header[axis, 3] = backwards * (header.shape[axis] - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.vstack([header.transform * [*header.spacing[:3], 1] @ to_header, [0, 0, 0, 1]])


def _as_stored(data: Array, header: MifHeader) -> Array:
    """A view of the image's array whose C order is the file's order."""
    strides = [header.strides[axis] for axis in _axes(header)]
    forwards = np.flip(data, tuple(axis for axis in range(3, data.ndim) if strides[axis] < 0))
    return forwards.transpose(np.argsort(np.abs(strides))[::-1]).squeeze()
