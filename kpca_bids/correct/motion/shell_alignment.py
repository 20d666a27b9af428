"""Register the volumes of one shell to one another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.interpolation import carry, interpolate, source_points, within
from kpca_bids.correct.transforms import Grid
from kpca_bids.io.gradients import GradientTable
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

from .lattice import Lattice
from .misalignment import MOST_STEPS, RIGID, SETTLED_VOXELS, SHIFT, STRAIN, Measured, misalignment, stride

# In the lattice's own blur. The first gives a reach of several voxels, and what the second keeps is smooth.
_WIDE_BLUR, _SMOOTH_BLUR = 2.5, 1.25
_ROUGH_VOXELS = 0.2  # well within the reach of the later steps
# A brain is symmetric, so its tracts mislead several blocks in the same way. That can go unseen.
_CAUTION = 6
_MAX_LEVERAGE = 0.8  # beyond it the other volumes say too little of a volume's contrast
_LOG_FROM = 0.5  # of a volume's mean; below it the scale is linear, or the background's noise would rule
_VOLUMES_A_MEAN = 20  # more change neither the noise nor the anisotropy that matters
_SAME_PLACE_VOXELS = 0.15  # interpolation blurs a mean more than such a shift does

#: A program that finds the world matrix from a volume to a target, given both, the target's weights
#: and their grid.
Register = Callable[[Array, Array, Array, Grid], Array]
#: `map`, or one that shares the volumes out among threads.
Mapper = Callable[[Callable[[int], Any], Iterable[int]], Iterable[Any]]


def angular_modes(table: GradientTable, members: Array) -> Array:
    """Span the ways in which contrast changes among n volumes: orthonormal (n, K), the mean first.

    At least as many ways are left out, in which only motion can show.
    """
    count = len(members)
    mean = np.full((count, 1), count**-0.5)
    if table.is_b0[members[0]] or count < 10:
        return mean
    bvecs, bvals = table.bvecs[members], table.shells[members]
    products = (bvecs[:, :, None] * bvecs[:, None, :]).reshape(count, 9)
    products[table.is_trace[members]] = np.eye(3).ravel() / 3
    if count >= 30:
        products = (products[:, :, None] * products[:, None, :]).reshape(count, -1)
    products *= (bvals / bvals.max())[:, None]
    modes, strengths, _ = np.linalg.svd(products - products.mean(axis=0), full_matrices=False)
    return np.hstack([mean, modes[:, strengths > 0.01 * count**0.5]])


@dataclass(frozen=True)
class Shell:
    """The volumes `members` of (X, Y, Z, M) `data`, with their `angular_modes` and `free` parameters."""

    data: Array
    members: Array
    modes: Array
    grid: Grid
    lattice: Lattice
    each: Mapper
    free: Array

    def align(self) -> tuple[Array, Measured]:
        """Return the likely (n, 12) parameters that lead to the median pose, and what was measured."""
        start = np.zeros((len(self.members), 12))
        if len(start) == 1:
            return start, Measured(start, 1e-12 * np.eye(12)[None])
        # A volume that has moved far would pull a prediction after it, so the plain mean comes first.
        # Shifts come before turns, which tracts can mimic.
        wide = replace(self, modes=self.modes[:, :1], lattice=self.lattice.blurrier(_WIDE_BLUR))
        volumes = wide._details()
        for free in (SHIFT, RIGID):
            likely, measured = replace(wide, free=free)._settle(volumes, start, _ROUGH_VOXELS)
            # An error of half the blur means that tracts have taken over.
            precise = measured.error_voxels(wide.lattice) * wide.lattice.voxel < wide.lattice.reach / 2
            start = np.where((measured.supports(likely) & precise)[:, None], likely, start)
        del volumes  # they are as large as the shell
        return self._settle(self._details(), start, SETTLED_VOXELS)

    def mean(self, matrices: Array) -> Array:
        """Average the volumes after (n, 4, 4) world matrices."""

        def move(number: int) -> tuple[Array, Array]:
            volume = finite(self.data[..., self.members[number]])
            if self.lattice.voxels(matrices[number]) < _SAME_PLACE_VOXELS:
                return volume, np.ones((), bool)
            points = source_points(self.grid, matrices[number], self.grid)
            seen = within(points, volume.shape, 0.5).T
            return interpolate(volume, points).T * seen, seen

        chosen = np.linspace(0, len(matrices) - 1, min(len(matrices), _VOLUMES_A_MEAN)).round().astype(int)
        total, count = (np.zeros(self.grid.shape, np.float32, order="F") for _ in range(2))
        for volume, seen in self.each(move, chosen):
            total += volume
            count += seen
        return total / np.maximum(count, 1)

    def register_with(self, register: Register, aligned: Array) -> Array:
        """Let a program register each volume to its prediction from the `aligned` others.

        Both images are smooth. Otherwise interpolation would lessen the noise, and so reward any shift.
        The places where predictions fail, as in white matter with few directions, weigh less.
        """
        grid, shares = self.grid, _from_others(self.modes)
        volumes = [self.lattice.blur(self.data[..., member], grid) for member in self.members]
        moved = np.array([carry(v, grid, matrix, grid).T for v, matrix in zip(volumes, aligned, strict=True)])
        variance = np.zeros(grid.shape, dtype=np.float32, order="F")
        for volume, own in zip(moved, shares, strict=True):
            variance += (volume - np.tensordot(own, moved, 1)).T ** 2
        usual = np.nanmedian(self.lattice.sample(variance, grid, np.eye(4))) or 1
        weights = (usual / (usual + smooth(variance, 1))) ** 2

        def find(number: int) -> Array:
            return register(volumes[number], np.tensordot(shares[number], moved, 1).T, weights, grid)

        return np.array(list(self.each(find, range(len(volumes)))))

    def _details(self) -> list[Array]:
        """Blur the volumes for the lattice, less what is smooth: tracts change that with the direction."""

        def detail(member: int) -> Array:
            image = self.lattice.blur(self.data[..., member], self.grid)
            # Contrast changes more smoothly with direction in the log of the signal.
            image = np.arcsinh(image / (_LOG_FROM * np.abs(image).mean() or 1))
            return image - smooth(image, _SMOOTH_BLUR * self.lattice.blur_mm / self.grid.spacing)

        return list(self.each(detail, self.members))

    def _settle(self, volumes: list[Array], start: Array, settled: float) -> tuple[Array, Measured]:
        """Step until no volume moves by `settled` voxels. Return the likely parameters, and the measured."""
        current = start
        for _ in range(MOST_STEPS):
            measured = self._step(volumes, current)
            # Eddy currents belong to the scanner, so the whole shell tells how much strain to expect.
            strain = STRAIN @ np.diag(np.mean((measured.parameters @ STRAIN) ** 2, axis=0)) @ STRAIN
            likely = measured.likely(strain)
            # Unsupported steps would add up to a random walk, above all in the turns of a round object.
            # A shift is safer, and a volume that lies far off supports nothing until it is nearer.
            taken = measured.supports(likely) | (self.free is SHIFT)
            before, current = current, np.where(taken[:, None], likely, start @ SHIFT)
            if np.linalg.norm(current - before, axis=1).max() < settled * self.lattice.voxel:
                break
        return likely, measured

    def _step(self, volumes: list[Array], parameters: Array) -> Measured:
        """Measure each volume against its prediction from the others, starting at (n, 12) parameters."""
        lattice, modes, matrices = self.lattice, self.modes, self.lattice.matrices(parameters)
        sampled = self.each(lambda n: lattice.sample(volumes[n], self.grid, matrices[n]), range(len(volumes)))
        images = np.array(list(sampled))
        images[images == 0] = np.nan  # a blurred image is zero only where it holds no data
        seen = np.isfinite(images)
        mean = finite(images).sum(axis=0) / np.maximum(seen.sum(axis=0), 1).astype(np.float32)
        level = np.abs(mean).mean() or 1
        filled = np.where(seen, images, mean) / level
        mean = np.where(seen.mean(axis=0) > 0.5, mean / level, np.nan)
        targets = _from_others(modes) @ filled
        found = misalignment(images, targets, mean, lattice, self.free, _weights(filled - targets))
        # The others' errors are in a volume's prediction too.
        steps = stride(found.parameters, lattice) * (1 - np.sum(modes**2, axis=1, keepdims=True))
        parameters = parameters + steps - modes @ (modes.T @ steps)
        if modes.shape[1] > 1:
            parameters = self._with_hidden(parameters, filled, mean)
        return Measured(parameters - np.median(parameters, axis=0), found.covariance, _CAUTION)

    def _with_hidden(self, parameters: Array, images: Array, mean: Array) -> Array:
        """Correct the share of the motion that changes with direction as contrast does.

        The prediction absorbs it, so it shows only against the mean, where anisotropy biases it. But motion
        does not know the gradient's direction: this share is believed as far as the rest shows motion too.
        """
        modes, count = self.modes[:, 1:], len(images)
        changes = (modes.T / count**0.5).astype(np.float32) @ images
        found = misalignment(mean + changes, mean, mean, self.lattice, self.free, _weights(changes))
        hidden, visible = modes.T @ parameters, parameters - self.modes @ (self.modes.T @ parameters)
        prior = np.diag(np.sum(visible**2, axis=0) / (count - self.modes.shape[1]))
        steps = count**0.5 * stride(found.parameters, self.lattice)
        believed = Measured(hidden + steps, count * found.covariance.mean(axis=0)).given(prior)
        return np.asarray(parameters + modes @ (believed - hidden))


def _from_others(modes: Array) -> Array:
    """The (n, n) matrix that predicts each volume from all the others."""
    shares = modes @ modes.T
    shares[np.diag(shares) > _MAX_LEVERAGE] = 1
    np.fill_diagonal(shares, 0)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True), dtype=np.float32)


def _weights(residuals: Array) -> Array:
    """Trust the places that the prediction fits, such as the cortex, over those that it does not."""
    variance = np.mean(residuals**2, axis=0)
    return np.asarray(1 / (variance + np.median(variance) + 1e-8))
