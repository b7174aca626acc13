"""Decodes the bare Avro records of a batch of messages. A bad one does not affect the others.

Datums carry no length, so one with bytes missing or left over would shift all that follow it.
`DatumDecoder` therefore puts a random sentinel after each, and reads it back as one more field: if
every row ends with it, every datum ended where its message did. If not, the batch is split until
only the bad ones remain.

The columnar decoder takes longer to start than Python takes to read a few datums, so small batches
go to `_FewDatumsReader`. fastavro would take four times as long, with the check that it needs.
"""

import io
import random
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.types import is_decimal, is_temporal

from beam_fkc._formats.avro.decoders import (
    AvroBlock,
    decode_by_columns,
    note_slow_rows,
    read_rows,
    table_of,
)
from beam_fkc._formats.avro.schema import VARIABLE_DECIMAL, WriterSchema, decimal_text
from beam_fkc._records.few_rows import MAX_ROWS, RawColumns
from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import record_column

_SENTINEL_NAME = "beam_fkc_end_of_datum"
#: A batch that holds a bad datum is split into so many parts.
_FANOUT = 8
_PROBE_BYTES = 1 << 20
#: Past this many values or bytes in a batch, the columnar decoder is the faster.
_MAX_VALUES, _MAX_BYTES = 1500, 16 << 10

#: Takes the data and an offset, and returns the value there and the offset after it.
_Reader = Callable[[bytes, int], tuple[Any, int]]

_FLOATS = {"float": struct.Struct("<f"), "double": struct.Struct("<d")}


