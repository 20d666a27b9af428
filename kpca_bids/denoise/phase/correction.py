"""Turn complex data into real data with Gaussian noise, by removing each slice's background phase."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from kpca_bids.arrays import Array, Mask
from kpca_bids.audit.axis import slice_axis as find_slice_axis
from kpca_bids.denoise.parallel import start_workers
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding

from .filter import WIDTHS, PhaseFilter
from .survey import ComplexNoise, dimmest_volumes, finite_complex, survey_noise

BRIGHT = 5.0  # in σ: noise alone gets here once in 270,000 voxels
LEAKING_SPREAD = 1.3  # past this, at an SNR of 2, the real part loses more than the floor would add
SMOOTHED_PHASE = 0.2  # the lower limit of `ComplexNoise.imaginary_to_magnitude`
_STRAY = 3.0  # in σ, and one more outside tissue; noise alone then leaves a floor of 0.01 σ
_WINDOW = 5  # voxels, within which a rough patch of phase is judged
_BATCH = 16  # volumes filtered at once


@dataclass(frozen=True)
class PhaseResult:
    """Phase-corrected data.

    Attributes
    ----------
    real : (X, Y, Z, M) float32 array
    parameters : dict
        For sidecars and reports: ``slice_axis``; ``filter_width`` and ``filter_width_range``, the median
        and extremes over the slices of the Gaussian's standard deviation in voxels;
        ``imaginary_spread``, the discarded part's root mean square in tissue over σ, which is 1 when
        no signal was lost; ``leaking_slices``, the share of slices that fell back on the
        magnitude because it was clearly higher; and
        ``imaginary_to_magnitude``, the two parts' noise ratio, far under 1 when the floor is back.
    warnings : tuple of str
    """

    real: Array
    parameters: dict[str, Any]
    warnings: tuple[str, ...]


def correct_phase(data: Array, *, nthreads: int | None = 1, phasors: Array | None = None) -> PhaseResult:
    """Remove the background phase and keep the real part.

    Each slice of each volume gets the filter width that leaves least in its imaginary part. Zeros
    stay zero, and non-finite values become NaN without touching their neighbours.

    Parameters
    ----------
    data : (X, Y, Z, M) complex array
    nthreads
        Slices worked on at once, or None for one a core. It does not change the result.
    phasors : (X, Y, Z, M) complex array, optional
        Filled with the removed exp(i × phase). It may be `data` itself.
    """
    if data.ndim != 4 or not np.iscomplexobj(data):
        raise InputError(f"Phase correction needs 4-D complex data, not {data.ndim}-D {data.dtype}.")
    if not any(finite_complex(volume).imag.any() for volume in np.moveaxis(data, -1, 0)):
        return _already_real(data, phasors)

    dim = dimmest_volumes(data)
    slice_axis = find_slice_axis(data[..., dim])
    real = np.empty(data.shape, dtype=np.float32, order="F")

    def by_slice(image: Array) -> Array:
        return np.moveaxis(image, (slice_axis, 3), (0, 1))

    survey = survey_noise(by_slice(data), dim)

    def correct(index: int) -> Array:
        removed = None if phasors is None else by_slice(phasors)[index]
        return _correct_slice(by_slice(data)[index], survey, index, by_slice(real)[index], removed)

    with start_workers(nthreads) as workers:
        records = np.concatenate(list(workers.map(correct, range(data.shape[slice_axis]))), axis=1)
    parameters = {"slice_axis": slice_axis, **_summarise(*records)}
    parameters["imaginary_to_magnitude"] = round(survey.imaginary_to_magnitude, 3)
    return PhaseResult(real, parameters, _judge(parameters))


def _already_real(data: Array, phasors: Array | None) -> PhaseResult:
    real = np.array(data.real, dtype=np.float32, order="F")
    if phasors is not None:
        phasors[...] = 1
    warning = "The phase is zero everywhere, so it was not corrected: any noise floor is still there."
    return PhaseResult(real, {}, (Finding("phase-zero", warning),))


def _correct_slice(
    stack: Array, survey: ComplexNoise, index: int, real: Array, removed: Array | None
) -> Array:
    """Correct one slice's (M, X, Y) stack into `real`. Returns (3, M): width, imaginary power, weight."""
    sigma = np.maximum(survey.sigma[index], np.finfo(np.float32).tiny)
    clean = finite_complex(stack)
    # Working in units of the slice's own level keeps squares inside single precision's range.
    scale = float(max(np.abs(clean).max() * 1e-6, sigma.mean()))
    clean /= scale
    sigma = np.maximum(sigma / scale, 1e-6)
    power = np.mean(np.abs(clean) ** 2, axis=0)
    tissue = np.maximum(1 - 2.5 * sigma**2 / np.maximum(power, 1e-12), 0)

    records = []
    for start in range(0, len(stack), _BATCH):
        batch = slice(start, start + _BATCH)
        slices, size = clean[batch], np.abs(clean[batch])
        phasors, widths = _best_phasors(PhaseFilter(slices, survey.correlation), tissue * size)
        turned = slices * phasors.conj()
        # Far above the floor a voxel's own phase is the best estimate, and no filter can lose its signal.
        bright = size > BRIGHT * sigma
        weights = tissue * (~bright & (size > 0))
        leak, weight = (part.sum(axis=(1, 2)) for part in (weights * (turned.imag / sigma) ** 2, weights))
        # With the right phase, only noise takes a value off the positive real axis.
        stray = np.where(turned.real < 0, size, np.abs(turned.imag)) / sigma
        rough = _is_leaking(_around(weights * stray**2), _around(weights))
        rough |= _is_leaking(leak, weight)[:, None, None]
        own_phase = bright | (stray > _STRAY + 1) | ((rough | (stray > _STRAY)) & (tissue > 0.3) & (size > 0))

        kept = np.where(own_phase, np.sqrt(np.maximum(size**2 - sigma**2, 0)), turned.real)
        real[batch] = np.where(np.isfinite(stack[batch]), kept * scale, np.nan)
        if removed is not None:
            removed[batch] = np.divide(slices, size, out=phasors, where=own_phase)
        records.append([widths, leak, weight])
    return np.concatenate(records, axis=1)


