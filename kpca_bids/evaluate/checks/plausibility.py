"""Tensor maps that no tissue can give, whatever went wrong on the way to them."""

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.findings import Finding

#: In mm²/s. Fixed white matter at room temperature has 0.1e-3, and water at body temperature 3.0e-3.
_LOWEST_MD, _HIGHEST_MD = 0.05e-3, 3.3e-3
_HIGHEST_FA = 0.85  # the median of a whole mask: a brain has under 0.3, and this leaves room for a nerve
_MOST_IMPOSSIBLE = 0.1  # the share of a mask; real heads, not denoised, have under 0.01


def implausible_maps(fa: Array, md: Array) -> list[Finding]:
    """Judge the FA and the mean diffusivity, in mm²/s, of the voxels of a mask."""
    if not fa.size:
        return []
    median_fa, median_md = np.nanmedian(fa), np.nanmedian(md)
    impossible = np.mean((fa > 1) | (md < 0) | ~np.isfinite(fa + md))
    if not _LOWEST_MD <= median_md <= _HIGHEST_MD:
        found = f"the median diffusivity is {median_md:.2g} mm²/s, and a living brain's is near 0.0008"
    elif impossible > _MOST_IMPOSSIBLE:
        found = f"{impossible:.0%} of the mask has an FA over 1 or a negative diffusivity"
    elif median_fa > _HIGHEST_FA:
        found = f"the median FA of the whole mask is {median_fa:.2f}"
    else:
        return []
    text = (
        f"The tensor maps are implausible: {found}. Check the b-values and their units, that the table's "
        "rows are in the order of the volumes, that all volumes have one scale, and the mask."
    )
    return [Finding("implausible-maps", text)]
