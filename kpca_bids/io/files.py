"""Open a user's file, or say why it cannot be."""

import stat
from pathlib import Path
from typing import BinaryIO

from kpca_bids.errors import InputError

POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_FETCH = "Fetch its content (`datalad get`, `git annex get` or `git lfs pull`)"


def open_input(path: Path) -> BinaryIO:
    """Open a regular, non-empty file for reading."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file. Give the path of a file.")
        if status.st_size == 0:
            raise InputError(f"{path} is empty. Copy or convert it again.")
        stream = path.open("rb")
    except FileNotFoundError:
        if path.is_symlink():
            raise InputError(
                f"{path} is a broken link. {_FETCH}; in a container, also mount the link's target."
            ) from None
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its path and permissions."
        ) from None
    if stream.peek().startswith(POINTERS):
        stream.close()
        raise InputError(f"{path} is only a pointer to the real file. {_FETCH}.")
    return stream
