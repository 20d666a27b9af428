"""Read text and JSON as editors, Windows and spreadsheets save them."""

import json
import math
from pathlib import Path
from typing import Any

from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.files import open_input
from kpca_bids.io.limits import MAX_JSON_DEPTH, MAX_TEXT_BYTES

# Only the bytes that are not UTF-8 are guessed at, so that one of them does not spoil the rest.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_text(path: str | Path) -> tuple[str, list[str]]:
    """Return a file's text, with Unix line ends, and a warning if its encoding had to be assumed."""
    with open_input(Path(path)) as stream:
        content = stream.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file. "
            "Check that it is the right file."
        )
    warnings: list[str] = []
    try:
        # JSON's detection suits any text that starts with ASCII: marks first, then the pattern of zero bytes.
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("utf-8", errors="surrogateescape").translate(_STRAY_BYTES)
        warnings.append(
            Finding(
                "text-encoding",
                f"{Path(path).name} is not UTF-8 and was read as Windows-1252, so accented letters may be "
                "wrong. Save it as UTF-8.",
            )
        )
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), warnings


def read_json(path: str | Path) -> tuple[dict[str, Any], list[str]]:
    """Return the JSON object in a file, and any warning from `read_text`.

    NaN and infinity, which some writers emit but JSON forbids, become None.
    """
    text, warnings = read_text(path)
    too_deep = InputError(
        f"{path} nests deeper than {MAX_JSON_DEPTH} levels. Check that it is the right file."
    )
    try:
        content = json.loads(
            text, strict=False, parse_float=_finite, parse_constant=_finite, object_pairs_hook=_unique
        )
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            " ".join([f"{path} is not valid JSON: {error}. Correct it there.", *warnings])
        ) from None
    if not isinstance(content, dict):
        raise InputError(f'{path} does not hold a JSON object. Write it as {{"key": value, ...}}.')
    if _nests_deeper(content, MAX_JSON_DEPTH):
        raise too_deep
    return content, warnings


def read_json_or_empty(path: str | Path) -> dict[str, Any]:
    """Read a JSON object that says nothing if it is absent or damaged."""
    try:
        return read_json(path)[0]
    except InputError:
        return {}


def _finite(spelling: str) -> float | None:
    value = float(spelling)
    return value if math.isfinite(value) else None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if content.setdefault(key, value) != value:
            raise ValueError(f"the key {key[:40]!r} has two different values")
    return content


def _nests_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_nests_deeper(child, levels - 1) for child in children)
