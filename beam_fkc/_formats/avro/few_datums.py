"""A few datums decoded in Python, in less time than the columnar decoder takes to start.

This judges no datum. It reads those that are plainly valid, and declines any other, so that what
is rejected, and why, is decided in one place. fastavro trusts its input, and with the check that
it therefore needs, it takes four times as long.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any
from uuid import UUID

import pyarrow as pa
from pyarrow.types import is_decimal, is_temporal

from beam_fkc._formats.avro.schema import VARIABLE_DECIMAL, WriterSchema, decimal_text
from beam_fkc._records.few_rows import MAX_ROWS, RawColumns
from beam_fkc._records.origins import JSON_COLUMN
from beam_fkc._records.paths import record_column

#: Past this many values or bytes in a batch, the columnar decoder is the faster.
_MAX_VALUES, _MAX_BYTES = 1500, 16 << 10

#: Takes the data and an offset. Gives the value there, and the offset after it.
_Reader = Callable[[bytes, int], tuple[Any, int]]

_FLOATS = {"float": struct.Struct("<f"), "double": struct.Struct("<d")}


class FewDatumsReader:
    """Reads records that have the columns of `schema`. Its writer's schema `suits_columns`."""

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
        """None unless they are few, and all plainly valid."""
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
    """A length or an index."""
    if not (byte := data[at]) & 0x81:
        return byte >> 1, at + 1
    value, at = _int(data, at)
    if value < 0:
        raise ValueError("the count is negative")
    return value, at


def _bytes(data: bytes, at: int) -> tuple[bytes, int]:
    """An offset past the end is noticed by the next read, or at the end of the datum."""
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
