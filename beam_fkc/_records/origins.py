"""Tells where records came from, and keeps them as they came.

A reader attaches a `SourceInfo` to each table. `Originals` go along with the points, so that a dead
letter has its whole record and can be sent again. Few records become dead letters, so nothing is
copied or decoded until one does.
"""

import base64
import contextlib
import dataclasses
import functools
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa

from beam_fkc._core import envelope
from beam_fkc._records.column_names import (
    MESSAGE,
    MESSAGE_KEY,
    OFFSET,
    PARTITION,
    RESERVED,
)
from beam_fkc._records.columns import to_list
from beam_fkc._records.json_text import cheap_to_parse, jsonable

#: Field metadata of a text column that holds JSON, for values of more than one type.
JSON_COLUMN = {b"beam_fkc.encoding": b"json"}
#: Field metadata in a reader's schema, and never in its tables: the column is a writer's own
#: index, or comes from the name of a folder.
INDEX_COLUMN = {b"beam_fkc.role": b"index"}
PARTITION_COLUMN = {b"beam_fkc.role": b"partition"}

#: The frontier while any record may still come, and the one while no partition lags.
NOT_KNOWN, CAUGHT_UP = -(2**62), 2**62

_METADATA_KEY = b"beam_fkc.origin"


@dataclasses.dataclass(frozen=True)
class SourceInfo:
    """Names a table's file, with what was inferred for all its rows, or its topic."""

    path: str | None = None
    first_id: int = 0  #: added to row numbers, to keep ids apart over several files
    times: dict[str, str] = dataclasses.field(
        default_factory=dict
    )  #: column -> epoch unit or date order
    ids: dict[str, str] = dataclasses.field(default_factory=dict)  #: column -> "integer" or "text"
    topic: str | None = None
    #: No partition that lags has a record before this time, beyond those of this table and earlier
    #: ones. None if the reader does not follow its partitions.
    frontier: int | None = None

    def attach(self, table: pa.Table) -> pa.Table:
        """Return the table with this in its metadata."""
        return table.replace_schema_metadata({_METADATA_KEY: json.dumps(vars(self))})

    @staticmethod
    def of(table: pa.Table | pa.RecordBatch) -> "SourceInfo":
        """Return what was attached to a table, or an empty one if nothing was."""
        stored = (table.schema.metadata or {}).get(_METADATA_KEY)
        return SourceInfo(**json.loads(stored)) if stored else SourceInfo()

    def location(self, row: int | None) -> str:
        """Return the file and the row, as the start of a message."""
        parts = [self.path, None if row is None else f"row {row} (counting from 0)"]
        known = ", ".join(part for part in parts if part)
        return f"{known}: " if known else ""


_KIND, _VERSION = b"FKCV", 1
_TABLE, _RECORDS = b"T", b"R"
_WRITER = b"beam_fkc.writer"
_OFFSET_BITS = 44
_FEW_ROWS = 100
#: It about halves the bytes that a runner must carry between its workers.
_PACKED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_AS_JSONABLE = (
    orjson.OPT_PASSTHROUGH_DATETIME
    | orjson.OPT_PASSTHROUGH_DATACLASS
    | orjson.OPT_PASSTHROUGH_SUBCLASS
)

#: The `MESSAGE` field of JSON messages, and of those that are not decoded yet.
ANY_MESSAGES = pa.field(MESSAGE, pa.large_binary())


def avro_messages(schema: Any, start: int) -> pa.Field:
    """Return the `MESSAGE` field for messages that hold a record of `schema` from byte `start`."""
    return ANY_MESSAGES.with_metadata({_WRITER: json.dumps([schema, start])})


class _Records(NamedTuple):
    """Is a batch of Python records, with their lines and their file if those are known."""

    records: Sequence[Any]
    lines: np.ndarray | None
    path: str | None

    @property
    def size(self) -> int:
        return len(self.records)

    def entries(self, rows: np.ndarray) -> list[dict[str, Any]]:
        entries = [{"record": jsonable(self.records[row])} for row in rows.tolist()]
        if self.lines is not None:
            file = {} if self.path is None else {"file": self.path}
            for entry, line in zip(entries, self.lines[rows].tolist(), strict=True):
                entry["source"] = file | {"line": line}
        return entries

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.lines is None else self.lines[rows]

    def to_bytes(self, rows: np.ndarray) -> bytes:
        lines = None if self.lines is None else self.lines[rows].tolist()
        records = [self.records[row] for row in rows.tolist()]
        try:
            return _RECORDS + orjson.dumps([records, lines, self.path], jsonable, _AS_JSONABLE)
        except orjson.JSONEncodeError:  # such as an integer past 64 bits
            return _RECORDS + envelope.dump_json([[*map(jsonable, records)], lines, self.path])


