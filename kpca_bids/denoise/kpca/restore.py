"""The rule that gives back signal which an estimate of least error takes for noise. Values are in σ.

A pattern is a voxel's K values, such as its contrast with its surroundings. Where a pattern has more
energy than is usual in the scan, what was removed along it goes back. That is one number a voxel, and
so hardly any noise. The rule knows nothing of the shape of what stands out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.patches.blur import blur

# These three trade planted changes kept against error left, on repeated scans and on the phantom grid.
# A pattern stands out at this many deviations of its usual energy, which about one voxel in forty passes.
DEVIATIONS = 2.4
# The neighbours' share in a voxel's energy. They let a faint but wider change stand out.
POOLED = 0.4
# How sharply the share that goes back rises past the limit.
STEEPNESS = 4

REACH = 1  # planes on each side that `pool` reads


@dataclass(frozen=True)
class Yardstick:
    """What is usual for one kind of pattern in a scan."""

    variances: Array  # (K,) of the pattern in ordinary tissue, noise included
    weights: Array  # (K,) from 0 to 1: how much each component counts
    deviations: float = DEVIATIONS

    @cached_property
    def limit(self) -> float:
        """The energy at which a pattern stands out."""
        freedom = self.weights.sum() ** 2 / (self.weights @ self.weights) if self.weights.any() else 1
        return noise_limit(float(freedom), self.deviations)

    def energy(self, pattern: Array) -> Array:
        """Return the energies of (K, V) patterns, where 1 is usual."""
        factors = self.weights / (self.variances * self.weights.sum())
        energy: Array = factors.astype(np.float32) @ np.square(pattern)
        return energy

    def give_back(self, noise: Array, pattern: Array, energy: Array) -> None:
        """Take out of (K, V) `noise` its part along each pattern whose pooled `energy` stands out."""
        found = np.flatnonzero(energy > self.limit)
        along = pattern[:, found] * np.sqrt(self.weights, dtype=np.float32)[:, None]
        amplitude = (along * noise[:, found]).sum(0) / (np.square(along).sum(0) + 1e-20)
        noise[:, found] -= along * (amplitude * signal_share(energy[found] / self.limit))


def pool(energy: Array) -> Array:
    """Mix each voxel of a (Z, Y, X) map of energies with its neighbours."""
    pooled: Array = energy + POOLED * (blur(energy, (0, 1, 2), REACH) - energy)
    return pooled


def noise_limit(freedom: float, deviations: float) -> float:
    """Return the mean square of `freedom` values of unit noise, so many `deviations` above its mean."""
    return float(1 + deviations * (2 / freedom) ** 0.5)


def signal_share(energy: Array) -> Array:
    """Return the share that goes back: none up to an energy of 1, and nearly all from 2."""
    share: Array = 1 - np.maximum(energy, 1) ** -STEEPNESS
    return share
