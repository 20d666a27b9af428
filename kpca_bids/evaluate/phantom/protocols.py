"""The phantom under other protocols than one run of shells: split, re-encoded, or with Gibbs ringing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import CubicSpline

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError

from .anatomy import head_positions
from .scan import ECHO_TIME, READOUT_TIME, Encoding, Phantom, acquire, make_phantom, shell_encoding

PROTOCOLS = (
    *("shells", "split", "moved", "opposed"),
    *("spherical", "planar", "ivim", "echoes", "lowest-b-60", "ringing"),
)
_IVIM_BVALS = np.array([0.0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 500, 650, 800, 1000])
_SECOND_GAIN = 1.3
_PARTS = 4  # of a voxel, which are displaced one by one
_FINER = 3  # odd, so that each coarse voxel is centred on a fine one


@dataclass(frozen=True)
class PhantomRun:
    """A scan, with what its name adds to the subject's, such as ``_run-1``, and what its sidecar adds."""

    scan: Phantom
    entities: str = ""
    sidecar: dict[str, Any] = field(default_factory=dict)
    #: If the scan is distorted: the field in Hz, and the signal without it.
    hertz: Array | None = None
    undistorted: Array | None = None


def make_protocol(
    protocol: str,
    shape: tuple[int, int, int],
    *,
    shells: Mapping[int, int] | None = None,
    b0_count: int = 2,
    displacement: float = 1.5,
    **options: Any,
) -> list[PhantomRun]:
    """Simulate the runs of one of `PROTOCOLS`, which docs/howto/phantom.md describes.

    `displacement` is how far the head moves, or how far it is distorted at most, in voxels.
    `options` are those of `make_phantom`.
    """
    if protocol not in PROTOCOLS:
        raise InputError(f"Unknown protocol {protocol!r}: choose from {', '.join(PROTOCOLS)}.")
    plain = shell_encoding(shells, b0_count)
    if protocol == "ringing":
        return [PhantomRun(_with_ringing(shape, plain, options))]
    if protocol in ("split", "moved", "opposed"):
        return _two_runs(protocol, shape, plain, displacement, options)
    encoding = _encode(protocol, plain)
    sidecar = {}
    if protocol == "planar":
        sidecar["BDelta"] = np.asarray(encoding.b_deltas).tolist()
    if protocol == "echoes":
        sidecar["EchoTime"] = np.asarray(encoding.echo_times).tolist()
    return [PhantomRun(make_phantom(shape, encoding=encoding, **options), sidecar=sidecar)]


def _encode(protocol: str, plain: Encoding) -> Encoding:
    bvals, directions, count = plain.bvals, plain.directions, len(plain.bvals)
    if protocol == "shells":
        return plain
    if protocol == "ivim":
        return Encoding(_IVIM_BVALS, np.zeros((len(_IVIM_BVALS), 3)), b_deltas=0.0, perfusion=0.08)
    if protocol == "lowest-b-60":
        return Encoding(np.maximum(bvals, 60), np.where(bvals[:, None] > 0, directions, 3**-0.5))
    if protocol == "echoes":
        echo_times = np.repeat([ECHO_TIME, 1.5 * ECHO_TIME], count)
        return Encoding(np.tile(bvals, 2), np.tile(directions, (2, 1)), echo_times=echo_times)
    again = bvals > 0
    delta, added = (-0.5, directions[again]) if protocol == "planar" else (0.0, 0 * directions[again])
    deltas = np.repeat([1, delta], [count, again.sum()])
    return Encoding(np.r_[bvals, bvals[again]], np.r_[directions, added], deltas)


def _two_runs(
    protocol: str, shape: tuple[int, int, int], plain: Encoding, displacement: float, options: dict[str, Any]
) -> list[PhantomRun]:
    shifts = displacement * susceptibility(shape) if protocol == "opposed" else None
    if shifts is not None:
        parts = [np.arange(len(plain.bvals))] * 2
        entities, directions = ("_dir-AP", "_dir-PA"), ("j-", "j")
        views: list[Callable[[Array], Array]] = [
            partial(distort, shifts=sign * shifts, axis=1) for sign in (-1, 1)
        ]
    else:
        parts = _split(plain.bvals)
        entities, directions = ("_run-1", "_run-2"), ("j-", "j-")
        views = [np.asarray, _move(displacement) if protocol == "moved" else np.asarray]
    runs = []
    for number, (volumes, view, gain) in enumerate(zip(parts, views, (1, _SECOND_GAIN), strict=True)):
        scan = make_phantom(
            shape, encoding=Encoding(plain.bvals[volumes], plain.directions[volumes]), **options
        )
        truth = gain * np.stack([view(volume) for volume in np.moveaxis(scan.truth, 3, 0)], axis=3)
        known = (None, None) if shifts is None else (shifts / READOUT_TIME, gain * scan.truth)
        scan = replace(scan, truth=truth, sigma=gain * scan.sigma)
        own = options | {"seed": options.get("seed", 0) + (number << 24)}
        sidecar = {"MultipartID": "phantom", "PhaseEncodingDirection": directions[number]}
        runs.append(PhantomRun(_acquired(scan, truth, own), entities[number], sidecar, *known))
    return runs


