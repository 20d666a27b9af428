"""The text at the start of a .mif file: its grid, its storage order and its other keys."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.headers import check_shape, damaged, open_stream
from kpca_bids.io.limits import MAX_HEADER_BYTES, MAX_TEXT_BYTES

Keys = tuple[tuple[str, str], ...]

_MAGIC = "mrtrix image"
_STRUCTURAL = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")
_MAX_AXES = 7  # as in NIfTI
_DATA_ALIGNMENT = 16  # bytes; MRtrix maps the file into memory, and a complex double takes this many
_TYPES = {
    "bit": "?",
    **{f"{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{f"float{8 * size}": f"f{size}" for size in (2, 4, 8)},
    **{f"cfloat{8 * size}": f"c{2 * size}" for size in (4, 8)},
}


@dataclass(frozen=True, eq=False)
class MifHeader:
    """A .mif header. Its axes are the ones that `dim` lists, whatever their order in the file.

    Attributes
    ----------
    shape, spacing : tuple
        One entry an axis, and at least three.
    strides : tuple of int
        Each axis's place in the file, from 1 for the fastest; negative if it is stored backwards.
    dtype : numpy.dtype
        Booleans are stored eight to a byte.
    transform : (3, 4) array
        From millimetres along the axes to the scanner's frame.
    keys : tuple of (str, str)
        Every other line, in order.
    scaling : (intercept, slope)
    offset : int
        Where the data starts.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]
    transform: Array
    keys: Keys = ()
    scaling: tuple[float, ...] = (0.0, 1.0)
    offset: int = 0

    @property
    def data_bytes(self) -> int:
        """The length of the data in the file."""
        count = math.prod(self.shape)
        return -(-count // 8) if self.dtype.kind == "b" else count * self.dtype.itemsize


def read_mif_header(path: Path) -> MifHeader:
    """Read a header, and hold it to the limits that NIfTI is held to."""
    lines, length = _read_lines(path)
    fields = {key.lower(): value for key, value in lines}

    def parse(key: str, pattern: str) -> str:
        if key not in fields:
            raise damaged(path, f"its header has no `{key}` line")
        if not re.fullmatch(pattern, text := "".join(fields[key].lower().split()), re.ASCII):
            raise _invalid(path, key)
        return text

    shape = tuple(map(int, parse("dim", rf"\d{{1,18}}(,\d{{1,18}}){{0,{_MAX_AXES - 1}}}").split(",")))
    check_shape(path, shape)
    layout = parse("layout", r"[+-]?\d(,[+-]?\d)*").split(",")
    strides = tuple((int(axis[-1]) + 1) * (-1 if axis[0] == "-" else 1) for axis in layout)
    if sorted(map(abs, strides)) != list(range(1, len(shape) + 1)):
        raise _invalid(path, "layout")
    spacing = _numbers(path, "vox", parse("vox", ".+"))[: len(shape)]
    if len(spacing) < len(shape[:3]) or not all(0 < edge < math.inf for edge in spacing[:3]):
        raise _invalid(path, "vox")
    spacing += (math.nan,) * (len(shape) - len(spacing))
    if len(shape) == 2:
        shape, spacing, strides = (*shape, 1), (*spacing, sum(spacing) / 2), (*strides, 3)

    scaling = _numbers(path, "scaling", fields.get("scaling", "0,1"))
    if len(scaling) != 2 or not np.isfinite(scaling).all():
        raise _invalid(path, "scaling")
    if fields.get("file", ".").split()[:1] not in ([], ["."]):
        raise InputError(f"{path} keeps its data in another file. Make it one file with mrconvert.")
    offset = int(parse("file", r"\.\d{1,18}")[1:])
    if not length <= offset <= MAX_HEADER_BYTES:
        raise _invalid(path, "file")
    dtype = _dtype(parse("datatype", f"({'|'.join(_TYPES)})(le|be)?"))
    rows = [_numbers(path, "transform", value) for key, value in lines if key.lower() == "transform"]
    keys = tuple((key, value) for key, value in lines if key.lower() not in _STRUCTURAL)
    transform = _transform(path, rows, shape, spacing)
    return MifHeader(shape, spacing, strides, dtype, transform, keys, scaling, offset)


def format_mif_header(header: MifHeader) -> bytes:
    """The bytes that precede unscaled, little-endian data."""
    name = next(name for name, code in _TYPES.items() if np.dtype(code) == header.dtype.newbyteorder("="))
    lines = [
        ("dim", ",".join(map(str, header.shape))),
        ("vox", ",".join(map(str, header.spacing))),
        ("layout", ",".join(f"{'-' if stride < 0 else '+'}{abs(stride) - 1}" for stride in header.strides)),
        ("datatype", name + "le" * (header.dtype.itemsize > 1)),
        *(("transform", ",".join(map(str, row))) for row in header.transform.tolist()),
        *header.keys,
    ]
    # A line break in a value, as in a file's name, would start a line of its own.
    text = "".join(re.sub("[\r\n]", " ", f"{key}: {value}") + "\n" for key, value in lines)
    front = f"{_MAGIC}\n{text}".encode(errors="surrogateescape")
    longest = len(front) + len(f"file: . {MAX_HEADER_BYTES}\nEND\n")
    offset = -(-longest // _DATA_ALIGNMENT) * _DATA_ALIGNMENT
    return (front + f"file: . {offset}\nEND\n".encode()).ljust(offset, b"\0")


def _read_lines(path: Path) -> tuple[list[tuple[str, str]], int]:
    """The header's keys and values, and its length in bytes. Like MRtrix, it ignores other lines."""
    lines: list[tuple[str, str]] = []
    with open_stream(path) as stream:
        if stream.read(len(_MAGIC)) != _MAGIC.encode():
            raise InputError(f"{path} has no MRtrix header. Copy or convert it again.")
        length = len(_MAGIC)
        while line := stream.readline(MAX_TEXT_BYTES - length):
            length += len(line)
            text = line.partition(b"#")[0].strip()
            if text == b"END":
                return lines, length
            key, _, value = (part.strip().decode(errors="surrogateescape") for part in text.partition(b":"))
            if key and value:
                lines.append((key, value))
    raise damaged(path, f"its header has no END within the limit of {MAX_TEXT_BYTES >> 20} MiB")


def _dtype(name: str) -> np.dtype[Any]:
    order = {"le": "<", "be": ">"}.get(name[-2:])
    return np.dtype(order + _TYPES[name[:-2]] if order else _TYPES[name])


def _transform(
    path: Path, rows: list[tuple[float, ...]], shape: tuple[int, ...], spacing: tuple[float, ...]
) -> Array:
    if not rows:  # MRtrix then centres the image on the origin
        return np.column_stack([np.eye(3), (1 - np.array(shape[:3])) * spacing[:3] / 2])
    if len(rows) < 3 or any(len(row) != 4 for row in rows):
        raise _invalid(path, "transform")
    return np.array(rows[:3])


def _numbers(path: Path, key: str, text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise _invalid(path, key) from None


def _invalid(path: Path, key: str) -> InputError:
    return damaged(path, f"the `{key}` line of its header is invalid")
