"""Avro container files, decoded by columns where their types allow, and by fastavro otherwise."""

import functools
import importlib.machinery
import importlib.util
import io
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from types import ModuleType
from typing import Any, BinaryIO

import fastavro
import pyarrow as pa

from beam_fkc.io.avro_container import Block, as_file, decompress, read_blocks, read_header
from beam_fkc.records.errors import DataError
from beam_fkc.records.json_text import to_json
from beam_fkc.records.origin import JSON_COLUMN

_SCALARS: dict[tuple[str, str | None], pa.DataType] = {
    ("boolean", None): pa.bool_(),
    ("int", None): pa.int32(),
    ("long", None): pa.int64(),
    ("float", None): pa.float32(),
    ("double", None): pa.float64(),
    ("string", None): pa.string(),
    ("bytes", None): pa.binary(),
    ("enum", None): pa.string(),
    ("int", "date"): pa.date32(),
    **{
        ("long", f"{prefix}timestamp-{word}"): pa.timestamp(unit, zone)
        for word, unit in (("millis", "ms"), ("micros", "us"), ("nanos", "ns"))
        for prefix, zone in (("", "UTC"), ("local-", None))
    },
}


class AvroFile:
    """A field with no plain Arrow type (a union, record, map, decimal) is a column of JSON text."""

    typed = True

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._header = read_header(stream)
        record = self._header.schema
        if not isinstance(record, dict) or record["type"] != "record":
            raise DataError("its Avro schema is not a record, so it has no columns")
        self.schema = pa.schema([arrow_field(field) for field in record.get("fields", [])])

    def count_rows(self) -> int:
        return sum(block.rows for block in read_blocks(self._stream, self._header))

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        schema = pa.schema([self.schema.field(name) for name in names])
        record = self._header.schema
        for blocks in self._chunks(chunk_bytes):
            table = decode_by_columns(record, blocks, schema)
            yield decode_by_rows(record, blocks, schema) if table is None else table

    def _chunks(self, chunk_bytes: int) -> Iterator[list[Block]]:
        size, blocks = 0, []
        for block in read_blocks(self._stream, self._header):
            blocks.append(decompress(block, self._header))
            size += len(blocks[-1].data)
            if size >= chunk_bytes:
                yield blocks
                size, blocks = 0, []
        if blocks:
            yield blocks


def decode_by_columns(record: Any, blocks: list[Block], schema: pa.Schema) -> pa.Table | None:
    """None for whatever the fast decoder cannot read: fastavro then reads it, or says why not."""
    native, rows = _native_decoder(), sum(block.rows for block in blocks)
    if native is None or any(field.metadata == JSON_COLUMN for field in schema):
        return None
    if not 0 < rows <= sum(len(block.data) for block in blocks):
        return None
    # The decoder spins for ever on bytes left over after a block's declared rows, which one damaged
    # byte can cause. So it gets one block that declares twice its rows: a sound one ends after the
    # first batch, and any other fails or fills a second.
    data = as_file(record, 2 * rows, blocks)
    try:
        source = native.AvroSource([lambda: nullcontext(io.BytesIO(data))], False, False)
        batches = source.batch_iter(rows, schema.names)
        batch = pa.record_batch(next(batches))
        if batch.num_rows != rows or next(batches, None) is not None:
            return None
        return pa.table(batch).select(schema.names).cast(schema)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in Rust is no Exception
        return None


def decode_by_rows(record: Any, blocks: list[Block], schema: pa.Schema) -> pa.Table:
    as_json = {field.name for field in schema if field.metadata == JSON_COLUMN}
    data = as_file(plain_record(record, as_json), sum(block.rows for block in blocks), blocks)
    columns: dict[str, list[Any]] = {name: [] for name in schema.names}
    try:
        whole: Any = next(fastavro.block_reader(io.BytesIO(data)))
        for row in whole:
            for name, values in columns.items():
                values.append(row[name])
        if whole.bytes_.read(1):
            raise ValueError("it holds more than the rows that it declares")
        for name in as_json:
            columns[name] = [None if value is None else to_json(value) for value in columns[name]]
        return pa.table(columns, schema)
    except Exception as error:  # fastavro raises many kinds, with no common base
        raise DataError(f"an Avro block cannot be decoded ({error!r})") from None


def plain_record(record: Any, as_json: Collection[str]) -> Any:
    """Times stay numbers: one that `datetime` cannot hold must spoil its row, not its file."""
    fields = [
        field if field["name"] in as_json else field | {"type": _physical(field["type"])}
        for field in record["fields"]
    ]
    return record | {"fields": fields}


@functools.cache
def _native_decoder() -> ModuleType | None:
    """polars-avro's compiled decoder, which speaks Arrow, loaded without its Python package.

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


def arrow_field(field: dict[str, Any]) -> pa.Field:
    kind = _arrow_type(field["type"])
    if kind is None:
        return pa.field(field["name"], pa.string(), metadata=JSON_COLUMN)
    return pa.field(field["name"], kind)


def _arrow_type(avro: Any) -> pa.DataType | None:
    if isinstance(avro, list):
        branches = [branch for branch in avro if branch != "null"]
        return _arrow_type(branches[0]) if len(branches) == 1 else None
    if isinstance(avro, str):
        return _SCALARS.get((avro, None))
    if avro["type"] == "array":
        items = _arrow_type(avro["items"])
        return None if items is None else pa.list_(items)
    return _SCALARS.get((avro["type"], avro.get("logicalType")))


def _physical(avro: Any) -> Any:
    """Without the logical types of numbers. Named types stay whole: other fields may use them."""
    if isinstance(avro, list):
        return [_physical(branch) for branch in avro]
    if isinstance(avro, dict) and avro["type"] == "array":
        return avro | {"items": _physical(avro["items"])}
    return avro["type"] if isinstance(avro, dict) and avro["type"] in ("int", "long") else avro
