"""One figure for each study: a row for each data set and a column for each measure."""

import io
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

#: What each study varies, and the label of that axis.
AXES = {
    "delta": ("delta", "δ"),
    "window": ("window", "window, points"),
    "blobs": ("dimensions", "dimensions"),
    "rotated": ("dimensions", "coordinates"),
}
MEASURES = {
    "points": "memory, points",
    "update_us": "update, µs a point",
    "query_ms": "query, ms",
    "ratio": "radius ÷ Jones",
}
COLORS = {
    "oblivious": "#0072b2",
    "known range": "#e69f00",
    "compact": "#009e73",
    "jones": "#000000",
    "chen": "#cc79a7",
    "oblivious, δ = 2": "#56b4e9",
    "known range, δ = 2": "#d55e00",
}


def plot(results: pd.DataFrame, folder: Path) -> None:
    for study, table in results.groupby("study"):
        _save(_figure(study, table), folder / f"experiments-{study}.png")


def _figure(study: str, table: pd.DataFrame) -> Figure:
    x, label = AXES[study]
    series = table.algorithm
    if x == "dimensions":
        series = series.where(table.delta != 2, series + ", δ = 2")
    sets = table.assign(series=series).groupby("data", sort=False)
    figure = Figure(figsize=(12, 0.9 + 2.2 * len(sets)), layout="constrained")
    grid = figure.subplots(len(sets), len(MEASURES), squeeze=False, sharex=True)
    for panels, (data, rows) in zip(grid, sets, strict=True):
        for axes, (measure, title) in zip(panels, MEASURES.items(), strict=True):
            _panel(axes, rows, x, measure)
            axes.set_title(f"{data}: {title}", fontsize=10)
    for axes in grid[-1]:
        axes.set_xlabel(label)
    lines, names = grid[0, 0].get_legend_handles_labels()
    title = "solid: without the polish; dotted: with it"
    title += "" if x == "delta" else ". δ = 0.5 unless stated"
    figure.legend(lines, names, loc="outside lower center", ncols=7, title=title, frameon=False)
    return figure


def _panel(axes: Axes, rows: pd.DataFrame, x: str, measure: str) -> None:
    for name, series in rows.groupby("series", sort=False):
        for column, dashes in ((measure, "-"), (f"polished_{measure}", ":")):
            if column not in series or series[column].isna().all():
                continue
            style = {"color": COLORS[name], "linestyle": dashes, "label": name}
            # Wider, or the curve that is drawn next would often hide it.
            style["linewidth"] = 3.5 if name.startswith(("oblivious", "jones")) else 1.3
            if series[x].isna().all():  # It has no δ.
                axes.axhline(series[column].iloc[0], **style)
            else:
                axes.plot(series[x], series[column], marker=".", **style)
    if x == "window":
        axes.set_xscale("log")
    if measure in ("points", "query_ms"):
        axes.set_yscale("log")
    elif measure == "update_us":
        axes.set_ylim(0, 1.1 * rows[measure].max())
    axes.grid(alpha=0.25)


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=85)
    image = Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE)
    image.save(path, optimize=True)
