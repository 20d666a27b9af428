"""SURE chooses the default kernel's widths for a scan, from a sample of its patches."""

from dataclasses import replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.denoise import sure
from kpca_bids.denoise.parallel import Workers
from kpca_bids.denoise.patches.shapes import centre

from .patch import PatchFilter, Widths

# The search starts here, and reaches this factor each way. That spans the best widths of the phantom grid.
MIDDLE, FACTOR = Widths(signal=0.8, position=1.5, rough_share=0.4), 2.5
# In σ². Risks that bend less than this are level, as far as one probe can tell.
LEAST_CURVATURE = 1e-4


class PatchSample:
    """(B, N, K) patches, decomposed as they are and with a probe of noise added."""

    def __init__(
        self, patches: Array, valid: Mask, taper: Array, filter_: PatchFilter, seed: int, workers: Workers
    ) -> None:
        self.patches, self.weights, self.filter = patches, valid * taper, filter_
        self.probe = filter_.colour @ sure.draw_probe(patches, np.random.default_rng(seed))
        self.plain, self.nudged = workers.map(
            lambda noisy: filter_.decompose(*centre(noisy, valid)),
            [patches, patches + sure.PROBE_STEP * self.probe],
        )

    def risks(self, candidates: list[Widths], workers: Workers) -> list[float]:
        """Return each candidate's estimated mean squared error, in σ²."""
        # Two tasks a candidate share out more evenly over threads.
        tasks = [(local, widths) for widths in candidates for local in (self.plain, self.nudged)]
        shrunk = workers.map(lambda task: self.filter.shrink(*task), tasks)
        return [self._risk(plain, nudged) for plain, nudged in zip(shrunk, shrunk, strict=True)]

    def _risk(self, plain: Array, nudged: Array) -> float:
        risk = sure.risk(self.patches, plain, nudged, self.probe)
        return float(np.average(risk.mean(-1), weights=self.weights))


def choose_widths(sample: PatchSample, workers: Workers) -> Widths:
    """Set the rough share and then both widths, each at the bottom of a parabola through three risks."""
    shares = [replace(MIDDLE, rough_share=MIDDLE.rough_share * times) for times in (0, 1, 2)]
    lowest = _lowest(*sample.risks(shares, workers))
    start = replace(MIDDLE, rough_share=MIDDLE.rough_share * (1 + lowest))
    factors = (1 / FACTOR, FACTOR)
    candidates = [
        start,
        *(replace(start, signal=start.signal * factor) for factor in factors),
        *(replace(start, position=start.position * factor) for factor in factors),
    ]
    middle, *others = sample.risks(candidates, workers)
    return replace(
        start,
        signal=start.signal * FACTOR ** _lowest(others[0], middle, others[1]),
        position=start.position * FACTOR ** _lowest(others[2], middle, others[3]),
    )


def _lowest(below: float, middle: float, above: float) -> float:
    """Return where in [−1, 1] the risk is least. It is continuous, so rounding cannot flip the choice."""
    return float(np.clip((below - above) / (2 * max(below + above - 2 * middle, LEAST_CURVATURE)), -1, 1))