def _best_phasors(filters: PhaseFilter, weights: Array) -> tuple[Array, Array]:
    """For each slice, the phase estimate that turns most of the signal onto the real axis, and its width."""
    weighted = (filters.slices * weights).conj()
    best = np.ones_like(weighted)
    scores, widths = np.full(len(best), -np.inf), np.zeros(len(best))
    for width in reversed(WIDTHS):
        phasors = filters.phasors(width)
        score = (weighted * phasors).real.sum(axis=(1, 2), dtype=np.float64)
        better = score > scores
        best[better], scores[better], widths[better] = phasors[better], score[better], width
    return best, widths


def _around(values: Array) -> Array:
    """The sums of (M, X, Y) values over each voxel's window."""
    means = ndimage.uniform_filter(values, (1, _WINDOW, _WINDOW), mode="constant")
    return np.asarray(np.maximum(means, 0) * _WINDOW**2)


def _is_leaking(leaks: Array, weights: Array) -> Mask:
    """Whether imaginary parts hold clearly more than noise, allowing for chance."""
    return np.asarray(leaks > LEAKING_SPREAD**2 * weights + 4 * np.sqrt(2 * weights))


def _summarise(widths: Array, leaks: Array, weights: Array) -> dict[str, Any]:
    # A slice with a handful of dim tissue voxels says nothing about either.
    telling = weights >= 20
    if not telling.any():
        telling = weights >= 0
    widths, leaks, weights = widths[telling], leaks[telling], weights[telling]
    return {
        "filter_width": round(float(np.median(widths)), 2),
        "filter_width_range": [float(widths.min()), float(widths.max())],
        "imaginary_spread": round(float(np.sqrt(leaks.sum() / weights.sum())), 3) if weights.any() else 1.0,
        "leaking_slices": round(float(np.mean(_is_leaking(leaks, weights))), 4),
    }


def _judge(parameters: dict[str, Any]) -> tuple[str, ...]:
    ratio, leaking = parameters["imaginary_to_magnitude"], parameters["leaking_slices"]
    warnings = []
    if ratio < SMOOTHED_PHASE:
        text = (
            f"The discarded imaginary part holds only {ratio:.2f} times the magnitude's noise. The phase "
            "seems to have been smoothed already, so the noise floor stays: use the magnitude with --rician."
        )
        warnings.append(Finding("phase-smoothed", text))
    if leaking > 0.01:
        text = (
            f"In {leaking:.0%} of the slices the phase changes faster than the filter can follow: the "
            "imaginary part holds signal as well as noise. Their magnitude was used, and some noise floor "
            "remains there. If that is most of the scan, use the magnitude alone, with --rician."
        )
        warnings.append(Finding("phase-rough", text))
    return tuple(warnings)
