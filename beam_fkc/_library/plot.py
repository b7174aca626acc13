"""Draws a `Summary` with matplotlib, over the rows that it stands for."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_fkc._core.points import NO_GROUP, Points, group_of
from beam_fkc._library.space import COLOURS, Plane, Space, colour_numbers
from beam_fkc._library.views import sentences, several, values_of

#: The most rows that are drawn behind the centers. Of more, a random sample is.
MAX_ROWS = 50_000

_GREY = "#8a93a1"
_OTHERS = len(COLOURS)
_MOST_LABELS = 30
#: In seconds. It is matplotlib's unit of dates, which it too counts from 1970.
_DAY = 86_400


def draw(summary: Any, space: Space, rows: Points | None, sites: Points | None, ax: Any) -> Any:
    """Draw a summary on these axes, or on new ones, and return them.

    Under a balance, the colours are those of the first attribute.
    """
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError:
        raise ModuleNotFoundError("a plot needs matplotlib: pip install 'beam-fkc[plot]'") from None
    serving = [*(center.vector for center in summary.centers), *summary.fixed]
    if not serving:
        raise ValueError("the summary has no center to draw")
    if ax is None:
        _, ax = pyplot.subplots(figsize=(7.5, 5), layout="constrained")
    if not space.has_coordinates:
        _cluster_sizes(ax, summary, space)
        return ax
    plane = space.plane(rows.vectors if rows is not None and rows.size else serving)

    def shown(name: Any) -> Any:
        group = group_of(name)
        return values_of(group, space.attributes)[0] if space.attributes else group

    coloured = summary.centers if space.has_sites else (*summary.centers, *summary.outliers)
    weights = Counter(shown(point.group) for point in coloured)
    if rows is not None:
        weights.update(dict.fromkeys({*map(shown, rows.trimmed().names)} - {NO_GROUP}, 0))
    marks = _Marks(ax, plane, colour_numbers(weights), shown, pyplot.rcParams["text.color"])
    if rows is not None:
        marks.rows(rows)
    if sites is not None:
        marks.sites(sites)
    marks.centers(summary.centers)
    marks.places(summary.fixed)
    marks.outliers(summary.outliers)
    marks.legend(len(weights) > len(COLOURS), title=next(iter(space.attributes), ""))
    _label(ax, plane, space, sentences(summary, space)[0])
    return ax


def _cluster_sizes(ax: Any, summary: Any, space: Space) -> None:
    """Draw a bar for each center and fixed place, where they have no coordinates."""
    centers = sorted(summary.centers, key=lambda center: center.rank or 0)
    sizes = [*(center.cluster_size or 0 for center in centers), *(summary.fixed_sizes or ())]
    names = [f"{space.columns(center.vector)['site']}" for center in centers]
    names += [f"{space.columns(place)['site']} (fixed)" for place in summary.fixed]
    colours = [COLOURS[0] if at < len(centers) else _GREY for at in range(len(sizes))]
    ax.barh(range(len(sizes)), sizes, color=colours)
    step = 1 + len(names) // _MOST_LABELS
    ax.set_yticks(range(0, len(names), step), names[::step], parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel(f"{'weight' if space.is_weighted else 'points'} served")
    ax.set_ylabel("site")
    _title(ax, sentences(summary, space)[0])


class _Marks:
    """Draws each kind of point on one pair of axes, in the colour of its group."""

    def __init__(
        self, ax: Any, plane: Plane, shades: dict[Any, int], shown: Callable[[Any], Any], ink: Any
    ) -> None:
        self._shown = shown  # from a group to the name that has its colour
        self._ax, self._plane, self._shades, self._ink = ax, plane, shades, ink
        self._kinds: list[tuple[str, str]] = []  # for the legend: each one's words and its marker

    def rows(self, rows: Points) -> None:
        groups = [group_of(name) for name in rows.names]
        shades = self._shades_of(groups)[rows.groups]
        if groups == [NO_GROUP]:  # Grey, so that the centers stand out.
            shades[:] = _OTHERS
        size, alpha = (12, 0.45) if rows.size <= 2000 else (3, 0.3)
        style = {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": rows.size > 2000}
        self._scatter("rows", rows.vectors, shades, **style)

    def centers(self, centers: Sequence[Any]) -> None:
        """Draw discs, which shrink where there are many, and grow with their clusters."""
        if not centers:
            return
        usual = max(4, min(11, 70 / math.sqrt(len(centers))))
        sizes = np.array([center.cluster_size or 0 for center in centers])
        widths = usual * (0.6 + np.sqrt(sizes / sizes.max())) if sizes.any() else usual
        style = {"s": widths**2, "edgecolors": self._ink, "linewidths": usual / 10}
        places = self._listed("centers", centers, **style)
        for center, place in zip(centers, places, strict=True):
            if center.rank and center.rank <= _MOST_LABELS:
                self._ax.annotate(str(center.rank), place, (7, 5), textcoords="offset points")
        self._kinds.append((several(len(centers), "center"), "o"))

    def sites(self, sites: Points) -> None:
        style = {"s": 22, "marker": "D", "c": "none", "edgecolors": self._ink, "linewidths": 0.6}
        self._scatter("sites", sites.vectors, np.full(sites.size, _OTHERS), **style)
        self._kinds.append(("sites", "D"))

    def outliers(self, outliers: Sequence[Any]) -> None:
        """Draw crosses. Where several are at one place, their number stands beside it."""
        if not outliers:
            return
        style = {"s": 70, "marker": "X", "edgecolors": self._ink, "linewidths": 0.6}
        places = self._listed("outliers", outliers, **style)
        # Crosses within a hundredth of the plot hide each other.
        piles = np.round(places / np.maximum(self._ax.dataLim.size / 100, 1e-100))
        _, firsts, counts = np.unique(piles, axis=0, return_index=True, return_counts=True)
        for place, count in zip(places[firsts[counts > 1]], counts[counts > 1], strict=True):
            self._ax.annotate(f"×{count}", place, (6, 4), textcoords="offset points")
        self._kinds.append((several(len(outliers), "outlier"), "X"))

    def places(self, places: Sequence[Sequence[float]]) -> None:
        if not places:
            return
        shades = np.full(len(places), _OTHERS)
        self._scatter("fixed places", np.array(places), shades, s=60, marker="s", c=self._ink)
        self._kinds.append((several(len(places), "fixed place"), "s"))

    def legend(self, has_others: bool, title: str) -> None:
        """Name the groups and the kinds of mark, beside the plot."""
        from matplotlib.lines import Line2D

        entries = [(str(g), "o", COLOURS[n]) for g, n in self._shades.items() if g != NO_GROUP]
        entries += [("other groups", "o", _GREY)] * has_others
        handles = [Line2D([], [], ls="", marker=mark, color=colour) for _, mark, colour in entries]
        for _, mark in self._kinds:
            fill = self._ink if mark == "s" else "none"
            handles.append(Line2D([], [], ls="", marker=mark, color=self._ink, mfc=fill))
        names = [entry[0] for entry in (*entries, *self._kinds)]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        # The names go in afterwards, since a legend may drop one that starts with an underscore.
        legend = self._ax.legend(handles, ["."] * len(handles), **place)
        legend.set_title(textwrap.fill(title, 24))
        legend.get_title().set_parse_math(False)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=textwrap.fill(name, 24), parse_math=False)

    def _listed(self, label: str, points: Sequence[Any], **style: Any) -> np.ndarray:
        vectors = np.array([point.vector for point in points])
        return self._scatter(label, vectors, self._shades_of([p.group for p in points]), **style)

    def _shades_of(self, groups: Sequence[Any]) -> np.ndarray:
        return np.array([self._shades.get(self._shown(group), _OTHERS) for group in groups])

    def _scatter(
        self, label: str, vectors: np.ndarray, shades: np.ndarray, **style: Any
    ) -> np.ndarray:
        """Draw vectors, and return their coordinates. With one feature, each colour has a row."""
        from matplotlib.colors import to_rgba_array

        places = self._plane.project(vectors) / np.where(self._plane.dated, _DAY, 1)
        if self._plane.titles[1] is None:
            places[:, 1] = -np.minimum(shades, len(self._shades))
        colours = to_rgba_array([*COLOURS, _GREY])[shades]
        self._ax.scatter(*places.T, label=label, **({"c": colours} | style))
        return places


def _title(ax: Any, title: str) -> None:
    ax.set_title(textwrap.fill(title, 70), loc="left", fontsize="medium", parse_math=False)


def _label(ax: Any, plane: Plane, space: Space, title: str) -> None:
    """Name the axes and the plot. A map gets the proportions that it has at its middle."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    across, up = plane.titles
    _title(ax, title)
    ax.set_xlabel(textwrap.fill(across, 70), parse_math=False)
    ax.set_ylabel(textwrap.fill(up or "", 50), parse_math=False)
    ax.ticklabel_format(scilimits=(-6, 12), useOffset=False)
    for axis, is_dated in zip((ax.xaxis, ax.yaxis), plane.dated, strict=True):
        if is_dated:
            axis.set_major_locator(locator := AutoDateLocator())
            axis.set_major_formatter(ConciseDateFormatter(locator))
    if up is None:
        ax.set_yticks([])
        ax.margins(y=0.3)
    if space.metric == "haversine":
        middle = min(abs(sum(ax.dataLim.intervaly) / 2), 80)
        ax.set_aspect(1 / math.cos(math.radians(middle)), adjustable="datalim")
