"""Builds the dicts that users get: a summary for each window, and the dead letters."""

import functools
import hashlib
import json
import marshal
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import orjson

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import NO_GROUP, Ineligible, Points, group_of
from beam_fkc._core.solve.query import Answer, solve_coreset
from beam_fkc._operator.blocks import Block, times_of
from beam_fkc._operator.settings import NO_TIME, Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo, with_own_times
from beam_fkc._operator.summary_record import IsoTime, PlaceRecord, PointRecord, SummaryRecord
from beam_fkc._options.catalog import QueryOptions
from beam_fkc._options.spans import SECOND
from beam_fkc._options.spelling import name_parts
from beam_fkc._records.fields import Fields, category_values, indicator_count
from beam_fkc._records.group_names import respelled, respelled_names

LATE, REJECTED = "late", "rejected"

#: The fields that describe the job or the stream, and which the digest so leaves out.
_NOT_OF_THE_WINDOW = ("features", "metric", "late", "scale", "options")

_EPOCH = datetime(1970, 1, 1)

#: An element's timestamp, and the summary that carries it.
TimedSummary = tuple[int, SummaryRecord]

#: Tells a key's summaries apart: `window_end`, `position` and `position_time`.
SummaryName = tuple[str | None, int | None, str | None]

#: Where a summary without vectors carries them for labels, until `Centers` takes them out.
CENTER_VECTORS = "center_vectors"


def summarise(key: str | None, closed: WindowCoreset, settings: Settings) -> SummaryRecord:
    """Solve a window's coreset, and return its summary, which holds only what JSON can."""
    return solve_next(None, key, closed, settings)[0]


def solve_next(
    previous: Coreset | None,
    key: str | None,
    closed: WindowCoreset,
    settings: Settings,
    seen: Callable[[Answer], None] | None = None,
) -> tuple[SummaryRecord, Coreset | None]:
    """Return the summary of a key's next window, and the centers to give as `previous` after it.

    Those are None unless centers are sticky, and they never outlast their sketch. `seen` is shown
    the solver's answer.
    """
    window, answer = closed.window, closed.answer
    if answer is None:
        if window.position is not None and window.position <= settings.every:
            previous = None  # A count window has started afresh.
        coreset, config = with_present_names(closed.coreset, settings), settings.for_key(key).config
        previous = previous and with_present_names(previous, settings)
        answer = solve_coreset(coreset, config, settings.query, previous, count=window.size)
    if window.outgrown:
        answer = answer._replace(optimum_bound=_free_optimum(closed.coreset, settings.for_key(key)))
    if seen is not None:
        seen(answer)
    kept = None if settings.sticky is None or closed.last else answer.kept
    return _record_of(answer, key, window, settings), kept


def digest_of(summary: Mapping[str, Any]) -> str:
    """Return a hash of 128 bits that follows from a summary's values alone.

    They must be of Python's plain types. Version 2 of `marshal` spells floats by their bits, and
    unlike later ones it does not depend on which objects are shared. It is several times as fast as
    any JSON. Nothing ever loads it.
    """
    values = dict(summary)
    for name in _NOT_OF_THE_WINDOW:
        del values[name]
    return hashlib.sha256(marshal.dumps(values, 2)).hexdigest()[:32]


def summary_counts(summary: Mapping[str, Any]) -> list[str]:
    """Return the job's counters to which a summary adds one."""
    names = ["summaries", "thinned"] if summary["thinned"] else ["summaries"]
    if summary["shortfall"] and "balance" in summary.get("options", ()):
        names.append("unbalanced")
    return names


def output_key(key: str, settings: Settings) -> str | None:
    """Return a key as outputs show it. A job with no key field keeps its state under ""."""
    return None if settings.fields.key is None else key


def summary_name(window: WindowInfo) -> SummaryName:
    """Return the name that a window's summary will have."""
    if window.end is None:
        return None, window.position, _iso_time(window.time)
    return _iso_time(window.end), None, None


class ToLabel(NamedTuple):
    """Holds points of one key that are all to be labelled by one summary, or by none."""

    summary: SummaryName | None
    points: Points


class Retired(NamedTuple):
    """Says that no more points will be labelled by a summary."""

    summary: SummaryName
    records: int  #: how many have been


