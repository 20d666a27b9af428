"""The measures by which a study excludes runs, and the runs that stand out in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kpca_bids.defaults import HEAD_RADIUS_MM

#: Chance puts one Gaussian value in 30,000 this many standard deviations to one side.
FAR_OUT = 4.0
_SD_OVER_MAD = 1.4826


@dataclass(frozen=True)
class Criterion:
    """When a QC column marks a run. Lengths are for an adult's head, and shrink with a smaller brain.

    Attributes
    ----------
    bad
        The side of the protocol's median on which a run is worse.
    trifle, trifling_share
        A difference from the median that marks no run, however alike the rest are: in the column's unit, or
        as a share of the median.
    limit
        A value that marks a run whatever the others did, so also in a study of one.
    is_motion
        Whether it is the head's movement within a run, in mm.
    """

    bad: Literal["high", "low", "either"]
    trifle: float = 0.0
    trifling_share: float = 0.0
    limit: float = np.inf
    is_motion: bool = False


#: Motion's trifles are half a usual voxel on average, a whole one at most, and a quarter between volumes. Its
#: limits are twice those. The other trifles are meant to pass what differs between healthy heads.
CRITERIA = {
    "motion_absolute": Criterion("high", trifle=1.0, limit=2.0, is_motion=True),
    "motion_absolute_max": Criterion("high", trifle=2.0, limit=4.0, is_motion=True),
    "motion_relative": Criterion("high", trifle=0.5, limit=1.0, is_motion=True),
    "outlier_slices_percent": Criterion("high", trifle=1.0, limit=5.0),
    "neighbour_correlation": Criterion("low", trifle=0.1),
    "snr_before": Criterion("low", trifling_share=0.25),
    "fa_wm": Criterion("either", trifling_share=0.1),
    "md_wm": Criterion("either", trifling_share=0.1),
    # For runs of releases 0.1.0 and 0.2.0, which measured motion in no other way.
    "fd_max": Criterion("high", trifle=2.0, limit=4.0, is_motion=True),
}


@dataclass(frozen=True)
class Spread:
    """One column over the runs of a protocol: the `rows` that have it, their median, and which stand out."""

    column: str
    rows: list[Mapping[str, Any]]
    median: float
    marked: list[bool]


def find_outliers(rows: Sequence[Mapping[str, Any]]) -> list[Spread]:
    """Judge the QC rows of one protocol by each criterion that any of them has a value for.

    Medians measure the usual value and the scatter, so one bad run among three does not hide itself.
    """
    spreads = []
    for column, criterion in CRITERIA.items():
        if not (judged := [row for row in rows if _applies(column, row)]):
            continue
        values = np.array([row[column] for row in judged], dtype=float)
        radii = np.array([row.get("fd_radius") or HEAD_RADIUS_MM for row in judged])
        size = radii / HEAD_RADIUS_MM if criterion.is_motion else 1.0
        median = float(np.median(values))
        off = values - median
        worse = {"high": off, "low": -off, "either": np.abs(off)}[criterion.bad]
        usual = max(FAR_OUT * _SD_OVER_MAD * np.median(np.abs(off)), criterion.trifling_share * abs(median))
        marked = (worse > np.maximum(usual, size * criterion.trifle)) | (values > size * criterion.limit)
        spreads.append(Spread(column, judged, median, marked.tolist()))
    return spreads


def _applies(column: str, row: Mapping[str, Any]) -> bool:
    # A head that moves between merged runs spoils no volume, and each run is judged on its own.
    if row.get("combined_runs") and CRITERIA[column].is_motion:
        return False
    return isinstance(row.get(column), int | float) and not (column == "fd_max" and "motion_absolute" in row)
