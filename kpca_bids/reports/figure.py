"""Figures as plain data, which a run stores and a report lays out."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.errors import InputError
from kpca_bids.io.atomic import write_text

FORMAT_VERSION = 1
REMEDY = "Delete this run's QC table and run the participant level again."

StoredFigure = dict[str, Any]


@dataclass(frozen=True)
class Panel:
    """One picture: base64 data, its true width over height, and the labels of its left and right edges."""

    data: str
    aspect: float
    left: str = ""
    right: str = ""
    label: str = ""
    format: str = "png"


@dataclass(frozen=True)
class Scale:
    """The values at the two ends of a matplotlib colour map, and their unit."""

    low: float
    high: float
    unit: str
    colours: str = "gray"


@dataclass(frozen=True)
class Strip:
    """Panels side by side, on one scale. Large strips have one height and wrap; a close-up is larger."""

    title: str
    panels: Sequence[Panel]
    scale: Scale | None = None
    large: bool = False
    close_up: bool = False


@dataclass(frozen=True)
class Stack:
    """One volume for the slice viewer. Each slice is its panels before, after and of the residual."""

    title: str
    slices: Sequence[Sequence[Panel]]
    scale: Scale
    residual_scale: Scale


@dataclass(frozen=True)
class Switch:
    """Panels that the reader switches between, on one scale."""

    title: str
    before: Sequence[Panel]
    after: Sequence[Panel]
    scale: Scale | None = None


@dataclass(frozen=True)
class Line:
    """One curve of a chart. A reference is drawn dashed and grey, and `dots` are not joined."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    reference: bool = False
    dots: bool = False

    @classmethod
    def through(cls, label: str, x: Array, y: Array, reference: bool = False, dots: bool = False) -> "Line":
        """The curve through the finite points, at the precision of a picture."""
        finite = np.isfinite(y)
        xs, ys = ([float(f"{value:.4g}") for value in values[finite]] for values in (x, y))
        return cls(label, xs, ys, reference, dots)

    @classmethod
    def density(cls, label: str, values: Array, bins: int, low: float, high: float) -> "Line":
        """The density of the finite `values` from `low` to `high`. Those outside count towards the total."""
        values = values[np.isfinite(values)]
        counts, edges = np.histogram(values, bins, (low, high))
        return cls.through(label, (edges[1:] + edges[:-1]) / 2, counts / max(len(values), 1) / np.diff(edges))


@dataclass(frozen=True)
class Chart:
    """Curves on shared axes. The vertical axis has a least range, so that small stays small."""

    x_label: str
    y_label: str
    lines: Sequence[Line]
    logarithmic: bool = False
    least_top: float = 0.0
    least_bottom: float = 0.0


@dataclass(frozen=True)
class Figure:
    """What a reader sees under one heading. `bad` says what a bad one looks like.

    A report that is short of room keeps the lowest numbers of `priority`. Number 0 is on the run's card, and
    the rest are folded away.
    """

    title: str
    caption: str
    bad: str
    priority: int
    strips: Sequence[Strip] = ()
    charts: Sequence[Chart] = ()
    stacks: Sequence[Stack] = ()
    switches: Sequence[Switch] = ()


def figures_name(stem: str, kind: str) -> str:
    """The name of a run's figures of one `kind`, such as ``run``, in its subject's ``figures`` folder."""
    return f"{stem}_desc-{kind}_figures.json"


def save_figures(stem: str, kind: str, figures: Sequence[Figure]) -> list[str]:
    """Store figures in the current folder, and list the file. A report needs no other input."""
    path, ordered = Path(figures_name(stem, kind)).absolute(), sorted(figures, key=lambda one: one.priority)
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "figures": list(map(asdict, ordered))}))
    return [str(path)]


def load_figures(path: Path) -> list[StoredFigure]:
    """Read what `save_figures` stored, as nested dictionaries."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"format version {stored['format_version']}")
        return list(stored["figures"])
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"The figures in {path.name} cannot be read ({getattr(error, 'strerror', error)}). {REMEDY}"
        ) from error


def ever_smaller(figures: list[StoredFigure]) -> Iterator[list[StoredFigure]]:
    """The figures, then with fewer slices in their viewers, then fewer of them, down to none."""
    yield figures
    while any(len(stack["slices"]) > 1 for figure in figures for stack in figure["stacks"]):
        figures = [figure | {"stacks": [_halve(stack) for stack in figure["stacks"]]} for figure in figures]
        yield figures
    while figures:
        least = max(figures, key=lambda figure: figure["priority"])
        figures = [figure for figure in figures if figure is not least]
        yield figures


def _halve(stack: dict[str, Any]) -> dict[str, Any]:
    slices = stack["slices"]
    return stack | {"slices": slices[len(slices) // 2 % 2 :: 2]}
