"""A subject's report: one HTML file, built from the derivatives alone."""

import glob
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import TemplateError

from kpca_bids.columns import Column, describe
from kpca_bids.errors import InputError
from kpca_bids.evaluate.row_findings import shells_of
from kpca_bids.evaluate.verdict import Verdict, judge
from kpca_bids.io.atomic import write_text
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import COMPARE_SUFFIX, Row, read_table
from kpca_bids.io.bids.results.current import read_results
from kpca_bids.io.bids.stored import figure_folder
from kpca_bids.reports.figure import REMEDY, StoredFigure, ever_smaller, figures_name, load_figures
from kpca_bids.reports.methods import describe_methods, read_provenance
from kpca_bids.reports.page import outcome_of, render

LARGEST_PAGE = 9_500_000  # bytes
_MOST_RUNS_IN_DETAIL = 50
# These understate what denoising does. They stay in the QC table, as the paper's measure.
_RETIRED = ("snr_after", "snr_gain")


@dataclass(frozen=True)
class _Run:
    stem: str
    row: Row
    verdict: Verdict
    provenance: dict[str, Any]
    comparison: list[Row]
    problems: list[str]

    @property
    def outcome(self) -> str:
        return outcome_of(self.row, self.verdict)

    @property
    def withheld(self) -> dict[str, str]:
        return dict(item.partition(": ")[::2] for item in self.row.get("withheld") or ())

    @property
    def done(self) -> bool:
        return bool(self.row["status"] == "done")

    @property
    def short_name(self) -> str:
        return self.stem.partition("_")[2] or ("Merged" if self.row.get("combined_runs") else "Run")

    @property
    def shells(self) -> list[int]:
        return shells_of(self.row)

    @property
    def measurements(self) -> list[tuple[Column, Any]]:
        numbers = (
            (describe(name), value)
            for name, value in self.row.items()
            if isinstance(value, int | float) and not name.startswith(_RETIRED)
        )
        return [(column, value) for column, value in numbers if column]

    @property
    def sidecar_fields(self) -> list[tuple[str, str]]:
        fields = self.provenance.items()
        return [
            (k, (v if isinstance(v, str) else json.dumps(v, ensure_ascii=False))[:600]) for k, v in fields
        ]


@dataclass(frozen=True)
class _Pictures:
    glance: str
    html: str
    left_out: int


def write_subject_report(out_dir: str | Path, subject: str, bids_dir: Path | None = None) -> Path:
    """Write ``OUT_DIR/sub-X.html`` for the subject labelled `subject`, and return its path.

    It covers every run that has a QC table. Where there are many, each shows fewer slices and then fewer
    figures, so that the file stays under 10 MB.
    """
    out_dir, subject = Path(out_dir), subject.removeprefix("sub-")
    runs = [_read_run(out_dir, stem, row) for stem, row in read_results(out_dir, subject, bids_dir).items()]
    done = [run for run in runs if run.done]
    values = {
        "title": f"sub-{subject}",
        "runs": runs,
        "detailed": len(done) <= _MOST_RUNS_IN_DETAIL,
        "mixed_settings": len({run.row.get("settings") for run in done}) > 1,
        "methods": describe_methods(out_dir, {run.stem: run.row for run in done}),
    }
    room = (LARGEST_PAGE - _size(render("subject.html", pictures={}, **values))) // max(len(done), 1)
    folder = figure_folder(out_dir, subject)
    pictures = {run.stem: _pictures(folder, run, room) for run in done}
    path = names.subject_report(out_dir, subject)
    write_text(path, render("subject.html", pictures=pictures, **values))
    return path


def _read_run(out_dir: Path, stem: str, row: Row) -> _Run:
    table, comparison, problems = names.run_folder(out_dir, stem) / (stem + COMPARE_SUFFIX), [], []
    try:
        comparison = read_table(table) if table.exists() else []
    except InputError as error:
        problems.append(str(error))
    return _Run(stem, row, judge(row), read_provenance(out_dir, stem), comparison, problems)


def _read_figures(folder: Path, run: _Run) -> list[StoredFigure]:
    expected = ("run", "compare") if run.comparison else ("run",)
    paths = [folder / figures_name(run.stem, kind) for kind in expected]
    figures = []
    for path in dict.fromkeys([*paths, *sorted(folder.glob(figures_name(glob.escape(run.stem), "*")))]):
        try:
            figures += load_figures(path)
        except InputError as error:
            run.problems.append(str(error))
    return sorted(figures, key=lambda figure: figure["priority"])


def _pictures(folder: Path, run: _Run, room: int) -> _Pictures:
    try:
        return _draw(_read_figures(folder, run), room)
    except (TemplateError, LookupError, TypeError, ValueError) as error:
        run.problems.append(f"This run's stored figures are damaged ({error}). {REMEDY}")
        return _Pictures("", "", 0)


def _draw(figures: list[StoredFigure], room: int) -> _Pictures:
    for shown in ever_smaller(figures):
        glance, html = (render("figures.html", figures=shown, glance=top) for top in (True, False))
        if _size(glance + html) <= room:
            break
    return _Pictures(glance, html, len(figures) - len(shown))


def _size(html: str) -> int:
    return len(html.encode(errors="backslashreplace"))
