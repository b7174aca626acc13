"""Judges records of any origin: each becomes typed values, or is rejected with a cause."""

import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._records.column_names import listed
from beam_fkc._records.columns import Column, convert, filled, plain_value, take
from beam_fkc._records.fields import Fields
from beam_fkc._records.geometry import NotAPoint, is_shape
from beam_fkc._records.group_names import Speller, key_speller, speller_of, unusual
from beam_fkc._records.json_text import json_records, jsonable
from beam_fkc._records.measures import blanks, read_feature, with_gaps_named
from beam_fkc._records.origins import SourceInfo
from beam_fkc._records.times import TimeParser
from beam_fkc._records.values import (
    combined_names,
    read_ids,
    read_names,
    read_switches,
    spelled_names,
    without_missing,
)
from beam_fkc._records.vectors import RaggedArray, elements, is_array, with_arrays

#: The most that a record's kept columns may take as JSON, since they travel with its point.
MAX_KEPT_BYTES = 1 << 20
#: The same for an id, in UTF-8.
MAX_ID_BYTES = 1 << 20
#: The same for a key or a group. Each summary and each block of points names its groups.
MAX_NAME_BYTES = 16 << 10


class VectorValidator(Protocol):
    """Is the part of a metric that validation needs."""

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        """Return the rows that the sketch cannot take, each with its reason."""


@dataclass(frozen=True)
class ColumnBatch:
    """Holds records by columns, before any check."""

    size: int
    columns: Mapping[str, Column]  #: all of `Fields.columns`
    faults: Mapping[int, str]  #: rows that are known to be unreadable
    source: SourceInfo = field(default_factory=SourceInfo)
    rows: np.ndarray | None = None  #: row numbers in the file
    #: What to add to the cause where a row has no value for a column.
    hint: Callable[[int, str], str] = field(default=lambda row, name: "")
    stream: bool = False  #: whether a key's clock will settle the local times that came twice


class VectorRows(NamedTuple):
    """Holds the rows of a batch whose vectors have one length."""

    rows: np.ndarray | None  #: None: all of the batch
    vectors: np.ndarray

    def pick(self, values: Any) -> Any:
        """Return these rows of an array that covers the whole batch. None stays None."""
        return values if values is None or self.rows is None else values.take(self.rows)


class ValidatedBatch(NamedTuple):
    """Holds a value for every row of a batch. Those of rows in `faults` mean nothing."""

    good: list[VectorRows]  #: the valid rows, by the length of their vectors
    groups: pa.Array
    keys: pa.Array | None
    times: np.ndarray | None
    ids: np.ndarray | None
    kept: pa.Array | None
    eligible: np.ndarray | None
    faults: dict[int, str]  #: the first cause found for each bad row
    folds: np.ndarray | None = None  #: as in `Mapped`


def validate(
    batch: ColumnBatch, fields: Fields, metric: VectorValidator, keep: bool = True
) -> ValidatedBatch:
    """Read every part of a batch's records, and find the bad ones.

    With `keep` false, the same rows are valid but `kept` may be None, which saves time.
    """
    validator = _Validator(batch, fields)
    parts = validator.vectors(metric)
    columns = [validator.names(name, speller_of(fields, name)) for name in fields.groups]
    groups = combined_names(columns, batch.size)
    columns = [validator.names(name, key_speller(fields, name)) for name in fields.key_columns]
    keys = combined_names(columns, batch.size) if columns else None
    times, folds = (None, None) if fields.time is None else validator.times(fields.time)
    ids, kept = validator.ids(fields.id), validator.kept(fields.keep, keep)
    eligible = None if fields.eligible is None else validator.switches(fields.eligible)
    good = [part for part in map(validator.valid, parts) if len(part.vectors)]
    return ValidatedBatch(good, groups, keys, times, ids, kept, eligible, validator.faults, folds)


