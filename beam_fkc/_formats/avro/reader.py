"""Avro container files, decoded by columns where their types allow, and by fastavro otherwise."""

import functools
import importlib.machinery
import importlib.util
import io
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from types import ModuleType
from typing import Any, BinaryIO
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.avro.check import SCHEMA_MISMATCH, check_datums
from beam_fkc._formats.avro.container import (
    AvroBlock,
    as_file,
    decompress,
    find_splits,
    read_blocks,
    read_header,
)
from beam_fkc._formats.avro.schema import WriterSchema, decimal_text, holds_json
from beam_fkc._formats.avro.slow_path import note_slow_rows
from beam_fkc._formats.nested import FileSplit, nested_column, uuid_texts
from beam_fkc._records.columns import to_list
from beam_fkc._records.json_text import to_json
from beam_fkc._records.source_info import JSON_COLUMN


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
