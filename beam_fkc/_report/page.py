"""Builds the page: one HTML file that holds the data, the script that draws it, and plotly."""

import importlib.util
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from itertools import groupby
from operator import itemgetter
from string import Template
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._core.points import NO_GROUP, Ineligible, group_of
from beam_fkc._errors import UsageError
from beam_fkc._library.space import (
    COLOURS,
    Plane,
    Space,
    colour_numbers,
    natural_order,
    plain_number,
    spelled,
)
from beam_fkc._library.summary import Center, Summary, sampled_rows, space_of
from beam_fkc._operator.summary_record import with_defaults
from beam_fkc._options.checks import high_of
from beam_fkc._records.column_names import fold_name
from beam_fkc._records.columns import to_list
from beam_fkc._records.json_text import jsonable
from beam_fkc._report.balance import by_attribute, by_first_attribute
from beam_fkc._report.points import PER_TABLE, Sample, vector_length
from beam_fkc._report.summaries import Selection, SummaryDict, listed_points, shown_option

#: The most characters of one value. It gets fewer if all together are too many for a page.
_MAX_CHARACTERS, _MIN_CHARACTERS, _PAGE_CHARACTERS = 2000, 40, 40_000_000
#: The most features that the table lists, and the most numbers of all its points together.
_MAX_FEATURES, _PAGE_NUMBERS = 50, 2_000_000
#: The options that the page lists as what was run.
_SHOWN = (
    *("features", "categorical", "scale", "metric", "group", "balance"),
    *("eligible", "key", "time", "id", "window", "every", "timezone"),
)
_MAX_SHOWN = 300
#: What only some summaries have: a balance's table, the fewest centers, and the radius by rank.
_IF_ASKED = ("balance", "fewest", "radii")


def check_extra() -> None:
    """Raise UsageError unless the library that draws the page is installed."""
    if importlib.util.find_spec("plotly") is None:
        raise UsageError("the report needs plotly: pip install 'beam-fkc[report]'")


