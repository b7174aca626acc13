"""Tables and records to blocks of points, one for each key, and rejects.

Whether a record is valid, and its values, depend only on that record and on what was inferred for
its whole file: never on the other records in its batch.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._core.points import Points
from beam_fkc._records.cells.missing import without_missing
from beam_fkc._records.columns import Column, convert, filled, only
from beam_fkc._records.fields import Fields, speller_of
from beam_fkc._records.json_text import as_mapping
from beam_fkc._records.naming import column_fault, combined_names, listed, nearest
from beam_fkc._records.nesting import (
    ABSENT,
    descend,
    look_up,
    path_prefixes,
    record_paths,
    walk_fields,
)
from beam_fkc._records.originals import Originals
from beam_fkc._records.source_info import ELEMENT_TIME, FAULT, JSON_COLUMN, ROW, SourceInfo
from beam_fkc._records.validation import (
    ColumnBatch,
    ValidatedBatch,
    VectorRows,
    VectorValidator,
    validate,
)
from beam_fkc._records.values import read_switches

#: Past this many groups in a batch, each key's block lists only its own.
MAX_SHARED_NAMES = 64
#: How many fields of a record are searched for the one that a wrong name may mean.
_MAX_HINT_FIELDS = 1000


@dataclass(frozen=True)
class Mapped:
    blocks: list[tuple[str | None, Points]]  #: for each key and length of vector, rows in order
    rejected: list[dict[str, Any]]  #: {key, reason, record}, and their source if it is known
    read: int  #: the number of records, valid or not
    rows: Sequence[np.ndarray] = ()  #: for each block, where its points were among the records
    rejected_rows: Sequence[int] = ()
    originals: Originals | None = None  #: of all the records
    #: If some local times came twice, since the clocks went back: how much later each record's
    #: time would be by its second reading. Only a stream has these.
    folds: np.ndarray | None = None


def map_table(
    table: pa.Table | pa.RecordBatch,
    fields: Fields,
    metric: VectorValidator,
    timestamp: int | None = None,
    stream: bool = False,
) -> Mapped:
    """Turn a table's rows into points and rejects.

    `timestamp`, in microseconds, is the time of rows with no time column or `ELEMENT_TIME`. On a
    `stream`, a local time that came twice is left to its key's clock, and is not rejected.
    """
    if not table.num_rows:
        return Mapped([], [], 0)
    timestamps = None
    if not fields.time and ELEMENT_TIME in table.schema.names:
        timestamps = filled(table_column(table, ELEMENT_TIME), 0)
    elif not fields.time and timestamp is not None:
        timestamps = np.full(table.num_rows, timestamp, np.int64)
    batch = replace(table_batch(table, fields), stream=stream)
    return _map(batch, fields, metric, timestamps, Originals.of_table(table))


def map_records(
    records: Sequence[Any],
    fields: Fields,
    metric: VectorValidator,
    timestamps: np.ndarray | None = None,
    rows: np.ndarray | None = None,
    unreadable: Mapping[int, str] | None = None,
    lines: np.ndarray | None = None,
    path: str | None = None,
    stream: bool = False,
) -> Mapped:
    """The same for dicts, `beam.Row`s and named tuples, with a timestamp for each.

    A reader may add their row numbers; why it could not read some, by index in `records`; and
    their lines and their file.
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
    columns = {name: record_column(found, name) for name in fields.columns}
    faults |= unreadable or {}
    hint = missing_field_hints(found, fields)
    batch = ColumnBatch(len(records), columns, faults, rows=rows, hint=hint, stream=stream)
    return _map(batch, fields, metric, timestamps, Originals.of_records(records, lines, path))


def table_groups(table: pa.Table, fields: Fields) -> pa.Array:
    """The name of each row's group. Null if it has none, or is not eligible."""
    names = [table_names(table, name, fields) for name in fields.groups]
    groups = combined_names(names, table.num_rows)
    if fields.eligible is None:
        return groups
    return only(groups, convert(present_column(table, fields.eligible, fields), read_switches))


def table_names(table: pa.Table, name: str, fields: Fields) -> pa.Array:
    """Those in a column of groups, keys or categories. Null where a row has none."""
    return speller_of(fields, name).read(present_column(table, name, fields))


def present_column(table: pa.Table, name: str, fields: Fields) -> Column:
    """Null where a value is marked as missing, and throughout if there is no such column."""
    if (column := path_column(table, name)) is None:
        return pa.nulls(table.num_rows)
    return without_missing(column, fields.missing) if fields.missing else column


def table_column(table: pa.Table | pa.RecordBatch, name: str | int) -> Column:
    column = table.column(name)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if table.field(name).metadata == JSON_COLUMN:
        return [None if text is None else json.loads(text) for text in column.to_pylist()]
    return column


