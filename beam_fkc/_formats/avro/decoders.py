"""Decodes blocks of Avro records into Arrow tables, in one of two ways.

`decode_by_columns` uses the compiled decoder of polars-avro, which is fast but takes only some
schemas, and never says what is wrong. `decode_by_rows` uses fastavro, which takes every schema. It
is far slower, so its rows are counted and the cause is logged.

fastavro trusts its input: it reads a negative index from the end of a union or an enum, makes as
many empty items as an array declares, and follows a recursive record until the stack overflows. So
the data is checked against its schema before fastavro gets it.
"""

import functools
import importlib.machinery
import importlib.util
import io
import json
import logging
import sys
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from types import ModuleType
from typing import Any, NamedTuple
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.avro.schema import WriterSchema, decimal_text, holds_json
from beam_fkc._formats.record_file import MAX_NESTING, nested_column, uuid_texts
from beam_fkc._records.columns import to_list
from beam_fkc._records.json_text import to_json
from beam_fkc._records.origins import JSON_COLUMN

#: The first bytes of a container file.
MAGIC = b"Obj\x01"

#: How many items of arrays a block or message may declare, beyond one for each of its bytes.
_MAX_EMPTY_ITEMS = 1 << 16
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_SCHEMA_MISMATCH = "it does not fit its schema"
_TRUNCATED = "it ends too soon for its schema"

_LOG = logging.getLogger(__name__)
_thread = threading.local()


class AvroBlock(NamedTuple):
    """Holds encoded records, one after the other, and how many they are said to be."""

    rows: int
    data: bytes


def decode_by_columns(
    writer_schema: WriterSchema, blocks: list[AvroBlock], schema: pa.Schema
) -> pa.Table | None:
    """Decode blocks into the columns of `schema` with the fast decoder.

    Return None if it cannot read them. `decode_by_rows` then reads them, or says why not.
    """
    native, rows = _native_decoder(), sum(block.rows for block in blocks)
    if native is None or not writer_schema.suits_columns(schema):
        return None
    if not 0 < rows <= sum(len(block.data) for block in blocks):
        return None
    # The decoder loops forever on bytes left over after a block's declared rows, which one damaged
    # byte can cause. So it gets one block that declares twice its rows: a valid one ends after the
    # first batch, and any other fails or fills a second.
    data = _as_container(writer_schema.for_columns, 2 * rows, blocks)
    nested = [writer_schema.fields[name] for name in schema.names]
    try:
        source = native.AvroSource([lambda: nullcontext(io.BytesIO(data))], False, False)
        batches = source.batch_iter(rows, list(dict.fromkeys(each.path[0] for each in nested)))
        batch = pa.record_batch(next(batches))
        if batch.num_rows != rows or next(batches, None) is not None:
            return None
        pairs = zip(nested, schema, strict=True)
        return pa.table(
            [nested_column(batch, each.path, functools.partial(_column, f)) for each, f in pairs],
            schema,
        )
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException:  # a Rust panic does not derive from Exception
        return None


def decode_by_rows(
    writer_schema: WriterSchema, blocks: list[AvroBlock], schema: pa.Schema
) -> pa.Table:
    """Decode blocks into the columns of `schema` with fastavro, or raise `DataError`."""
    try:
        rows = [row for block in blocks for row in read_rows(writer_schema, block)]
        table = table_of(writer_schema, rows, schema)
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (ValueError, OverflowError, pa.ArrowException) as error:
        raise DataError(f"an Avro block cannot be decoded: {error}") from None
    note_slow_rows(len(rows), writer_schema, schema)
    return table


def read_rows(writer_schema: WriterSchema, block: AvroBlock) -> list[Any]:
    """Return a block's records as dicts, or raise ValueError unless it holds exactly its rows."""
    _check_datums(writer_schema, block.data, block.rows)
    stream = io.BytesIO(block.data)
    try:
        return [
            fastavro.schemaless_reader(stream, writer_schema.for_rows) for _ in range(block.rows)
        ]
    except UnicodeDecodeError:
        raise ValueError(f"{_SCHEMA_MISMATCH}: a string is not UTF-8") from None
    except MemoryError:
        raise
    except Exception:  # fastavro raises many kinds, with no common base
        raise ValueError(_SCHEMA_MISMATCH) from None


