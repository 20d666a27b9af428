"""Denoise the runs of one acquisition together, where the data show that this leaves less error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable, join_tables

from .api import DenoiseResult, denoise
from .matching import bright_part, displacement, like_images
from .noise.volumes import read_noise

# In voxels. Beyond it the phantom gains nothing (docs/benchmarks/protocols.md); real repeats at 0.5 still do.
MOST_DISPLACEMENT = 0.6
_TRIAL_BOX = (48, 48, 24)  # the trial's own uncertainty is then about a thousandth of the noise's variance
_LEAST_SAVING = 0.002  # of the noise's variance: twice that uncertainty
# A saving must hold if the noise's variance is off by this share, since σ reads up to 7% off.
_VARIANCE_DOUBT = 0.15
_SAME_CORRELATION = 0.15  # between neighbours; the runs of one real protocol differ by under 0.03
# In a shorter run signal passes for noise: a real scan's correlation read 0.14 too high with 7 volumes.
_VOLUMES_FOR_NOISE = 12
_STEP = 0.3  # in σ: the denoiser makes discrete choices, which a smaller nudge would trip unevenly
_SHARED_NOISE = 0.5  # correlation of two volumes' residuals; independent noise gives under 0.1

_Denoiser = Callable[..., DenoiseResult]


@dataclass(frozen=True, eq=False)
class Series:
    """A run: its name, its real (X, Y, Z, M) float32 data, and its own noise map if the user has one."""

    name: str
    data: Array
    table: GradientTable
    sigma: Array | None = None


@dataclass(frozen=True, eq=False)
class Share:
    """A run's place in a denoised series, which holds it divided by `scale`, and why it has that place."""

    run: Series
    volumes: slice
    scale: float
    partners: tuple[str, ...]
    notices: tuple[str, ...]

    def of(self, result: DenoiseResult) -> DenoiseResult:
        """Cut the run's own result out, on its own scale."""
        parameters = result.parameters | {"denoised_with": list(self.partners)}
        result = replace(result, parameters=parameters, warnings=(*result.warnings, *self.notices))
        if not self.partners:
            return result
        data = result.data[..., self.volumes] * np.float32(self.scale)
        data[~self.run.data.any(axis=3)] = 0
        typical = np.median(result.volume_scales[self.volumes])
        scales = result.volume_scales[self.volumes] / typical
        parameters.pop("volume_scales", None)
        parameters |= {"volume_scales": scales.round(3).tolist()} if np.ptp(scales) else {}
        sigma = result.sigma * np.float32(self.scale * typical) if self.run.sigma is None else self.run.sigma
        return replace(result, data=data, sigma=sigma, volume_scales=scales)


def denoise_runs(runs: Sequence[Series], **options: Any) -> list[DenoiseResult]:
    """Denoise runs on one grid, together where that helps. `options` are those of `denoise`."""
    results: dict[Series, DenoiseResult] = {}
    for joined, shares in arrange(runs, **options):
        result = denoise(joined.data, joined.table.bvals, sigma=joined.sigma, **options)
        results |= {share.run: share.of(result) for share in shares}
    return [results[run] for run in runs]


def arrange(runs: Sequence[Series], **options: Any) -> Iterator[tuple[Series, list[Share]]]:
    """Yield each series to denoise, with the runs that take their result from it.

    Runs are joined only if the head lies alike in them. Even then a run takes the joint result only
    if a trial finds less error in it than in its own, so a long run may help a short one and stay alone.
    """
    sets, distances = _aligned_sets(runs)
    for members in sets:
        notices = {run: _displaced(run, members, distances) for run in members}
        shares = []
        if len(members) > 1:
            scales, objections = _try_together(members, partial(denoise, **options))
            for run, volumes, scale, objection in zip(
                members, _places(members), scales, objections, strict=True
            ):
                partners = tuple(other.name for other in members if other is not run)
                notices[run] += (_decision(partners, objection),)
                if not objection:
                    shares.append(Share(run, volumes, scale, partners, notices.pop(run)))
            if shares:
                yield join(members, scales), shares
        for run, said in notices.items():
            yield run, [Share(run, slice(None), 1.0, (), said)]


