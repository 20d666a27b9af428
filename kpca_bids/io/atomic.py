"""Write files so that each appears whole or not at all."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

#: Starts the name of a file that is still being written. Only a killed process leaves one behind.
PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a hidden sibling of `path` to write to, and rename it to `path` on success.

    The sibling keeps the suffixes, from which programs choose the format. Missing folders are made.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Random, since jobs on different hosts may share both the folder and a process id.
    partial = path.with_name(f"{PARTIAL_PREFIX}{os.urandom(4).hex()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, atomically."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def write_json(path: str | Path, content: Mapping[str, Any]) -> None:
    """Write a sidecar or the like, atomically."""
    write_text(path, as_json(content))


def as_json(content: Mapping[str, Any]) -> str:
    """Give the text of such a file."""
    # Python writes NaN and Infinity, which JSON forbids.
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    return json.dumps(strict, indent=2) + "\n"
