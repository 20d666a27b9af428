"""Register the volumes of one shell to one another."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.correct.interpolation import grid_points, interpolate, within
from kpca_bids.correct.transforms import Grid
from kpca_bids.io.gradients import GradientTable
from kpca_bids.smoothing import smooth
from kpca_bids.voxels import finite

from .lattice import Lattice
from .misalignment import MOST_STEPS, SETTLED_VOXELS, SHIFT, STRAIN, Measured, misalignment, stride

_WIDE_BLUR = 2.5  # in the lattice's own; it gives the first steps a reach of several voxels
_ROUGH_VOXELS = 0.2  # well within the reach of the later steps
# A brain is symmetric, so its tracts mislead several blocks in the same way. That can go unseen.
_CAUTION = 6
_MAX_LEVERAGE = 0.8  # beyond it the other volumes say too little of a volume's contrast
_LOG_OFFSET = 0.1  # of the mean signal; it keeps the background's noise from ruling the log
_VOLUMES_A_MEAN = 20  # more change neither the noise nor the anisotropy that matters
_SAME_PLACE_VOXELS = 0.15  # interpolation blurs a mean more than such a shift does

#: A program that finds the world matrix from a volume to a target, given both, the target's weights
#: and their grid.
Register = Callable[[Array, Array, Array, Grid], Array]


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
    """The volumes `members` of (X, Y, Z, M) `data`, with their `angular_modes`."""

    data: Array
    members: Array
    modes: Array
    grid: Grid
    lattice: Lattice
    pool: Executor

    def align(self) -> tuple[Array, Measured]:
        """Return the likely (n, 12) parameters that lead to the median pose, and what was measured."""
        still = np.zeros((len(self.members), 12))
        if len(still) == 1:
            return still, Measured(still, 1e-12 * np.eye(12)[None])
        # A volume that has moved far would pull a prediction after it, so the plain mean comes first.
        start, _, _ = self._settle(still, rough=True)
        return self._settle(start, rough=False)[1:]

    def mean(self, matrices: Array) -> Array:
        """Average the volumes after (n, 4, 4) world matrices."""

        def move(number: int) -> tuple[Array, Array]:
            volume = finite(self.data[..., self.members[number]])
            if self.lattice.voxels(matrices[number]) < _SAME_PLACE_VOXELS:
                return volume, np.ones((), bool)
            points = self._points(matrices[number])
            seen = within(points, volume.shape, 0.5).T
            return interpolate(volume, points).T * seen, seen

        chosen = np.linspace(0, len(matrices) - 1, min(len(matrices), _VOLUMES_A_MEAN)).round().astype(int)
        total, count = (np.zeros(self.grid.shape, np.float32, order="F") for _ in range(2))
        for volume, seen in self.pool.map(move, chosen):
            total += volume
            count += seen
        return total / np.maximum(count, 1)

    def register_with(self, register: Register, aligned: Array) -> Array:
        """Let a program register each volume to its prediction from the `aligned` others.

        Both images are smooth. Otherwise interpolation would lessen the noise, and so reward any shift.
        The places where predictions fail, as in white matter with few directions, weigh less.
        """
        grid, volumes, shares = self.grid, self._blurred(self.lattice), _from_others(self.modes)
        moved = np.array([interpolate(v, self._points(m)) for v, m in zip(volumes, aligned, strict=True)])
        variance = np.zeros(grid.shape, dtype=np.float32, order="F")
        for volume, own in zip(moved, shares, strict=True):
            variance += (volume - np.tensordot(own, moved, 1)).T ** 2
        usual = np.nanmedian(self.lattice.sample(variance, grid, np.eye(4))) or 1
        weights = (usual / (usual + smooth(variance, 1))) ** 2

        def find(volume: Array, own: Array) -> Array:
            return register(volume, np.tensordot(own, moved, 1).T, weights, grid)

        return np.array(list(self.pool.map(find, volumes, shares)))

    def _settle(self, start: Array, rough: bool) -> tuple[Array, Array, Measured]:
        """Step until little changes. Return where to go on from, the likely parameters, and the measured."""
        lattice = self.lattice.blurrier(_WIDE_BLUR) if rough else self.lattice
        modes, settled = (self.modes[:, :1], _ROUGH_VOXELS) if rough else (self.modes, SETTLED_VOXELS)
        volumes = self._blurred(lattice)
        for _ in range(MOST_STEPS):
            measured = self._step(volumes, start, modes, lattice)
            # Eddy currents belong to the scanner, so the whole shell tells how much strain to expect.
            strain = STRAIN @ np.diag(np.mean((measured.parameters @ STRAIN) ** 2, axis=0)) @ STRAIN
            likely = measured.likely(0 if rough else strain)
            # Unsupported steps would add up to a random walk, above all in the turns of a round object.
            # A shift is safer, and a volume that lies far off supports nothing until it is nearer.
            before, start = (
                start,
                np.where(measured.supports(likely)[:, None], likely, likely @ SHIFT * rough),
            )
            if np.linalg.norm(start - before, axis=1).max() < settled * lattice.voxel:
                break
        return start, likely, measured

    def _points(self, matrix: Array) -> Array:
        return grid_points(np.linalg.inv(matrix @ self.grid.affine) @ self.grid.affine, self.grid.shape)

    def _blurred(self, lattice: Lattice) -> list[Array]:
        return list(self.pool.map(lambda n: lattice.blur(self.data[..., n], self.grid), self.members))

    def _step(self, volumes: list[Array], parameters: Array, modes: Array, lattice: Lattice) -> Measured:
        """Measure each volume against its prediction from the others, starting at (n, 12) parameters."""
        matrices, shares = lattice.matrices(parameters), _from_others(modes)
        images = np.array(
            list(self.pool.map(lambda v, m: lattice.sample(v, self.grid, m), volumes, matrices))
        )
        images[images == 0] = np.nan  # a blurred image is zero only where it holds no data
        seen = np.isfinite(images)
        mean = finite(images).sum(axis=0) / np.maximum(seen.sum(axis=0), 1).astype(np.float32)
        level = np.abs(mean).mean() or 1
        filled = np.where(seen, images, mean) / level
        mean = np.where(seen.mean(axis=0) > 0.5, mean / level, np.nan)
        # Contrast changes more smoothly with direction in the log of the signal.
        fitted = np.exp((modes @ modes.T).astype(np.float32) @ np.log(np.maximum(filled, 0) + _LOG_OFFSET))
        targets = fitted + shares @ (filled - fitted)
        found = misalignment(images, targets, mean, lattice, _weights(filled - targets))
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
        found = misalignment(mean + changes, mean, mean, self.lattice, _weights(changes))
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
