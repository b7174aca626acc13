"""Reads the summaries that 95bed13 and 08c0760 pickled.

Those pickles name inner classes that have since changed. `beam_fkc/_moved.py` leads each such name
to a stand-in here, which only holds what was stored.
"""

from dataclasses import replace
from typing import Any

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import metric_of
from beam_fkc._core.points import Ineligible, Points
from beam_fkc._records.fields import Fields


class StoredTuple(tuple[Any, ...]):
    """Stands in for any of the named tuples."""

    def __new__(cls, *values: Any) -> "StoredTuple":
        return super().__new__(cls, values)


class StoredMetric:
    """Stands in for any metric: 08c0760 stored these arguments, and 95bed13 its attributes."""

    factors = None

    def __init__(self, inner: Any, factors: Any = None) -> None:
        self.inner, self.factors = inner, factors

    @property
    def given(self) -> Any:
        """Return the metric's name or function."""
        inner = vars(self).get("inner") or vars(self)["name"]
        return inner.given if isinstance(inner, StoredMetric) else inner


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of today's `Summary`, given those that a release pickled."""
    state = dict(state)
    metric = state.pop("_metric", None) or StoredMetric("euclidean")
    kept, columns = state.pop("_kept", None), state.pop("_columns", None)
    return state | {
        "_metric": metric_of(metric.given, metric.factors),
        "_kept": kept and _coreset(*kept),
        "_fields": columns and _fields(columns[0]),
    }


def _coreset(points: StoredTuple, cover: Any, ages: Any, since: int, *_: Any) -> Coreset:
    """Rebuild a summary's centers. Their coreset never had any of the later parts."""
    vectors, groups, stored_names, times, ids, records = points
    names = tuple(Ineligible(*n) if isinstance(n, StoredTuple) else n for n in stored_names)
    whole = Points(
        vectors=vectors, groups=groups, names=names, times=times, ids=ids, records=records
    )
    return Coreset(points=whole, cover=cover, ages=ages, since=since)


def _fields(stored: Fields | tuple[str, ...]) -> Fields:
    """Rebuild how tables are read: `select` stored its fields, and the others only names."""
    if isinstance(stored, Fields):
        return replace(stored, group=None, eligible=None)
    return Fields(stored)
