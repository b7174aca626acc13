"""Reads a pandas, polars or Arrow table by the rules for records. The first bad row is an error."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa
from narwhals.dependencies import (
    is_pandas_like_dataframe,
    is_pandas_like_series,
    is_polars_dataframe,
    is_polars_lazyframe,
)

from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.points import NO_GROUP, Points
from beam_fkc._errors import DataError, RowError, UsageError
from beam_fkc._options.spelling import canonical_name
from beam_fkc._records.column_names import column_fault, find_column, listed
from beam_fkc._records.columns import convert, plain_value
from beam_fkc._records.containers import column_labels, is_missing, plain_row
from beam_fkc._records.fields import Fields, indicator_count
from beam_fkc._records.fitting import matched_columns, with_dimensions
from beam_fkc._records.geometry import geopandas_column
from beam_fkc._records.json_text import to_json
from beam_fkc._records.logical_types import readable
from beam_fkc._records.mapping import table_batch
from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import (
    first_shapes,
    holder,
    path_column,
    point_columns,
    splits,
    walk_fields,
    with_axes,
)
from beam_fkc._records.validation import validate
from beam_fkc._records.values import read_numbers
from beam_fkc._records.vectors import is_spark_vector

_UNCONVERTIBLE = (ValueError, TypeError, OverflowError, pa.ArrowNotImplementedError)

#: A batch stays in the processor's cache while its columns are turned into rows.
_BATCH_VALUES, _LEAST_BATCH_ROWS = 1 << 17, 1 << 13
#: The first value among so many says whether a column holds shapes.
_FEW_ROWS = 20


class Frame:
    """Wraps a user's table of any kind, to give its columns as Arrow and its rows as they were.

    A column's name is the text of its label. Within, columns go by their positions. That lets
    labels be of any type, and repeat, as pandas and Arrow allow and narwhals does not.
    """

    def __init__(self, table: Any, locate: Callable[[int], str] | None = None) -> None:
        self._given, self._locate = table, locate
        table = table.collect() if is_polars_lazyframe(table) else table
        if isinstance(table, pa.RecordBatch):
            table = pa.table(table)
        elif not isinstance(table, pa.Table) and _is_arrow_stream(table):
            table = self._given = pa.table(table)
        self._index = table.index if is_pandas_like_dataframe(table) else None
        try:
            self.labels = column_labels(table) or []
            self._frame = nw.from_native(_numbered(table, len(self.labels)), eager_only=True)
        except TypeError:
            kind, is_path = type(table).__name__, isinstance(table, str | os.PathLike)
            cure = (
                "read the file first, or run `beam-fkc select`"
                if is_path
                else "`solve` takes arrays"
            )
            raise TypeError(
                f"expected a pandas, polars or Arrow table, not {kind}: {cure}"
            ) from None
        self._table, self.names = table, [str(label) for label in self.labels]
        self.size = len(self._frame)
        self._places: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._places.setdefault(name, []).append(position)

    @property
    def has_named_index(self) -> bool:
        """Say whether the table is of pandas, and its index has a name."""
        return self._index is not None and self._index.name is not None

    @property
    def has_own_index(self) -> bool:
        """Say whether the table is of pandas, and its index does more than count the rows."""
        index = self._index
        counts = index is None or np.array_equal(index.to_numpy(), np.arange(self.size))
        return self.has_named_index or not counts

    def index_names(self) -> list[str | None] | None:
        """Return pandas' labels of the rows, each in its canonical spelling, or else None."""
        return None if self._index is None else [canonical_name(str(n)) for n in self._index]

    def like(self, columns: Mapping[str, Any]) -> "Frame":
        """Return a table of the same library with these columns."""
        return Frame(nw.from_dict(columns, backend=self._frame.implementation).to_native())

    def not_numeric(self, names: Sequence[str]) -> list[str]:
        """Return those of these columns whose type is no number."""
        kinds = dict(zip(self.names, self._frame.schema.dtypes(), strict=True))
        return [name for name in names if name in kinds and not kinds[name].is_numeric()]

    def plain_numbers(self, names: Sequence[str]) -> np.ndarray | None:
        """Return these columns of a pandas table as an array, if all hold NumPy's numbers."""
        if self._index is None or not all(len(self._places.get(n, ())) == 1 for n in names):
            return None
        is_whole = list(names) == self.names
        part = self._table if is_whole else self._table.iloc[:, [self._places[n][0] for n in names]]
        is_plain = all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in part.dtypes)
        return part.to_numpy() if is_plain else None

    def arrow(self, wanted: Iterable[str]) -> pa.Table:
        """Return the columns that hold these names or paths, or raise UsageError."""
        names, found = list(wanted), dict[str, nw.Series[Any]]()
        for name in names:
            for part in [name] if name in self._places else dict(splits(name)):
                if (series := self._series(part)) is not None:
                    found[part] = series
        table = _table_of(found)
        nested = [each.name for each in walk_fields(table.schema) if len(each.path) > 1]
        paths = [name for name in names if name not in found]
        if lacking := [name for name in paths if path_column(table[:0], name) is None]:
            raise UsageError(column_fault(lacking, self.names + nested))
        # Points are parsed here, and not again by each step that reads them.
        for name in [name for name in paths if holder(name, table.schema) != name]:
            if isinstance(axis := path_column(table, name), pa.Array):
                table = table.append_column(name, [axis])
        return table

    def head(self, rows: int) -> pa.Table:
        """Return the first rows of all columns, with nested fields under their dotted paths.

        A column of points comes as its fields `lat` and `lon`, and one of other shapes whole.
        """
        columns = zip(self.names, self._frame.head(rows).iter_columns(), strict=True)
        table = _table_of(dict(columns))
        for nested in walk_fields(each for each in table.schema if not is_spark_vector(each.type)):
            if len(nested.path) > 1 and nested.name not in table.schema.names:
                column = path_column(table, nested.name)
                table = table.append_column(nested.field.with_name(nested.name), [column])
        shapes = first_shapes(table, self.names)
        within = tuple(f"{name}." for name in shapes)
        table = table.drop_columns([name for name in table.schema.names if name.startswith(within)])
        points = point_columns(table, shapes)
        for path in with_axes(points, points):
            axis = convert(path_column(table, path) or [], read_numbers)
            table = table.append_column(path, [axis])
        return table.drop_columns(points)

    def with_axes(self, fields: Fields) -> Fields:
        """Return the fields with its latitude and longitude in place of a column of shapes."""
        matched = [n for n in matched_columns(fields, self.names) if self.names.count(n) == 1]
        wanted = (*fields.features, *matched)
        named = {n: each for n in wanted if (each := self._series(n)) is not None}
        others = {
            n: each.head(_FEW_ROWS) for n, each in named.items() if not each.dtype.is_numeric()
        }
        shapes = first_shapes(_table_of(others), others)
        return replace(fields, features=with_axes(fields.features, shapes), shapes=(*shapes,))

    def location(self, row: int) -> str:
        """Name a row for a message. A table that came from files has its own way, `locate`."""
        if self._locate is not None:
            return self._locate(row)
        if self._index is None:
            return f"row {row} (counting from 0)"
        return f"row {row} (counting from 0), with the label {self.label(row)!r:.80}"

    def label(self, row: int) -> Any:
        """Return a row's label in pandas' index, or None if the table has no index."""
        return None if self._index is None else self._index[row : row + 1].tolist()[0]

    def positions_of(self, labels: Any) -> np.ndarray:
        """Return the positions of the rows with these labels. Refuse an unclear one."""
        if self._index is None or not self._index.is_unique:
            raise UsageError(
                "labels need a pandas table whose index has no repeats: give positions"
            )
        if (positions := self._index.get_indexer(labels)).min(initial=0) < 0:
            raise UsageError(f"the table has no row with the label {labels[positions.argmin()]!r}")
        return np.unique(positions)

    def check_not_labels(self, name: str, positions: np.ndarray) -> None:
        """Refuse integers that pandas' index has as the labels of other rows."""
        index = self._index
        if index is None or not np.isin(positions, index).all():
            return
        if positions.max(initial=0) >= self.size or index[positions].tolist() != positions.tolist():
            raise UsageError(
                f"{name} is a Series of integers, which may be labels or positions: give "
                f"pd.Index({name}) for labels, or {name}.to_numpy() for positions"
            )

    def check_aligned(self, name: str, values: Any) -> None:
        """Refuse a pandas Series whose index is not the table's.

        Its values would be taken by position, where pandas would go by their labels.
        """
        labelled = self._index is not None and is_pandas_like_series(values)
        if labelled and not values.index.equals(self._index):
            raise UsageError(
                f"the index of {name} is not the table's: reindex it, or give .to_numpy() to go "
                "by position"
            )

    def rows(self, rows: Sequence[int], added: Mapping[str, Sequence[float]]) -> Any:
        """Return these rows as the kind of table that was given, with the `added` columns."""
        if isinstance(self._table, pa.Table):
            # Arrow's `take` joins all of a column's chunks first, and refuses some types.
            slices = [self._table[:0], *(self._table.slice(row, 1) for row in rows)]
            chosen = pa.concat_tables(slices)
            for name, values in added.items():
                chosen = chosen.append_column(name, pa.array(number_column(values)))
            columns = [pa.concat_arrays(each.chunks or [each.combine_chunks()]) for each in chosen]
            return type(self._given).from_arrays(columns, schema=chosen.schema)
        if self._index is not None:
            chosen = self._table.take(rows).copy()
            blanks = ("",) * (chosen.columns.nlevels - 1)
            for name, values in added.items():
                label = (name, *blanks) if blanks else name
                chosen.insert(chosen.shape[1], label, number_column(values))
            return chosen
        frame = nw.from_native(self._table, eager_only=True)[np.array(rows, np.int64), :]
        backend = frame.implementation
        series = (
            nw.new_series(n, number_column(each), backend=backend) for n, each in added.items()
        )
        chosen = frame.with_columns(*series).to_native()
        return chosen if self._given is self._table else chosen.lazy()

    def _series(self, name: str) -> "nw.Series[Any] | None":
        """Find a column as in a file, whatever its letter case, or a level of pandas' index."""
        if self._index is not None and name not in self.names and name in self._index.names:
            level = self._index.get_level_values(name).to_series()
            return nw.from_native(level, series_only=True)
        if (own := name if name in self._places else find_column(name, self.names)) is None:
            return None
        if fault := len(self._places[own]) > 1 and column_fault([own], self.names):
            raise UsageError(fault)
        return self._frame.get_column(str(self._places[own][0]))