def _split(bvals: Array) -> list[Array]:
    """Give the first run the lowest shell, or a third of the only one, and half of the b=0 volumes."""
    b0, weighted = np.flatnonzero(bvals == 0), np.flatnonzero(bvals > 0)
    lowest = np.flatnonzero(bvals == bvals[weighted].min())
    first = np.r_[b0[::2], lowest if len(lowest) < len(weighted) else weighted[::3]]
    return [first, np.setdiff1d(np.arange(len(bvals)), first)]


def _move(voxels: float) -> Callable[[Array], Array]:
    return lambda volume: ndimage.shift(volume, (0.6 * voxels, 0.8 * voxels, 0), mode="nearest").clip(0)


def susceptibility(shape: tuple[int, int, int]) -> Array:
    """A field that peaks at 1 behind the forehead, and has the other sign above the ears."""
    x, y, z = head_positions(shape)
    forehead = np.exp(-(x**2 + (y - 0.5) ** 2 + 0.5 * (z + 0.2) ** 2) / 0.3)
    ears = np.exp(-((np.abs(x) - 0.7) ** 2 + (y + 0.2) ** 2 + 0.5 * (z + 0.3) ** 2) / 0.2)
    return np.asarray((forehead - 0.5 * ears) / (forehead - 0.5 * ears).max(), np.float32)


def distort(volume: Array, shifts: Array, axis: int) -> Array:
    """Show each point `shifts` voxels further along an axis. Its signal goes with it, and so piles up."""
    size = volume.shape[axis]
    borders = np.arange(size * _PARTS + 1) / _PARTS - 0.5
    signal = CubicSpline(np.arange(size + 1) - 0.5, np.cumsum(np.insert(volume, 0, 0, axis), axis), axis)
    places = CubicSpline(np.arange(size), shifts, axis)
    totals, moved = (np.moveaxis(curve(borders), axis, -1) for curve in (signal, places))
    lines = zip(*(values.reshape(-1, len(borders)) for values in (borders + moved, totals)), strict=True)
    seen = np.diff([np.interp(borders[::_PARTS], *line) for line in lines])
    return np.moveaxis(seen.reshape(*totals.shape[:2], size).clip(0).astype(np.float32), -1, axis)


def _with_ringing(shape: tuple[int, int, int], encoding: Encoding, options: dict[str, Any]) -> Phantom:
    """Keep the middle of a finer scan's k-space. The truth is each voxel's mean, which does not ring."""
    x, y, z = shape
    scan = make_phantom(shape, encoding=encoding, **options)
    fine_options: dict[str, Any] = options | {
        "noise": "gaussian",
        "affine": scan.affine @ np.diag([1 / _FINER] * 2 + [1, 1]),
    }
    fine = make_phantom((x * _FINER, y * _FINER, z), encoding=encoding, **fine_options)
    spectrum = fft.fft2(np.roll(fine.truth, -(_FINER // 2), axis=(0, 1)), axes=(0, 1))
    kept = np.ix_(*(np.rint(np.fft.fftfreq(size) * size).astype(int) for size in (x, y)))
    ringing = fft.ifft2(spectrum[kept], axes=(0, 1)).real / _FINER**2
    centres = np.s_[_FINER // 2 :: _FINER, _FINER // 2 :: _FINER]
    maps = {name: getattr(fine, name)[centres] for name in ("mask", "labels", "fibres", "fibre_fractions")}
    truth = fine.truth.reshape(x, _FINER, y, _FINER, z, -1).mean(axis=(1, 3))
    return _acquired(replace(scan, truth=truth, **maps), ringing, options)


def _acquired(scan: Phantom, signal: Array, options: dict[str, Any]) -> Phantom:
    names = options.keys() & {"noise", "noise_correlation", "phase_gradient", "seed"}
    return replace(
        scan, data=acquire(signal, scan.sigma, scan.bvals, **{name: options[name] for name in names})
    )
