"""The simulation's table and bar plots."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kpca_bids import __version__
from kpca_bids.evaluate.simulation.experiment import ARMS, QUANTITIES, CellResult, Design
from kpca_bids.io.atomic import atomic_path, write_json
from kpca_bids.io.bids.qc import Row, write_table

FORMAT_VERSION = 1
_PLOTTED = {"signal": "Signal", "fa": "FA", "md": "MD"}
_COLOURS = dict(zip(ARMS, ("#999999", "#e69f00", "#0072b2", "#cfe3ee"), strict=True))
_COLUMNS = {
    "directions": "Number of diffusion directions.",
    "bvalue": "In s/mm².",
    "snr": "The b=0 signal over σ.",
    "fa": "The patch's mean FA.",
    "snr_dwi": "The mean diffusion-weighted signal over σ.",
    "method": "noisy (not denoised), mppca, kpca-paper, or patch-mean (plain averaging).",
}
_ERRORS = {
    "signal": "the diffusion-weighted signal",
    "fa": "FA, against each voxel's own",
    "md": "MD, against each voxel's own",
    "fa_nominal": "FA, against the patch's mean",
    "md_nominal": "MD, against the patch's mean",
}


def write_simulation(out_dir: Path, design: Design, outcomes: list[CellResult]) -> Path:
    """Write each protocol's plot, ``simulation.json`` and, last, ``simulation.tsv``, which is returned."""
    for (directions, bvalue), group in groupby(outcomes, lambda one: (one.cell.directions, one.cell.bvalue)):
        with atomic_path(out_dir / f"directions-{directions}_b-{bvalue}.png") as path:
            bar_plots(list(group), design.draws).savefig(path, dpi=100)
    columns = dict(_COLUMNS)
    for name in QUANTITIES:
        columns[f"{name}_nrmse"] = f"Normalised root-mean-square error, in percent, of {_ERRORS[name]}."
        columns[f"{name}_se"] = f"The standard error of {name}_nrmse."
    record = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "Design": asdict(design)}
    write_json(out_dir / "simulation.json", record | {"Columns": columns})
    write_table(table := out_dir / "simulation.tsv", (row for outcome in outcomes for row in _rows(outcome)))
    return table


def _rows(outcome: CellResult) -> Iterator[Row]:
    for arm, errors, spreads in zip(ARMS, outcome.nrmse, outcome.standard_error, strict=True):
        row = asdict(outcome.cell) | {"snr_dwi": round(outcome.snr_dwi, 2), "method": arm}
        for name, error, spread in zip(QUANTITIES, errors.round(3), spreads.round(3), strict=True):
            row |= {f"{name}_nrmse": error, f"{name}_se": spread}
        yield row


def summary(outcomes: list[CellResult]) -> str:
    """A table for the console: each cell's NRMSE without denoising, after MP-PCA and after KPCA."""
    lines = [
        "NRMSE in percent: noisy / mppca / kpca-paper",
        f"{'M':>4}{'b':>6}{'SNR':>5}{'FA':>5}" + "".join(f"{title:>24}" for title in _PLOTTED.values()),
    ]
    for outcome in outcomes:
        cell = outcome.cell
        errors = (
            " /".join(f"{value:6.1f}" for value in outcome.nrmse[:3, QUANTITIES.index(q)]) for q in _PLOTTED
        )
        lines.append(f"{cell.directions:4}{cell.bvalue:6}{cell.snr:5g}{cell.fa:5g}  " + "  ".join(errors))
    return "\n".join(lines)


def bar_plots(outcomes: list[CellResult], draws: int) -> Figure:
    """One protocol's errors, as the paper shows them: a row for each FA, a column for each quantity."""
    fas = sorted({outcome.cell.fa for outcome in outcomes}, reverse=True)
    figure = Figure(figsize=(11, 1 + 2.7 * len(fas)), layout="constrained")
    grid = figure.subplots(len(fas), len(_PLOTTED), squeeze=False)
    for fa, row in zip(fas, grid, strict=True):
        for (quantity, title), axes in zip(_PLOTTED.items(), row, strict=True):
            _draw_bars(axes, [one for one in outcomes if one.cell.fa == fa], QUANTITIES.index(quantity))
            axes.set_title(f"{title}, mean FA {fa:g}")
        row[0].set_ylabel("NRMSE (%)")
    cell = outcomes[0].cell
    figure.suptitle(
        f"{cell.directions} directions, b = {cell.bvalue} s/mm², {draws:,} draws (± standard error)"
    )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(ARMS))
    return figure


def _draw_bars(axes: Axes, outcomes: list[CellResult], quantity: int) -> None:
    places, width = np.arange(len(outcomes)), 0.85 / len(ARMS)
    for index, arm in enumerate(ARMS):
        bars = axes.bar(
            places + (index - (len(ARMS) - 1) / 2) * width,
            [outcome.nrmse[index, quantity] for outcome in outcomes],
            width,
            yerr=np.nan_to_num([outcome.standard_error[index, quantity] for outcome in outcomes]),
            color=_COLOURS[arm],
            label=arm,
        )
        axes.bar_label(bars, fmt="%.0f", fontsize=8)
    axes.set_xticks(places, [f"SNR {one.cell.snr:g}\n(DWI {one.snr_dwi:.1f})" for one in outcomes])
    axes.margins(y=0.1)
    axes.spines[["top", "right"]].set_visible(False)