def render(
    title: str,
    selection: Selection,
    space: Space,
    planes: Mapping[int, Plane],
    samples: Mapping[str | None, Sample],
    options: Mapping[str, Any],
    reading: str = "",
) -> bytes:
    """Return the bytes of the page. `options` are the run's keywords, as far as they are known.

    Users' text enters it only as JSON with no `<` in it, which cannot end its element.
    """
    from plotly.offline import get_plotlyjs

    by_key, attributes = selection.by_key, space.attributes
    if attributes:
        by_key = {key: [by_attribute(s, attributes) for s in each] for key, each in by_key.items()}
        samples = {key: by_first_attribute(each, attributes) for key, each in samples.items()}
        space = replace(space, fields=space.fields and replace(space.fields, group=attributes[0]))
    summaries = [summary for each in by_key.values() for summary in each]
    weights = _group_weights(summaries, samples)
    groups = {name: n for n, name in enumerate(sorted(weights, key=natural_order))}
    shades, columns = colour_numbers(weights), _Columns.of(summaries, space)
    lookups = _Lookups(planes, groups, columns)
    if space.fields is not None:
        options = {**options, **vars(space.fields), "categorical": dict(space.fields.categorical)}
    if attributes:
        options = {**options, "group": None, "balance": attributes}
    run = {name: shown_option(options[name]) for name in _SHOWN if options.get(name)}
    data = {
        "title": title,
        "notes": selection.notes,
        "run": {name: _text(value, _MAX_SHOWN) for name, value in run.items()},
        "reading": reading,
        "unit": space.unit,
        "measure": space.measure,
        "kept": columns.kept,
        "features": columns.features,
        "unlisted": columns.unlisted,
        "sampled": bool(samples),
        "groups": list(groups),
        "colours": COLOURS,
        "shades": [shades.get(name, len(COLOURS)) for name in groups],
        "grouped": list(groups) != [NO_GROUP],
        "attributes": attributes,
        "drawn": space.has_coordinates,
        "sites": space.has_sites,
        "weighted": space.is_weighted,
        "keys": [_key(key, each, samples.get(key), lookups) for key, each in by_key.items()],
    }
    here = files(__package__)
    page = Template((here / "page.html").read_text("utf-8")).substitute(
        style=(here / "page.css").read_text("utf-8"),
        script=(here / "page.js").read_text("utf-8"),
        plotly=get_plotlyjs() if selection.by_key else "",
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    return page.encode()


def table_page(
    title: str, summary: Summary, table: pa.Table, rows: pa.Table, sites: pa.Table | None = None
) -> bytes:
    """Return the page for the summary of a table. `rows` are its centers' rows, in their order.

    `sites` is the table of candidates, if there is one.
    """
    check_extra()
    space, record = space_of(summary), _as_record(summary, table, rows)
    planes: dict[int, Plane] = {}
    samples: dict[str | None, Sample] = {}
    if space.has_coordinates:
        points = sampled_rows(summary, table, PER_TABLE)
        planes[points.vectors.shape[1]] = plane = space.plane(points.vectors)
        flat = points._replace(vectors=plane.project(points.vectors))
        offered = None if sites is None else sampled_rows(summary, sites, PER_TABLE)
        places = offered and plane.project(offered.vectors)
        samples[None] = Sample(flat, [list(range(flat.size))], [record["count"]], places)
    options = {"metric": space.metric, "scale": space.scaled and (space.fit or summary.scale)}
    return render(
        title, Selection({None: [record]}, []), space, planes, samples, options, summary.reading
    )


def _as_record(summary: Summary, table: pa.Table, rows: pa.Table) -> SummaryDict:
    """Return a table's summary in the form of a job's that kept every column, but a matrix's."""
    costs = set(map(str, space_of(summary).sites or ()))
    own_rows = rows.column_names if summary.site_count else table.column_names  # It may have more.

    def point(center: Center, row: pa.Table, names: Sequence[str]) -> dict[str, Any]:
        own = {"id": center.id, "group": str(center.group), "timestamp": None, "rank": center.rank}
        cells = zip(names, row.columns, strict=False)
        record = {name: jsonable(to_list(cell)[0]) for name, cell in cells if name not in costs}
        size = center.cluster_size
        return own | {"vector": center.vector, "record": record, "cluster_size": size}

    quotas = {str(group): quota for group, quota in summary.quotas.items()}
    sizes = summary.fixed_sizes or [None] * len(summary.fixed)
    asked: dict[str, Any] = {}
    if summary.asked_radius is not None:
        asked["fewest"] = {"radius": plain_number(summary.asked_radius), "bound": summary.k_bound}
    if radii := summary.radius_by_rank:
        asked["radii"] = [radius if radius < math.inf else None for radius in radii]
    return asked | with_defaults(
        dict.fromkeys(("key", "window_start", "window_end", "position"))
        | {
            "count": len(table) if summary.count is None else summary.count,
            "radius_bound": summary.radius_bound if math.isfinite(summary.radius_bound) else None,
            "optimum_bound": summary.optimum_bound,
            "quotas": {group: high_of(quota) for group, quota in quotas.items()},
            "quota_lows": {g: quota[0] for g, quota in quotas.items() if isinstance(quota, tuple)},
            "shortfall": {str(group): lack for group, lack in summary.shortfall.items()},
            "centers": [
                point(each, rows.slice(n, 1), own_rows) for n, each in enumerate(summary.centers)
            ],
            "outliers": [
                point(each, table.slice(int(each.id), 1), table.column_names)
                for each in summary.outliers
            ],
            "fixed": [
                {"vector": vector, "cluster_size": size}
                for vector, size in zip(summary.fixed, sizes, strict=True)
            ],
            "cluster_size_error": summary.cluster_size_error,
        }
    )


class _Columns(NamedTuple):
    """Lays out the input's columns for the page's table, each of them once."""

    space: Space
    kept: list[str]  #: those that play no part
    features: list[str]  #: and categories
    unlisted: int  #: how many more features there are
    longest: int  #: the characters of a value

    @staticmethod
    def of(summaries: Sequence[SummaryDict], space: Space) -> "_Columns":
        points = [point for each in summaries for point in (*listed_points(each), *each["fixed"])]
        fields, room = space.fields, _PAGE_NUMBERS // max(1, len(points))
        if fields is None:
            length = max((len(point["vector"]) for point in points), default=0)
            numbers, categories = space.names(length) if space.has_coordinates else ["site"], []
        else:
            numbers, categories = list(fields.features), list(dict(fields.categorical))
        listed = numbers[: min(room, _MAX_FEATURES)]
        # Whether a point is eligible shows nowhere else, and nor do the features past the limit.
        shown = {*listed, *categories}
        if fields is not None:
            shown |= {*fields.groups, *fields.key_columns, *filter(None, (fields.time, fields.id))}
        shown = set(map(fold_name, shown))
        values = Counter(name for point in points for name in point.get("record", ()))
        kept = [name for name in values if fold_name(name) not in shown]
        longest = min(_PAGE_CHARACTERS // max(1, values.total()), _MAX_CHARACTERS)
        unlisted = len({*numbers} - {*listed, *kept})
        return _Columns(space, kept, listed + categories, unlisted, max(_MIN_CHARACTERS, longest))

    def cells(self, point: Mapping[str, Any]) -> tuple[dict[int, str], list[str]]:
        """Return a point's kept values by their columns' numbers, and its features in order.

        A feature that is also kept is shown as the input had it.
        """
        record, own = point.get("record", {}), self.space.columns(point["vector"], point["id"])
        kept = {
            n: _text(record[name], self.longest)
            for n, name in enumerate(self.kept)
            if name in record
        }
        return kept, [
            _text(record[name], self.longest)
            if name in record and not isinstance(own.get(name), list)
            else spelled(own.get(name, ""))
            for name in self.features
        ]


class _Lookups(NamedTuple):
    """Holds what all the windows of a page share."""

    planes: Mapping[int, Plane]
    groups: Mapping[Any, int]
    columns: _Columns


def _group_weights(
    summaries: Sequence[SummaryDict], samples: Mapping[str | None, Sample]
) -> Counter[Any]:
    """Count the listed points of every group that the page may name."""
    weights = Counter[Any]()
    for summary in summaries:
        weights.update(point["group"] for point in listed_points(summary))
        asked = summary["quotas"] | summary["quota_lows"] | summary["shortfall"]
        weights.update(dict.fromkeys(asked, 0))
    for sample in samples.values():
        weights.update(dict.fromkeys(map(group_of, sample.points.trimmed().names), 0))
    return weights


def _key(
    key: str | None, summaries: Sequence[SummaryDict], sample: Sample | None, lookups: _Lookups
) -> dict[str, Any]:
    """Return the page's data for one key: its windows, its axes and its sample."""
    planes, groups = lookups.planes, lookups.groups
    length = vector_length(summaries) or 0
    plane = planes.get(length)
    windows = [_window(summary, lookups) for summary in summaries]
    _number_namesakes(windows)
    entry: dict[str, Any] = {"name": key, "projected": length > 2, "windows": windows}
    entry["axes"] = list(plane.titles) if plane else ["", ""]
    entry["dated"] = list(plane.dated) if plane else [False, False]
    if sample:
        x, y = _rounded(sample.points.vectors).T.tolist()
        names = [sample.points.names[code] for code in sample.points.groups.tolist()]
        entry["points"] = {"x": x, "y": y, "group": [groups[group_of(name)] for name in names]}
        if any(barred := [int(isinstance(name, Ineligible)) for name in names]):
            entry["points"]["ineligible"] = barred
        if sample.sites is not None:
            entry["sites"] = dict(zip("xy", _rounded(sample.sites).T.tolist(), strict=True))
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
    places = [place | {"id": number} for number, place in enumerate(summary["fixed"])]
    return {
        "start": summary["window_start"],
        "end": summary["window_end"],
        "position": summary["position"],
        "time": summary["position_time"],
        "partial": summary["partial"],
        "thinned": summary["thinned"],
        "late": summary["late"],
        "count": summary["count"],
        "radius": summary["radius_bound"],
        "optimum": summary["optimum_bound"],
        "quotas": [[groups[name], quota] for name, quota in summary["quotas"].items() if quota],
        "lows": [[groups[name], low] for name, low in summary["quota_lows"].items()],
        "lacks": sorted([groups[name], lack] for name, lack in summary["shortfall"].items()),
        "k": summary["k"],
        "error": summary["cluster_size_error"],
        "fixed": _points(places, lookups),
        "centers": _points(summary["centers"], lookups),
        "outliers": _points(summary["outliers"], lookups),
    } | {name: summary[name] for name in _IF_ASKED if summary.get(name) is not None}


def _points(points: Sequence[dict[str, Any]], lookups: _Lookups) -> list[list[Any]]:
    """Return x, y, group, id, time, size, kept values, features and any rank for each point.

    Ids are text, since JavaScript would round a large one.
    """
    if not points:
        return []
    coordinates = [[0, 0]] * len(points)
    if lookups.columns.space.has_coordinates:
        vectors = np.array([point["vector"] for point in points], float)
        coordinates = lookups.planes[vectors.shape[1]].project(vectors).tolist()
    return [
        [
            *xy,
            lookups.groups.get(point.get("group")),
            "" if point["id"] is None else str(point["id"]),
            point.get("timestamp"),
            point["cluster_size"],
            *lookups.columns.cells(point),
            *filter(None, [point.get("rank")]),
        ]
        for xy, point in zip(coordinates, points, strict=True)
    ]


def _text(value: Any, longest: int) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return plain_number(value)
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
