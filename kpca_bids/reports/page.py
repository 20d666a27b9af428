"""The template engine that both reports share. It escapes everything, so users' text stays text."""

from functools import cache, partial
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined, Undefined

from kpca_bids import __version__
from kpca_bids.columns import describe
from kpca_bids.evaluate.row_findings import as_percent
from kpca_bids.evaluate.verdict import Verdict
from kpca_bids.io.bids.qc import Row
from kpca_bids.reports.charts import lay_out
from kpca_bids.reports.slices import colour_table
from kpca_bids.words import counted

#: The badge of each verdict, and of each status of a run that has none. The gravest come first.
OUTCOME_LABELS = {
    "check": "Check before use",
    "out_of_date": "Out of date",
    "failed": "Failed",
    "missing": "Missing",
    "skipped": "Skipped",
    "repaired": "Repaired",
    "sound": "Sound",
}


def outcome_of(row: Row, verdict: Verdict) -> str:
    """The key of a run's badge."""
    return str(row["status"] if row["status"] in OUTCOME_LABELS else verdict.outcome)


def render(template: str, **values: Any) -> str:
    """Fill a file of ``templates/``."""
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("kpca_bids.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        version=__version__, outcome_labels=OUTCOME_LABELS, lay_out=lay_out, describe=describe
    )
    environment.filters.update(
        number=_number, gradient=_gradient, path_part=partial(quote, safe=""), counted=counted
    )
    environment.filters.update(percent=as_percent)
    return environment


def _number(value: Any, decimals: int | None = None) -> str:
    """A number with a true minus sign, to `decimals` places or else to three figures. A dash if missing."""
    if value is None or isinstance(value, Undefined):
        return "–"
    if not isinstance(value, int | float):
        return str(value)
    text = f"{float(f'{value:.3g}'):,g}" if decimals is None else f"{value:z,.{decimals}f}"
    return text.replace("-", "−")


def _gradient(colour_map: str) -> str:
    return ",".join("#" + colour.tobytes().hex() for colour in colour_table(colour_map, 9))
