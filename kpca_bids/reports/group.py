"""The group table, its data dictionary and its page, from the runs' QC rows."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from kpca_bids.arrays import Array, Mask
from kpca_bids.evaluate.columns import Column, describe
from kpca_bids.evaluate.outliers import far_out
from kpca_bids.evaluate.verdict import verdict_cells
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids.qc import FORMAT_VERSION, Row, write_table
from kpca_bids.reports.charts import axis_for
from kpca_bids.reports.page import render
from kpca_bids.reports.summary import summarise

# The metrics that are screened, each with what a bad value looks like.
_SCREENED = {
    "error_left": "Lower is better. Above 1, denoising did harm.",
    "noise_reduction": "Near 1, denoising did little.",
    "signal_kept_order2": "Low biases FA.",
    "signal_kept_order4": "Low merges crossing fibres.",
    "snr_before": "Low is a noisy scan.",
    "residual_sd": "Above 1, more than noise was removed.",
    "anatomy_index": "Well above 1, anatomy was removed.",
    "fd_mean": "High is a moving head.",
    "fd_max": "High is a sudden movement.",
    "dropped_slice_count": "Any needs a look.",
    "brain_voxels": "Far out is a failed mask.",
    "fa_wm": "Far out is a failed fit.",
    "kappa": "Low is noisy fibre directions.",
    "repeat_error": "Above 1, denoising did harm.",
}
_FIRST_COLUMNS = (
    *("participant_id", "session_id", "run", "status", "cause", "verdict", "flags", "outlier_in"),
    *("run_verdict", "problems"),
)
_MOST_DOTS, _MOST_ROWS = 300, 5000


@dataclass(frozen=True)
class _Metric:
    name: str
    rows: list[Row]
    values: Array
    outliers: Mask


def write_group_report(out_dir: Path, rows: Sequence[Row], notes: Sequence[str] = ()) -> Path:
    """Write ``group_dwi.{tsv,json,html}`` and return the page's path.

    Parameters
    ----------
    rows
        A QC row for each run, with ``participant_id`` and ``run``; or, with the status ``missing``, a row for
        each subject that has none.
    notes
        Warnings about the study as a whole.
    """
    rows = [row | {"outlier_in": [], "format_version": FORMAT_VERSION} for row in rows]
    done = [row for row in rows if row["status"] == "done"]
    metrics = [metric for name in _SCREENED if (metric := _screen(name, done)).rows]
    for row in rows:
        row.update(verdict_cells(row))
    _write_tables(out_dir, rows)
    page = out_dir / "group_dwi.html"
    write_text(page, _render(rows, done, metrics, notes))
    return page


def _screen(name: str, done: list[Row]) -> _Metric:
    rows = [row for row in done if isinstance(row.get(name), int | float)]
    values = np.array([row[name] for row in rows], dtype=float)
    doubts = np.array([row.get(f"{name}_uncertainty") or 0 for row in rows], dtype=float)
    outliers = far_out(values, doubts)
    for index in np.flatnonzero(outliers):
        rows[index]["outlier_in"].append(name)
    return _Metric(name, rows, values, outliers)


def _write_tables(out_dir: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys([*_FIRST_COLUMNS, *(name for row in rows for name in row)]))
    copied = "Copied from the dataset's participants.tsv."
    dictionary = {name: (describe(name) or Column(name, copied)).as_bids() for name in columns}
    write_table(out_dir / "group_dwi.tsv", rows, columns)
    write_text(out_dir / "group_dwi.json", json.dumps(dictionary, indent=2, ensure_ascii=False) + "\n")


def _render(rows: Sequence[Row], done: list[Row], metrics: list[_Metric], notes: Sequence[str]) -> str:
    judged = [(row, summarise(row)) for row in done]
    attention = [
        (row, v)
        for row, v in judged
        if v.outcome not in ("helped", "merged") or v.concerns or row["outlier_in"]
    ]
    by_settings = defaultdict(list)
    for row in done:
        by_settings[row.get("settings")].append(row)
    unfinished = [row for row in rows if row["status"] != "done"]
    return render(
        "group.html",
        title="Group report",
        subjects=len({row["participant_id"] for row in rows}),
        done=len(done),
        outcomes=Counter([*(v.outcome for _, v in judged), *(row["status"] for row in unfinished)]),
        settings=sorted(by_settings.values(), key=len, reverse=True),
        notes=notes,
        distributions=[_distribution(metric) for metric in metrics],
        attention=sorted(attention, key=lambda item: (item[1].outcome != "check", not item[0]["outlier_in"])),
        unfinished=sorted(unfinished, key=lambda row: str(row["status"])),
        most_rows=_MOST_ROWS,
        href=lambda row: f"{quote(row['participant_id'], safe='')}.html#{quote(row['run'], safe='')}",
    )


def _distribution(metric: _Metric) -> dict[str, Any]:
    values, median = metric.values, float(np.median(metric.values))
    axis = axis_for([values.min(), values.max()], 16, 304, margin=0.08)
    counts, edges = np.histogram(values, int(np.clip(2 * len(values) ** 0.5, 15, 48)), (axis.low, axis.high))
    width = round((axis.end - axis.start) / len(counts) - 0.6, 1)
    # A large study shows its outliers only, the farthest first.
    shown = np.arange(len(values)) if len(values) <= _MOST_DOTS else np.flatnonzero(metric.outliers)
    shown = shown[np.argsort(np.abs(values[shown] - median), kind="stable")][-_MOST_DOTS:]
    return {
        "column": describe(metric.name),
        "bad": _SCREENED[metric.name],
        "count": len(values),
        "median": median,
        "median_position": axis.place([median])[0],
        "ticks": axis.ticks("{:,g}"),
        "bars": [
            (x, width, n / counts.max(), n) for x, n in zip(axis.place(edges), counts, strict=False) if n
        ],
        "dots": [
            {"row": metric.rows[i], "value": values[i], "position": x, "outlier": metric.outliers[i]}
            for i, x in zip(shown, axis.place(values[shown]), strict=True)
        ],
    }