def table_of(writer_schema: WriterSchema, rows: list[Any], schema: pa.Schema) -> pa.Table:
    """Turn the records of `read_rows` into a table with the columns of `schema`."""
    columns = []
    for field in schema:
        path, inner = writer_schema.fields[field.name]
        values = rows
        for name in path:
            values = [None if value is None else value[name] for value in values]
        if field.metadata != JSON_COLUMN:
            inner = field
        array = pa.array([_to_arrow_value(value, inner) for value in values], inner.type)
        if pa.types.is_struct(inner.type) and holds_json(inner):
            array = _json_texts([_with_json_parsed(value, inner) for value in to_list(array)])
        columns.append(array)
    return pa.table(columns, schema)


def note_slow_rows(rows: int, writer_schema: WriterSchema, schema: pa.Schema) -> None:
    """Count valid rows that the fast decoder did not read, and log each cause of that once."""
    if rows:
        _thread.rows = take_slow_rows() + rows
        _log_once(_why_by_rows(writer_schema, schema))


def take_slow_rows() -> int:
    """Return how many rows this thread has decoded slowly since it last asked."""
    return vars(_thread).pop("rows", 0)


def _why_by_rows(writer_schema: WriterSchema, schema: pa.Schema) -> str:
    """Say why `decode_by_columns` gave None for data that is valid."""
    if _native_decoder() is None:
        return "the package polars-avro is missing"
    if not writer_schema.suits_columns(schema):
        return "the fast decoder does not take the types in its schema"
    return "the fast decoder failed on valid data"


@functools.cache
def _log_once(cause: str) -> None:
    _LOG.warning("Avro is decoded row by row, which is far slower, because %s", cause)


# By columns.


@functools.cache
def _native_decoder() -> ModuleType | None:
    """Load polars-avro's compiled decoder, which returns Arrow, without its Python package.

    The package imports polars and passes each batch through it, which together take three times as
    long as decoding two million rows. This is why pyproject.toml pins its minor version.
    """
    name = "polars_avro._avro_rs"
    if name not in sys.modules:
        package = importlib.util.find_spec("polars_avro")
        folders = package.submodule_search_locations if package else None
        spec = importlib.machinery.PathFinder.find_spec(name, folders or [])
        if spec is None or spec.loader is None:
            return None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]


def _as_container(schema: Any, rows: int, blocks: Sequence[AvroBlock]) -> bytes:
    """Wrap blocks as a container file of one block that declares `rows`, for the fast decoder."""
    prefix, sync_marker = io.BytesIO(), bytes(16)
    prefix.write(MAGIC)
    metadata = {"avro.schema": json.dumps(schema).encode(), "avro.codec": b"null"}
    fastavro.schemaless_writer(prefix, {"type": "map", "values": "bytes"}, metadata)
    prefix.write(sync_marker)
    for number in (rows, sum(len(block.data) for block in blocks)):
        fastavro.schemaless_writer(prefix, "long", number)
    return b"".join([prefix.getvalue(), *(block.data for block in blocks), sync_marker])


def _column(field: pa.Field, array: pa.Array) -> pa.Array:
    if field.metadata == JSON_COLUMN:
        return _json_texts(array.to_pylist(maps_as_pydicts="strict"))
    return _cast(array, field.type)


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast as Arrow does, and at any depth also unions, UUIDs and variable decimals."""
    if array.type == kind:
        return array
    if pa.types.is_union(array.type):
        branches = [_cast(array.field(n), kind) for n in range(array.type.num_fields)]
        starts = np.cumsum([0, *map(len, branches)])
        # `type_codes` and `offsets` would ignore the array's own offset.
        codes, offsets = (
            np.frombuffer(buffer, dtype, array.offset + len(array))[array.offset :]
            for buffer, dtype in zip(array.buffers()[1:3], (np.int8, np.int32), strict=True)
        )
        return pa.concat_arrays(branches).take(starts[codes] + offsets)
    if pa.types.is_null(array.type):
        return pa.nulls(len(array), kind)
    if pa.types.is_struct(kind):
        inner = [_cast(array.field(field.name), field.type) for field in kind]
        return pa.StructArray.from_arrays(inner, fields=list(kind), mask=array.is_null())
    if pa.types.is_list(kind):
        items = _cast(array.values, kind.value_type)
        return pa.ListArray.from_arrays(array.offsets, items, kind, mask=array.is_null())
    if pa.types.is_struct(array.type):
        return pa.array([each and decimal_text(each) for each in array.to_pylist()], kind)
    if pa.types.is_fixed_size_binary(array.type):
        return uuid_texts(array)
    return array.cast(kind, safe=False)


def _json_texts(values: list[Any]) -> pa.Array:
    return pa.array([None if value is None else to_json(value) for value in values], pa.string())


# By rows.


def _to_arrow_value(value: Any, field: pa.Field) -> Any:
    """Convert one of fastavro's values to what Arrow takes for this field."""
    kind = field.type
    if value is None or field.metadata == JSON_COLUMN:
        return None if value is None else to_json(value)
    if isinstance(value, dict) and pa.types.is_string(kind):
        return decimal_text(value)
    if isinstance(value, dict):
        return {inner.name: _to_arrow_value(value[inner.name], inner) for inner in kind}
    if isinstance(value, list):
        item = kind.value_field
        return [_to_arrow_value(each, item) for each in value]
    if isinstance(value, int) and pa.types.is_floating(kind):
        return float(value)
    if isinstance(value, bytes) and pa.types.is_string(kind):
        return str(UUID(bytes=value))
    return value


