"""The group table, its data dictionary and its page, from the runs' QC rows."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from kpca_bids.columns import Column, describe
from kpca_bids.evaluate.outliers import CRITERIA, Spread, find_outliers
from kpca_bids.evaluate.quality import protocol_of
from kpca_bids.evaluate.verdict import Verdict, judge, verdict_cells
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids.qc import FORMAT_VERSION, Row, write_table
from kpca_bids.reports.charts import axis_for
from kpca_bids.reports.methods import describe_methods
from kpca_bids.reports.page import OUTCOME_LABELS, outcome_of, render

_FIRST_COLUMNS = (
    *("participant_id", "session_id", "run", "status", "cause", "verdict", "flags", "outlier_in"),
    *("run_verdict", "problems"),
)
_BAD_SIDES = {"high": "High is worse.", "low": "Low is worse.", "either": "Either side needs a look."}
_MOST_DOTS = 300


@dataclass
class _ListedRun:
    """A row of the page's tables. `protocol` counts from 1, and `outliers` are the spreads that mark it."""

    row: Row
    verdict: Verdict
    protocol: int | None = None
    outliers: list[Spread] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        return outcome_of(self.row, self.verdict)

    @property
    def rank(self) -> int:
        return list(OUTCOME_LABELS).index(self.outcome)

    @property
    def reasons(self) -> list[str]:
        """Why it cannot be used as it is. A repair or a warning is no such reason."""
        if self.row["status"] != "done":
            return [self.row.get("cause") or "No cause was recorded."]
        return [finding for finding in self.verdict.findings if finding.level == "problem"]

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(one.code for one in self.verdict.findings if one.level != "note"))


def write_group_report(out_dir: Path, rows: Sequence[Row], notes: Sequence[str] = ()) -> Path:
    """Write ``group_dwi.{tsv,json,html}`` and return the page's path.

    `rows` has a QC row for each run, with ``participant_id`` and ``run``, and one with the status ``missing``
    for each subject that has none. `notes` are warnings about the study as a whole.
    """
    rows = [row | {"outlier_in": [], "format_version": FORMAT_VERSION} for row in rows]
    runs = [_ListedRun(row, judge(row)) for row in rows]
    by_protocol = defaultdict(list)
    for run in runs:
        run.row.update(verdict_cells(run.row))
        if run.row["status"] == "done":
            by_protocol[protocol_of(run.row)].append(run)
    protocols = [
        {"name": name, "count": len(members), "plots": _screen_protocol(members, number)}
        for number, (name, members) in enumerate(sorted(by_protocol.items(), key=lambda p: -len(p[1])), 1)
    ]
    _write_tables(out_dir, rows)
    page = out_dir / "group_dwi.html"
    write_text(page, _render(out_dir, runs, protocols, notes))
    return page


def _screen_protocol(runs: list[_ListedRun], number: int) -> list[dict[str, Any]]:
    """Mark the outliers among a protocol's runs, and lay out its distributions."""
    by_name = {run.row["run"]: run for run in runs}
    for run in runs:
        run.protocol = number
    spreads = find_outliers([run.row for run in runs])
    for spread in spreads:
        for row in compress(spread.rows, spread.marked):
            row["outlier_in"].append(spread.column)
            by_name[row["run"]].outliers.append(spread)
    return [_distribution(spread) for spread in spreads]


def _write_tables(out_dir: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys([*_FIRST_COLUMNS, *(name for row in rows for name in row)]))
    copied = "Copied from the dataset's participants.tsv."
    dictionary = {name: (describe(name) or Column(name, copied)).as_bids() for name in columns}
    write_table(out_dir / "group_dwi.tsv", rows, columns)
    write_text(out_dir / "group_dwi.json", json.dumps(dictionary, indent=2, ensure_ascii=False) + "\n")


def _render(out_dir: Path, runs: list[_ListedRun], protocols: list[Any], notes: Sequence[str]) -> str:
    done = [run.row for run in runs if run.row["status"] == "done"]
    by_settings = defaultdict(list)
    for row in done:
        by_settings[row.get("settings")].append(row)
    screened = {plot["name"] for protocol in protocols for plot in protocol["plots"]}
    columns = {name: criterion.bad == "low" for name, criterion in CRITERIA.items() if name in screened}
    attention = [run for run in runs if run.reasons or run.outliers]
    return render(
        "group.html",
        title="Group report",
        subjects=len({run.row["participant_id"] for run in runs}),
        unwarped=any(row.get("distortion_corrected") for row in done),
        outcomes=Counter(run.outcome for run in runs),
        settings=sorted(by_settings.values(), key=len, reverse=True),
        notes=notes,
        attention=sorted(attention, key=lambda run: (run.protocol is None, run.rank, -len(run.outliers))),
        runs=runs,
        columns=columns | {"error_left": False},
        protocols=protocols,
        methods=describe_methods(out_dir, {row["run"]: row for row in done}, study=True),
        href=lambda row: f"{quote(row['participant_id'], safe='')}.html#{quote(row['run'], safe='')}",
    )


def _distribution(spread: Spread) -> dict[str, Any]:
    values, median = np.array([row[spread.column] for row in spread.rows], dtype=float), spread.median
    criterion = CRITERIA[spread.column]
    # The axis spans at least a trifle, so that runs which are alike look alike.
    half = max(criterion.trifle, criterion.trifling_share * abs(median)) / 2
    axis = axis_for([*values, max(median - half, 0), median + half], 16, 304, margin=0.08)
    counts, edges = np.histogram(values, int(np.clip(2 * len(values) ** 0.5, 15, 48)), (axis.low, axis.high))
    width = round((axis.end - axis.start) / len(counts) - 0.6, 1)
    # A large study shows its outliers only, the farthest first.
    shown = np.arange(len(values)) if len(values) <= _MOST_DOTS else np.flatnonzero(spread.marked)
    shown = shown[np.argsort(np.abs(values[shown] - median), kind="stable")][-_MOST_DOTS:]
    return {
        "name": spread.column,
        "column": describe(spread.column),
        "bad": _BAD_SIDES[criterion.bad],
        "count": len(values),
        "median": median,
        "median_position": axis.place([median])[0],
        "ticks": axis.ticks("{:,g}"),
        "bars": [
            (x, width, n / counts.max(), n) for x, n in zip(axis.place(edges), counts, strict=False) if n
        ],
        "dots": [
            {"row": spread.rows[i], "value": values[i], "position": x, "outlier": spread.marked[i]}
            for i, x in zip(shown, axis.place(values[shown]), strict=True)
        ],
    }