class DeadLetter(NamedTuple):
    """Holds points of one key that go to `late` or to `rejected`, all for one reason."""

    output: str
    reason: str
    block: Block

    @property
    def points(self) -> Points:
        """Return the points."""
        return self.block.points

    def entries(self, key: str | None, fields: Fields) -> Iterator[dict[str, Any]]:
        """Yield the dict that the user gets for each record."""
        originals = self.block.originals
        for entry in self._rebuilt(key, fields) if originals is None else originals.entries():
            yield {"key": key, "reason": self.reason, **entry}

    def _rebuilt(self, key: str | None, fields: Fields) -> Iterator[dict[str, Any]]:
        """Yield each record as far as its point tells it, where the record was not carried."""
        points = self.points
        listed = _listed(points, iso_times(times_of(points)))
        for point, code in zip(listed, points.groups.tolist(), strict=True):
            vector = point["vector"][: -indicator_count(fields) or None]
            if len(vector) == len(fields.features):
                record: dict[str, Any] = dict(zip(fields.features, vector, strict=True))
            else:
                record = {",".join(fields.features): vector}
            record |= category_values(fields, point["vector"])
            record |= _by_column(key, fields.key_columns)
            named: dict[str | None, Any] = {
                fields.id: point["id"],
                fields.time: point["timestamp"],
                fields.eligible: not isinstance(points.names[code], Ineligible),
            }
            record |= {name: value for name, value in named.items() if name is not None}
            record |= _by_column(point["group"], fields.groups)
            record |= point["record"]
            yield {"record": record}


def _by_column(name: Any, columns: tuple[str, ...]) -> dict[str, Any]:
    """Return the value of each column that a group's or a key's name is made of."""
    parts = name_parts(name) if len(columns) > 1 else [name]
    return dict(zip(columns, parts, strict=bool(columns)))


def too_late(block: Block, emitted: int) -> DeadLetter:
    """Return the dead letter for points whose windows have all been emitted."""
    [end] = iso_times(np.array([emitted]))
    return DeadLetter(LATE, f"late: its key's windows up to {end} had been emitted", block)


def too_far_ahead(block: Block, horizon: int) -> DeadLetter:
    """Return the dead letter for points that lie over `horizon` in the future."""
    reason = (
        f"its time is over {spelled_delay(horizon)} in the future: check its clock or time zone"
    )
    return DeadLetter(REJECTED, reason, block)


def wrong_length(block: Block, dimensions: int) -> DeadLetter:
    """Return the dead letter for points whose vectors are not of their key's length."""
    length = block.points.vectors.shape[1]
    reason = f"the vector has {length} numbers, and its key's have {dimensions}"
    return DeadLetter(REJECTED, reason, block)


def unwritten_entry(entry: Mapping[str, Any], cause: str) -> dict[str, Any]:
    """Return the reject that stands for a summary, label or record that its topic refused."""
    kind = "record" if "reason" in entry else "label" if "novel" in entry else "summary"
    reason = f"this {kind} could not be written: {cause}"
    return {"key": entry["key"], "reason": reason, "record": dict(entry)}


