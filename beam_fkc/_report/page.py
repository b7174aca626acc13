"""Builds the page: one HTML file that holds the data, the script that draws it, and plotly."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import groupby
from operator import itemgetter
from string import Template
from typing import Any, NamedTuple

import numpy as np
from plotly.offline import get_plotlyjs

from beam_fkc._core.points import NO_GROUP, Ineligible, group_of
from beam_fkc._report.points import Plane, Sample, vector_length
from beam_fkc._report.summaries import Origin, Selection, SummaryDict, listed_points

#: How many of a center's numbers the page lists.
_MAX_NUMBERS = 6
#: The most characters of one kept value. It gets fewer if all together are too many for a page.
_MAX_CHARACTERS, _MIN_CHARACTERS, _PAGE_CHARACTERS = 2000, 40, 40_000_000
#: The fields that a point has, and a fixed place lacks.
_BARE: dict[str, Any] = {"id": None, "group": None, "timestamp": None, "record": {}}


def render(
    title: str,
    selection: Selection,
    planes: Mapping[int, Plane],
    samples: Mapping[str | None, Sample],
    origin: Origin,
) -> bytes:
    """Return the bytes of the page.

    Users' text enters it only as JSON with no `<` in it, which cannot end its element.
    """
    groups = _groups(selection, samples)
    lookups = _Lookups(planes, groups, *_kept_columns(selection))
    data = {
        "title": title,
        "notes": selection.notes,
        "features": origin.features if len(origin.features) <= _MAX_NUMBERS else [],
        "metric": origin.metric,
        "kept": list(lookups.kept),
        "sampled": bool(samples),
        "groups": list(groups),
        "grouped": list(groups) != [NO_GROUP],
        "keys": [
            _key(key, summaries, samples.get(key), lookups)
            for key, summaries in selection.by_key.items()
        ],
    }
    here = files(__package__)
    page = Template((here / "page.html").read_text("utf-8")).substitute(
        style=(here / "page.css").read_text("utf-8"),
        script=(here / "page.js").read_text("utf-8"),
        plotly=get_plotlyjs() if selection.by_key else "",
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    return page.encode()


class _Lookups(NamedTuple):
    """Holds what all the windows of a page share."""

    planes: Mapping[int, Plane]
    groups: Mapping[Any, int]
    kept: Mapping[str, int]  #: a number for each kept column
    longest: int  #: the characters of a kept value


def _groups(selection: Selection, samples: Mapping[str | None, Sample]) -> dict[Any, int]:
    """Number the groups. Those that give the most centers come first, and get the colours."""
    weights = Counter[Any]()
    for summaries in selection.by_key.values():
        for summary in summaries:
            weights.update(point["group"] for point in listed_points(summary))
            weights.update(dict.fromkeys(summary["quotas"] | summary["quota_lows"], 0))
    for sample in samples.values():
        weights.update(dict.fromkeys(map(group_of, sample.points.trimmed().names), 0))
    return {name: n for n, name in enumerate(sorted(weights, key=lambda g: (-weights[g], g)))}


def _kept_columns(selection: Selection) -> tuple[dict[str, int], int]:
    """Number the kept columns, and say how many characters of a value the page has room for."""
    values = Counter[str]()
    for summaries in selection.by_key.values():
        for summary in summaries:
            values.update(name for point in listed_points(summary) for name in point["record"])
    room = _PAGE_CHARACTERS // max(1, values.total())
    longest = max(_MIN_CHARACTERS, min(room, _MAX_CHARACTERS))
    return {name: n for n, name in enumerate(values)}, longest


def _key(
    key: str | None, summaries: Sequence[SummaryDict], sample: Sample | None, lookups: _Lookups
) -> dict[str, Any]:
    """Return the page's data for one key: its windows, its axes and its sample."""
    planes, groups = lookups.planes, lookups.groups
    length = vector_length(summaries) or 0
    plane = planes.get(length)
    windows = [_window(summary, lookups) for summary in summaries]
    _number_namesakes(windows)
    entry: dict[str, Any] = {"name": key, "dimensions": length, "windows": windows}
    entry["axes"] = list(plane.titles) if plane else ["", ""]
    if sample:
        x, y = _rounded(sample.points.vectors).T.tolist()
        names = [sample.points.names[code] for code in sample.points.groups.tolist()]
        entry["points"] = {"x": x, "y": y, "group": [groups[group_of(name)] for name in names]}
        if any(barred := [int(isinstance(name, Ineligible)) for name in names]):
            entry["points"]["ineligible"] = barred
        for window, rows, found in zip(windows, sample.rows, sample.found, strict=True):
            window |= {"sample": rows, "found": found}
    return entry


def _number_namesakes(windows: Sequence[dict[str, Any]]) -> None:
    """Where a window has several summaries, say which of how many each is."""
    for _, same in groupby(windows, itemgetter("end", "position", "time")):
        several = list(same)
        for number, window in enumerate(several if len(several) > 1 else (), 1):
            window["given"] = [number, len(several)]


def _window(summary: SummaryDict, lookups: _Lookups) -> dict[str, Any]:
    groups = lookups.groups
    return {
        "start": summary["window_start"],
        "end": summary["window_end"],
        "position": summary["position"],
        "time": summary["position_time"],
        "partial": summary["partial"],
        "thinned": summary["thinned"],
        "count": summary["count"],
        "radius": summary["radius_bound"],
        "optimum": summary["optimum_bound"],
        "quotas": [[groups[name], quota] for name, quota in summary["quotas"].items() if quota],
        "lows": [[groups[name], low] for name, low in summary["quota_lows"].items()],
        "k": summary["k"],
        "error": summary["cluster_size_error"],
        "fixed": _points([_BARE | place for place in summary["fixed"]], lookups),
        "centers": _points(summary["centers"], lookups),
        "outliers": _points(summary["outliers"], lookups),
    }


def _points(points: Sequence[dict[str, Any]], lookups: _Lookups) -> list[list[Any]]:
    """Return x, y, group, id, time, vector, record and size for each point.

    Ids are text, since JavaScript would round a large one.
    """
    if not points:
        return []
    vectors = np.array([point["vector"] for point in points], float)
    coordinates = lookups.planes[vectors.shape[1]].project(vectors).tolist()
    return [
        [
            *xy,
            lookups.groups.get(point["group"]),
            "" if point["id"] is None else str(point["id"]),
            point["timestamp"],
            _numbers(point["vector"]),
            {lookups.kept[name]: _text(v, lookups.longest) for name, v in point["record"].items()},
            point["cluster_size"],
        ]
        for xy, point in zip(coordinates, points, strict=True)
    ]


def _numbers(vector: Sequence[float]) -> str:
    """Spell a vector. The start of a long one is only a hint, so it gets fewer digits."""
    digits, more = (4, ", …") if len(vector) > _MAX_NUMBERS else (7, "")
    return ", ".join(f"{number:.{digits}g}" for number in vector[:_MAX_NUMBERS]) + more


def _text(value: Any, longest: int) -> str:
    if value is None:
        return ""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= longest else text[:longest] + "…"


def _rounded(coordinates: np.ndarray) -> np.ndarray:
    """Round to a millionth of each axis's extent, which halves the page with no visible change."""
    if not len(coordinates):
        return coordinates
    extents = np.ptp(coordinates, axis=0)
    columns = [
        column.round(6 - int(np.log10(extent))) if extent > 1e-12 else column
        for column, extent in zip(coordinates.T, extents, strict=True)
    ]
    return np.column_stack(columns)