def join(runs: Sequence[Series], scales: Sequence[float]) -> Series:
    """Put runs end to end, each divided by its scale."""
    places = _places(runs)
    data = np.empty((*runs[0].data.shape[:3], places[-1].stop), np.float32, order="F")
    for run, volumes, scale in zip(runs, places, scales, strict=True):
        np.divide(run.data, np.float32(scale), out=data[..., volumes])
    maps = [run.sigma / scale for run, scale in zip(runs, scales, strict=True) if run.sigma is not None]
    table = join_tables([run.table for run in runs])
    return Series(" + ".join(run.name for run in runs), data, table, np.mean(maps, axis=0) if maps else None)


def _places(runs: Sequence[Series]) -> list[slice]:
    ends = np.cumsum([run.data.shape[3] for run in runs]).tolist()
    return list(map(slice, [0, *ends], ends))


def _aligned_sets(runs: Sequence[Series]) -> tuple[list[list[Series]], dict[tuple[Series, Series], float]]:
    """Sort the runs into sets within which no two are displaced. Runs with no contrast in common pass."""
    sets: list[list[Series]] = []
    distances = {}
    for number, run in enumerate(runs):
        for other in runs[:number]:
            images = like_images(other.data, other.table, run.data, run.table)
            distances[run, other] = distances[other, run] = displacement(*images) if images else 0.0
        fitting = (some for some in sets if all(distances[run, one] <= MOST_DISPLACEMENT for one in some))
        if home := next(fitting, None):
            home.append(run)
        else:
            sets.append([run])
    return sets, distances


def _try_together(runs: list[Series], denoiser: _Denoiser) -> tuple[list[float], list[str]]:
    """Denoise a box both ways. Give each run's relative noise, and any objection to joining it."""
    box = _central_box(runs[0].data)
    runs = [
        replace(
            run,
            data=np.nan_to_num(run.data[box], posinf=0, neginf=0),
            sigma=None if run.sigma is None else run.sigma[box],
        )
        for run in runs
    ]

    def apply(run: Series) -> DenoiseResult:
        return denoiser(run.data, run.table.bvals, sigma=run.sigma, rician=False, overwrite=False)

    def refuse(reason: str) -> tuple[list[float], list[str]]:
        return [1.0] * len(runs), [reason] * len(runs)

    try:
        apart = [apply(run) for run in runs]
    except InputError:
        return refuse("the middle of the image holds too little to compare the two ways")
    residuals = [run.data - result.data for run, result in zip(runs, apart, strict=True)]
    active = np.all([residual.any(axis=3) for residual in residuals], axis=0)
    # The air gains from any number of volumes, and would hide a loss in the head.
    active &= bright_part(np.abs(apart[0].data).mean(axis=3))
    if not active.any():
        return refuse("one of them has no noise to remove")
    if _share_noise([residual[active] for residual in residuals]):
        return refuse("they hold the same noise, as copies or reconstructions of one scan do")
    known = [one.correlation for one in apart if one.data.shape[3] >= _VOLUMES_FOR_NOISE]
    if known and np.ptp(known, axis=0).max() > _SAME_CORRELATION:
        return refuse("their noise is correlated differently, as after another reconstruction")

    scales = _noise_scales(runs, active)
    whole = join(runs, scales)
    together = apply(whole)
    probe = _noise_like(together)
    nudged_together = apply(replace(whole, data=whole.data + _STEP * probe)).data
    objections = []
    for run, own, volumes, scale in zip(runs, apart, _places(runs), scales, strict=True):
        noisy, nudge = whole.data[..., volumes], probe[..., volumes]
        nudged = apply(replace(run, data=run.data + _STEP * scale * nudge)).data
        alone = _risk(noisy, own.data / scale, nudged / scale, nudge, active)
        joined = _risk(noisy, together.data[..., volumes], nudged_together[..., volumes], nudge, active)
        removed, passed = alone - joined
        saving = removed + passed - _VARIANCE_DOUBT * abs(passed)
        helps = saving > _LEAST_SAVING * np.mean(nudge[active] ** 2)
        objections.append("" if helps else "a trial showed that it would gain nothing from them")
    return scales, objections