def number_column(values: Sequence[float]) -> np.ndarray:
    """Return numbers as int64, or as float64 if any is a float."""
    return np.array(values, np.float64 if float in map(type, values) else np.int64)


@contextlib.contextmanager
def located(frame: Frame) -> Iterator[None]:
    """Name a bad row as this table does, by its label or by its file."""
    try:
        yield
    except RowError as error:
        raise error.at(frame.location) from None


def read_vectors(table: Any, fields: Fields, metric: Metric) -> np.ndarray:
    """Return the vectors of a user's table. Raise DataError for its first bad row."""
    frame = Frame(table)
    columns = frame.arrow(fields.columns)
    return read_points(frame, columns, with_dimensions(fields, columns), metric).vectors


def read_points(
    frame: Frame,
    table: pa.Table,
    fields: Fields,
    metric: Metric,
    eligible: np.ndarray | None = None,
    skipped: np.ndarray | None = None,
    cure: Callable[[int], str] = lambda row: "",
) -> Points:
    """Return a frame's rows as points, whose ids are their row numbers.

    `table` is what `Frame.arrow` gave for the fields. The masks flag the rows that may be centers,
    and those to leave out. Raise DataError for the first bad row, and end it with its `cure`.
    """
    ids = np.arange(frame.size) if skipped is None else np.flatnonzero(~skipped)
    table = table if skipped is None else table.take(ids)
    eligible = np.ones(len(ids), bool) if eligible is None else eligible[ids]
    width = (fields.dimensions or len(fields.features)) + indicator_count(fields)
    vectors, groups = np.empty((len(ids), width)), np.zeros(len(ids), np.int32)
    codes: dict[str, int] = {}
    step = max(_LEAST_BATCH_ROWS, _BATCH_VALUES // width)
    for start in range(0, len(ids), step):
        rows = slice(start, start + step)
        batch = validate(table_batch(table[rows], fields), fields, metric)
        if batch.faults:
            row = int(ids[start + min(batch.faults)])
            raise bad_row(frame, fields, row, batch.faults[min(batch.faults)], cure(row))
        vectors[rows] = batch.good[0].vectors
        if fields.groups:
            coded = batch.groups.dictionary_encode()
            known = [codes.setdefault(name, len(codes)) for name in coded.dictionary.to_pylist()]
            groups[rows] = np.array(known, np.int32).take(coded.indices.to_numpy())
        if batch.eligible is not None:
            eligible[rows] &= batch.eligible
    return Points(vectors, groups, tuple(codes) or (NO_GROUP,), None, ids).only_eligible(eligible)


def bad_row(frame: Frame, fields: Fields, row: int, cause: str, cure: str = "") -> DataError:
    """Return the error for a bad row. It names the features if the cause names no column."""
    if not cause.startswith(tuple(name + end for name in fields.columns for end in " [")):
        cause += f" (in {listed(fields.features)})"
    return DataError(f"{frame.location(row)}: {cause}{cure}")


def _is_arrow_stream(table: Any) -> bool:
    """Say whether this is a table of some other library, such as DuckDB, that gives Arrow's."""
    is_known = is_pandas_like_dataframe(table) or is_polars_dataframe(table)
    is_column = hasattr(type(table), "dtype") or isinstance(table, pa.ChunkedArray)
    return hasattr(type(table), "__arrow_c_stream__") and not (is_known or is_column)


def _numbered(table: Any, count: int) -> Any:
    """Return the same data in columns that are named 0, 1 and so on."""
    numbers = [str(number) for number in range(count)]
    if isinstance(table, pa.Table):
        return readable(table).rename_columns(numbers)
    if is_pandas_like_dataframe(table):
        table = table.copy(deep=False)
        table.columns = numbers
        return table
    frame = nw.from_native(table, eager_only=True)
    return frame.rename(dict(zip(frame.columns, numbers, strict=True)))


def _table_of(columns: dict[str, "nw.Series[Any]"]) -> pa.Table:
    """Join columns into an Arrow table. One whose values have no one type becomes JSON."""
    fields, arrays = [], []
    for name, series in columns.items():
        array, metadata = _as_arrow(series), None
        if array is None:
            values = (None if is_missing(each) else plain_row(each) for each in series.to_list())
            array, metadata = pa.array(map(to_json, values), pa.large_string()), JSON_COLUMN
        fields.append(pa.field(name, array.type, metadata=metadata))
        arrays.append(array)
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _as_arrow(series: "nw.Series[Any]") -> Any:
    """Return a column as Arrow, or None if its values have no one type."""
    native = series.to_native()
    if isinstance(native, pa.ChunkedArray):
        return native
    if str(native.dtype) == "geometry":
        return geopandas_column(native.array)
    if series.dtype != nw.Object:
        with contextlib.suppress(*_UNCONVERTIBLE):
            return readable(pa.table([series.to_arrow()], ["values"])).column(0)
    with contextlib.suppress(*_UNCONVERTIBLE):
        values = series.to_list()
        kinds = set(map(type, values))
        if kinds == {np.ndarray} and all(v.ndim == 1 and v.dtype.kind == "f" for v in values):
            # Several times as fast as Arrow's own conversion.
            ends = np.cumsum([0, *map(len, values)])
            return pa.LargeListArray.from_arrays(ends, np.concatenate(values))
        if not kinds <= {np.ndarray, list, float, int, str, type(None)}:
            values = [plain_value(plain_row(each)) for each in values]
        return pa.array(values, from_pandas=True)
    return None
