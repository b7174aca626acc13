"""Tables and records to blocks of points, one for each key, and rejects.

A record's fate and its values depend on that record alone, and on what was settled for its whole
file: never on which others share its batch.
"""

import base64
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.core.points import Points
from beam_fkc.records._columns import Column, convert, filled, to_list
from beam_fkc.records._json_text import as_mapping, jsonable
from beam_fkc.records._naming import column_fault, combined_names, listed, nearest
from beam_fkc.records._nesting import ABSENT, descend, look_up, record_paths, schema_paths, splits
from beam_fkc.records._source_info import (
    ELEMENT_TIME,
    FAULT,
    JSON_COLUMN,
    MESSAGE,
    MESSAGE_KEY,
    RESERVED,
    ROW,
    SourceInfo,
)
from beam_fkc.records._validation import (
    ColumnBatch,
    ValidatedBatch,
    VectorRows,
    VectorValidator,
    check,
)
from beam_fkc.records._values import read_names
from beam_fkc.records.fields import Fields

#: Past this many groups in a batch, each key's block lists only its own.
_SHARED_NAMES = 64
#: How many fields of a record are searched for the one that a wrong name may mean.
_HINTED_FIELDS = 1000


class Mapped(NamedTuple):
    blocks: list[tuple[str | None, Points]]  #: for each key and length of vector, rows in order
    rejected: list[dict[str, Any]]  #: {key, reason, record}
    read: int


def map_table(
    table: pa.Table | pa.RecordBatch,
    fields: Fields,
    metric: VectorValidator,
    stamp: int | None = None,
) -> Mapped:
    """`stamp`, in microseconds, is the time of rows with no time column or `ELEMENT_TIME`."""
    if not table.num_rows:
        return Mapped([], [], 0)
    stamps = None if stamp is None or fields.time else np.full(table.num_rows, stamp, np.int64)
    if not fields.time and ELEMENT_TIME in table.schema.names:
        stamps = filled(table_column(table, ELEMENT_TIME), 0)
    batch = table_batch(table, fields)
    return _map(batch, fields, metric, stamps, lambda rows: _table_records(table, rows))


def map_records(
    records: Sequence[Any],
    fields: Fields,
    metric: VectorValidator,
    stamps: np.ndarray | None = None,
    rows: np.ndarray | None = None,
    unreadable: Mapping[int, str] | None = None,
) -> Mapped:
    """The same for dicts, `beam.Row`s and named tuples, with a stamp for each.

    A reader may add their row numbers, and why it could not read some, by their place in `records`.
    """
    if not records:
        return Mapped([], [], 0)
    mappings = [record if type(record) is dict else as_mapping(record) for record in records]
    faults = {
        row: f"a record must be a dict, beam.Row or named tuple, not {type(records[row]).__name__}"
        for row, mapping in enumerate(mappings)
        if mapping is None
    }
    found = [mapping or {} for mapping in mappings]
    columns = {name: _record_column(found, name) for name in fields.columns}
    faults |= unreadable or {}
    batch = ColumnBatch(len(records), columns, faults, rows=rows, hint=_hints(found, fields))
    return _map(batch, fields, metric, stamps, lambda bad: [records[row] for row in bad])


def table_groups(table: pa.Table, fields: Fields) -> pa.Array:
    """The name of each row's group, or null."""
    columns = [_path_column(table, name) for name in fields.groups]
    found = [pa.nulls(table.num_rows) if column is None else column for column in columns]
    return combined_names([convert(column, read_names) for column in found])


def table_column(table: pa.Table | pa.RecordBatch, name: str | int) -> Column:
    column = table.column(name)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if table.field(name).metadata == JSON_COLUMN:
        return [None if text is None else json.loads(text) for text in column.to_pylist()]
    return column


def table_batch(table: pa.Table | pa.RecordBatch, fields: Fields) -> ColumnBatch:
    names, size = table.schema.names, table.num_rows
    found = {name: _path_column(table, name) for name in fields.columns}
    columns = {name: pa.nulls(size) if each is None else each for name, each in found.items()}
    faults: dict[int, str] = {}
    if lacking := [name for name, each in found.items() if each is None]:
        nested = [path for path in schema_paths(table.schema) if path not in names]
        faults = dict.fromkeys(range(size), column_fault(lacking, names + nested) or "")
    if FAULT in names and table[FAULT].null_count < size:
        rows = pc.indices_nonzero(table[FAULT].is_valid()).to_pylist()
        faults |= dict(zip(rows, table[FAULT].drop_null().to_pylist(), strict=True))
    numbers = filled(table_column(table, ROW), 0) if ROW in names else None
    return ColumnBatch(size, columns, faults, SourceInfo.of(table), numbers)