def table_batch(table: pa.Table | pa.RecordBatch, fields: Fields) -> ColumnBatch:
    names, size = table.schema.names, table.num_rows
    found = {name: path_column(table, name) for name in fields.columns}
    columns = {name: pa.nulls(size) if each is None else each for name, each in found.items()}
    faults: dict[int, str] = {}
    if missing := [name for name, each in found.items() if each is None]:
        nested = [field.name for field in walk_fields(table.schema) if field.name not in names]
        faults = dict.fromkeys(range(size), column_fault(missing, names + nested) or "")
    if FAULT in names and table[FAULT].null_count < size:
        rows = pc.indices_nonzero(table[FAULT].is_valid()).to_pylist()
        faults |= dict(zip(rows, table[FAULT].drop_null().to_pylist(), strict=True))
    numbers = filled(table_column(table, ROW), 0) if ROW in names else None
    return ColumnBatch(size, columns, faults, SourceInfo.of(table), numbers)


def path_column(table: pa.Table | pa.RecordBatch, path: str) -> Column | None:
    """None if there is no such column, or more than one."""
    if indices := table.schema.get_all_field_indices(path):
        return table_column(table, indices[0]) if len(indices) == 1 else None
    for prefix, rest in path_prefixes(path):
        if (index := table.schema.get_field_index(prefix)) >= 0:
            column = descend(table_column(table, index), rest)
            if column is not None:
                return column
    return None


def record_column(records: Sequence[Mapping[Any, Any]], name: str) -> list[Any]:
    if "." in name:
        return [look_up(record, name) for record in records]
    return [record.get(name) for record in records]


def missing_field_hints(
    records: Sequence[Mapping[Any, Any]], fields: Fields
) -> Callable[[int, str], str]:
    """Records have no schema, so the reason for a missing field lists the record's own fields."""
    used = set(fields.columns)

    def hint(row: int, name: str) -> str:
        if look_up(records[row], name, ABSENT) is not ABSENT:
            return ""
        paths = list(itertools.islice(record_paths(records[row]), _MAX_HINT_FIELDS))
        unused = tuple(path for path in paths if path not in used)
        return f"{nearest(name, unused)}; the record has {listed(paths)}" if unused else ""

    return hint


def _map(
    batch: ColumnBatch,
    fields: Fields,
    metric: VectorValidator,
    timestamps: np.ndarray | None,
    originals: Originals,
) -> Mapped:
    validated = validate(batch, fields, metric)
    rejected = _rejects(batch, validated, originals) if validated.faults else []
    bad = sorted(validated.faults)
    if len(rejected) == batch.size:
        return Mapped([], rejected, batch.size, [], bad, originals)
    if validated.times is None and timestamps is not None:
        validated = validated._replace(times=np.asarray(timestamps, np.int64))
    blocks = [block for subset in validated.good for block in _blocks(validated, subset)]
    if len(validated.good) > 1:
        blocks.sort(key=lambda block: block[0][0])
    keyed = [(key, points) for _, key, points in blocks]
    rows = [rows for rows, _, _ in blocks]
    return Mapped(keyed, rejected, batch.size, rows, bad, originals, validated.folds)


def _rejects(
    batch: ColumnBatch, validated: ValidatedBatch, originals: Originals
) -> list[dict[str, Any]]:
    rows = sorted(validated.faults)
    unknown = [None] * len(rows)
    keys = unknown if validated.keys is None else validated.keys.take(rows).to_pylist()
    numbers = unknown if batch.rows is None else batch.rows[rows].tolist()
    entries = originals.take(np.array(rows)).entries()
    return [
        {"key": key, "reason": batch.source.location(n) + validated.faults[row], **entry}
        for row, key, n, entry in zip(rows, keys, numbers, entries, strict=True)
    ]


def _blocks(
    validated: ValidatedBatch, subset: VectorRows
) -> Iterator[tuple[np.ndarray, str | None, Points]]:
    """Each key's rows, name and block. One stable sort makes every block a view."""
    groups, names = _dictionary_encode(subset.pick(validated.groups))
    texts = subset.pick(validated.kept)
    kept = None if texts is None else texts.to_numpy(zero_copy_only=False)
    times, ids = subset.pick(validated.times), subset.pick(validated.ids)
    points = Points(subset.vectors, groups, names, times, ids, kept)
    if validated.eligible is not None:
        points = points.only_eligible(subset.pick(validated.eligible)).trimmed()
    rows = np.arange(points.size) if subset.rows is None else subset.rows
    if validated.keys is None:
        return iter([(rows, None, points)])
    codes, keys = _dictionary_encode(subset.pick(validated.keys))
    order = np.argsort(codes.astype(np.min_scalar_type(len(keys))), kind="stable")  # a radix sort
    points = points.take(order)
    edges = [0, *np.bincount(codes).cumsum().tolist()]
    blocks = [points.take(slice(a, b)) for a, b in itertools.pairwise(edges)]
    if len(points.names) > MAX_SHARED_NAMES:
        blocks = [block.trimmed() for block in blocks]
    return zip(np.split(rows[order], edges[1:-1]), keys, blocks, strict=True)


def _dictionary_encode(text: pa.Array) -> tuple[np.ndarray, tuple[str, ...]]:
    """A code for every row, and the names in sorted order."""
    coded = text.dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    codes = np.argsort(order).astype(np.int32).take(coded.indices.to_numpy())
    return codes, tuple(coded.dictionary.take(order).to_pylist())
