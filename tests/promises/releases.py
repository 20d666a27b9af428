"""What the tests of each release share."""

import csv
import tarfile
from pathlib import Path

from kpca_bids.io.bids import names

HERE = Path(__file__).parent


def unpack(version, folder):
    """Give the dataset and the output folder that a release stored."""
    with tarfile.open(HERE / f"study-{version}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(folder)
    return folder / "bids", folder / "out"


def released_row(out, stem):
    with names.qc(out, stem).open(encoding="utf-8", newline="") as file:
        return next(csv.DictReader(file, delimiter="\t"))
