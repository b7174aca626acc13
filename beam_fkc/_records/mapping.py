"""Turns tables and records into a block of points for each key, and rejects the bad ones.

Whether a record is valid, and what its values are, depends only on that record and on what was
inferred for its whole file. It never depends on the other records in its batch.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._core.points import Points
from beam_fkc._records.column_names import (
    ELEMENT_TIME,
    FAULT,
    ROW,
    column_fault,
    did_you_mean,
    listed,
)
from beam_fkc._records.columns import convert, filled, only
from beam_fkc._records.fields import Fields
from beam_fkc._records.group_names import speller_of
from beam_fkc._records.json_text import as_mapping
from beam_fkc._records.measures import present_column
from beam_fkc._records.origins import Originals, SourceInfo
from beam_fkc._records.paths import (
    ABSENT,
    look_up,
    path_column,
    record_column,
    record_paths,
    table_column,
    walk_fields,
)
from beam_fkc._records.times import TimeParser
from beam_fkc._records.validation import (
    ColumnBatch,
    ValidatedBatch,
    VectorRows,
    VectorValidator,
    validate,
)
from beam_fkc._records.values import combined_names, read_switches, spelled_names

#: Past this many groups in a batch, each key's block lists only its own.
MAX_SHARED_NAMES = 64
#: How many fields of a record are searched for the one that a wrong name may mean.
_MAX_HINT_FIELDS = 1000


@dataclass(frozen=True)
class Mapped:
    """Holds what a batch of records has become."""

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
    """Turn dicts, `beam.Row`s or named tuples into points and rejects.

    `timestamps` are the times of records that have no time field. A reader may add the records'
    `rows`, which become their ids; their `lines` and `path`, for dead letters; and why some are
    `unreadable`, by their index. `stream` is as in `map_table`.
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


def map_tables(
    tables: Sequence[tuple[pa.Table, np.ndarray]],
    fields: Fields,
    metric: VectorValidator,
    timestamp: int,
) -> Mapped:
    """Turn a stream's batch into points and rejects, when it lies in several tables.

    That happens when its messages have several schemas. With each table come its rows' places in
    the batch, in rising order.
    """
    parts = [
        (map_table(table, fields, metric, timestamp, stream=True), places)
        for table, places in tables
    ]
    if len(parts) == 1:
        return parts[0][0]
    alike = defaultdict(list)
    rejects: dict[int, dict[str, Any]] = {}
    for mapped, places in parts:
        for (key, points), rows in zip(mapped.blocks, mapped.rows, strict=True):
            alike[key, points.vectors.shape[1]].append((points, places[rows]))
        rejects |= dict(
            zip(places[list(mapped.rejected_rows)].tolist(), mapped.rejected, strict=True)
        )
    blocks = sorted(
        ((key, *_in_place_order(some)) for (key, _), some in alike.items()),
        key=lambda block: block[2][0],
    )
    bad, order = sorted(rejects), np.argsort(np.concatenate([places for _, places in tables]))
    folds = None
    if any(mapped.folds is not None for mapped, _ in parts):
        each = [np.zeros(m.read, np.int64) if m.folds is None else m.folds for m, _ in parts]
        folds = np.concatenate(each)[order]
    return Mapped(
        [(key, points) for key, points, _ in blocks],
        [rejects[row] for row in bad],
        sum(mapped.read for mapped, _ in parts),
        [rows for _, _, rows in blocks],
        bad,
        Originals.concat([Originals.of_table(table) for table, _ in tables]).take(order),
        folds,
    )


def table_batch(table: pa.Table | pa.RecordBatch, fields: Fields) -> ColumnBatch:
    """Return the columns of a table that `fields` names, ready for `validate`."""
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


def table_times(table: pa.Table, fields: Fields, missing: int) -> np.ndarray:
    """Return each row's time in microseconds, or `missing` where it has none."""
    if (column := path_column(table, fields.time or "")) is None:
        return np.full(len(table), missing)
    return filled(TimeParser.of(fields).read_column(column), missing)


def table_groups(table: pa.Table, fields: Fields) -> pa.Array:
    """Return each row's group, or null if it has none or is not eligible."""
    names = [table_names(table, name, fields) for name in fields.groups]
    groups = combined_names(names, table.num_rows)
    if fields.eligible is None:
        return groups
    return only(groups, convert(present_column(table, fields.eligible, fields), read_switches))


def table_keys(table: pa.Table, fields: Fields) -> pa.Array:
    """Return each row's key, or null if it has none."""
    names = [table_names(table, name, fields) for name in fields.key_columns]
    return combined_names(names, table.num_rows)


def table_names(table: pa.Table, name: str, fields: Fields) -> pa.Array:
    """Return a column of groups, keys or categories as names, or null where there is none."""
    return spelled_names(present_column(table, name, fields), speller_of(fields, name))


def missing_field_hints(
    records: Sequence[Mapping[Any, Any]], fields: Fields
) -> Callable[[int, str], str]:
    """Return a function that words a hint for a record that lacks a field.

    Records have no schema, so the hint lists the record's own fields.
    """
    used = set(fields.columns)

    def hint(row: int, name: str) -> str:
        if look_up(records[row], name, ABSENT) is not ABSENT:
            return ""
        paths = list(itertools.islice(record_paths(records[row]), _MAX_HINT_FIELDS))
        unused = tuple(path for path in paths if path not in used)
        return f"{did_you_mean(name, unused)}; the record has {listed(paths)}" if unused else ""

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
    """Return each key's rows, name and block. One stable sort makes every block a view."""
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
    """Return a code for every row, and the names in sorted order."""
    coded = text.dictionary_encode()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    codes = np.argsort(order).astype(np.int32).take(coded.indices.to_numpy())
    return codes, tuple(coded.dictionary.take(order).to_pylist())


def _in_place_order(blocks: list[tuple[Points, np.ndarray]]) -> tuple[Points, np.ndarray]:
    """Join blocks, each with its rows' places, in the order of those places."""
    if len(blocks) == 1:
        return blocks[0]
    places = np.concatenate([rows for _, rows in blocks])
    order = np.argsort(places, kind="stable")
    return Points.concat([points for points, _ in blocks]).take(order), places[order]
