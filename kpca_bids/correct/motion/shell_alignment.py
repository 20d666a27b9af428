"""Register the volumes of one shell to one another."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.correct.interpolation import grid_points, interpolate
from kpca_bids.correct.transforms import Grid
from kpca_bids.io.gradients import GradientTable
from kpca_bids.smoothing import smooth

from .alignment import MIN_POINTS, align_alike, correlation
from .checks import STANDARD_ERRORS, improvement
from .lattice import Lattice
from .misalignment import CAUTION, misalignment, supported

_REFINEMENTS = 5
_SETTLED_VOXELS = 0.02
_POINTS_TO_SEARCH = 2000  # with fewer, some wrong pose always fits
_CLEARLY_BETTER = 0.6  # of the misfit before
_MIN_LIKENESS = 0.3  # below it a volume is noise, whose own ripples pass for anatomy
_MAX_TURN = 0.5  # in `Lattice.parameters`: a rotation of about 20°
_MAX_LEVERAGE = 0.8  # beyond it the other volumes say too little of a volume's contrast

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
class _Views:
    """A shell on the lattice: (n, ...) `images` over `level`, and where each was `seen` and can be used."""

    images: Array
    seen: Mask
    level: float

    @property
    def usable(self) -> Mask:
        return np.asarray(self.seen.any(axis=0))

    def predict(self, modes: Array) -> Array:
        """Fit the modes to the log signal, in which the contrast is smoother."""
        projector = (modes @ modes.T).astype(np.float32)
        fitted = np.exp(np.tensordot(projector, np.log(np.maximum(self.images, 0) + 0.1), 1)) - 0.1
        return np.asarray(fitted + np.tensordot(projector, self.images - fitted, 1))

    def likeness(self) -> Array:
        """Correlate each image with the sum of the others."""
        total = self.images.sum(axis=0)
        return np.array(
            [correlation(v, total - v, seen) for v, seen in zip(self.images, self.seen, strict=True)]
        )

    def weights(self, residuals: Array) -> Array:
        """Trust the places that the prediction fits, such as the cortex, over those that it does not."""
        variance = ndimage.gaussian_filter(np.mean(residuals**2, axis=0), 0.5)
        return np.asarray(1 / (variance + np.quantile(variance[self.usable], 0.1) + 1e-8))


@dataclass(frozen=True)
class Shell:
    """The volumes `members` of (X, Y, Z, M) `data`, with their `angular_modes`."""

    data: Array
    members: Array
    modes: Array
    grid: Grid
    lattice: Lattice
    pool: Executor
    # Each volume at the blur last asked for, which most steps share.
    _blurs: dict[int, tuple[float, Array]] = field(default_factory=dict)

    def align(self) -> tuple[Array, Array]:
        """Return (n, 4, 4) world matrices to the shell's median pose, and their (n,) errors in voxels."""
        count = len(self.members)
        matrices = np.tile(np.eye(4), (count, 1, 1))
        if count == 1:
            return matrices, np.zeros(1)
        points = self._view(matrices).usable.sum()
        if points < MIN_POINTS:
            return matrices, np.full(count, np.inf)
        if points >= _POINTS_TO_SEARCH:
            # A volume that has moved far would pull a prediction after it, so the plain mean comes first.
            matrices = self._capture(matrices, self.modes[:, :1], blur=2, rigid=True)
            matrices = self._capture(matrices, self.modes, blur=1, rigid=False)
        for _ in range(_REFINEMENTS):
            before = self.lattice.parameters(matrices)
            after, covariances = self._refine(before)
            matrices = self.lattice.matrices(after)
            if np.linalg.norm(after - before, axis=1).max() < _SETTLED_VOXELS * self.lattice.voxel:
                break
        errors = np.sqrt(np.trace(covariances, axis1=1, axis2=2)) / self.lattice.voxel
        blank = self._view(matrices).likeness() < _MIN_LIKENESS
        matrices[blank], errors[blank] = np.eye(4), np.inf
        return matrices, errors

    def register_with(self, register: Register, aligned: Array, chosen: Mask) -> Array:
        """Let a program register the `chosen` volumes, each to its prediction from the `aligned` others.

        Both images are smooth. Otherwise interpolation would lessen the noise, and so reward any shift.
        The places where predictions fail, as in white matter with few directions, weigh less.
        """
        grid, volumes = self.grid, np.empty((len(self.members), *self.grid.shape[::-1]), dtype=np.float32)
        for volume, index, matrix in zip(volumes, self.members, aligned, strict=True):
            points = grid_points(np.linalg.inv(matrix @ grid.affine) @ grid.affine, grid.shape)
            volume[:] = interpolate(self._blurred(index, 1), points)

        def predict(shares: Array) -> Array:
            return np.tensordot(shares, volumes, 1)

        variance = np.zeros(grid.shape, dtype=np.float32, order="F")
        for volume, shares in zip(volumes, self._from_others, strict=True):
            variance += (volume - predict(shares)).T ** 2
        usual = np.nanmedian(self.lattice.sample(variance, grid, np.eye(4))[self.lattice.inside]) or 1
        weights = (usual / (usual + smooth(variance, 1))) ** 2

        def find(index: int, shares: Array) -> Array:
            return register(self._blurred(index, 1), predict(shares).T, weights, grid)

        found = aligned.copy()
        found[chosen] = list(self.pool.map(find, self.members[chosen], self._from_others[chosen]))
        return found

    def fits_better(self, matrices: Array, aligned: Array) -> Mask:
        """Tell which volumes fit their prediction from the `aligned` others better for being moved."""
        views = self._view(aligned)
        targets = np.tensordot(self._from_others, views.images, 1)
        weights = views.weights(views.images - targets)

        def judge(index: int, matrix: Array, target: Array) -> bool:
            volume = self._blurred(index, 1)
            moved, unmoved = (self.lattice.sample(volume, self.grid, tried) for tried in (matrix, np.eye(4)))
            return improvement(moved, unmoved, target, views.usable, self.lattice, weights) > STANDARD_ERRORS

        return np.array(list(self.pool.map(judge, self.members, matrices, targets)))

    @property
    def _from_others(self) -> Array:
        """The (n, n) matrix that predicts each volume from all the others."""
        shares = self.modes @ self.modes.T
        shares[np.diag(shares) > _MAX_LEVERAGE] = 1
        np.fill_diagonal(shares, 0)
        return np.asarray(shares / shares.sum(axis=1, keepdims=True), dtype=np.float32)

    def _view(self, matrices: Array, blur: float = 1) -> _Views:
        def look(index: int, matrix: Array) -> Array:
            return self.lattice.sample(self._blurred(index, blur), self.grid, matrix)

        images = np.array(list(self.pool.map(look, self.members, matrices)))
        seen = np.isfinite(images)
        mean = np.nansum(images, axis=0) / np.maximum(seen.sum(axis=0), 1).astype(np.float32)
        level = float(np.abs(mean[self.lattice.inside]).mean()) or 1.0
        usable = self.lattice.inside & ndimage.binary_erosion(seen.mean(axis=0) > 0.6)
        return _Views(np.where(seen, images, mean) / level, seen & usable, level)

    def _blurred(self, index: int, blur: float) -> Array:
        if index not in self._blurs or self._blurs[index][0] != blur:
            self._blurs[index] = blur, self.lattice.blur(self.data[..., index], self.grid, blur)
        return self._blurs[index][1]

    def _capture(self, matrices: Array, modes: Array, blur: float, rigid: bool) -> Array:
        """Register each volume to its prediction, and take the result if the fit is clearly better."""
        views = self._view(matrices, blur)
        targets = views.predict(modes)
        if modes.shape[1] == 1:
            # Each volume is left out of its own mean.
            targets += (targets - views.images) / (len(targets) - 1)
        weights = views.weights(views.images - targets)

        def register(index: int, start: Array, image: Array, target: Array, seen: Mask) -> Array:
            gain = image[seen].sum() / (target[seen].sum() or 1)
            volume = self._blurred(index, blur) / views.level
            found = align_alike(volume, self.grid, start, gain * target, seen, self.lattice, rigid=rigid)
            moved = self.lattice.sample(volume, self.grid, found)
            both = seen & np.isfinite(moved)
            turn = np.linalg.norm(found[:3, :3] - np.eye(3))
            if both.sum() < max(0.6 * seen.sum(), MIN_POINTS) or turn > _MAX_TURN:
                return start
            before, after = (_misfit(values[both], target[both], weights[both]) for values in (image, moved))
            return found if after < _CLEARLY_BETTER * before else start

        found = self.pool.map(register, self.members, matrices, views.images, targets, views.seen)
        return _centred(np.array(list(found)))

    def _refine(self, parameters: Array) -> tuple[Array, Array]:
        """Take a weighted step from (n, 12) parameters; return them with their (n, 12, 12) covariances."""
        views = self._view(self.lattice.matrices(parameters))
        targets = views.predict(self.modes)
        residuals = views.images - targets
        weights = views.weights(residuals)

        def measure(residual: Array, target: Array, seen: Mask) -> tuple[Array, Array]:
            return misalignment(residual, target, seen, self.lattice, weights)

        measured = self.pool.map(measure, residuals, targets, views.seen)
        steps, covariances = (np.array(values) for values in zip(*measured, strict=True))
        parameters = parameters + steps - self.modes @ (self.modes.T @ steps)
        if self.modes.shape[1] > 1:
            parameters = self._refine_hidden(parameters, covariances, views)
        parameters = self.lattice.parameters(_centred(self.lattice.matrices(parameters)))
        return np.array(list(map(supported, parameters, covariances))), covariances

    def _refine_hidden(self, parameters: Array, covariances: Array, views: _Views) -> Array:
        """Correct the share of the motion that changes with direction as contrast does.

        The prediction absorbs it, so it shows only against the mean, where anisotropy biases it. But motion
        does not know the gradient's direction: this share is believed as far as the rest shows motion too.
        """
        modes = self.modes[:, 1:]
        images, mean = np.tensordot(modes.T, views.images, 1), views.images.mean(axis=0)
        weights = views.weights(images)
        measured = [misalignment(image, mean, views.usable, self.lattice, weights) for image in images]
        steps, errors = (np.array(values) for values in zip(*measured, strict=True))

        visible = parameters - self.modes @ (self.modes.T @ parameters)
        squares = np.sum(np.array(list(map(supported, visible, covariances))) ** 2, axis=0)
        prior = np.diag(squares / (len(parameters) - self.modes.shape[1]))
        belief = prior @ np.linalg.pinv(prior + CAUTION / 2 * errors.mean(axis=0), hermitian=True)
        hidden = modes.T @ parameters
        return np.asarray(parameters + modes @ ((hidden + steps) @ belief.T - hidden))


def _centred(matrices: Array) -> Array:
    return np.asarray(np.linalg.inv(np.median(matrices, axis=0)) @ matrices)


def _misfit(values: Array, target: Array, weights: Array) -> float:
    """Return the weighted share of the target's variance that the values leave unexplained."""
    (own, shared), (_, targets) = np.cov(values, target, aweights=weights)
    return float(1 - shared * abs(shared) / (own * targets)) if own * targets > 0 else 1.0
