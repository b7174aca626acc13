"""Checks Avro data against its schema, before fastavro decodes it.

fastavro trusts its input: it reads a negative index from the end of a union or an enum, makes as
many empty items as an array declares, and follows a recursive record until the stack overflows.
"""

import functools
import importlib.machinery
import importlib.util
import io
import json
import logging
import random
import struct
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from types import ModuleType
from typing import Any, BinaryIO
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import DataError
from beam_fkc._formats.avro.container import (
    AvroBlock,
    as_file,
    decompress,
    find_splits,
    read_blocks,
    read_header,
)
from beam_fkc._formats.avro.few_datums import FewDatumsReader
from beam_fkc._formats.avro.schema import WriterSchema, decimal_text, holds_json
from beam_fkc._formats.record_file import MAX_NESTING, FileSplit, nested_column, uuid_texts
from beam_fkc._records.columns import to_list
from beam_fkc._records.json_text import to_json
from beam_fkc._records.origins import JSON_COLUMN

#: The items of arrays that a block or message may declare, beyond one for each of its bytes.
MAX_EMPTY_ITEMS = 1 << 16

SCHEMA_MISMATCH = "it does not fit its schema"
_TRUNCATED = "it ends too soon for its schema"
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}


def check_datums(writer_schema: WriterSchema, data: bytes, rows: int) -> None:
    """Raises ValueError unless `data` is exactly `rows` records."""
    cursor = _Cursor(data, writer_schema.recursive)
    for _ in range(rows):
        cursor.skip(writer_schema.record, 0)
    if left := len(data) - cursor.offset:
        raise ValueError(f"its schema leaves {left} of its bytes over")


class _Cursor:
    def __init__(self, data: bytes, recursive: dict[str, Any]) -> None:
        self.offset = 0
        self._data, self._recursive = data, recursive
        self._items_left = len(data) + MAX_EMPTY_ITEMS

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
                raise ValueError(SCHEMA_MISMATCH)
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
            raise ValueError(SCHEMA_MISMATCH if size < 0 else _TRUNCATED)

    def _index(self, size: int) -> int:
        if not 0 <= (index := self._long()) < size:
            raise ValueError(SCHEMA_MISMATCH)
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
        raise ValueError(SCHEMA_MISMATCH)


# TODO-JOINED Rows that the fast Avro decoder did not read: each cause is logged once, and rows are counted.

_LOG = logging.getLogger(__name__)
_thread = threading.local()


def note_slow_rows(rows: int, cause: str) -> None:
    if rows:
        _thread.rows = take_slow_rows() + rows
        _log_once(cause)


def take_slow_rows() -> int:
    """The rows that this thread has decoded slowly since it last asked."""
    return vars(_thread).pop("rows", 0)


@functools.cache
def _log_once(cause: str) -> None:
    _LOG.warning("Avro is decoded row by row, which is far slower, because %s", cause)


# TODO-JOINED Avro container files, decoded by columns where their types allow, and by fastavro otherwise.


class AvroFile:
    typed = True

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._header = read_header(stream)
        self._split: FileSplit | None = None
        try:
            self._writer_schema = WriterSchema(self._header.schema)
        except ValueError as error:
            raise DataError(f"its Avro schema cannot be used: {error}") from None
        self.schema = self._writer_schema.schema

    def count_rows(self) -> int | None:
        if not self._stream.seekable():  # All of it would be unpacked.
            return None
        return sum(block.rows for block in read_blocks(self._stream, self._header))

    def splits(self, split_bytes: int) -> list[FileSplit]:
        return find_splits(self._stream, self._header, split_bytes)

    def restrict(self, split: FileSplit) -> None:
        self._split = split

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        writer_schema, schema = (
            self._writer_schema,
            self._writer_schema.columns(names, set(numeric)),
        )
        for blocks in self._chunks(chunk_bytes):
            table = decode_by_columns(writer_schema, blocks, schema)
            if table is None:
                table = decode_by_rows(writer_schema, blocks, schema)
                note_slow_rows(table.num_rows, why_by_rows(writer_schema, schema))
            yield table

    def _chunks(self, chunk_bytes: int) -> Iterator[list[AvroBlock]]:
        size, blocks = 0, []
        for block in read_blocks(self._stream, self._header, self._split):
            blocks.append(decompress(block, self._header))
            size += len(blocks[-1].data)
            if size >= chunk_bytes:
                yield blocks
                size, blocks = 0, []
        if blocks:
            yield blocks