class DatumDecoder:
    """Decodes datums of one record schema into the columns `names`, or with None into all."""

    def __init__(
        self, record: dict[str, Any], names: Sequence[str] | None, numeric: Sequence[str] = ()
    ) -> None:
        self.record, self._writer_schema = record, WriterSchema(record)
        all_names = self._writer_schema.schema.names
        wanted = [name for name in names or () if name in self._writer_schema.fields]
        # If a column is missing, all are read, so that the reject can list those that exist.
        read_all = names is None or len(wanted) < len(names)
        self.schema = self._writer_schema.columns(all_names if read_all else wanted, numeric)
        sentinel = {"name": _SENTINEL_NAME + "_" * max(map(len, all_names)), "type": "double"}
        self._with_sentinel = WriterSchema(record | {"fields": [*record["fields"], sentinel]})
        self._sentinel_field = pa.field(sentinel["name"], pa.float64())
        self._sentinel = random.SystemRandom().random()
        suits_columns = self._suits_columns()
        self._decode = self._by_columns if suits_columns else self._by_rows
        self.few = _FewDatumsReader(self._writer_schema, self.schema) if suits_columns else None

    def decode(self, datums: pa.Array) -> tuple[pa.Table, list[int]]:
        """Return the valid datums as a table, in order, and the indices of the others."""
        bad: list[int] = []
        tables = list(self._decode_or_split(datums, 0, bad))
        return pa.concat_tables(tables) if tables else self.schema.empty_table(), bad

    def fault(self, datum: bytes) -> str | None:
        """Say why these bytes are not one whole datum, or return None if no cause is found."""
        try:
            self._read(datum)
        except ValueError as error:
            return str(error)
        return None

    def _decode_or_split(self, datums: pa.Array, start: int, bad: list[int]) -> Iterator[pa.Table]:
        if not len(datums):
            return
        table = self.few.table(datums) if self.few else None
        if table is None:
            table = self._decode(datums)
        if table is None and len(datums) == 1 and self._decode != self._by_rows:
            table = self._by_rows(datums)  # The fault may be the fast decoder's.
        if table is not None:
            yield table
        elif len(datums) == 1:
            bad.append(start)
        else:
            step = -(-len(datums) // _FANOUT)
            for first in range(0, len(datums), step):
                yield from self._decode_or_split(datums[first : first + step], start + first, bad)

    def _by_columns(self, datums: pa.Array) -> pa.Table | None:
        sentinel = pa.scalar(struct.pack("<d", self._sentinel), datums.type)
        terminated = pc.binary_join_element_wise(datums, sentinel, pa.scalar(b"", datums.type))
        _, offsets, data = terminated.buffers()
        size = int(np.frombuffer(offsets, np.int64, len(terminated) + 1)[-1])
        block = AvroBlock(len(datums), data[:size].to_pybytes())
        schema = self.schema.append(self._sentinel_field)
        table = decode_by_columns(self._with_sentinel, [block], schema)
        name = self._sentinel_field.name
        if table is None or not (table[name].to_numpy() == self._sentinel).all():
            return None
        return table.drop_columns(name)

    def _by_rows(self, datums: pa.Array) -> pa.Table | None:
        try:
            rows = [self._read(datum) for datum in datums.to_pylist()]
            table = table_of(self._writer_schema, rows, self.schema)
        except MemoryError:  # Arrow's is an ArrowException too
            raise
        except (ValueError, OverflowError, pa.ArrowException):
            return None
        note_slow_rows(len(rows), self._writer_schema, self.schema)
        return table

    def _read(self, datum: bytes) -> Any:
        return read_rows(self._writer_schema, AvroBlock(1, datum))[0]

    def _suits_columns(self) -> bool:
        """Try the columnar decoder on a datum of zeros, so that no message decides the choice."""
        if not self._writer_schema.suits_columns(self.schema):
            return False
        zeros = io.BytesIO(bytes(_PROBE_BYTES))
        try:
            fastavro.schemaless_reader(zeros, self._writer_schema.for_columns)
        except MemoryError:
            raise
        except Exception:  # fastavro raises many kinds, with no common base
            return False
        return self._by_columns(pa.array([bytes(zeros.tell())], pa.large_binary())) is not None


class _FewDatumsReader:
    """Reads a few datums in Python, for a writer's schema that `suits_columns`.

    It judges no datum. It reads those that are plainly valid and declines any other, so that what
    is rejected, and why, is decided in one place.
    """

    def __init__(self, writer_schema: WriterSchema, schema: pa.Schema) -> None:
        self._read = _reader(writer_schema.record)
        self._schema = schema
        paths = [nested.path for nested in writer_schema.fields.values()]
        readable = all(map(_is_readable, schema)) and "." not in "".join(map("".join, paths))
        self._most = min(MAX_ROWS, _MAX_VALUES // len(paths)) if readable else 0
        self.columns: RawColumns = {
            field.name: field.type if is_temporal(field.type) else None
            for field in schema
            if is_temporal(field.type) or not any(map(is_temporal, _leaves(field.type)))
        }

    def records(self, datums: Sequence[bytes]) -> list[dict[str, Any]] | None:
        """Return the datums as dicts, or None unless they are few and all plainly valid."""
        if len(datums) > self._most or sum(map(len, datums)) > _MAX_BYTES:
            return None
        records = []
        try:
            for datum in datums:
                record, end = self._read(datum, 0)
                if end != len(datum):
                    return None
                records.append(record)
        except (ValueError, IndexError, OverflowError, struct.error):
            return None
        return records

    def table(self, datums: pa.Array) -> pa.Table | None:
        """Return the datums as a table, or None unless they are few and all plainly valid."""
        if len(datums) > self._most or (records := self.records(datums.to_pylist())) is None:
            return None
        columns = [pa.array(record_column(records, f.name), f.type) for f in self._schema]
        return pa.Table.from_arrays(columns, schema=self._schema)


def _is_readable(field: pa.Field) -> bool:
    return field.metadata != JSON_COLUMN and not any(map(is_decimal, _leaves(field.type)))


def _leaves(kind: pa.DataType) -> list[pa.DataType]:
    inner = [kind.field(index).type for index in range(kind.num_fields)]
    return [leaf for each in inner for leaf in _leaves(each)] or [kind]


def _reader(avro: Any) -> _Reader:
    """Build the function that reads one value of an expanded Avro type."""
    if isinstance(avro, list):
        widens = any(branch["type"] in _FLOATS for branch in avro)  # as its Arrow column does
        return _union([_as_float(_reader(each)) if widens else _reader(each) for each in avro])
    kind = avro["type"]
    if kind == "record":
        read = _record([(field["name"], _reader(field["type"])) for field in avro["fields"]])
        return _as_decimal(read) if avro.get("logicalType") == VARIABLE_DECIMAL else read
    if kind == "enum":
        return _union([_constant(symbol) for symbol in avro["symbols"]])
    if kind == "array":
        return _array(avro["items"])
    if kind == "map":  # It is in no column that is read, so it is only passed over.
        entry = [{"name": "key", "type": {"type": "string"}}, {"name": "", "type": avro["values"]}]
        return _array({"type": "record", "fields": entry})
    if kind in _FLOATS:
        return _float(_FLOATS[kind])
    if kind == "fixed":
        return _uuid if avro.get("logicalType") == "uuid" else _fixed(avro["size"])
    return _PRIMITIVES[kind]


def _long(data: bytes, at: int) -> tuple[int, int]:
    value = data[at]
    if value > 0x7F:
        value, shift = value & 0x7F, 7
        while (byte := data[at := at + 1]) > 0x7F and shift < 63:
            value |= (byte & 0x7F) << shift
            shift += 7
        value |= byte << shift
        if value >> 64 or not byte:
            raise ValueError("the number is too long")
    return (value >> 1) ^ -(value & 1), at + 1


def _int(data: bytes, at: int) -> tuple[int, int]:
    value, at = _long(data, at)
    if not -(2**31) <= value < 2**31:
        raise ValueError("the number is no int")
    return value, at


def _count(data: bytes, at: int) -> tuple[int, int]:
    """Read a length or an index."""
    if not (byte := data[at]) & 0x81:
        return byte >> 1, at + 1
    value, at = _int(data, at)
    if value < 0:
        raise ValueError("the count is negative")
    return value, at


def _bytes(data: bytes, at: int) -> tuple[bytes, int]:
    """Read bytes. If they run past the end, the next read or the datum's end shows it."""
    size, at = _count(data, at)
    return data[at : at + size], at + size


def _string(data: bytes, at: int) -> tuple[str, int]:
    size, at = _count(data, at)
    return data[at : at + size].decode(), at + size


def _constant(value: Any) -> _Reader:
    return lambda data, at: (value, at)


def _fixed(size: int) -> _Reader:
    return lambda data, at: (data[at : at + size], at + size)


def _float(layout: struct.Struct) -> _Reader:
    unpack, size = layout.unpack_from, layout.size
    return lambda data, at: (unpack(data, at)[0], at + size)


def _as_float(read_branch: _Reader) -> _Reader:
    def read(data: bytes, at: int) -> tuple[Any, int]:
        value, at = read_branch(data, at)
        return float(value) if type(value) is int else value, at

    return read


def _as_decimal(read_record: _Reader) -> _Reader:
    def read(data: bytes, at: int) -> tuple[str | None, int]:
        record, at = read_record(data, at)
        return decimal_text(record), at

    return read


def _uuid(data: bytes, at: int) -> tuple[str, int]:
    return str(UUID(bytes=data[at : at + 16])), at + 16


def _union(branches: list[_Reader]) -> _Reader:
    def read(data: bytes, at: int) -> tuple[Any, int]:
        index, at = _count(data, at)
        return branches[index](data, at)

    return read


def _record(fields: list[tuple[str, _Reader]]) -> _Reader:
    def read(data: bytes, at: int) -> tuple[dict[str, Any], int]:
        record = {}
        for name, read_field in fields:
            record[name], at = read_field(data, at)
        return record, at

    return read


def _array(items: Any) -> _Reader:
    read_item = _reader(items)
    layout = _FLOATS.get(items["type"]) if isinstance(items, dict) else None

    def read(data: bytes, at: int) -> tuple[list[Any], int]:
        values: list[Any] = []
        while True:
            count, at = _count(data, at)
            if not count:
                return values, at
            if count > len(data) - at:
                raise ValueError("the array has more items than bytes")
            if layout:
                values += struct.unpack_from(f"<{count}{layout.format[1]}", data, at)
                at += count * layout.size
            else:
                for _ in range(count):
                    value, at = read_item(data, at)
                    values.append(value)

    return read


_PRIMITIVES: dict[str, _Reader] = {
    "null": _constant(None),
    "boolean": lambda data, at: ((False, True)[data[at]], at + 1),
    "int": _int,
    "long": _long,
    "bytes": _bytes,
    "string": _string,
}
