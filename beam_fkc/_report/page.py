"""The page: its data, and the one file that holds the data, the script and plotly."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import groupby
from operator import itemgetter
from string import Template
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from beam_fkc._report.projection import Plane
from beam_fkc._report.sample import Sample, vector_length
from beam_fkc._report.selection import Selection, SummaryDict, listed_points
from beam_fkc.core.points import NO_GROUP, Ineligible, group_of

#: How many of a center's numbers, and characters of its record, the page lists.
_MAX_NUMBERS, _MAX_CHARACTERS = 6, 200

#: What a point has, and a fixed place lacks.
_BARE: dict[str, Any] = {"id": None, "group": None, "timestamp": None, "record": {}}


def render(
    title: str,
    selection: Selection,
    planes: Mapping[int, Plane],
    samples: Mapping[str | None, Sample],
    features: Sequence[str],
) -> bytes:
    """Users' text enters the page only as JSON with no `<` in it, which cannot end its element."""
    groups = _groups(selection, samples)
    data = {
        "title": title,
        "notes": selection.notes,
        "features": features if len(features) <= _MAX_NUMBERS else [],
        "sampled": bool(samples),
        "groups": list(groups),
        "grouped": list(groups) != [NO_GROUP],
        "keys": [
            _key(key, summaries, planes, samples.get(key), groups)
            for key, summaries in selection.by_key.items()
        ],
    }
    here = files(__package__)
    page = Template((here / "page.html").read_text("utf-8")).substitute(
        style=(here / "page.css").read_text("utf-8"),
        script=(here / "page.js").read_text("utf-8"),
        plotly=get_plotlyjs(),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    return page.encode()


def _groups(selection: Selection, samples: Mapping[str | None, Sample]) -> dict[Any, int]:
    """A number for each group. Those that give the most centers come first, and get the colours."""
    weights = Counter[Any]()
    for summaries in selection.by_key.values():
        for summary in summaries:
            weights.update(point["group"] for point in listed_points(summary))
            weights.update(dict.fromkeys(summary["quotas"] | summary["quota_lows"], 0))
    for sample in samples.values():
        weights.update(dict.fromkeys(map(group_of, sample.points.trimmed().names), 0))
    return {name: n for n, name in enumerate(sorted(weights, key=lambda g: (-weights[g], g)))}


def _key(
    key: str | None,
    summaries: Sequence[SummaryDict],
    planes: Mapping[int, Plane],
    sample: Sample | None,
    groups: Mapping[Any, int],
) -> dict[str, Any]:
    length = vector_length(summaries) or 0
    plane = planes.get(length)
    windows = [_window(summary, planes, groups) for summary in summaries]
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


def _window(
    summary: SummaryDict, planes: Mapping[int, Plane], groups: Mapping[Any, int]
) -> dict[str, Any]:
    return {
        "start": summary["window_start"],
        "end": summary["window_end"],
        "position": summary["position"],
        "time": summary["position_time"],
        "partial": summary["partial"],
        "count": summary["count"],
        "radius": summary["radius_bound"],
        "optimum": summary["optimum_bound"],
        "quotas": [[groups[name], quota] for name, quota in summary["quotas"].items()],
        "lows": [[groups[name], low] for name, low in summary["quota_lows"].items()],
        "k": summary["k"],
        "error": summary["cluster_size_error"],
        "fixed": _points([_BARE | place for place in summary["fixed"]], planes, groups),
        "centers": _points(summary["centers"], planes, groups),
        "outliers": _points(summary.get("outliers", ()), planes, groups),
    }


def _points(
    points: Sequence[dict[str, Any]], planes: Mapping[int, Plane], groups: Mapping[Any, int]
) -> list[list[Any]]:
    """Rows of x, y, group, id, time, vector, record and size. Ids are text: JavaScript rounds."""
    if not points:
        return []
    vectors = np.array([point["vector"] for point in points], float)
    coordinates = planes[vectors.shape[1]].project(vectors).tolist()
    more = ", …" if vectors.shape[1] > _MAX_NUMBERS else ""
    return [
        [
            *xy,
            groups.get(point["group"]),
            "" if point["id"] is None else str(point["id"]),
            point["timestamp"],
            ", ".join(f"{number:.7g}" for number in point["vector"][:_MAX_NUMBERS]) + more,
            _record(point["record"]),
            point["cluster_size"],
        ]
        for xy, point in zip(coordinates, points, strict=True)
    ]


def _record(record: Mapping[str, Any]) -> str:
    text = ", ".join(
        f"{name}: {value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for name, value in record.items()
    )
    return text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "…"


def _rounded(coordinates: np.ndarray) -> np.ndarray:
    """To a millionth of each axis's extent, which halves the page with no visible change."""
    if not len(coordinates):
        return coordinates
    extents = np.ptp(coordinates, axis=0)
    columns = [
        column.round(6 - int(np.log10(extent))) if extent > 1e-12 else column
        for column, extent in zip(coordinates.T, extents, strict=True)
    ]
    return np.column_stack(columns)
