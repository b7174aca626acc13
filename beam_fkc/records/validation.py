"""The one path that every record takes, whatever its format: typed columns, or a cause."""

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from beam_fkc.records.columns import Column, convert, filled, plain_value, take
from beam_fkc.records.fields import Fields
from beam_fkc.records.origin import Origin
from beam_fkc.records.times import TimeReading
from beam_fkc.records.values import read_ids, read_names, read_numbers

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60


class Metric(Protocol):
    def faults(self, vectors: np.ndarray) -> dict[int, str]:
        """The rows that the sketch cannot take, and why."""


@dataclass(frozen=True)
class Batch:
    """Records by columns, before any check."""

    size: int
    columns: Mapping[str, Column]  #: all of `Fields.columns`
    faults: Mapping[int, str]  #: rows that are known to be unreadable
    origin: Origin = field(default_factory=Origin)
    rows: np.ndarray | None = None  #: row numbers in the file


class Checked(NamedTuple):
    """A value for every row of a batch. Those of rows in `faults` mean nothing."""

    vectors: np.ndarray
    groups: pa.Array
    keys: pa.Array | None
    times: np.ndarray | None
    ids: np.ndarray | None
    faults: dict[int, str]  #: the first cause found for each bad row

    def good_rows(self) -> np.ndarray:
        return np.delete(np.arange(len(self.vectors)), list(self.faults))


def check(batch: Batch, fields: Fields, metric: Metric) -> Checked:
    checker = _Checker(batch)
    return Checked(
        checker.vectors(fields.features, metric),
        checker.names(fields.group),
        None if fields.key is None else checker.names(fields.key),
        None if fields.time is None else checker.times(fields.time, fields),
        checker.ids(fields.id),
        checker.faults,
    )


class _Checker:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.faults = dict(batch.faults)

    def vectors(self, names: tuple[str, ...], metric: Metric) -> np.ndarray:
        columns = []
        for name in names:
            columns.append(filled(convert(self._batch.columns[name], read_numbers), np.nan))
            self._blame(name, ~np.isfinite(columns[-1]), _all("is not a finite number"))
        # Transposing in one step is several times as fast as filling many strided columns.
        vectors = np.stack(columns, axis=1) if len(names) < 8 else np.array(columns).T.copy()
        vectors[list(self.faults)] = 0
        for row, cause in metric.faults(vectors).items():
            self.faults.setdefault(int(row), cause)
        return vectors

    def names(self, name: str) -> pa.Array:
        names = convert(self._batch.columns[name], read_names)
        if names.null_count:
            self._blame(name, filled(names.is_null(), False), _all("cannot serve as a name"))
        return names

    def times(self, name: str, fields: Fields) -> np.ndarray:
        settled = self._batch.origin.times.get(name)
        reading = TimeReading(fields.time_unit, fields.time_format, settled)
        micros = convert(self._batch.columns[name], reading.read)
        if micros.null_count:
            bad = filled(micros.is_null(), False)
            self._blame(name, bad, lambda values: reading.explain(convert(values, read_names)))
        return filled(micros, 0)

    def ids(self, name: str | None) -> np.ndarray | None:
        batch = self._batch
        if name is None:
            return None if batch.rows is None else batch.rows + batch.origin.first_id
        ids, bad = read_ids(batch.columns[name], batch.origin.ids.get(name))
        self._blame(name, bad, _all("cannot serve as an id"))
        return ids

    def _blame(self, name: str, bad: np.ndarray, why: Callable[[list[Any]], list[str]]) -> None:
        rows = [row for row in np.flatnonzero(bad).tolist() if row not in self.faults]
        if not rows:
            return
        values = [plain_value(value) for value in take(self._batch.columns[name], np.array(rows))]
        for row, value, cause in zip(rows, values, why(values), strict=True):
            if value is None:
                self.faults[row] = f"{name} is missing or null"
            elif isinstance(value, str) and not value.strip():
                self.faults[row] = f"{name} is empty"
            else:
                self.faults[row] = f"{name} is {_brief.repr(value)}, which {cause}"


def _all(cause: str) -> Callable[[list[Any]], list[str]]:
    return lambda values: [cause] * len(values)
