"""Denoises a scan's weak components, in place, once its strong ones are done.

Each becomes its prediction, plus what `restore` gives back of the remainder. A crossing is not in the
prediction, and shows as a smooth remainder that stands out.
"""

from dataclasses import dataclass

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.denoise.patches import blur, slabs

from . import prediction, restore
from .scan import ScoredScan

# A direction with less variance holds next to no signal. The count bounds the memory.
LEAST_VARIANCE, MOST_DIRECTIONS = 0.0005, 48
# Order 4 has this many directions. Those that follow hold less signal, and count for as much less.
ORDER_4_DIRECTIONS = 9
# A variance this far above the noise's counts as signal: noise maps are good to about 7%.
NOISE_MARGIN = 1.15
# The blur leaves this share of the variance of a remainder's signal, in real scans and in the phantoms.
BLURRED_SIGNAL_SHARE = 0.2
# A voxel's whole remainder brings the noise of every weak component back, so it must stand out further.
SPIKE_DEVIATIONS = 8.0


@dataclass(frozen=True)
class _Model:
    """The J directions among the W weak components that hold signal."""

    directions: Array  # (W, J)
    coefficients: Array  # (J, F) of the prediction
    rough_gains: Array  # (J, 1) Wiener gains of what neither prediction nor neighbours give
    smooth: restore.Yardstick  # for the blurred remainder, along the J directions
    whole: restore.Yardstick  # for a voxel's own remainder, in all W components


def denoise(scan: ScoredScan, moments: Array) -> int:
    """Returns the number of directions that hold signal."""
    model = _fit(scan, moments)
    count, workers, plane_shape = len(model.coefficients), scan.job.workers, scan.sigma.shape[1:]
    from_weak = scan.from_scores[:, scan.strong :]

    def split(plane: int) -> tuple[Array, Array]:
        """Return a plane's (J, V) prediction, and the (W, V) remainder."""
        scores = scan.scores(plane, scan.to_scores)
        predicted = model.coefficients @ prediction.features(scan, scores[: scan.strong])
        remainder = scores[scan.strong :]
        remainder -= model.directions @ predicted
        return predicted, remainder

    def read(plane: int) -> Array:
        """Return the J remainders, blurred within the plane, and the whole remainder's energy."""
        remainder = split(plane)[1]
        blurred = blur.blur((model.directions.T @ remainder).reshape(count, *plane_shape), (1, 2))
        return np.concatenate([blurred, model.whole.energy(remainder).reshape(1, *plane_shape)])

    def finish(slab: slabs.Slab, channels: Array) -> None:
        def smooth_at(index: int) -> Array:
            return blur.blur_at(channels[:, :count], index).reshape(count, channels[0, 0].size)

        energies = workers.map(lambda index: model.smooth.energy(smooth_at(index)), range(len(channels)))
        smooth_energy = restore.pool(np.reshape(list(energies), (-1, *plane_shape)))
        whole_energy = restore.pool(channels[:, count])

        def write(plane: int) -> None:
            index = plane - slab.read.start
            predicted, remainder = split(plane)
            own = model.directions.T @ remainder
            noise = _noise_in(model, own, predicted, smooth_at(index), smooth_energy[index].ravel())
            remainder -= model.directions @ (own - noise)
            model.whole.give_back(remainder, remainder, whole_energy[index].ravel())
            scan.subtract(plane, from_weak @ remainder)

        workers.run(write, slab.write)

    slabs.walk(scan.job, count + 4, blur.REACH + restore.REACH, (count + 1, *plane_shape), read, finish)
    return count


def _noise_in(model: _Model, remainder: Array, predicted: Array, smooth: Array, energy: Array) -> Array:
    """Return the noise in a plane's (J, V) `remainder`, whose `smooth` part has the pooled `energy`."""
    # Where much is predicted, much is missed, so the prediction is evidence of signal too.
    share = restore.signal_share(energy + model.smooth.energy(predicted))
    noise: Array = remainder - smooth * model.smooth.weights[:, None] * share
    noise *= 1 - model.rough_gains
    model.smooth.give_back(noise, smooth, energy)
    return noise


def _fit(scan: ScoredScan, moments: Array) -> _Model:
    voxels, per_sample = int(scan.tissue.sum()), scan.per_sample
    coefficients, predicted = prediction.fit(moments, voxels, per_sample)
    remaining = np.diag(scan.variances[scan.strong :]) - predicted
    left, axes = np.linalg.eigh(remaining)
    edge = NOISE_MARGIN * (1 + (len(scan.variances) * per_sample / voxels) ** 0.5) ** 2
    unpredicted = axes * np.maximum(left - edge, 0) @ axes.T
    variances, directions = (values[..., ::-1] for values in np.linalg.eigh(predicted + unpredicted))
    weights = (variances - LEAST_VARIANCE) / max(variances[:ORDER_4_DIRECTIONS][-1], LEAST_VARIANCE)
    count = min(int(np.sum(weights > 0)), MOST_DIRECTIONS)
    directions = directions[:, :count]
    rough, own = (np.vecdot(directions.T, directions.T @ part) for part in (unpredicted, remaining))
    # Most weak components are noise alone, which gives its level better than the noise map does.
    noise = max(float(np.median(left)), LEAST_VARIANCE)
    usual = noise * blur.noise_gain(scan.lags) + BLURRED_SIGNAL_SHARE * np.maximum(own - noise, 0)
    return _Model(
        directions=directions.astype(np.float32),
        coefficients=(directions.T @ coefficients.T).astype(np.float32),
        rough_gains=(rough / (1 + rough))[:, None].astype(np.float32),
        smooth=restore.Yardstick(usual, np.minimum(weights[:count], 1).astype(np.float32)),
        whole=restore.Yardstick(np.ones(len(left)), np.ones(len(left)), SPIKE_DEVIATIONS),
    )