def _with_json_parsed(value: Any, field: pa.Field) -> Any:
    """Return a record with the values of its JSON fields in place of their text."""
    if isinstance(value, dict):
        return {inner.name: _with_json_parsed(value[inner.name], inner) for inner in field.type}
    return json.loads(value) if value is not None and field.metadata == JSON_COLUMN else value


def _check_datums(writer_schema: WriterSchema, data: bytes, rows: int) -> None:
    """Raise ValueError unless `data` is exactly `rows` records."""
    cursor = _Cursor(data, writer_schema.recursive)
    for _ in range(rows):
        cursor.skip(writer_schema.record, 0)
    if left := len(data) - cursor.offset:
        raise ValueError(f"its schema leaves {left} of its bytes over")


class _Cursor:
    """Steps over encoded values without decoding them, and refuses what cannot be valid."""

    def __init__(self, data: bytes, recursive: dict[str, Any]) -> None:
        self.offset = 0
        self._data, self._recursive = data, recursive
        self._items_left = len(data) + _MAX_EMPTY_ITEMS

    def skip(self, avro: Any, depth: int) -> None:
        if type(avro) is list:
            avro = avro[self._index(len(avro))]
        if type(avro) is str:
            avro = self._recursive[avro]
        if depth > MAX_NESTING:
            raise ValueError(f"it nests deeper than {MAX_NESTING} levels, which is the limit")
        kind = avro["type"]
        if kind in _WIDTHS:
            self._advance(_WIDTHS[kind])
        elif kind in ("int", "long"):
            if self._long().bit_length() > (32 if kind == "int" else 64):
                raise ValueError(_SCHEMA_MISMATCH)
        elif kind in ("string", "bytes"):
            self._advance(self._long())
        elif kind == "record":
            for field in avro["fields"]:
                self.skip(field["type"], depth + 1)
        elif kind == "enum":
            self._index(len(avro["symbols"]))
        elif kind == "fixed":
            self._advance(avro["size"])
        else:
            self._skip_items(avro, depth + 1)

    def _skip_items(self, avro: Any, depth: int) -> None:
        while count := self._long():
            if count < 0:
                self._long()  # the items' size in bytes
            self._items_left -= abs(count)
            if self._items_left < 0:
                raise ValueError(f"it declares {abs(count):,} items in {len(self._data):,} bytes")
            for _ in range(abs(count)):
                if "values" in avro:
                    self._advance(self._long())
                self.skip(avro["values"] if "values" in avro else avro["items"], depth)

    def _advance(self, size: int) -> None:
        self.offset += size
        if size < 0 or self.offset > len(self._data):
            raise ValueError(_SCHEMA_MISMATCH if size < 0 else _TRUNCATED)

    def _index(self, size: int) -> int:
        if not 0 <= (index := self._long()) < size:
            raise ValueError(_SCHEMA_MISMATCH)
        return index

    def _long(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            if self.offset >= len(self._data):
                raise ValueError(_TRUNCATED)
            byte = self._data[self.offset]
            self.offset += 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (value >> 1) ^ -(value & 1)
        raise ValueError(_SCHEMA_MISMATCH)