class _Table(NamedTuple):
    """Is a batch that came as an Arrow table."""

    table: pa.Table | pa.RecordBatch

    @property
    def size(self) -> int:
        return self.table.num_rows

    def entries(self, rows: np.ndarray) -> list[dict[str, Any]]:
        table = self._take(rows)
        records = _message_records(table) if MESSAGE in table.schema.names else _rows(table)
        entries = [{"record": jsonable(record)} for record in records]
        if OFFSET in table.schema.names:
            topic = SourceInfo.of(self.table).topic
            places = table[PARTITION].to_pylist(), table[OFFSET].to_pylist()
            for entry, partition, offset in zip(entries, *places, strict=True):
                entry["source"] = {"topic": topic, "partition": partition, "offset": offset}
        return entries

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        if OFFSET not in self.table.schema.names:
            return None
        partitions, offsets = (np.asarray(self.table[n].take(rows)) for n in (PARTITION, OFFSET))
        return (partitions.astype(np.int64) << _OFFSET_BITS) + offsets

    def to_bytes(self, rows: np.ndarray) -> bytes:
        table, sink = self._take(rows), io.BytesIO()
        options = _PACKED if len(rows) > _FEW_ROWS else None
        sink.write(_TABLE)
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write(table)
        return sink.getvalue()

    def _take(self, rows: np.ndarray) -> pa.Table:
        table = _carried(self.table)
        try:
            return table.take(rows)
        except pa.ArrowNotImplementedError:  # view types have no `take`
            return pa.concat_tables([pa.table(table.slice(row, 1)) for row in rows.tolist()])


class _Encoded(NamedTuple):
    """Is a batch that came from another worker, and is decoded only on demand."""

    data: bytes | memoryview
    size: int

    def entries(self, rows: np.ndarray) -> list[dict[str, Any]]:
        return self.decoded().take(rows).entries()

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        return self.decoded().take(rows).places()

    def decoded(self) -> "Originals":
        _, (order, *parts) = envelope.decode(_KIND, _VERSION, self.data, "block of whole records")
        rows = np.frombuffer(order, "<i4") if len(order) else np.arange(self.size)
        return Originals(tuple(map(_decode_batch, parts)), rows)


_Batch = _Records | _Table | _Encoded


