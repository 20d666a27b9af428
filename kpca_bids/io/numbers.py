"""Parse a table of numbers, whatever separates its cells and however they are spelled."""

import re
from itertools import dropwhile, islice
from pathlib import Path
from unicodedata import normalize

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.limits import MAX_VOLUMES
from kpca_bids.io.text import read_text

_MOST_CELLS = 8 * MAX_VOLUMES  # three components a volume, each split in two by a decimal comma
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?")
_MISSING = re.compile(r"[+-]?nan|#?n/?a")
_VALUE = re.compile(r"[0-9]|\b(?:nan|n/?a|inf|infinity)\b")
_COMMENT = re.compile(r"#(?!n/a|[a-z/0]+[!?]).*")  # a spreadsheet's #DIV/0! is a bad value, no comment
_GROUPED = re.compile(r"[1-9][0-9]?[.,][0-9]{3}")
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u200b": "", "[": " ", "]": " ", "|": ";", "'": '"'})


def read_numbers(path: Path, *, may_reach_thousands: bool = False) -> Array:
    """Read a rectangular table of numbers, with NaN where the file says NaN or n/a.

    Cells are separated by white space, commas or semicolons. Comments after ``#``, blank lines and headings
    without digits are passed over. If its values `may_reach_thousands`, a table is refused in which ``1,000``
    or ``1.000`` could stand for a thousand.
    """
    rows = {number: _split_cells(line) for number, line in _data_lines(path).items()}
    if not _has_decimal_commas(rows):
        rows = {number: _split_commas(cells, path, number) for number, cells in rows.items()}
    rows = {number: cells for number, cells in rows.items() if cells}
    if not rows:
        raise InputError(f"{path} holds no numbers. Export the gradient table again.")
    if may_reach_thousands:
        _refuse_grouped_digits([cell for cells in rows.values() for cell in cells], path)
    values = [[_parse(cell, path, number) for cell in cells] for number, cells in rows.items()]
    for number, row in zip(rows, values, strict=True):
        if len(row) != len(values[0]):
            raise InputError(
                f"{path}: line {number} has {len(row)} values, but line {min(rows)} has {len(values[0])}. "
                "Give every line the same count, with decimal points and with spaces between the values."
            )
    return np.array(values)


def _data_lines(path: Path) -> dict[int, str]:
    """The lines from the first that has a value, by their line number."""
    text = _COMMENT.sub("", normalize("NFKC", read_text(path)[0]).lower().translate(_PLAIN))
    if next(islice(re.finditer(r"[^\s,;]+", text), _MOST_CELLS, None), None):
        raise InputError(
            f"{path} holds more than {_MOST_CELLS} values, past the limit of {MAX_VOLUMES} volumes. "
            "Check that it is the right file."
        )
    lines = ((number, line.strip().rstrip(",; \t")) for number, line in enumerate(text.split("\n"), start=1))
    return dict(
        dropwhile(lambda numbered: not _VALUE.search(numbered[1]), (pair for pair in lines if pair[1]))
    )


def _split_cells(line: str) -> list[str]:
    """Split at everything that separates for certain, which leaves the commas between digits."""
    if '"' in line:
        return [
            quoted.strip() or bare
            for quoted, bare in re.findall(r'"([^"]+)"|([^\s,;"]+)', line.replace('""', ""))
        ]
    return line.replace(";", " ").split()


def _has_decimal_commas(rows: dict[int, list[str]]) -> bool:
    cells = [cell for cells in rows.values() for cell in cells]
    return all(
        (_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) and "." not in cell and not cell.endswith(",")
        for cell in cells
    )


def _split_commas(cells: list[str], path: Path, line: int) -> list[str]:
    pieces = " ".join(cells).split(",")
    if len(pieces) > 1 and any(" " in piece.strip() for piece in pieces):
        raise InputError(
            f"{path}: on line {line} the commas could be decimal marks or separators. "
            "Write decimal points, with spaces between the values."
        )
    return " ".join(pieces).split()


def _refuse_grouped_digits(cells: list[str], path: Path) -> None:
    grouped = [cell for cell in cells if _GROUPED.fullmatch(cell)]
    if grouped and len(grouped) + sum(cell.isdigit() and len(cell) <= 3 for cell in cells) == len(cells):
        whole, digits = re.split("[.,]", grouped[0])
        raise InputError(
            f"{path}: {grouped[0]} could mean {whole}{digits} or {float(f'{whole}.{digits}'):g}. "
            "Write the values without thousands separators."
        )


def _parse(cell: str, path: Path, line: int) -> float:
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if _MISSING.fullmatch(cell):
        return float("nan")
    raise InputError(f"{path}: {cell[:40]!r} on line {line} is not a number. Correct or remove it.")