def _noise_scales(runs: list[Series], active: Mask) -> list[float]:
    """Give each run's noise over the first's. The others' volumes let even a short run's be read."""
    # Differences between neighbours hold less signal than the voxels do.
    axis = int(np.argmax(active.shape))
    sample = np.hstack([(run.data - np.roll(run.data, 1, axis))[active] for run in runs])
    readings = read_noise(sample.astype(float))
    levels = [np.median(readings[volumes]) for volumes in _places(runs)]
    return [float(level / levels[0]) for level in levels]


def _risk(noisy: Array, denoised: Array, nudged: Array, probe: Array, where: Mask) -> Array:
    """The two terms of Stein's squared error that depend on the denoiser: what it removes and lets pass."""
    terms = (denoised - noisy) ** 2, 2 / _STEP * probe * (nudged - denoised)
    return np.array([term[where].mean(dtype=float) for term in terms])


def _noise_like(result: DenoiseResult) -> Array:
    noise = np.random.default_rng(0).standard_normal(result.data.shape, np.float32)
    for axis, value in enumerate(np.clip(result.correlation, 1e-3, 0.7)):
        # The filter (a, 1, a) gives neighbours the correlation 2a / (1 + 2a²).
        taps = np.array([1 - np.sqrt(1 - 2 * value**2), 2 * value, 1 - np.sqrt(1 - 2 * value**2)])
        noise = ndimage.correlate1d(noise, taps / np.linalg.norm(taps), axis, mode="wrap")
    return np.asarray(noise * result.sigma[..., None] * result.volume_scales, np.float32)


def _share_noise(residuals: list[Array]) -> bool:
    """Compare (N, M) residuals. Stein's estimate cannot see this: shared noise looks like signal."""
    units = [residual / np.maximum(np.linalg.norm(residual, axis=0), 1e-30) for residual in residuals]
    return any((one.T @ other).max() > _SHARED_NOISE for n, one in enumerate(units) for other in units[:n])


def _central_box(data: Array) -> tuple[slice, ...]:
    brightness = np.abs(np.nan_to_num(data[..., 0], posinf=0, neginf=0))
    centre = np.argwhere(brightness >= brightness.mean()).mean(axis=0)
    # A thin slab makes up for its few slices within them.
    wider = np.sqrt(np.prod(_TRIAL_BOX / np.minimum(_TRIAL_BOX, data.shape[:3])))
    sides = np.minimum(np.multiply(_TRIAL_BOX, wider).astype(int), data.shape[:3])
    starts = np.clip(np.rint(centre - sides / 2).astype(int), 0, data.shape[:3] - sides)
    return tuple(map(slice, starts, starts + sides))


def _displaced(
    run: Series, members: list[Series], distances: dict[tuple[Series, Series], float]
) -> tuple[str, ...]:
    others = {
        other.name: far for (one, other), far in distances.items() if one is run and other not in members
    }
    if not others:
        return ()
    text = (
        f"It was denoised apart from {', '.join(others)}: the head moved between them, or their distortion "
        f"differs. Their edges lie up to {max(others.values()):.2f} voxels apart."
    )
    return (Finding("denoised-apart", text),)


def _decision(partners: Sequence[str], objection: str) -> str:
    if objection:
        return Finding("denoised-apart", f"It was denoised apart from {', '.join(partners)}: {objection}.")
    text = (
        f"It was denoised together with {', '.join(partners)}. What noise is left is no longer independent "
        "between them, so they cannot serve as a test and a retest."
    )
    return Finding("denoised-together", text)
