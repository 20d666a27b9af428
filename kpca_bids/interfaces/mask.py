"""The step that outlines the brain."""

from collections.abc import Sequence

import numpy as np

from kpca_bids.interfaces.base import Outputs, save_images
from kpca_bids.interfaces.function import FilePath, gives
from kpca_bids.interfaces.scan import InputScan
from kpca_bids.io.images import voxel_size
from kpca_bids.io.maps import load_mask
from kpca_bids.models.mask import brain_mask, mask_warnings


@gives("mask warnings")
def outline_brain(scan: InputScan, masks: Sequence[FilePath] = ()) -> Outputs:
    """Outline the brain with its CSF, or take the union of the user's own `masks`."""
    images = scan.data, scan.table.is_b0, voxel_size(scan.image)
    own = [load_mask(path, scan.image) for path in masks]
    mask = np.any(own, axis=0) if own else brain_mask(*images)
    return save_images(scan.image, mask=mask) | {"warnings": mask_warnings(*images, mask, own=bool(own))}
