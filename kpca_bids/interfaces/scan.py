"""What the steps that model a scan share: its files, its grid and its mask."""

from typing import Annotated

from kpca_bids.arrays import Mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.interfaces.function import FilePath
from kpca_bids.io.images import Image, grid_shape, open_image
from kpca_bids.io.maps import load_mask
from kpca_bids.io.scan import Scan, load_scan


def _read_scan(dwi: FilePath, bval: FilePath, bvec: FilePath, b0_threshold: float = B0_THRESHOLD) -> Scan:
    return load_scan(dwi, bval, bvec, ignore_phase=True, b0_threshold=b0_threshold)


def _read_mask(dwi: FilePath, mask: FilePath) -> Mask:
    return load_mask(mask, open_image(dwi))


def _read_white_matter(dwi: FilePath, wm_mask: FilePath) -> Mask:
    return load_mask(wm_mask, open_image(dwi), may_be_empty=True)


InputScan = Annotated[Scan, _read_scan]
InputMask = Annotated[Mask, _read_mask]
InputWhiteMatter = Annotated[Mask, _read_white_matter]


def refuse(scan: Scan, step: str, reason: str | None) -> None:
    """Raise the `reason`, if there is one, for which a scan cannot have a step."""
    if reason:
        raise InputError(f"{scan.image.get_filename()} cannot have {step}: {reason}. Leave that step out.")


def grid_of(image: Image) -> Grid:
    """Return an image's grid."""
    return Grid(grid_shape(image.shape), image.affine)
