"""Hashes of values and of files' content."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_text
from kpca_bids.io.text import read_json

# Each file's hash, under a stamp that any write to the file changes.
_known: dict[str, str] = {}


def digest(content: object) -> str:
    """Hash anything that JSON can hold."""
    text = json.dumps(content, sort_keys=True, default=str)
    # The letter keeps spreadsheets from reading a hash such as 12e4 as a number.
    return "h" + hashlib.sha256(text.encode()).hexdigest()[:15]


def file_digest(path: Path) -> str:
    """Hash one file's content."""
    return digest(sha256(path))


def sha256(path: Path) -> str:
    """Give a file's SHA-256, and read the file only if that is not known."""
    if (stamp := _stamp(path)) not in _known:
        with path.open("rb") as stream:
            _known[stamp] = hashlib.file_digest(stream, "sha256").hexdigest()
    return _known[stamp]


def remember(cache: Path, paths: Iterable[Path]) -> None:
    """Write down what is known of these files, so that a later call need not read a whole study again.

    A file that was not read keeps its entry, which is then the last that was seen of it.
    """
    with suppress(OSError):
        before = recall(cache)
        stamps = {path.name: _stamp(path) for path in paths if path.exists()}
        seen = before | {name: [stamp, _known[stamp]] for name, stamp in stamps.items() if stamp in _known}
        if seen != before:
            write_text(cache, json.dumps(seen))


def recall(cache: Path) -> dict[str, list[str]]:
    """Take in what `remember` wrote, if it is still there. Give each file's stamp and SHA-256 by its name."""
    try:
        seen = read_json(cache)[0]
        _known.update(seen.values())
    except (InputError, TypeError, ValueError):
        return {}
    return seen


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{path.name} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
