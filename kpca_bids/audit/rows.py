"""Rows of the table that the signal corrects: b-values in the vectors' length, and missing directions."""

from dataclasses import replace

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.findings import Finding
from kpca_bids.io.gradients import GradientTable

from .evidence import BRIGHTER_THAN_SHELL, EXACT
from .sample import directed_shells, direction_terms
from .wording import name_volumes

_LEAST_RANGE = 1.1  # lengths that change b by less are rounding, and the signal could not tell
#: The decay grows with this power of the length. It is 2 if b goes with the square, less what kurtosis
#: and the noise floor take; it is under 1 if b goes with the length itself.
_SQUARED, _ONE_SHELL = (1.05, 2.4), 0.25
_CLEAR_DECAY = 0.7  # a shell that keeps more of the b=0 signal is too like it to tell them apart


def read_lengths(tissue: Array, table: GradientTable) -> tuple[GradientTable, list[Finding]]:
    """Scale the b-values by their vectors' squared length, if the signal shows that they must be."""
    if table.lengths is None:
        return table, []
    lengths, directed = table.lengths, table.is_directed
    # Only lengths that differ within a shell can hide another.
    mixed = np.zeros(len(lengths), bool)
    for shell in directed_shells(table).values():
        mixed[shell] = (lengths[shell].max() / lengths[shell].min()) ** 2 > _LEAST_RANGE
    if not mixed.any():
        return table, []
    scaled = replace(table, bvals=np.where(directed, np.round(table.bvals * lengths**2, 1), table.bvals))
    levels = np.median(tissue, axis=1) + 1e-300
    unweighted = scaled.is_b0 | _hidden_b0(table, levels)
    power = _power_of_length(levels, table, mixed & ~unweighted, unweighted)
    if abs(power) < _ONE_SHELL and _alike(levels, mixed & unweighted, mixed & ~unweighted):
        return table, []
    found = "The b-vectors differ in length within one b-value"
    if _SQUARED[0] < power < _SQUARED[1] or abs(power) < _ONE_SHELL:
        values = ", ".join(f"{b:g}" for b in np.unique(scaled.shells[mixed])[:8])
        text = (
            f"{found}, and the signal shows that the lengths encode the weighting. Each b-value was "
            f"multiplied by its vector's squared length, which gives b={values}."
        )
        return scaled, [Finding("b-in-vector-length", text)]
    text = (
        f"{found}, and the signal fits neither one shell nor b-values that go with the squared length. The "
        "b-values were kept, so the diffusivities may be wrong. Write each volume's true b-value in the "
        ".bval file, and unit vectors in the .bvec file."
    )
    return table, [Finding("b-in-vector-length", text, "problem")]


def read_directionless(
    tissue: Array, table: GradientTable, kept: Mask
) -> tuple[GradientTable, list[Finding]]:
    """Tell the `kept` volumes that have a b-value and no direction as b=0 images or as measured traces."""
    hidden = _hidden_b0(table, np.median(tissue, axis=1), kept)
    traces, findings = table.is_trace & kept & ~hidden, []
    if hidden.any():
        text = (
            f"The table gives {name_volumes(np.flatnonzero(hidden))} a b-value but no direction, and the "
            "signal is as bright as at b=0. This is taken as a mislabelled b=0, and the b-value is set to 0."
        )
        findings.append(Finding("mislabelled-b0", text))
    if traces.any() and table.is_directed.any():
        text = (
            f"The table gives {name_volumes(np.flatnonzero(traces))} a b-value but no direction. This is "
            "taken as a measured trace image or spherical encoding: denoised, and kept out of the fits."
        )
        findings.append(Finding("trace-volume", text))
    return replace(table, bvals=np.where(hidden, 0, table.bvals)), findings


def _hidden_b0(table: GradientTable, levels: Array, kept: Mask | bool = True) -> Mask:
    """The `kept` traces whose brightness, in `levels`, is nearer to b=0 than to their b-value's."""
    hidden = np.zeros(len(levels), bool)
    shells, directed, b0 = table.shells, table.is_directed & kept, table.is_b0 & kept
    if not directed.any():
        return hidden
    for volume in np.flatnonzero(table.is_trace & kept):
        nearest = shells[directed][np.argmin(np.abs(shells[directed] - shells[volume]))]
        shell = np.median(levels[directed & (shells == nearest)])
        if b0.any():
            full = max(np.median(levels[b0]), 1e-300)
            left = min(shell / full, 1) ** (shells[volume] / nearest)
            hidden[volume] = left < _CLEAR_DECAY and levels[volume] > full * (1 + left) / 2
        else:
            hidden[volume] = shells[volume] >= nearest and levels[volume] > BRIGHTER_THAN_SHELL * shell
    return hidden


def _alike(levels: Array, short: Mask, others: Mask) -> bool:
    """Whether vectors so short that they would mean b=0 gave the signal of the others."""
    return bool(not short.any() or np.median(levels[short]) < BRIGHTER_THAN_SHELL * np.median(levels[others]))


def _power_of_length(levels: Array, table: GradientTable, members: Mask, unweighted: Mask) -> float:
    """The slope of log decay on log length within the shells. It is NaN if it is not zero and unknown."""
    assert table.lengths is not None
    logs, shells = np.log(table.lengths[members]), table.shells[members]
    if np.ptp(logs) < np.log(_LEAST_RANGE) / 2:
        return 0.0
    design = np.column_stack(
        [direction_terms(table.bvecs[members]), shells[:, None] == np.unique(shells), logs]
    )
    if not unweighted.any():
        return 0.0 if abs(_last_slope(design, np.log(levels[members]))) < _ONE_SHELL else np.nan
    decay = np.log(np.median(levels[unweighted]) / levels[members])
    # Weighted by the decay, since the log of a slight one is mostly error.
    weights = np.maximum(decay, EXACT)
    return _last_slope(design * weights[:, None], np.log(weights) * weights)


def _last_slope(design: Array, values: Array) -> float:
    """Fit, and give the last column's slope."""
    # Lengths can follow the direction, so each of its five terms is held to zero, as if by one more volume.
    held = np.abs(design[:, :5]).mean() * np.eye(5, design.shape[1])
    return float(np.linalg.lstsq(np.vstack([design, held]), np.pad(values, (0, 5)))[0][-1])