class Originals(NamedTuple):
    """Holds some records of one or more batches, in an order of their own."""

    batches: tuple[_Batch, ...]
    rows: np.ndarray  #: numbered through all the batches

    @staticmethod
    def of_table(table: pa.Table | pa.RecordBatch) -> "Originals":
        """Return all the rows of a table."""
        return Originals((_Table(table),), np.arange(table.num_rows))

    @staticmethod
    def of_records(
        records: Sequence[Any], lines: np.ndarray | None = None, path: str | None = None
    ) -> "Originals":
        """Return all of these records."""
        return Originals((_Records(records, lines, path),), np.arange(len(records)))

    @staticmethod
    def concat(parts: Sequence["Originals"]) -> "Originals":
        """Return the records of all the parts, in turn."""
        if len(parts) == 1:
            return parts[0]
        batches: list[_Batch] = []
        rows, start = [], 0
        for part in parts:
            batches += part.batches
            rows.append(part.rows + start)
            start += sum(batch.size for batch in part.batches)
        return Originals(tuple(batches), np.concatenate(rows))

    @property
    def row_bytes(self) -> int:
        """Estimate one record's encoded size, or return 0 if that cannot be known yet."""
        batch = self.batches[0]
        return _carried(batch.table).nbytes // batch.size if isinstance(batch, _Table) else 0

    def take(self, rows: slice | np.ndarray) -> "Originals":
        """Return some of these records."""
        return Originals(self.batches, self.rows[rows])

    def entries(self) -> list[dict[str, Any]]:
        """Return each one's `record` as JSON can hold it, and its `source` if that is known."""
        entries: list[Any] = [None] * len(self.rows)
        for batch, own, rows in self._by_batch():
            for index, entry in zip(own.tolist(), batch.entries(rows), strict=True):
                entries[index] = entry
        return entries

    def places(self) -> np.ndarray | None:
        """Return numbers that sort as the records lie in their source, or None if it is unknown."""
        places = np.empty(len(self.rows), np.int64)
        for batch, own, rows in self._by_batch():
            if (known := batch.places(rows)) is None:
                return None
            places[own] = known
        return places

    def to_bytes(self) -> bytes:
        """Encode just these records, for another worker."""
        if isinstance(first := self.batches[0], _Encoded):
            return first.decoded().take(self.rows).to_bytes()
        taken: list[Any] = list(self._by_batch())
        order = np.concatenate([own for _, own, _ in taken])
        if (order[1:] > order[:-1]).all():
            order = order[:0]
        parts = [batch.to_bytes(rows) for batch, _, rows in taken]
        return envelope.encode(_KIND, _VERSION, [np.argsort(order).astype("<i4").tobytes(), *parts])

    @staticmethod
    def from_bytes(data: bytes | memoryview, size: int) -> "Originals":
        """Return `size` records that are decoded only if they are asked for."""
        return Originals((_Encoded(data, size),), np.arange(size))

    def _by_batch(self) -> Iterator[tuple[_Batch, np.ndarray, np.ndarray]]:
        """Yield each batch that is used, which of these records are its, and their rows in it."""
        if len(self.batches) == 1:
            yield self.batches[0], np.arange(len(self.rows)), self.rows
            return
        start = 0
        for batch in self.batches:
            own = np.flatnonzero((self.rows >= start) & (self.rows < start + batch.size))
            if len(own):
                yield batch, own, self.rows[own] - start
            start += batch.size


def _carried(table: pa.Table | pa.RecordBatch) -> pa.Table | pa.RecordBatch:
    """Leave out what was decoded from messages, since they say all of it."""
    if MESSAGE not in (names := table.schema.names):
        return table
    return table.select(
        [name for name in (MESSAGE, MESSAGE_KEY, PARTITION, OFFSET) if name in names]
    )


def _decode_batch(data: memoryview) -> _Batch:
    if data[:1] == _TABLE:
        return _Table(pa.ipc.open_stream(bytes(data[1:])).read_all())
    records, lines, path = envelope.load_json(data[1:])
    return _Records(records, None if lines is None else np.array(lines, np.int64), path)


def _rows(table: pa.Table | pa.RecordBatch) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = [{} for _ in range(table.num_rows)]
    for field, column in zip(table.schema, table.columns, strict=True):
        if field.name not in RESERVED:
            values = to_list(column.combine_chunks() if type(column) is pa.ChunkedArray else column)
            for record, value in zip(records, values, strict=True):
                is_json = value is not None and field.metadata == JSON_COLUMN
                record[field.name] = json.loads(value) if is_json else value
    return records


def _message_records(table: pa.Table) -> list[dict[str, Any]]:
    """Return all the fields of each message that can be decoded, and its bytes in base64."""
    writer = (table.schema.field(MESSAGE).metadata or {}).get(_WRITER)
    records = [_decoded(message, writer) for message in table[MESSAGE].to_pylist()]
    for name in (MESSAGE, MESSAGE_KEY):
        if name in table.schema.names:
            for record, data in zip(records, table[name].to_pylist(), strict=True):
                record[name] = None if data is None else base64.b64encode(data).decode()
    return records


def _decoded(message: bytes, writer: bytes | None) -> dict[str, Any]:
    """Return a message's fields, or none if it cannot be decoded."""
    import fastavro  # A table's caller need not wait for it.

    with contextlib.suppress(Exception):  # fastavro raises many kinds, with no common base
        if writer is None:
            return {} | json.loads(cheap_to_parse(message))
        schema, start = _parsed_writer(writer)
        record: Any = fastavro.schemaless_reader(io.BytesIO(message[start:]), schema)
        return record
    return {}


@functools.lru_cache(maxsize=16)
def _parsed_writer(writer: bytes) -> tuple[Any, int]:
    import fastavro

    schema, start = json.loads(writer)
    return fastavro.parse_schema(schema), start
