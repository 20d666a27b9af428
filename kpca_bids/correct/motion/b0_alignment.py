"""Register a shell's mean, or another run's b=0 volume, to b=0.

The CSF around the brain is bright at b=0 and gone at high b, and there is more of it above the brain than
below. So the brain's outline seems shifted, by about half a voxel on scans that did not move. The ventricles
and deep sulci have tissue on both sides: they are bright in one image just where the other is dark.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.head import head_mask
from kpca_bids.correct.transforms import Grid
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

from .lattice import Lattice, grown
from .misalignment import (
    AFFINE,
    MIN_POINTS,
    MOST_STEPS,
    RIGID,
    SETTLED_VOXELS,
    STRAIN,
    Measured,
    correlation,
    misalignment,
    stride,
)

_STILL = np.zeros(12)
_BLURS = 3, 1  # in the lattice's own
_DARK_CSF_B = 700  # from here on CSF is darker than tissue
# The outline's bias is alike in all blocks, so its errors are larger than they suggest: five times in the
# shifts, and twice in the other parameters.
_OUTLINE_DOUBT = np.tile([2, 2, 2, 5], 3)
_CSF_BIAS_VOXELS = 0.03  # in each parameter
_OUTLINE_QUANTILE = 0.3  # of the brain; clipping there hides the contrast within it, which differs
# Lengths are in voxels, or in what would be 2 mm in an adult's brain if that is more.
_VOXELS_ACROSS_BRAIN = 57
_CSF_DEPTH = 4.5
_SULCUS_WIDTHS = 0.6, 1.0
_CSF_BRIGHTNESS = 1.45  # over its surroundings
_CSF_POINTS = 15_000
_SEEMING_STRETCH = 0.07  # in voxels; contrast makes CSF seem stretched, which a rigid fit takes for a shift


@dataclass(frozen=True)
class B0Target:
    """An (X, Y, Z) b=0 `image` on `grid`, with its brain and a lattice over that."""

    image: Array
    grid: Grid
    mask: Mask
    lattice: Lattice

    def align_shell(self, mean: Array, bvalue: float) -> Measured:
        """Measure the rigid transform from a shell's mean. The outline's bias counts as error."""
        lattice, grid = self.lattice, self.grid
        outline = align_outlines(mean, self.image, grid, self.mask, lattice, AFFINE)
        if bvalue < _DARK_CSF_B or self._csf is None:
            return outline
        csf, target = self._csf
        detail = self._detail(mean)
        fits = [_settle(detail, grid, target, csf, start, AFFINE) for start in (_STILL, outline.parameters)]
        best = min(fits, key=lambda fit: float(fit.error_voxels(csf)))
        bias = (_CSF_BIAS_VOXELS * lattice.voxel) ** 2 * np.eye(12)
        precisions = np.linalg.inv([outline.covariance, best.covariance + bias])
        covariance = np.linalg.inv(precisions.sum(axis=0))
        total = precisions[0] @ outline.parameters + precisions[1] @ best.parameters
        return Measured(covariance @ total, covariance)

    @cached_property
    def _sulcus(self) -> Array:
        """The unit of the lengths above, in voxels along each axis."""
        voxels = max(1, np.cbrt(self.mask.sum()) / _VOXELS_ACROSS_BRAIN)
        return np.asarray(voxels * self.lattice.voxel_mm / self.grid.spacing)

    @cached_property
    def _csf(self) -> tuple[Lattice, Array] | None:
        """A lattice over the deep CSF and its inverted detail there, or None if too little is in view."""
        # The brain may end just where the field of view does.
        deep = smooth(self.mask, _CSF_DEPTH / 2 * self._sulcus, mode="constant") > 0.977
        # Against its surroundings, since coils are less sensitive in the middle of the head.
        total, share = (smooth(finite(v), 6 * self._sulcus) for v in (self.image * deep, deep))
        csf = deep & grown(deep & (self.image * share > _CSF_BRIGHTNESS * total))
        if csf.sum() < MIN_POINTS:
            return None
        lattice = replace(Lattice.around(csf, self.grid, _CSF_POINTS, margin=0), to_unit=self.lattice.to_unit)
        return lattice, lattice.sample(-self._detail(self.image), self.grid, np.eye(4))

    def _detail(self, image: Array) -> Array:
        """Band-pass the log of an image at the scale of a sulcus."""
        logs = np.log(np.maximum(image, 0) / (np.abs(image[self.mask]).mean() or 1) + 0.3)
        fine, coarse = (smooth(logs, width * self._sulcus) for width in _SULCUS_WIDTHS)
        return np.asarray(fine - coarse)


def align_references(
    volume: Array,
    grid: Grid,
    reference: Array,
    reference_grid: Grid,
    mask: Mask,
    register: Callable[[Array, Grid, Array, Grid], Array] | None = None,
) -> Array:
    """Return the rigid world matrix from one run's b=0 volume to another's, whose brain is `mask`.

    It is the identity unless the images support it. `register` proposes it in place of the built-in search.
    """
    lattice = Lattice.around(mask, reference_grid)
    moving, fixed = lattice.blur(volume, grid), lattice.blur(reference, reference_grid)
    target = lattice.sample(fixed, reference_grid, np.eye(4))
    # The headers are right unless the table moved or the head was placed anew.
    offset = reference_grid.points(head_mask(fixed)).mean(axis=0) - grid.points(head_mask(moving)).mean(
        axis=0
    )
    starts = np.eye(4), from_matvec(np.eye(3), offset)
    start = max(starts, key=lambda matrix: correlation(lattice.sample(moving, grid, matrix), target))
    measured = align_images(volume, grid, reference, reference_grid, lattice, lattice.parameters(start))
    proposed = (
        lattice.parameters(register(moving, grid, fixed, reference_grid)) if register else measured.likely()
    )
    return lattice.matrices(proposed) if measured.supports(proposed) else np.eye(4)


def align_outlines(
    volume: Array, target: Array, grid: Grid, mask: Mask, lattice: Lattice, free: Array = RIGID
) -> Measured:
    """Measure the rigid transform to an image of another contrast. The outline's bias counts as error.

    Setting a `free` strain aside lessens that bias, but lets a round object seem turned.
    """
    # A mask that the user drew may hold much air.
    tissue = mask & head_mask(target)
    tissue = tissue if tissue.any() else mask
    volume, target = (np.minimum(v, np.quantile(v[tissue], _OUTLINE_QUANTILE)) for v in (volume, target))
    return align_images(volume, grid, target, grid, lattice, free=free, doubt=_OUTLINE_DOUBT)


def align_images(
    volume: Array,
    grid: Grid,
    target: Array,
    target_grid: Grid,
    lattice: Lattice,
    start: Array = _STILL,
    free: Array = RIGID,
    doubt: Array | float = 1,
) -> Measured:
    """Measure the rigid transform to an image of like contrast, from coarse to fine."""
    for level in map(lattice.blurrier, _BLURS):
        wanted = level.sample(level.blur(target, target_grid), target_grid, np.eye(4))
        measured = _settle(level.blur(volume, grid), grid, wanted, level, start, free, doubt)
        start = measured.likely()
    return measured


def _settle(
    volume: Array,
    grid: Grid,
    target: Array,
    lattice: Lattice,
    start: Array,
    free: Array,
    doubt: Array | float = 1,
) -> Measured:
    """Refine rigid parameters until a volume matches (N,) values. Any strain that is `free` is set aside."""
    spread = np.sqrt(np.trace(lattice.moments[:3, :3]) / 3)
    strain = (np.max(doubt) * _SEEMING_STRETCH * lattice.voxel / (spread or 1)) ** 2 * STRAIN
    for _ in range(MOST_STEPS):
        matrix = lattice.matrices(start)
        found = misalignment(lattice.sample(volume, grid, matrix), target, target, lattice, free)
        step = stride(found.given(RIGID + strain) @ RIGID, lattice)
        measured = Measured(
            lattice.parameters(lattice.matrices(step) @ matrix), np.outer(doubt, doubt) * found.covariance
        )
        before, start = start, measured.likely()
        if np.linalg.norm(start - before) < SETTLED_VOXELS * lattice.reach**2 / lattice.voxel:
            break
    return measured
