"""Gradient tables in FSL's format: a .bval and a .bvec file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.atomic import write_text
from kpca_bids.io.limits import MAX_BVALUE, MAX_VOLUMES
from kpca_bids.io.numbers import read_numbers

_LENGTH_TOLERANCE = 0.01  # covers vectors rounded to two decimals
_ZERO_LENGTH = 1e-4
_HIGHEST_STAND_IN = 200  # s/mm²; tissue keeps 85% of its signal, and CSF is still the brightest


@dataclass(frozen=True, eq=False)
class GradientTable:
    """The diffusion weighting of each of M volumes.

    Attributes
    ----------
    bvals : (M,) array
        In s/mm², as acquired: a b=0 volume may say 5. See `for_fitting`.
    bvecs : (M, 3) array
        Unit or zero vectors, in FSL's frame.
    b0_threshold : float
        The highest b-value that counts as b=0.
    warnings : tuple of str
        What was mended or assumed while reading.
    lengths : (M,) array or None
        The vectors' lengths as they were written, if they were not all 1.
    """

    bvals: Array
    bvecs: Array
    b0_threshold: float = B0_THRESHOLD
    warnings: tuple[str, ...] = ()
    lengths: Array | None = None

    @property
    def is_b0(self) -> Mask:
        """Volumes without diffusion weighting or, if there are none, a lowest shell that stands in."""
        lowest = min(self.bvals.tolist(), default=0)
        if self.b0_threshold < lowest <= _HIGHEST_STAND_IN and self.bvals.max() >= 4 * lowest:
            return np.isin(self.bvals, _cluster(sorted(self.bvals.tolist()))[0])
        return np.asarray(self.bvals <= self.b0_threshold)

    @property
    def is_trace(self) -> Mask:
        """Weighted volumes without a direction, which belong in no noise estimate and no fit."""
        return np.asarray(~self.is_b0 & ~self.bvecs.any(axis=1))

    @property
    def is_directed(self) -> Mask:
        """Weighted volumes with a direction."""
        return ~self.is_b0 & ~self.is_trace

    @property
    def shells(self) -> Array:
        """Each volume's nominal b-value: 1500 for both 1490 and 1505, and 0 for b=0."""
        nominal = np.zeros(len(self.bvals))
        for members in _cluster(sorted(self.bvals[~self.is_b0].tolist())):
            middle = members[len(members) // 2]
            step = 50 if middle >= 500 else 10 if middle >= 20 else 1
            inside = (self.bvals >= members[0]) & (self.bvals <= members[-1])
            nominal[inside] = max(round(middle / step), 1) * step
        return nominal

    def take(self, volumes: Array | slice) -> "GradientTable":
        """The rows of some of the volumes."""
        lengths = None if self.lengths is None else self.lengths[volumes]
        return replace(self, bvals=self.bvals[volumes], bvecs=self.bvecs[volumes], lengths=lengths)

    def for_fitting(self) -> "GradientTable":
        """The table with exact zeros at b=0, so that no program applies a threshold of its own.

        A shell that only stands in for b=0 keeps its b-value.
        """
        weighted = self.bvals > self.b0_threshold
        return replace(self, bvals=self.bvals * weighted, bvecs=np.where(weighted[:, None], self.bvecs, 0.0))


def join_tables(tables: Sequence[GradientTable]) -> GradientTable:
    """Put the tables of several runs end to end."""
    bvals, bvecs = zip(*((table.bvals, table.bvecs) for table in tables), strict=True)
    return GradientTable(np.concatenate(bvals), np.concatenate(bvecs), tables[0].b0_threshold)


def read_gradients(
    bval: str | Path, bvec: str | Path, *, volumes: int | None = None, b0_threshold: float = B0_THRESHOLD
) -> GradientTable:
    """Read and check a gradient table, against the image's count of `volumes` if that is given."""
    bvals, bvecs = read_bvals(bval), read_bvecs(Path(bvec))
    if len(bvals) != len(bvecs) or volumes not in (None, len(bvals)):
        image = "" if volumes is None else f"the image has {volumes} volumes, "
        raise InputError(
            f"The counts disagree: {image}{bval} has {len(bvals)} b-values and {bvec} has {len(bvecs)} "
            "b-vectors. Give one of each for every volume."
        )
    lengths = np.linalg.norm(bvecs, axis=1)
    directed = lengths > _ZERO_LENGTH
    unit = np.divide(bvecs, lengths[:, None], out=np.zeros_like(bvecs), where=directed[:, None])
    scaled = lengths[directed & (bvals > b0_threshold) & (np.abs(lengths - 1) > _LENGTH_TOLERANCE)]
    warnings: list[str] = []
    if scaled.size:
        warnings.append(
            Finding(
                "bvec-length",
                f"{scaled.size} b-vectors in {Path(bvec).name} are not of unit length ({scaled.min():.3g} to "
                f"{scaled.max():.3g}) and were normalised. The b-values are kept, unless the signal shows "
                "that the lengths encode them.",
            )
        )
    return GradientTable(bvals, unit, b0_threshold, tuple(warnings), lengths if scaled.size else None)


def read_bvals(path: str | Path) -> Array:
    """Read (M,) b-values in s/mm² from one row or one column."""
    table = read_numbers(Path(path), may_reach_thousands=True)
    if 1 not in table.shape:
        raise InputError(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} values. "
            "Write the b-values as one row or one column."
        )
    bvals = table.ravel()
    if len(bvals) > MAX_VOLUMES:
        raise InputError(
            f"{path} has {len(bvals)} b-values, past the limit of {MAX_VOLUMES} volumes. "
            "Check that it is the right file."
        )
    invalid = np.flatnonzero(~((bvals >= 0) & (bvals <= MAX_BVALUE)))
    if invalid.size:
        raise InputError(
            f"{path}: b-value number {invalid[0] + 1} is {bvals[invalid[0]]:g}. "
            f"Give b-values in s/mm², from 0 to {MAX_BVALUE}."
        )
    if bvals.max() < 5 and np.count_nonzero(bvals >= 0.3) >= 6:
        raise InputError(
            f"{path}: the highest b-value is {bvals.max():g}, which looks like ms/µm². "
            "Multiply the values by 1000 to give s/mm²."
        )
    return bvals


