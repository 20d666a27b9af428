"""Maps that the scanner computed from the other volumes and put in the same series."""

from collections.abc import Iterator

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.io.gradients import GradientTable

from .evidence import BRIGHTER_THAN_SHELL, EXACT, LIKELY, robust_spread
from .sample import anisotropy_of, correlate, directed_shells, safe_log

_VOXELS = 3000  # a correlation is then known to 0.02
_LEAST_LIKENESS = 0.75  # the correlation of a map with our own; fits and filters differ between vendors
_MARGIN = 0.5  # our map must leave under this share of the variance that the best measured image leaves
_TRACE_RESIDUAL = 0.25  # in σ: a measured volume leaves over 0.8, and a computed one only its rounding
_LEAST_COVER = 0.2  # the share of the tissue that a masked map still covers
_AS_DARK = 0.2  # log ratio; the geometric and the arithmetic mean of a shell differ by less
_MOST_SHELLS, _MOST_B0 = 4, 6  # these bound the time
_MOST_TRACES = 3  # of one shell; more are an isotropic object without noise


def find_maps(tissue: Array, table: GradientTable) -> dict[int, str]:
    """Find ADC, exponential ADC and FA maps among (M, N) values, by computing those maps and comparing."""
    values = _thin(tissue)
    shells = _shells(table)
    for shell in shells:
        shell[shell] = ~_unlike_shell(values[shell])
    if not shells:
        return {}
    suspect, b0, shells = ~np.any(shells, axis=0), table.is_b0.copy(), shells[:_MOST_SHELLS]
    traces = np.array([np.exp(safe_log(values[shell]).mean(axis=0)) for shell in shells])
    anisotropy = [anisotropy_of(values[shell], table.bvecs[shell]) for shell in shells]
    suspect[[0, -2, -1]] = True  # where scanners put maps

    def identify(volume: int) -> tuple[float, int, str]:
        others = np.flatnonzero(b0 & (np.arange(len(b0)) != volume))
        inside = values[volume] > 0
        if not others.size or inside.mean() < _LEAST_COVER:
            return 0, volume, ""
        # Another map may be listed as b=0 too, so single volumes are tried beside the median.
        references = [np.median(values[others], axis=0), *values[others[:_MOST_B0]]]
        names, maps = zip(*_maps(references, traces, anisotropy), strict=True)
        own = values[[volume]][:, inside]
        likeness = correlate(own, np.array(maps)[:, inside])[0]
        best = likeness.max()
        if b0[volume] and (fit := _as_trace(own[0], references[0][inside], traces[:, inside])):
            return fit, volume, "trace"
        if best <= _LEAST_LIKENESS:
            return 0, volume, ""
        images = np.vstack([np.delete(values, volume, 0), references[0], traces])
        found = _is_explained(best, correlate(own, images[:, inside]).max())
        return round(float(best), 2) if found else 0, volume, names[int(likeness.argmax())]

    # A true b=0 volume can also be computed from a map. The better fit goes first, and then the later volume.
    found: dict[int, str] = {}
    candidates = [identify(volume) for volume in np.flatnonzero(suspect).tolist()]
    while candidates := [candidate for candidate in candidates if candidate[0]]:
        _, volume, found[volume] = max(candidates)
        b0[volume] = False
        candidates = [identify(other) for _, other, _ in candidates if other != volume]
    return found


def find_traces(tissue: Array, table: GradientTable) -> dict[int, str]:
    """Find the volumes that equal the geometric or the arithmetic mean of a shell, noise and all."""
    values = _thin(tissue)
    found: dict[int, str] = {}
    for shell in _shells(table)[:_MOST_SHELLS]:
        # Signal fills the upper eigenvalues, and computed volumes empty the lowest.
        sigma = np.sqrt(abs(np.linalg.eigvalsh(np.cov(values[shell]))[max(shell.sum() // 4, 1)]))
        # Row v is the mean of the shell without volume v.
        arithmetic, logarithmic = (
            (terms[shell].sum(axis=0) - shell[:, None] * terms) / (shell.sum() - shell)[:, None]
            for terms in (values, safe_log(values))
        )
        for means in (arithmetic, np.exp(logarithmic)):
            inside = (values > 0) & (means > 0)
            own, mean = values * inside, means * inside
            scale = mean.sum(axis=1) / np.maximum(own.sum(axis=1), 1e-300)
            residual = np.abs(own * scale[:, None] - mean).sum(axis=1) / np.maximum(inside.sum(axis=1), 1)
            if_measured = sigma * np.sqrt(np.minimum(scale, 1) ** 2 + 1 / shell.sum())
            same = (residual < _TRACE_RESIDUAL * if_measured) & (inside.mean(axis=1) > _LEAST_COVER)
            if same.sum() <= _MOST_TRACES:
                found |= dict.fromkeys(np.flatnonzero(same).tolist(), "trace")
    return found


def _as_trace(own: Array, b0: Array, traces: Array) -> float:
    """How well a volume that is listed as b=0 fits a shell's mean, if it is as dark and fits no b=0."""
    *likeness, to_b0 = correlate(own[None], np.vstack([traces, b0]))[0]
    for fit, trace in zip(likeness, traces, strict=True):
        as_dark = (
            abs(np.log(own.mean() / trace.mean())) < _AS_DARK and b0.mean() > BRIGHTER_THAN_SHELL * own.mean()
        )
        if as_dark and _is_explained(fit, to_b0):
            return round(float(fit), 2)
    return 0


def _is_explained(by_map: float, by_image: float) -> bool:
    return by_map > _LEAST_LIKENESS and 1 - by_map**2 < _MARGIN * (1 - max(by_image, 0) ** 2)


def _thin(tissue: Array) -> Array:
    return tissue[:, :: -(-tissue.shape[1] // _VOXELS)]


def _shells(table: GradientTable) -> list[Mask]:
    """The shells that have the three directions that a trace takes."""
    return [shell for shell in directed_shells(table).values() if shell.sum() >= 3]


def _unlike_shell(values: Array) -> Mask:
    """The volumes that differ from a shell's median in brightness or pattern, and so could be maps."""
    likeness = correlate(values, np.median(values, axis=0)[None])[:, 0]
    figures = np.array([likeness, safe_log(values.mean(axis=1))])
    deviations = np.abs(figures - np.median(figures, axis=1, keepdims=True))
    return np.asarray(np.any([row > LIKELY * max(robust_spread(row), EXACT) for row in deviations], axis=0))


def _maps(
    references: list[Array], traces: Array, anisotropy: list[Array | None]
) -> Iterator[tuple[str, Array]]:
    for b0 in references:
        for trace, deviation in zip(traces, anisotropy, strict=True):
            decay = np.maximum(safe_log(b0) - np.log(trace), 0)
            yield "ADC", decay
            yield "exponential ADC", np.exp(-decay)
            if deviation is not None:
                yield "FA", np.sqrt(1.5 * deviation / np.maximum(deviation + 3 * decay**2, 1e-12))
