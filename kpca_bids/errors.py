"""The error that users see as a sentence, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """The call or its input was refused. The message names the file, the cause and the remedy."""


@contextmanager
def about(path: str | Path) -> Iterator[None]:
    """Name the file in refusals by functions that see only its values."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