def _path_column(table: pa.Table | pa.RecordBatch, path: str) -> Column | None:
    """None if there is no such column, or more than one."""
    if places := table.schema.get_all_field_indices(path):
        return table_column(table, places[0]) if len(places) == 1 else None
    for head, rest in splits(path):
        if (place := table.schema.get_field_index(head)) >= 0:
            column = descend(table_column(table, place), rest)
            if column is not None:
                return column
    return None


def _record_column(records: Sequence[Mapping[Any, Any]], name: str) -> list[Any]:
    if "." in name:
        return [look_up(record, name) for record in records]
    return [record.get(name) for record in records]


def _hints(records: Sequence[Mapping[Any, Any]], fields: Fields) -> Callable[[int, str], str]:
    """Records have no schema, so one that lacks a field and has unused ones lists what it has."""
    used = set(fields.columns)

    def hint(row: int, name: str) -> str:
        if look_up(records[row], name, ABSENT) is not ABSENT:
            return ""
        real = list(itertools.islice(record_paths(records[row]), _HINTED_FIELDS))
        spare = tuple(path for path in real if path not in used)
        return f"{nearest(name, spare)}; the record has {listed(real)}" if spare else ""

    return hint


def _table_records(table: pa.Table | pa.RecordBatch, rows: list[int]) -> list[dict[str, Any]]:
    try:
        part = table.take(rows)
    except pa.ArrowNotImplementedError:  # view types have no `take`
        part = pa.concat_tables([pa.table(table.slice(row, 1)) for row in rows])
    columns = {
        name: to_list(table_column(part, index))
        for index, name in enumerate(part.schema.names)
        if name not in RESERVED
    }
    for name in (MESSAGE, MESSAGE_KEY):
        if name in part.schema.names:
            raw = part[name].to_pylist()
            columns[name] = [None if b is None else base64.b64encode(b).decode() for b in raw]
    return [{name: column[n] for name, column in columns.items()} for n in range(len(rows))]


def _map(
    batch: ColumnBatch,
    fields: Fields,
    metric: VectorValidator,
    stamps: np.ndarray | None,
    originals: Callable[[list[int]], list[Any]],
) -> Mapped:
    checked = check(batch, fields, metric)
    rejected = _rejects(batch, checked, originals) if checked.faults else []
    if len(rejected) == batch.size:
        return Mapped([], rejected, batch.size)
    if checked.times is None and stamps is not None:
        checked = checked._replace(times=np.asarray(stamps, np.int64))
    blocks = [block for part in checked.good for block in _blocks(checked, part)]
    if len(checked.good) > 1:  # On a stream, the length that comes first becomes the key's.
        blocks.sort(key=lambda block: block[0])
    return Mapped([(key, points) for _, key, points in blocks], rejected, batch.size)


def _rejects(
    batch: ColumnBatch, checked: ValidatedBatch, originals: Callable[[list[int]], list[Any]]
) -> list[dict[str, Any]]:
    rows = sorted(checked.faults)
    unknown = [None] * len(rows)
    keys = unknown if checked.keys is None else checked.keys.take(rows).to_pylist()
    numbers = unknown if batch.rows is None else batch.rows[rows].tolist()
    return [
        {"key": key, "reason": batch.origin.place(n) + checked.faults[row], "record": jsonable(raw)}
        for row, key, n, raw in zip(rows, keys, numbers, originals(rows), strict=True)
    ]


def _blocks(checked: ValidatedBatch, part: VectorRows) -> Iterator[tuple[int, str | None, Points]]:
    """Each key's first row, name and block. One stable sort makes every block a view."""
    groups, names = _encode(part.pick(checked.groups))
    kept = None if checked.kept is None else part.pick(checked.kept).to_numpy(zero_copy_only=False)
    times, ids = part.pick(checked.times), part.pick(checked.ids)
    points = Points(part.vectors, groups, names, times, ids, kept)
    if checked.keys is None:
        return iter([(0 if part.rows is None else int(part.rows[0]), None, points)])
    codes, keys = _encode(part.pick(checked.keys))
    order = np.argsort(codes.astype(np.min_scalar_type(len(keys))), kind="stable")  # a radix sort
    points = points.take(order)
    edges = [0, *np.bincount(codes).cumsum().tolist()]
    blocks = [points.take(slice(a, b)) for a, b in itertools.pairwise(edges)]
    if len(names) > _SHARED_NAMES:
        blocks = [block.trimmed() for block in blocks]
    firsts = order[edges[:-1]] if part.rows is None else part.rows[order[edges[:-1]]]
    return zip(firsts.tolist(), keys, blocks, strict=True)


def _encode(text: pa.Array) -> tuple[np.ndarray, tuple[str, ...]]:
    """A code for every row, and the names in sorted order."""
    coded = text.dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    codes = np.argsort(order).astype(np.int32).take(coded.indices.to_numpy())
    return codes, tuple(coded.dictionary.take(order).to_pylist())
