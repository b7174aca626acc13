"""Tables and records to blocks of points, one for each key, and rejects.

A record's fate and its values depend on that record alone, and on what was settled for its whole
file: never on which others share its batch.
"""

import base64
import difflib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.core.points import Points
from beam_fkc.records.columns import Column, filled, to_list
from beam_fkc.records.fields import Fields
from beam_fkc.records.json_text import as_mapping, json_records, jsonable
from beam_fkc.records.origin import (
    FAULT,
    JSON_COLUMN,
    MESSAGE,
    MESSAGE_KEY,
    RESERVED,
    ROW,
    STAMP,
    Origin,
)
from beam_fkc.records.validation import Batch, Checked, Metric, check

#: Past this many groups in a batch, each key's block lists only its own.
_SHARED_NAMES = 64
_LISTED_COLUMNS = 30


class Mapped(NamedTuple):
    blocks: list[tuple[str | None, Points]]  #: one for each key, rows in their given order
    rejected: list[dict[str, Any]]  #: {key, reason, record}
    read: int


def map_table(
    table: pa.Table | pa.RecordBatch, fields: Fields, metric: Metric, stamp: int | None = None
) -> Mapped:
    """`stamp`, in microseconds, is the time of rows that have no time column and no `STAMP`."""
    if not table.num_rows:
        return Mapped([], [], 0)
    stamps = None if stamp is None or fields.time else np.full(table.num_rows, stamp, np.int64)
    if not fields.time and STAMP in table.schema.names:
        stamps = filled(table_column(table, STAMP), 0)
    batch = table_batch(table, fields)
    return _map(batch, fields, metric, stamps, lambda rows: _table_records(table, rows))


def map_records(
    records: Sequence[Any],
    fields: Fields,
    metric: Metric,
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
    columns = {name: [mapping.get(name) for mapping in found] for name in fields.columns}
    batch = Batch(len(records), columns, {**faults, **(unreadable or {})}, rows=rows)
    return _map(batch, fields, metric, stamps, lambda bad: [records[row] for row in bad])


def count_groups(table: pa.Table, fields: Fields, metric: Metric) -> dict[str, int]:
    """How many points of each group `map_table` would give."""
    checked = check(table_batch(table, fields), fields, metric)
    groups = checked.groups.take(checked.good_rows()) if checked.faults else checked.groups
    return {item["values"]: item["counts"] for item in groups.value_counts().to_pylist()}


def column_fault(wanted: Sequence[str], names: Sequence[str]) -> str | None:
    """Why columns of these `names` will not do, if so."""
    for name in wanted:
        if (count := names.count(name)) > 1:
            return f"there are {count} columns named {name!r}"
        if not count:
            real = [other for other in names if other not in RESERVED]
            listed = ", ".join(repr(other[:60]) for other in real[:_LISTED_COLUMNS])
            more = ", ..." if len(real) > _LISTED_COLUMNS else ""
            folded = {other.casefold(): other for other in real}
            near = difflib.get_close_matches(name.casefold(), folded, 1)
            hint = f" (did you mean {folded[near[0]]!r}?)" if near else ""
            return f"there is no column {name!r}{hint}; the columns are {listed}{more}"
    return None


def table_column(table: pa.Table | pa.RecordBatch, name: str | int) -> Column:
    column = table.column(name)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if table.field(name).metadata == JSON_COLUMN:
        return [None if text is None else json.loads(text) for text in column.to_pylist()]
    return column


def table_batch(table: pa.Table | pa.RecordBatch, fields: Fields) -> Batch:
    names, size = table.schema.names, table.num_rows
    columns = {
        name: table_column(table, name) if names.count(name) == 1 else pa.nulls(size)
        for name in fields.columns
    }
    faults = {}
    if cause := column_fault(fields.columns, names):
        faults = dict.fromkeys(range(size), cause)
    if FAULT in names and table[FAULT].null_count < size:
        rows = pc.indices_nonzero(table[FAULT].is_valid()).to_pylist()
        faults |= dict(zip(rows, table[FAULT].drop_null().to_pylist(), strict=True))
    numbers = filled(table_column(table, ROW), 0) if ROW in names else None
    return Batch(size, columns, faults, Origin.of(table), numbers)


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
    batch: Batch,
    fields: Fields,
    metric: Metric,
    stamps: np.ndarray | None,
    originals: Callable[[list[int]], list[Any]],
) -> Mapped:
    checked = check(batch, fields, metric)
    rejected = _rejects(batch, checked, originals) if checked.faults else []
    if len(rejected) == batch.size:
        return Mapped([], rejected, batch.size)
    if checked.times is None and stamps is not None:
        checked = checked._replace(times=np.asarray(stamps, np.int64))
    kept = None
    if fields.keep:
        text = json_records({name: batch.columns[name] for name in fields.keep})
        kept = text.to_numpy(zero_copy_only=False)
    return Mapped(_blocks(checked, kept), rejected, batch.size)


def _rejects(
    batch: Batch, checked: Checked, originals: Callable[[list[int]], list[Any]]
) -> list[dict[str, Any]]:
    rows = sorted(checked.faults)
    unknown = [None] * len(rows)
    keys = unknown if checked.keys is None else checked.keys.take(rows).to_pylist()
    numbers = unknown if batch.rows is None else batch.rows[rows].tolist()
    return [
        {"key": key, "reason": batch.origin.place(n) + checked.faults[row], "record": jsonable(raw)}
        for row, key, n, raw in zip(rows, keys, numbers, originals(rows), strict=True)
    ]


def _blocks(checked: Checked, kept: np.ndarray | None) -> list[tuple[str | None, Points]]:
    """One stable sort brings each key's rows together; its block is then a view."""
    good = checked.good_rows() if checked.faults else None
    groups, names = _encode(checked.groups, good)
    points = Points(checked.vectors, groups, names, checked.times, checked.ids, kept)
    if checked.keys is None:
        return [(None, points if good is None else points.take(good))]
    codes, keys = _encode(checked.keys, good)
    codes = codes if good is None else codes[good]
    order = np.argsort(codes.astype(np.min_scalar_type(len(keys))), kind="stable")  # a radix sort
    points = points.take(order if good is None else good[order])
    ends = np.bincount(codes).cumsum().tolist()
    blocks = [points.take(slice(a, b)) for a, b in zip([0, *ends], ends, strict=False)]
    if len(names) > _SHARED_NAMES:
        blocks = [_with_own_names(block) for block in blocks]
    return list(zip(keys, blocks, strict=True))


def _encode(text: pa.Array, good: np.ndarray | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """A code for every row, and the names that the `good` rows hold, in sorted order."""
    coded = (text if good is None else text.take(good)).dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    codes = np.zeros(len(text), np.int32)
    ranks = np.argsort(order).astype(np.int32)
    codes[slice(None) if good is None else good] = ranks.take(coded.indices.to_numpy())
    return codes, tuple(coded.dictionary.take(order).to_pylist())


def _with_own_names(block: Points) -> Points:
    used, groups = np.unique(block.groups, return_inverse=True)
    names = tuple(block.names[code] for code in used.tolist())
    return block._replace(groups=groups.astype(np.int32), names=names)
