"""The principal components of a whole scan across its volumes."""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array

from .parallel import Workers

# This many directions give a patch's noise to under 2%, and more only cost time.
NOISE_DIRECTIONS = 32
# Past this spread, a scan has so few voxels that the smallest variances of its noise reach zero.
FEW_VOXELS_SPREAD = 0.7
# The largest variance of pure noise strays a little past the law's edge.
EDGE_MARGIN = 1.02
# Before the noise's correlation is known, the spread is widened for it by this share, up to a limit.
SPREAD_MARGIN, MOST_SPREAD_MARGIN = 0.3, 0.1


@dataclass(frozen=True)
class Components:
    """Taken about zero, so the first is the mean signal and nothing needs adding back."""

    variances: Array  # (M,) descending
    basis: Array  # (M, M), a component a column
    voxels: int

    def spread(self, voxels_per_sample: float) -> float:
        """Return how far sampling alone spreads the noise's variances, for the effective number of voxels."""
        return float(np.sqrt(len(self.variances) * voxels_per_sample / max(self.voxels, 1)))

    def signal_count(self, spread: float) -> int:
        """Count the components above the Marchenko-Pastur edge."""
        if spread > FEW_VOXELS_SPREAD:
            return self._count_above_mean(spread)
        lowest_quarter = self.variances[-(len(self.variances) // 4 + 1) :]
        # The power fits the law's lowest eighth.
        noise = np.median(lowest_quarter) / (1 - spread) ** 1.5
        return int(np.sum(self.variances > EDGE_MARGIN * noise * (1 + spread) ** 2))

    def noise_variances(self, spread: float) -> Array:
        """Return the noise in each component, for data in units of σ (the spiked covariance model).

        It is above 1 in a small scan, whose leading components have turned towards its noise.
        """
        edge = (1 + spread) ** 2
        excess = np.maximum(self.variances, edge) - spread**2 - 1
        signal = np.sqrt(np.maximum(excess**2 - 4 * spread**2, 0))
        noise: Array = np.clip(self.variances - signal, 1, edge)
        return noise

    def noisy_directions(self, skipped: int = 0) -> Array:
        """Return (M, m) orthonormal directions to look for noise in, past at least the `skipped` strongest.

        A short scan gives all its components. A long one gives sums of its weaker ones, dealt out so
        that each sum holds some that sampling has made larger and some that it has made smaller.
        """
        variances, spread = self.variances, self.spread(1.0)
        last = len(variances)
        # A repeated volume has no noise of its own.
        copies = int(np.sum(variances < 1e-6 * np.median(variances)))
        if copies <= last // 4 and spread < FEW_VOXELS_SPREAD:
            last -= copies
        first = min(
            self.signal_count(spread + min(SPREAD_MARGIN * spread, MOST_SPREAD_MARGIN)),
            max(last - NOISE_DIRECTIONS, 0),
        )
        first = max(first, skipped)
        count = min(NOISE_DIRECTIONS, last - first)
        rounds, seats = np.divmod(np.arange(last - first), count)
        deal = np.where(rounds % 2, count - 1 - seats, seats)[:, None] == np.arange(count)
        directions: Array = self.basis[:, first:last] @ (deal / np.sqrt(deal.sum(0)))
        return directions

    def _count_above_mean(self, spread: float) -> int:
        """With few voxels the lowest variances fall to zero, and only their mean still tells the noise."""
        count = 0
        while count < len(self.variances) - 1:
            if self.variances[count] <= self.variances[count:].mean() * (1 + spread) ** 2:
                break
            count += 1
        return count


def plane_signals(data: Array, plane: int, volumes: Array) -> Array:
    """Return a plane of `volumes` as (M, V) with x running fastest; a view where that is possible."""
    signals = data[:, :, plane].T.reshape(data.shape[3], -1)
    return signals if len(volumes) == len(signals) else signals[volumes]


def find_components(
    data: Array, volumes: Array, scales: Array, weights: Array, workers: Workers
) -> Components:
    """Decompose the second moments of `volumes` over their `scales`, with each voxel times its weight."""

    def moments(plane: int) -> Array:
        weight = weights[:, :, plane].T.ravel()
        used = np.flatnonzero(weight)
        # Double precision: the noise can be a millionth of the largest variance.
        signals = np.multiply(
            plane_signals(data, plane, volumes).take(used, axis=1), weight[used], dtype=float
        )
        squares: Array = np.dot(signals, signals.T)  # `@` would hold the GIL for so small a result
        return squares

    count = int(np.count_nonzero(weights))
    total = sum(workers.map(moments, range(data.shape[2])), np.zeros((len(volumes),) * 2))
    variances, basis = np.linalg.eigh(total / np.outer(scales, scales) / max(count, 1))
    basis *= np.sign(basis[np.abs(basis).argmax(0), np.arange(len(basis))])  # the same in any volume order
    return Components(np.maximum(variances[::-1], 0), basis[:, ::-1], count)


def project(data: Array, volumes: Array, basis: Array) -> Array:
    """Return the (Z, Y, X, K) scores of `volumes` on the columns of a float32 `basis`."""
    scores = np.empty((*data.shape[2::-1], basis.shape[1]), np.float32)
    for plane, out in enumerate(scores):
        np.matmul(plane_signals(data, plane, volumes).T, basis, out=out.reshape(-1, basis.shape[1]))
    return scores