def decode_by_columns(
    writer_schema: WriterSchema, blocks: list[AvroBlock], schema: pa.Schema
) -> pa.Table | None:
    """None if the columnar decoder cannot read it: fastavro then reads it, or says why not."""
    native, rows = _native_decoder(), sum(block.rows for block in blocks)
    if native is None or not writer_schema.suits_columns(schema):
        return None
    if not 0 < rows <= sum(len(block.data) for block in blocks):
        return None
    # The decoder loops forever on bytes left over after a block's declared rows, which one damaged
    # byte can cause. So it gets one block that declares twice its rows: a valid one ends after the
    # first batch, and any other fails or fills a second.
    data = as_file(writer_schema.for_columns, 2 * rows, blocks)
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


def why_by_rows(writer_schema: WriterSchema, schema: pa.Schema) -> str:
    """Why `decode_by_columns` gave None for data that is valid."""
    if _native_decoder() is None:
        return "the package polars-avro is missing"
    if not writer_schema.suits_columns(schema):
        return "the fast decoder does not take the types in its schema"
    return "the fast decoder failed on valid data"


def decode_by_rows(
    writer_schema: WriterSchema, blocks: list[AvroBlock], schema: pa.Schema
) -> pa.Table:
    try:
        rows = [row for block in blocks for row in read_rows(writer_schema, block)]
        return table_of(writer_schema, rows, schema)
    except MemoryError:  # Arrow's is an ArrowException too
        raise
    except (ValueError, OverflowError, pa.ArrowException) as error:
        raise DataError(f"an Avro block cannot be decoded: {error}") from None


def read_rows(writer_schema: WriterSchema, block: AvroBlock) -> list[Any]:
    """Raises ValueError, with the cause, unless the block is exactly the rows that it declares."""
    check_datums(writer_schema, block.data, block.rows)
    stream = io.BytesIO(block.data)
    try:
        return [
            fastavro.schemaless_reader(stream, writer_schema.for_rows) for _ in range(block.rows)
        ]
    except UnicodeDecodeError:
        raise ValueError(f"{SCHEMA_MISMATCH}: a string is not UTF-8") from None
    except MemoryError:
        raise
    except Exception:  # fastavro raises many kinds, with no common base
        raise ValueError(SCHEMA_MISMATCH) from None


def table_of(writer_schema: WriterSchema, rows: list[Any], schema: pa.Schema) -> pa.Table:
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


def _column(field: pa.Field, array: pa.Array) -> pa.Array:
    if field.metadata == JSON_COLUMN:
        return _json_texts(array.to_pylist(maps_as_pydicts="strict"))
    return _cast(array, field.type)


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Arrow's own cast, and at any depth what it lacks: unions, UUIDs and variable decimals."""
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


def _to_arrow_value(value: Any, field: pa.Field) -> Any:
    """One of fastavro's values, as Arrow takes it for this field."""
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
    """A record with the values of its JSON fields in place of their text."""
    if isinstance(value, dict):
        return {inner.name: _with_json_parsed(value[inner.name], inner) for inner in field.type}
    return json.loads(value) if value is not None and field.metadata == JSON_COLUMN else value


def _json_texts(values: list[Any]) -> pa.Array:
    return pa.array([None if value is None else to_json(value) for value in values], pa.string())


@functools.cache
def _native_decoder() -> ModuleType | None:
    """polars-avro's compiled decoder, which returns Arrow, loaded without its Python package.

    The package imports polars and passes each batch through it, which together take three times
    as long as decoding two million rows. This is why pyproject.toml pins its minor version.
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


# TODO-JOINED Many bare Avro datums of one schema, decoded in one call. A bad one does not affect the others.
#
# Datums carry no length, so one with bytes missing or left over would shift all that follow it. A
# random sentinel is therefore put after each, and read back as one more field: if every row ends with
# it, every datum ended where its message did. If not, the batch is split until the bad ones remain.

_SENTINEL_NAME = "beam_fkc_end_of_datum"
_FANOUT = 8
_PROBE_BYTES = 1 << 20


class DatumDecoder:
    """Decodes the columns among `names` that the record has; with None, all of them."""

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
        self.few = FewDatumsReader(self._writer_schema, self.schema) if suits_columns else None

    def decode(self, datums: pa.Array) -> tuple[pa.Table, list[int]]:
        """The valid datums as a table, in order, and the indices of the others."""
        bad: list[int] = []
        tables = list(self._decode_or_split(datums, 0, bad))
        return pa.concat_tables(tables) if tables else self.schema.empty_table(), bad

    def fault(self, datum: bytes) -> str | None:
        """Why these bytes are not one whole datum, or None if no cause is found."""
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
        note_slow_rows(len(rows), why_by_rows(self._writer_schema, self.schema))
        return table

    def _read(self, datum: bytes) -> Any:
        return read_rows(self._writer_schema, AvroBlock(1, datum))[0]

    def _suits_columns(self) -> bool:
        """Whether the columnar decoder works. It gets a datum of zeros, so no data decides."""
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
