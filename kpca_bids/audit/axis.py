"""Along which axis a series was acquired slice by slice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpca_bids.arrays import Array

from .evidence import LIKELY

_LEAST_JUMP = 0.2  # log ratio of a plane's energy to its neighbours', as after the loss of a tenth
_CLEARLY = 2.0  # times the jump along the usual axis
_PHASE_VOLUMES = 12
_LEAST_INCOHERENCE = 0.1  # by which the phase must agree less along an axis than along the usual one


def slice_axis(data: Array, metadata: Mapping[str, Any] | None = None, in_header: int | None = None) -> int:
    """The slice axis of (X, Y, Z, M) data: by the sidecar, else by the header, else by the data.

    Each slice is a shot of its own, so the phase and any damage jump from one to the next. In doubt it is
    the third axis.
    """
    named, encoded = (
        {"i": 0, "j": 1, "k": 2}.get(str((metadata or {}).get(f"{kind}EncodingDirection"))[:1])
        for kind in ("Slice", "Phase")
    )
    flat = next((axis for axis in (2, 1, 0) if data.shape[axis] == 1), None)
    if (known := next((axis for axis in (named, in_header, flat) if axis is not None), None)) is not None:
        return known
    # The phase is encoded within the slices, so an image that has it along k was reoriented.
    usual = int(np.argmin(data.shape[:2])) if encoded == 2 else 2
    if np.iscomplexobj(data):
        jumps = _phase_jumps(data)
        limit = jumps[usual] + _LEAST_INCOHERENCE
    else:
        jumps = _energy_jumps(data)
        limit = max(_CLEARLY * jumps[usual], _LEAST_JUMP)
    best = max((axis for axis in range(3) if axis != encoded), key=jumps.__getitem__)
    return best if jumps[best] > limit else usual


def _energy_jumps(data: Array) -> list[float]:
    """For each axis, the most that a plane of one volume stands out from both its neighbours."""
    energies: list[list[Array]] = [[], [], []]
    for volume in data.T:
        squares = np.square(volume.T, dtype=np.float32)
        if not np.isfinite(columns := squares.sum(axis=2)).all():
            columns = np.nan_to_num(squares, copy=False, posinf=0).sum(axis=2)
        for own, sums in zip(energies, (columns.sum(1), columns.sum(0), squares.sum((0, 1))), strict=True):
            own.append(sums)
    # Volumes of the commonest contrast only: at b=0, a plane through fluid stands out by nature.
    totals = np.sum(energies[0], axis=1)
    middle = np.sort(totals)[len(totals) // 2]
    jumps = []
    for planes in (np.array(own)[(totals <= 2 * middle) & (totals >= middle / 2)] for own in energies):
        typical = np.median(planes, axis=0)
        logs = np.log((planes + 1e-30) / (typical + 1e-30))
        below, above = logs[:, 1:-1] - logs[:, :-2], logs[:, 1:-1] - logs[:, 2:]
        peaks = np.minimum(np.abs(below), np.abs(above)) * (below * above > 0)
        # A head that moved differs from the next plane but one as well, all through the volume.
        peaks -= LIKELY * np.median(np.abs(above - below), axis=1, keepdims=True) if peaks.size else 0
        # A plane that only grazes the head changes with every move.
        beside = np.sqrt(typical[:-2]) * np.sqrt(typical[2:])
        jumps.append(float(peaks[:, beside > typical.max() / 2].max(initial=0)))
    return jumps


def _phase_jumps(data: Array) -> list[float]:
    """For each axis, 1 less the coherence of the phase between neighbouring voxels."""
    agreement, size = np.zeros((2, 3))
    for volume in data.T[:: -(-data.shape[3] // _PHASE_VOLUMES)]:
        values = np.where(np.isfinite(volume.T), volume.T, 0).astype(np.complex128)
        for axis in range(3):
            lines = np.moveaxis(values, axis, 0)
            products = lines[1:] * lines[:-1].conj()
            agreement[axis] += np.abs(products.sum())
            size[axis] += np.abs(products).sum()
    return list(1 - agreement / np.where(size > 0, size, 1))