class _Validator:
    """Reads a batch part by part, and keeps in `faults` the first cause of each bad row."""

    def __init__(self, batch: ColumnBatch, fields: Fields) -> None:
        self._written, self._fields = batch.columns, fields
        columns = dict(batch.columns)
        if fields.missing:
            columns = {name: without_missing(columns[name], fields.missing) for name in columns}
        self._batch, self._kept = replace(batch, columns=columns), dict(columns)
        if len(fields.features) == 1:
            columns[fields.features[0]] = with_arrays(columns[fields.features[0]])
        self.faults = dict(batch.faults)

    def vectors(self, metric: VectorValidator) -> list[VectorRows]:
        fields = self._fields
        name = fields.features[0] if len(fields.features) == 1 else None
        arrays = None if name is None else RaggedArray.of(self._batch.columns[name])
        if name is None or arrays is None:
            parts = [self._stacked(fields.features)]
            if name is not None:
                self._check_lengths(name, np.ones(self._batch.size, int), fields.dimensions)
        else:
            if getattr(metric, "name", None) == "euclidean":
                self._reject_points(name, np.flatnonzero(arrays.lengths == 2))
            parts = list(self._arrays(name, arrays, fields.dimensions))
        if fields.categorical:
            codes = [self._category_codes(*each) for each in fields.categorical]
            parts = [self._with_indicators(part, codes) for part in parts]
        for rows, vectors in parts:
            for row, cause in metric.invalid_rows(vectors).items():
                self.faults.setdefault(int(row if rows is None else rows[row]), cause)
        return parts

    def valid(self, part: VectorRows) -> VectorRows:
        if not self.faults:
            return part
        rows = np.arange(self._batch.size) if part.rows is None else part.rows
        good = self._valid_mask()[rows]
        return VectorRows(rows[good], part.vectors[good])

    def kept(self, names: tuple[str, ...], wanted: bool) -> pa.Array | None:
        columns = {name: self._kept[name] for name in names}
        if not names or (not wanted and _max_json_bytes(columns) <= MAX_KEPT_BYTES):
            return None
        text = json_records(columns)
        sizes = filled(pc.binary_length(text), 0)
        for row in np.flatnonzero(sizes > MAX_KEPT_BYTES).tolist():
            cause = f"the kept columns take {sizes[row]:,} bytes as JSON"
            self.faults.setdefault(row, f"{cause}, over the limit of {MAX_KEPT_BYTES:,}")
        return text

    def names(self, name: str, speller: Speller) -> pa.Array:
        names = self._spelled(speller, name)
        if names.null_count:
            self._reject(
                name, filled(names.is_null(), False), _same_cause("cannot serve as a name")
            )
        self._check_size(name, names, MAX_NAME_BYTES)
        return names

    def switches(self, name: str) -> np.ndarray:
        switches = convert(self._batch.columns[name], read_switches)
        if switches.null_count:
            cause = _same_cause("is not true or false, yes or no, 1 or 0")
            bad = filled(switches.is_null(), False)
            if self._fields.fills is not None:  # A gap then counts as a no.
                bad = bad & ~blanks(self._batch.columns[name])
            self._reject(name, bad, cause)
        return filled(switches, False)

    def times(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        parser = TimeParser.of(self._fields, self._batch.source.times.get(name))
        micros, folds = parser.read_column(self._batch.columns[name]), None
        if micros.null_count and self._batch.stream:
            micros, folds = parser.with_repeated(micros, self._batch.columns[name])
        if micros.null_count:
            bad = filled(micros.is_null(), False)
            self._reject(name, bad, parser.explain_values)
        return filled(micros, 0), folds

    def ids(self, name: str | None) -> np.ndarray | None:
        batch = self._batch
        if name is None:
            return None if batch.rows is None else batch.rows + batch.source.first_id
        ids, bad = read_ids(batch.columns[name], batch.source.ids.get(name))
        self._reject(name, bad, _same_cause("cannot serve as an id"))
        if ids.dtype == object:
            self._check_size(name, convert(batch.columns[name], read_names), MAX_ID_BYTES)
        return ids

    def _spelled(self, speller: Speller, name: str) -> pa.Array:
        column = self._batch.columns[name]
        names = spelled_names(column, speller)
        return with_gaps_named(names, column, self._fields, name)

    def _category_codes(self, name: str, values: tuple[str, ...]) -> np.ndarray:
        speller = Speller(unusual(values), self._fields.exact_names)
        codes = pc.index_in(self._spelled(speller, name), pa.array(values, pa.string()))
        if codes.null_count:
            cause = _same_cause(f"is not among its categories, {listed(values)}")
            self._reject(name, filled(codes.is_null(), False), cause)
        return filled(codes, 0)

    def _with_indicators(self, part: VectorRows, codes: list[np.ndarray]) -> VectorRows:
        widths = [len(values) for _, values in self._fields.categorical]
        size, start = part.vectors.shape
        vectors = np.zeros((size, start + sum(widths)))
        vectors[:, :start] = part.vectors
        for column, width in zip(codes, widths, strict=True):
            vectors[np.arange(size), start + part.pick(column)] = 1
            start += width
        return VectorRows(part.rows, vectors)

    def _check_size(self, name: str, text: pa.Array, limit: int) -> None:
        if text.get_total_buffer_size() <= limit:
            return
        sizes = filled(pc.binary_length(text), 0)
        for row in np.flatnonzero(sizes > limit).tolist():
            cause = f"{name} takes {sizes[row]:,} bytes, over the limit of {limit:,}"
            self.faults.setdefault(row, cause)

    def _valid_mask(self) -> np.ndarray:
        valid = np.ones(self._batch.size, bool)
        valid[list(self.faults)] = False
        return valid

    def _stacked(self, names: tuple[str, ...]) -> VectorRows:
        if not names:
            return VectorRows(None, np.empty((self._batch.size, 0)))
        columns, times = [], dict(self._fields.times)
        for name in names:
            columns.append(read_feature(self._batch.columns[name], self._fields, name))
            why = _same_cause("is not a date or time") if name in times else _why_not_numbers
            self._reject(name, ~np.isfinite(columns[-1]), why)
        # Transposing in one step is several times as fast as filling many strided columns.
        vectors = np.stack(columns, axis=1) if len(names) < 8 else np.array(columns).T.copy()
        vectors[list(self.faults)] = 0
        return VectorRows(None, vectors)

    def _arrays(
        self, name: str, arrays: RaggedArray, dimensions: int | None
    ) -> Iterator[VectorRows]:
        single = np.zeros(self._batch.size, bool)
        for row, index in arrays.first_bad():
            [value] = take(self._batch.columns[name], np.array([row]))
            if is_array(value):
                element = plain_value(elements(value)[index])
                cause = f"{_brief.repr(element)}, which is not a finite number"
                if isinstance(element, str) and element == "...":
                    cause = "'...': the array was cut short when it was printed"
                self.faults.setdefault(
                    row, f"{name}[{index}] is {'null' if element is None else cause}"
                )
            else:
                single[row] = True
        self._reject(name, single, _why_not_numbers)
        self._reject(name, arrays.lengths == 0, _same_cause("holds no number"))
        self._check_lengths(name, arrays.lengths, dimensions)
        for rows, vectors in arrays.by_length(np.flatnonzero(self._valid_mask())):
            yield VectorRows(None if len(rows) == self._batch.size else rows, vectors)

    def _reject_points(self, name: str, pairs: np.ndarray) -> None:
        """Reject geographic points that came unforeseen, and would be measured in flat degrees."""
        if self._kept[name] is self._batch.columns[name]:  # It held plain arrays.
            return
        cause = (
            f"{name} is a geographic point: give --metric haversine (metric='haversine' in "
            f"Python), or for flat degrees the features {name}.lat and {name}.lon"
        )
        for row, value in zip(pairs.tolist(), take(self._kept[name], pairs), strict=True):
            if is_shape(value):
                self.faults.setdefault(row, cause)

    def _check_lengths(self, name: str, lengths: np.ndarray, dimensions: int | None) -> None:
        wrong = lengths != dimensions if dimensions else lengths > MAX_DIMENSIONS
        expected = f"not {dimensions}" if dimensions else f"over the limit of {MAX_DIMENSIONS}"
        for row in np.flatnonzero(wrong).tolist():
            self.faults.setdefault(row, f"{name} has length {lengths[row]}, {expected}")

    def _reject(self, name: str, bad: np.ndarray, why: Callable[[list[Any]], list[str]]) -> None:
        """Give a cause to each `bad` row that has none. `why` explains the values."""
        rows = [row for row in np.flatnonzero(bad).tolist() if row not in self.faults]
        if not rows:
            return
        values = [plain_value(value) for value in take(self._batch.columns[name], np.array(rows))]
        for row, value, cause in zip(rows, values, why(values), strict=True):
            if value is None:
                self.faults[row] = self._why_missing(name, row)
            elif isinstance(value, str) and not value.strip():
                self.faults[row] = f"{name} is empty"
            else:
                self.faults[row] = f"{name} is {_brief.repr(value)}, which {cause}"

    def _why_missing(self, name: str, row: int) -> str:
        if self._fields.missing:
            [mark] = map(plain_value, take(self._written[name], np.array([row])))
            if mark is not None:
                return f"{name} is {_brief.repr(mark)}, which was given as a missing value"
        return f"{name} is missing or null{self._batch.hint(row, name)}"


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        spelled = jsonable(x)
        return super().repr_int(x, level) if spelled is x else self.repr_str(spelled, level)


_brief = _Brief()
_brief.maxstring = _brief.maxother = 60


def _why_not_numbers(values: list[Any]) -> list[str]:
    return list(map(_why_no_number, values, with_arrays(values)))


def _why_no_number(value: Any, as_array: Any) -> str:
    if isinstance(as_array, NotAPoint):
        return as_array.cause
    if is_shape(value):
        return "is a point: beside other features, name the column's .lat and .lon"
    return "is not a finite number" + " (an array must be the only feature)" * is_array(as_array)


def _max_json_bytes(columns: Mapping[str, Column]) -> float:
    """Return a quick upper bound on a row's JSON. An escape takes up to 6 bytes for one."""
    bound = 0.0
    for name, column in columns.items():
        if isinstance(column, list):
            return np.inf
        if column.type == pa.string():
            bound += 6 * (pc.max(pc.binary_length(column)).as_py() or 0)
        elif not pa.types.is_primitive(column.type):
            return np.inf
        bound += 12 * len(name) + 100
    return bound


def _same_cause(cause: str) -> Callable[[list[Any]], list[str]]:
    return lambda values: [cause] * len(values)
