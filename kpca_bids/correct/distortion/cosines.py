"""A smooth volume as a sum of cosines. Its bending energy is a weighted sum of its squared coefficients."""

from collections.abc import Sequence

import numpy as np

from kpca_bids.arrays import Array


class Cosines:
    """The lowest `counts` cosines along each axis of a grid, sampled at every `strides` voxels."""

    def __init__(
        self, shape: Sequence[int], counts: Sequence[int], strides: Sequence[int] = (1, 1, 1)
    ) -> None:
        self._waves, self._slopes, curvatures = [], [], []
        for size, count, stride in zip(shape, counts, strides, strict=True):
            frequencies = np.pi * np.arange(count) / size
            phases = np.outer(np.arange(0, size, stride) + 0.5, frequencies)
            self._waves.append(np.cos(phases).astype(np.float32))
            # Those of central differences, which the final resampling takes too.
            self._slopes.append((-np.sin(phases) * np.sin(frequencies)).astype(np.float32))
            curvatures.append(2 - 2 * np.cos(frequencies))
        x, y, z = np.ix_(*(np.sum(wave**2, axis=0) for wave in self._waves))
        #: Each term's sum of squares, and the factor by which a second difference along each axis scales it.
        self.energy: Array = x * y * z
        self.curvatures = np.ix_(*curvatures)

    def bending(self, spacing: Array) -> Array:
        """Give each term's sum of squared Laplacians, for voxels of this size."""
        laplacian = sum(along / step**2 for along, step in zip(self.curvatures, spacing, strict=True))
        return np.asarray(self.energy * laplacian**2, np.float32)

    def expand(self, coefficients: Array, slope: int | None = None) -> Array:
        """Give the volume at the samples, or its change from voxel to voxel along the axis `slope`."""
        return _along_axes(self._matrices(slope), coefficients)

    def project(self, volume: Array, slope: int | None = None) -> Array:
        """Apply the transpose of `expand`."""
        return _along_axes([matrix.T for matrix in self._matrices(slope)], volume)

    def _matrices(self, slope: int | None) -> list[Array]:
        return [self._slopes[axis] if axis == slope else self._waves[axis] for axis in range(3)]


def _along_axes(matrices: list[Array], volume: Array) -> Array:
    x, y, z = matrices
    inner = y @ (volume.reshape(-1, volume.shape[2]) @ z.T).reshape(*volume.shape[:2], -1)
    return np.asarray((x @ inner.reshape(len(inner), -1)).reshape(len(x), *inner.shape[1:]))
