"""The dicts that users get: summaries, and points that were turned away."""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.settings import NO_TIME, Settings
from beam_fkc._engine.windows import Snapshot
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points
from beam_fkc.core.solve import solve_coreset
from beam_fkc.records._naming import name_parts
from beam_fkc.records.fields import Fields

LATE, REJECTED = "late", "rejected"


class Refusal(NamedTuple):
    """Points of one key that go to `late` or `rejected`, all for one reason."""

    output: str
    reason: str
    points: Points

    def entries(self, key: str | None, fields: Fields) -> Iterator[dict[str, Any]]:
        """Each record is rebuilt from the fields that the operator carries, under their names."""
        for point in _listed(self.points, iso_times(times_of(self.points))):
            vector = point["vector"]
            if len(vector) == len(fields.features):
                record = dict(zip(fields.features, vector, strict=True))
            else:
                record = {",".join(fields.features): vector}
            named = {fields.key: key, fields.id: point["id"], fields.time: point["timestamp"]}
            record |= {name: value for name, value in named.items() if name is not None}
            parts = name_parts(point["group"]) if len(fields.groups) > 1 else [point["group"]]
            record |= dict(zip(fields.groups, parts, strict=True)) | point["record"]
            yield {"key": key, "reason": self.reason, "record": record}


def wrong_length(points: Points, dimensions: int) -> Refusal:
    reason = f"the vector has {points.vectors.shape[1]} numbers, and its key's have {dimensions}"
    return Refusal(REJECTED, reason, points)


def too_late(points: Points, frontier: int) -> Refusal:
    reached = iso_times(np.array([frontier]))[0] or "records that have no time"
    return Refusal(LATE, f"late: its key had already gone on to {reached}", points)


def summarise(key: str | None, snapshot: Snapshot, settings: Settings) -> dict[str, Any]:
    """Solve a coreset. The summary holds only what JSON can."""
    return solve_after(None, key, snapshot, settings)[0]


def solve_after(
    previous: Coreset | None, key: str | None, snapshot: Snapshot, settings: Settings
) -> tuple[dict[str, Any], Coreset | None]:
    """The summary, and if centers are sticky, what to give as `previous` for the next one."""
    place, config = snapshot.place, settings.for_key(key).config
    answer = solve_coreset(snapshot.coreset, config, settings.polish, previous, settings.sticky)
    edges = [NO_TIME] * 2 if place.end is None else [place.end - (config.micros or 0), place.end]
    times = answer.centers.times if answer.centers.size else None
    start, end, *stamps = iso_times(np.array(edges if times is None else edges + times.tolist()))
    left_out = answer.outliers
    summary = {
        "key": key,
        "window_start": start,
        "window_end": end,
        "position": place.position,
        "count": place.size,
        "radius_bound": float(answer.radius_bound) if math.isfinite(answer.radius_bound) else None,
        "optimum_bound": float(answer.optimum_bound),
        "quotas": dict(answer.quotas),
        "shortfall": dict(answer.shortfall),
        "centers": _listed(answer.centers, stamps),
        "outliers": _listed(left_out, iso_times(times_of(left_out))) if left_out.size else [],
    }
    return summary, None if settings.sticky is None else answer.kept


class Solver:
    """Solves each key's coresets in their order, and remembers its centers if they are sticky."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._kept: dict[str | None, Coreset] = {}

    def summarise(self, key: str | None, snapshot: Snapshot) -> dict[str, Any]:
        previous, position = self._kept.pop(key, None), snapshot.place.position
        if position is not None and position <= self._settings.every:
            previous = None  # a count window has started afresh
        summary, kept = solve_after(previous, key, snapshot, self._settings)
        if kept is not None and not snapshot.last:
            self._kept[key] = kept
        return summary

    def forget(self, key: str | None) -> None:
        """Call it when the key's state is cleared."""
        self._kept.pop(key, None)


def iso_times(micros: np.ndarray) -> list[str | None]:
    """ISO 8601 in UTC, with a fraction only where there is one."""
    texts = micros.view("M8[us]").astype("U32").tolist()
    return [
        text.removesuffix(".000000") + "Z" if time > NO_TIME // 2 else None
        for text, time in zip(texts, micros.tolist(), strict=True)
    ]


def _listed(points: Points, stamps: list[str | None]) -> list[dict[str, Any]]:
    nothing, names = [None] * points.size, points.names
    return [
        {
            "id": identity,
            "group": names[group],
            "timestamp": stamp,
            "vector": vector,
            "record": json.loads(record) if record else {},
        }
        for identity, group, stamp, vector, record in zip(
            nothing if points.ids is None else points.ids.tolist(),
            points.groups.tolist(),
            stamps,
            points.vectors.tolist(),
            nothing if points.records is None else points.records.tolist(),
            strict=True,
        )
    ]
