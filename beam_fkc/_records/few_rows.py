"""Turns a few valid records into points in plain Python, since Arrow's functions start slowly.

This judges no record. It declines a batch unless every one is plainly valid, so `validation.py`
alone decides what is rejected, and why.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.points import NO_GROUP, Points, objects
from beam_fkc._options.spelling import combined_name
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import Speller, key_speller, speller_of
from beam_fkc._records.json_text import json_rows
from beam_fkc._records.mapping import MAX_SHARED_NAMES, Mapped
from beam_fkc._records.paths import record_column
from beam_fkc._records.times import TimeParser
from beam_fkc._records.validation import MAX_ID_BYTES, MAX_KEPT_BYTES, MAX_NAME_BYTES
from beam_fkc._records.values import NO, YES

#: Past this many rows, Arrow is the faster.
MAX_ROWS = 160

_NUMBERS = {float, int}
_SWITCHES = dict.fromkeys(YES, True) | dict.fromkeys(NO, False)

#: The columns that records have. A column has None if its values are those that Arrow would give,
#: and otherwise its type: the values are then the integers that Arrow stores.
RawColumns = Mapping[str, pa.DataType | None]


@dataclass(slots=True)
class FewRows:
    """Stands for a table of a few decoded messages, which is built only if it is needed."""

    records: list[dict[str, Any]]
    columns: RawColumns
    timestamps: list[int]
    size: int  #: of the messages, in bytes
    table: Callable[[], pa.Table]
    messages: Callable[[], pa.Table]  #: the table without what was decoded, which costs far less


class FewRowsMapper:
    """Maps the small batches of one job."""

    def __init__(self, fields: Fields, metric: Metric) -> None:
        self._fields, self._metric = fields, metric
        self._parser = TimeParser.of(fields)
        parts = (*fields.key_columns, fields.id, fields.eligible, *dict(fields.categorical))
        others = (*fields.features, *fields.groups, *parts, *fields.keep)
        self._spellers = {name: speller_of(fields, name) for name in fields.groups}
        self._key_spellers = {name: key_speller(fields, name) for name in fields.key_columns}
        self._not_times = [name for name in others if name is not None]
        self._fit_columns: RawColumns | None = None  # the last that were found fit
        self._valid_length = 0  # of the last vectors that the metric checked in full

    def map(
        self, records: Sequence[dict[str, Any]], timestamps: list[int], columns: RawColumns | None
    ) -> Mapped | None:
        """Return what `map_records` would, or None unless all records are plainly valid.

        Without `columns`, the records are dicts of plain values.
        """
        time = self._fields.time
        if self._fields.missing:
            return None
        if columns is not None and columns is not self._fit_columns:
            if any(name not in columns for name in self._fields.columns):
                return None
            if any(columns[name] is not None for name in self._not_times):
                return None
            self._fit_columns = columns
        time_type = None if columns is None or time is None else columns[time]
        try:
            blocks, rows = self._blocks(records, timestamps, time_type)
        except (_DeclinedError, ValueError, OverflowError):  # such as broken text, or a huge number
            return None
        return Mapped(blocks, [], len(records), rows)

    def _blocks(
        self, records: Sequence[Any], timestamps: list[int], time_type: pa.DataType | None
    ) -> tuple[list[tuple[str | None, Points]], list[np.ndarray]]:
        if self._fields.key is None:
            return [(None, self._points(records, timestamps, time_type))], [np.arange(len(records))]
        keys = self._combined(records, self._key_spellers)
        order = sorted(range(len(keys)), key=keys.__getitem__)
        points = self._points(
            [records[row] for row in order], [timestamps[row] for row in order], time_type
        )
        blocks: list[tuple[str | None, Points]] = []
        rows, stop = [], 0
        for key, alike in itertools.groupby(sorted(keys)):
            start, stop = stop, stop + len(list(alike))
            blocks.append((key, points.take(slice(start, stop))))
            rows.append(np.array(order[start:stop]))
        if len(points.names) > MAX_SHARED_NAMES:
            return [(key, block.trimmed()) for key, block in blocks], rows
        return blocks, rows

    def _points(
        self, records: Sequence[Any], times: list[int], time_type: pa.DataType | None
    ) -> Points:
        fields = self._fields
        groups = self._combined(records, self._spellers) or [NO_GROUP] * len(records)
        names = tuple(sorted(set(groups)))
        if fields.time is not None:
            micros = self._parser.read_few(record_column(records, fields.time), time_type)
            if micros is None:
                raise _DeclinedError
            times = micros
        points = Points(
            self._vectors(records),
            np.array([*map(names.index, groups)], np.int32),
            names,
            np.array(times, np.int64),
            None if fields.id is None else _ids(record_column(records, fields.id)),
            _kept(records, fields.keep) if fields.keep else None,
        )
        if fields.eligible is None:
            return points
        return points.only_eligible(_switches(record_column(records, fields.eligible))).trimmed()

    def _combined(self, records: Sequence[Any], spellers: Mapping[str, Speller]) -> list[str]:
        """Return each record's group or key, given the speller of each of its columns."""
        parts = [self._spelled(records, name, speller) for name, speller in spellers.items()]
        return parts[0] if len(parts) == 1 else [*map(combined_name, zip(*parts, strict=True))]

    def _spelled(self, records: Sequence[Any], column: str, speller: Speller) -> list[str]:
        names = _names(record_column(records, column), MAX_NAME_BYTES)
        spelled = {name: speller(name) for name in set(names)}
        if not all(spelled.values()):
            raise _DeclinedError
        return [*map(spelled.__getitem__, names)]

    def _vectors(self, records: Sequence[Any]) -> np.ndarray:
        features = [record_column(records, name) for name in self._fields.features]
        rows: list[Any] = features[0]
        if len(features) > 1 or set(map(type, rows)) != {list}:
            rows = list(zip(*features, strict=True))
        numbers, length = list(itertools.chain.from_iterable(rows)), len(rows[0])
        expected = self._fields.dimensions or length or 1
        if not set(map(type, numbers)) <= _NUMBERS or set(map(len, rows)) != {expected}:
            raise _DeclinedError
        vectors = np.array(numbers, np.float64).reshape(len(rows), length)
        for name, values in self._fields.categorical:
            codes = [*map(values.index, _names(record_column(records, name), MAX_NAME_BYTES))]
            vectors = np.hstack([vectors, np.equal.outer(codes, range(len(values)))])
            rows = vectors.tolist()
        # The quick test of a vector takes its length for granted.
        if length != self._valid_length or not all(map(self._metric.is_valid, rows)):
            if not np.isfinite(vectors).all() or self._metric.invalid_rows(vectors):
                raise _DeclinedError
            self._valid_length = length
        return vectors


class _DeclinedError(Exception):
    """Is raised when some record is not plainly valid."""


def _names(values: list[Any], max_bytes: int) -> list[str]:
    kinds = set(map(type, values))
    if kinds == {int}:
        return list(map(str, values))
    if kinds != {str} or not all(values) or len("".join(values).encode()) > max_bytes:
        raise _DeclinedError
    return values


def _switches(values: list[Any]) -> np.ndarray:
    if not set(map(type, values)) <= {bool, int, str}:
        raise _DeclinedError
    switches = [_SWITCHES.get(str(value).lower()) for value in values]
    if None in switches:
        raise _DeclinedError
    return np.array(switches, bool)


def _ids(values: list[Any]) -> np.ndarray:
    if set(map(type, values)) == {int}:
        return np.array(values, np.int64)
    return objects(_names(values, MAX_ID_BYTES))


def _kept(records: Sequence[Any], names: Sequence[str]) -> np.ndarray:
    texts = json_rows({name: record_column(records, name) for name in names})
    if max(map(len, texts)) > MAX_KEPT_BYTES:
        raise _DeclinedError
    return objects(texts)
