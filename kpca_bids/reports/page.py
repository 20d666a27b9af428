"""The template engine that both reports share. It escapes everything, so users' text stays text."""

from functools import cache
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined, Undefined

from kpca_bids import __version__
from kpca_bids.evaluate.columns import describe
from kpca_bids.evaluate.row_findings import as_percent
from kpca_bids.reports.charts import lay_out
from kpca_bids.reports.slices import colour_table

#: The badge of each `Summary.outcome`, and of a subject without results.
OUTCOME_LABELS = {
    "helped": "Helped",
    "repaired": "Repaired",
    "merged": "Merged",
    "little_effect": "Little effect",
    "untested": "Not tested",
    "check": "Check before use",
    "failed": "Failed",
    "skipped": "Skipped",
    "missing": "Missing",
}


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
    environment.globals.update(version=__version__, outcome_labels=OUTCOME_LABELS, lay_out=lay_out)
    environment.filters.update(number=_number, gradient=_gradient, path_part=_path_part, title_of=_title_of)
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


def _path_part(text: str) -> str:
    return quote(text, safe="")


def _title_of(name: str) -> str:
    column = describe(name)
    return column.title if column else name
