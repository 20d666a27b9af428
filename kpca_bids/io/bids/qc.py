"""Quality-control tables: tab-separated, typed by column, and safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from kpca_bids.columns import kind_of
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding, as_finding
from kpca_bids.io.atomic import write_text

FORMAT_VERSION = 2
#: For each earlier version, the columns whose names have since been given to something else.
_RENAMED = {1: {"error_left": "repeat_error"}}
QC_SUFFIX = "_desc-image_qc.tsv"
COMPARE_SUFFIX = "_desc-compare_qc.tsv"
MISSING = "n/a"

Row = dict[str, Any]

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def write_qc(path: Path, row: Mapping[str, Any]) -> None:
    """Write a run's table of one row, whole or not at all.

    Values may be text, numbers, None or lists of text. The format version is added, and each warning's
    code and level.
    """
    cells = {"format_version": FORMAT_VERSION, **row}
    if "warnings" in row:
        findings = list(map(as_finding, row["warnings"]))
        cells["warning_codes"] = [finding.code for finding in findings]
        # The column has no value for a note. The registry tells one by its code.
        cells["warning_levels"] = ["warning" if one.level == "note" else one.level for one in findings]
    write_table(path, [cells])


def read_qc(path: Path) -> Row:
    """Read what `write_qc` wrote, with the same types."""
    rows = read_table(path)
    if len(rows) != 1 or "status" not in rows[0]:
        raise InputError(f"{path} is not a run's QC table. Run the participant level again to rewrite it.")
    version: Any = rows[0].get("format_version")
    if version not in (*_RENAMED, FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version}, and this kpca-bids reads up to version "
            f"{FORMAT_VERSION}. Use the kpca-bids that wrote it, or run the participant level again."
        )
    row = {_RENAMED.get(version, {}).get(name, name): value for name, value in rows[0].items()}
    parts = [row.get(column, ()) for column in ("warning_codes", "warnings", "warning_levels")]
    if parts[0] and len(set(map(len, parts))) == 1:
        row["warnings"] = list(map(Finding, *parts))
    return row


def write_table(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None) -> None:
    """Write rows under `columns`, by default all their keys. Text that could run as a formula is quoted."""
    rows = list(rows)
    columns = columns or list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_format_text(name) for name in columns)
    writer.writerows([_format(row.get(name)) for name in columns] for row in rows)
    write_text(path, text.getvalue())


def read_table(path: Path) -> list[Row]:
    """Read what `write_table` wrote."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *lines = (line for line in csv.reader(file, delimiter="\t", strict=True) if line)
        return [{name: _parse(name, cell) for name, cell in zip(header, line, strict=True)} for line in lines]
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(
            f"{path} is damaged or cannot be read ({error}). Run the participant level again to rewrite it."
        ) from error


def _format(value: Any) -> str:
    if value is None:
        return MISSING
    if isinstance(value, str):
        return _format_text(value)
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real):
        return f"{float(value):.5g}" if math.isfinite(value) else MISSING
    if isinstance(value, list | tuple):
        return _format_text(" | ".join(str(item).replace("|", r"\|") for item in value))
    return _format_text(str(value))


def _format_text(text: str) -> str:
    # File names that are not UTF-8 reach messages as lone surrogates.
    text = re.sub(r"\s*[\x00-\x1f]\s*", " ", text).strip().encode(errors="replace").decode()
    if text.startswith(_FORMULA_STARTS) and not _NUMBER.fullmatch(text):
        return "'" + text
    return text or MISSING


def _parse(column: str, cell: str) -> Any:
    text = None if cell in (MISSING, "") else cell.removeprefix("'")
    if kind_of(column) is list:
        return [item.replace(r"\|", "|") for item in text.split(" | ")] if text else []
    if text is None or kind_of(column) is str:
        return text
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{column} is {text[:20]!r}, not a number")
    return int(text) if text.lstrip("+-").isdigit() else float(text)
