"""Match a shell's mean to b=0 on the ventricles and deep sulci.

The CSF around the brain is bright at b=0 and gone at high b, and there is more of it above the brain than
below. Mutual information takes that for a shift, of about 0.7 voxel on scans that did not move. Deep CSF has
tissue on both sides: it is bright in one image exactly where it is dark in the other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

from .alignment import MIN_POINTS, align_alike, correlation
from .lattice import TO_RIGID, Lattice
from .misalignment import misalignment

# Lengths are in voxels, or in what would be 2 mm in an adult's brain if that is more.
_VOXELS_ACROSS_BRAIN = 57
_DEPTH = 4.5
_DETAIL = 0.6, 1.0
_CSF_BRIGHTNESS = 1.45
_SEEMING_STRETCH = 0.07  # in voxels; planted motion is undone alike from 0.05 to 0.15
_SETTLING_STEPS = 4
_MIN_AGREEMENT = 0.2  # real scans give 0.4 to 0.7
_CHANCE = 8  # over the root of the number of points: a search among unrelated images reaches about 6


@dataclass(frozen=True)
class DeepCsf:
    """The fine `detail` of a shell's mean on `grid`; as `target`, that of b=0, inverted, on `lattice`."""

    detail: Array
    target: Array
    grid: Grid
    lattice: Lattice

    @classmethod
    def find(cls, mean: Array, b0: Array, grid: Grid, mask: Mask) -> "DeepCsf | None":
        """Locate the CSF in an (X, Y, Z) b=0 image, or return None if too little is in view."""
        unit_mm = np.cbrt(grid.spacing.prod()) * max(1, np.cbrt(mask.sum()) / _VOXELS_ACROSS_BRAIN)
        unit = unit_mm / grid.spacing
        # The brain may end just where the field of view does.
        depth = ndimage.distance_transform_edt(np.pad(mask, 1), sampling=grid.spacing)[1:-1, 1:-1, 1:-1]
        deep = depth > _DEPTH * unit_mm
        # Against its surroundings, since coils are less sensitive in the middle of the head.
        total, share = (smooth(finite(v), 6 * unit) for v in (b0 * deep, deep))
        csf = deep & ndimage.binary_dilation(deep & (b0 * share > _CSF_BRIGHTNESS * total))
        if csf.sum() < MIN_POINTS:
            return None
        lattice = Lattice.around(csf, grid, margin=0)
        target = lattice.sample(-_detail(b0, mask, unit), grid, np.eye(4))
        return cls(_detail(mean, mask, unit), target, grid, lattice)

    def agreement(self, matrix: Array) -> float:
        """Correlate the two images under a world matrix."""
        target, sampled, _ = self._compare(matrix)
        return correlation(sampled, target, self.lattice.inside)

    def matches(self, matrix: Array) -> bool:
        """Tell whether the images agree under a world matrix, beyond what a search finds by chance."""
        return self.agreement(matrix) > max(_MIN_AGREEMENT, _CHANCE / np.sqrt(self.lattice.inside.sum()))

    def align(self, start: Array) -> Array:
        """Refine a world matrix rigidly."""
        target, _, where = self._compare(start)
        return align_alike(self.detail, self.grid, start, target, where, self.lattice, rigid=True)

    def measure(self, matrix: Array) -> tuple[Array, Array]:
        """Settle a rigid world matrix; return it with the covariance of its `Lattice.parameters`.

        The steps follow the slopes of b=0, which has less noise. They allow for a slight stretch, which is
        how the contrast makes the CSF seem, and which a rigid fit would partly take for a shift.
        """
        prior = np.diag(np.tile([_SEEMING_STRETCH * self.lattice.voxel] * 3 + [1], 3) ** 2)
        for _ in range(_SETTLING_STEPS):
            target, sampled, where = self._compare(matrix)
            step, covariance = misalignment(sampled - target, target, where, self.lattice)
            step = prior @ np.linalg.solve(prior + covariance, step)
            matrix = self.lattice.rigid(TO_RIGID @ step) @ matrix
        return matrix, covariance

    def _compare(self, matrix: Array) -> tuple[Array, Array, Mask]:
        """Return the target at the strength of the moved detail, that detail, and where both are known."""
        sampled = self.lattice.sample(self.detail, self.grid, matrix)
        where = self.lattice.inside & np.isfinite(sampled + self.target)
        gain = np.linalg.norm(sampled[where]) / (np.linalg.norm(self.target[where]) or 1)
        return gain * self.target, sampled, where


def _detail(image: Array, mask: Mask, unit: Array) -> Array:
    """Band-pass the log of an image at the scale of a sulcus."""
    logs = np.log(np.maximum(image, 0) / (np.abs(image[mask]).mean() or 1) + 0.3)
    fine, coarse = (smooth(logs, sigma * unit) for sigma in _DETAIL)
    return np.asarray(fine - coarse)