def write_gradients(table: GradientTable, bval: str | Path, bvec: str | Path) -> None:
    """Write one row of b-values and three rows of b-vectors, as BIDS and FSL expect."""
    write_text(bval, _format_row(table.bvals))
    write_text(bvec, "".join(_format_row(row) for row in table.bvecs.T))


def read_bvecs(path: Path) -> Array:
    """Read (M, 3) b-vectors as they are written, with zeros for NaN."""
    table = read_numbers(path)
    if 3 not in table.shape:
        raise InputError(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} values. "
            "Write the b-vectors as three rows or three columns."
        )
    if (np.abs(table) > MAX_BVALUE).any():
        raise InputError(f"{path} holds a value far too large for a direction. Write unit vectors.")
    # BIDS has a row for each axis, which settles the 3×3 case.
    bvecs = np.ascontiguousarray(table.T if table.shape[0] == 3 else table)
    missing = np.isnan(bvecs).any(axis=1)
    broken = np.flatnonzero(missing & np.nan_to_num(bvecs).any(axis=1))
    if broken.size:
        raise InputError(f"{path}: b-vector number {broken[0] + 1} lacks a component. Give all three.")
    bvecs[missing] = 0
    return bvecs


def _cluster(ascending: list[float]) -> list[list[float]]:
    """Split at gaps wider than scanners jitter, and cap the width so that a ramp is not one shell."""
    shells: list[list[float]] = []
    for value in ascending:
        gap = min(max(0.1 * value, 20), 80)
        if shells and value - shells[-1][-1] <= gap and value - shells[-1][0] <= max(2 * gap, 0.05 * value):
            shells[-1].append(value)
        else:
            shells.append([value])
    return shells


def _format_row(values: Array) -> str:
    # Adding zero turns -0.0 into 0.0.
    return " ".join(f"{value + 0.0:.10g}" for value in values) + "\n"