def spelled_delay(micros: int) -> str:
    """Return a delay of at least this length, in round figures, as an option takes it."""
    seconds = -(-micros // SECOND)
    for unit, length in ("d", 86_400), ("h", 3600), ("m", 60):
        if seconds >= 5 * length or (seconds and not seconds % length):
            return f"{-(-seconds // length)}{unit}"
    return f"{seconds}s"


def iso_times(micros: np.ndarray) -> list[IsoTime | None]:
    """Return each time in ISO 8601, or None for NO_TIME."""
    texts = np.datetime_as_string(micros.view("M8[us]")).tolist()
    return [
        text.removesuffix(".000000") + "Z" if time > NO_TIME // 2 else None
        for text, time in zip(texts, micros.tolist(), strict=True)
    ]


@functools.lru_cache(maxsize=1024)  # Keys share their windows, and a center is in several.
def _iso_time(micros: int) -> IsoTime | None:
    """Return one time of the years 1 to 9999 as `iso_times` does, at a fraction of its cost."""
    if micros <= NO_TIME // 2:
        return None
    seconds, fraction = divmod(micros, SECOND)
    hour, within = divmod(seconds, 3600)
    text = f"{_iso_hour(hour)}:{within // 60:02}:{within % 60:02}"
    return IsoTime(f"{text}.{fraction:06}Z" if fraction else text + "Z")


@functools.lru_cache(maxsize=1024)
def _iso_hour(hour: int) -> str:
    return (_EPOCH + timedelta(hours=hour)).isoformat(timespec="hours")


def with_present_names(coreset: Coreset, settings: Settings) -> Coreset:
    """Join the groups that an earlier release's sketch holds under other names than they have now.

    The sketch has kept enough points of each name, and so it has of both together.
    """
    spellers = settings.group_spellers
    if (points := respelled(coreset.points, spellers)) is not coreset.points:
        coreset = coreset._replace(points=points)
    if coreset.sizes is None:
        return coreset
    if (names := respelled_names(stored := tuple(coreset.sizes), spellers)) == stored:
        return coreset
    sizes: dict[Any, int] = {}
    for name, size in zip(names, coreset.sizes.values(), strict=True):
        sizes[name] = sizes.get(name, 0) + size
    return coreset._replace(sizes=sizes)


def _free_optimum(coreset: Coreset, settings: Settings) -> float:
    """Return a bound under the optimum of a window whose sketch was made for a smaller question.

    The window may give more centers than such a coreset can, and the solver's own bound is for
    those that it found. This one is for all `k`, of any groups.
    """
    points = coreset.points._replace(groups=np.zeros_like(coreset.points.groups), names=(NO_GROUP,))
    free = coreset._replace(points=points, sizes=None, sample=None)
    query = QueryOptions(polish=settings.query.polish, effort=settings.query.effort)
    return solve_coreset(free, settings.without_quotas, query).optimum_bound


def _record_of(
    answer: Answer, key: str | None, window: WindowInfo, settings: Settings
) -> SummaryRecord:
    config = settings.config
    start = end = position_time = None
    if window.end is None:
        position_time = _iso_time(window.time)
    else:
        start, end = _iso_time(settings.edges.start_of(window.end)), _iso_time(window.end)
    centers, places = _listed(answer.centers), answer.fixed.tolist()
    fixed = [PlaceRecord(vector=place, cluster_size=None) for place in places] if places else []
    if answer.sizes is not None:
        for center, size in zip([*centers, *fixed], answer.sizes.tolist(), strict=True):
            center["cluster_size"] = size
    highs: dict[Any, Any] = dict(answer.quotas)  # Here every group is text.
    lows: dict[Any, int] = {}
    for group, quota in answer.quotas.items():
        if type(quota) is tuple:
            lows[group], highs[group] = quota
    summary: SummaryRecord = {
        "key": key,
        "window_start": start,
        "window_end": end,
        "position": window.position,
        "count": window.size,
        "radius_bound": float(answer.radius_bound) if math.isfinite(answer.radius_bound) else None,
        "optimum_bound": float(answer.optimum_bound),
        "quotas": highs,
        "shortfall": dict(answer.shortfall),  # type: ignore[arg-type]
        "centers": centers,
        "outliers": _listed(answer.outliers) if answer.outliers.size else [],
        "thinned": bool(answer.thinned),
        "partial": window.partial,
        "position_time": position_time,
        "digest": None,
        "k": answer.k,
        "quota_lows": lows,
        "fixed": fixed,
        "cluster_size_error": answer.size_error,
        "features": list(settings.shown_features),
        "metric": config.metric.name,
        "late": window.late,
        "scale": dict(settings.factors) if settings.options.vectors else None,
        "options": orjson.loads(settings.described),  # Each summary gets a copy of its own.
    }
    if not settings.options.vectors:
        _drop_vectors(summary, settings.fields)
    summary["digest"] = digest_of(summary)
    if settings.labelled and not settings.options.vectors:
        vectors = answer.centers.vectors.tolist() + places
        summary[CENTER_VECTORS] = vectors  # type: ignore[literal-required]
    return summary


def _drop_vectors(summary: SummaryRecord, fields: Fields) -> None:
    """Empty a summary's vectors. Its categories are no features, so they move to the record."""
    for point in summary["centers"] + summary["outliers"]:
        point["record"] = category_values(fields, point["vector"]) | point["record"]
        point["vector"] = []
    for place in summary["fixed"]:
        place["vector"] = []


def _listed(
    points: Points, timestamps: Iterable[IsoTime | None] | None = None
) -> list[PointRecord]:
    """Return a sketch's points as dicts, or any others if their `timestamps` are given."""
    if timestamps is None:
        points = with_own_times(points)
        timestamps = map(_iso_time, times_of(points).tolist() if points.size else ())
    vectors, groups, names, _, ids, records = points
    nothing = [None] * len(groups)
    return [
        {
            "id": identity,
            "group": group_of(names[group]),
            "timestamp": timestamp,
            "vector": vector,
            "record": json.loads(record) if record else {},
            "cluster_size": None,
        }
        for identity, group, timestamp, vector, record in zip(
            nothing if ids is None else ids.tolist(),
            groups.tolist(),
            timestamps,
            vectors.tolist(),
            nothing if records is None else records.tolist(),
            strict=True,
        )
    ]
