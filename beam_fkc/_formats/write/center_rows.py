"""Lays a summary out as a table with one flat row for each center.

The layout is declared once here, for Beam's rows, for CSV and for Parquet. A row has the fields of
its window, then those of its center, and then the input's own columns: features and kept ones.
"""

import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.column_types import MISFITS, VECTOR, Kind, Kinds, Untyped, restorer
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.summary_record import (
    IsoTime,
    PointRecord,
    SummaryRecord,
    alternatives,
    fields_of,
)
from beam_fkc._records.columns import TIMESTAMP
from beam_fkc._records.fields import Fields, category_values, indicator_count

#: A row begins with these fields of its summary, and then these of its center.
WINDOW_FIELDS = (
    "key",
    "window_start",
    "window_end",
    "position",
    "position_time",
    "count",
    "radius_bound",
    "optimum_bound",
    "cluster_size_error",
    "thinned",
    "partial",
    "digest",
)
CENTER_FIELDS = ("id", "group", "timestamp", "cluster_size")

_TYPES = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    IsoTime: TIMESTAMP,
}
_ID = len(WINDOW_FIELDS) + CENTER_FIELDS.index("id")


class RowColumn(NamedTuple):
    """Describes one column of the rows."""

    name: str
    kind: Kind
    #: Whether text in it that spells a number may have been a number in the input.
    numerals: bool = False


class RowLayout:
    """Works out the columns of a job's rows. `kinds` are those of its input's columns."""

    def __init__(self, settings: Settings, kinds: Kinds) -> None:
        fields = self._fields = settings.fields
        own = _own_columns(fields, kinds)
        sources = {
            "id": fields.id,
            "group": fields.group,
            "timestamp": fields.time,
            "key": fields.key,
        }
        kept = {
            name: kinds.get(name, Untyped.VALUE)
            for name in fields.keep
            if sources.get(name) != name
        }
        features = _features(fields, kinds) if settings.options.vectors else {}
        categories = {name: pa.string() for name, _ in fields.categorical}
        # A column that is also kept has one place, and the input's own type where that is known.
        typed = {name: kind for name, kind in kept.items() if not isinstance(kind, Untyped)}
        theirs = features | categories
        self._from_record = [name for name in kept if name in typed or name not in theirs]
        theirs |= {name: kept[name] for name in self._from_record}
        self._features, self._names = features, list(theirs)
        names = free_names(self._names, taken=[column.name for column in own])
        self.columns = own + [
            RowColumn(name, kind, _has_numerals(kind, kinds.get(source), source in categories))
            for name, (source, kind) in zip(names, theirs.items(), strict=True)
        ]

    def rows(self, summary: Mapping[str, Any]) -> Iterator[list[Any]]:
        """Give a row for each of a summary's centers, with the values as JSON has them."""
        window = [summary[name] for name in WINDOW_FIELDS]
        for center in summary["centers"]:
            record = center["record"]
            values = record | self._coordinates(center["vector"])
            values |= {name: record.get(name) for name in self._from_record}
            own = (center[name] for name in CENTER_FIELDS)
            yield [*window, *own, *map(values.get, self._names)]

    def _coordinates(self, vector: list[float]) -> dict[str, Any]:
        """Take a center's vector apart into the input's columns of features and categories."""
        if not vector:
            return {}
        values: dict[str, Any] = dict(category_values(self._fields, vector))
        numbers = vector[: len(vector) - indicator_count(self._fields)]
        if len(self._features) != 1:
            return values | dict(zip(self._features, numbers, strict=True))
        [(name, kind)] = self._features.items()
        return values | {name: numbers if kind == VECTOR or len(numbers) > 1 else numbers[0]}


def row_restorer(names: Sequence[str], types: Sequence[pa.DataType]) -> Callable[[Any], list[Any]]:
    """Return a function that converts one of a layout's rows to values of these types."""
    restorers = list(map(restorer, types))

    def restore(row: Sequence[Any]) -> list[Any]:
        values: list[Any] = []
        try:
            for each, value in zip(restorers, row, strict=True):
                values.append(each(value))
        except MISFITS:
            at = len(values)
            raise DataError(
                f"the center with the id {row[_ID]!r} has {reprlib.repr(row[at])} in the column "
                f"{names[at]!r}, to which the input's schema gives the type {types[at]}"
            ) from None
        return values

    return restore


def free_names(
    names: Sequence[str], taken: Iterable[str] = (), spell: Callable[[str], str] = str
) -> list[str]:
    """Return each name as `spell` writes it, with underscores added until it is unique.

    A name that is free as it stands never yields to one that had to change.
    """
    used = set(taken)
    unchanged = {name for name in names if name not in used and spell(name) == name}
    used |= unchanged
    result = []
    for name in names:
        if name not in unchanged:
            name = spell(name)
            while name in used:
                name += "_"
            used.add(name)
        result.append(name)
    return result


def id_kind(fields: Fields, kinds: Kinds) -> Kind:
    """Return the kind of the column of ids: integer, text, or whatever each id is."""
    kind = pa.int64() if fields.id is None else kinds.get(fields.id, Untyped.VALUE)
    if isinstance(kind, Untyped) or kind == pa.uint64() or pa.types.is_floating(kind):
        return Untyped.VALUE
    return pa.int64() if pa.types.is_integer(kind) else pa.string()


def _own_columns(fields: Fields, kinds: Kinds) -> list[RowColumn]:
    hints = {each.name: each.hint for each in fields_of(SummaryRecord) + fields_of(PointRecord)}
    named = {"key": fields.key, "group": fields.group}
    sources = {name: column for name, column in named.items() if isinstance(column, str)}
    columns = []
    for name in WINDOW_FIELDS + CENTER_FIELDS:
        kind = id_kind(fields, kinds) if name == "id" else _TYPES[alternatives(hints[name])[0]]
        source = sources.get(name)
        columns.append(RowColumn(name, kind, bool(source) and kinds.get(source or "") != kind))
    return columns


def _features(fields: Fields, kinds: Kinds) -> dict[str, Kind]:
    if len(fields.features) != 1:
        return dict.fromkeys(fields.features, pa.float64())
    [name] = fields.features
    kind = kinds.get(name, Untyped.VALUE)
    typed = not isinstance(kind, Untyped)
    if (fields.dimensions or 1) > 1 or (typed and pa.types.is_nested(kind)):
        return {name: VECTOR}
    is_number = fields.dimensions or kind is Untyped.CELL or (typed and kind != pa.string())
    return {name: pa.float64() if is_number else Untyped.FEATURE}


def _has_numerals(kind: Kind, source: Kind | None, is_category: bool) -> bool:
    if isinstance(kind, Untyped):
        return kind is Untyped.CELL
    return source != pa.string() if is_category else pa.types.is_decimal(kind)
