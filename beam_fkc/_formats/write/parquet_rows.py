"""The centers' rows as Parquet."""

import contextlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO

import pyarrow as pa

from beam_fkc._formats.json_output import encode_json
from beam_fkc._formats.rows.kinds import TypeFinder, Untyped, settled
from beam_fkc._formats.rows.layout import RowLayout, row_restorer
from beam_fkc._formats.spill import SpillFiles

#: Of JSON, for one row group.
_GROUP_BYTES = 8 << 20


class ParquetRows:
    """In a `whole` output, a column that has no type gets that of its values.

    The files of a stream must all have one schema, so there it is text.
    """

    def __init__(self, layout: RowLayout, whole: bool) -> None:
        self._layout, self._whole = layout, whole

    def encode(self, summary: Mapping[str, Any]) -> bytes:
        return encode_json(list(self._layout.rows(summary)))

    def assemble(self, encoded: Iterable[bytes], file: BinaryIO) -> None:
        columns = self._layout.columns
        finders = {
            at: TypeFinder(column.kind)
            for at, column in enumerate(columns)
            if self._whole and isinstance(column.kind, Untyped)
        }
        with contextlib.closing(SpillFiles()) as files:
            if finders:
                encoded = files.write(_shown_to(finders, encoded))
            schema = pa.schema(
                (name, finders[at].found if at in finders else settled(kind))
                for at, (name, kind, _) in enumerate(columns)
            )
            write_parquet(schema, _tables(encoded, schema), file)


def write_parquet(schema: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    import pyarrow.parquet as pq  # here, so that other formats do not wait for it

    with pq.ParquetWriter(file, schema) as writer:
        for table in tables:
            writer.write_table(table)


def _shown_to(finders: Mapping[int, TypeFinder], encoded: Iterable[bytes]) -> Iterator[bytes]:
    for data in encoded:
        for row in json.loads(data):
            for at, finder in finders.items():
                finder.add(row[at])
        yield data


def _tables(encoded: Iterable[bytes], schema: pa.Schema) -> Iterator[pa.Table]:
    restore = row_restorer(schema.names, schema.types)
    rows: list[list[Any]] = []
    size = 0
    for data in encoded:
        rows += map(restore, json.loads(data))
        if rows and (size := size + len(data)) >= _GROUP_BYTES:
            yield _table(rows, schema)
            rows, size = [], 0
    if rows:
        yield _table(rows, schema)


def _table(rows: list[list[Any]], schema: pa.Schema) -> pa.Table:
    return pa.table(list(map(pa.array, zip(*rows, strict=True), schema.types)), schema=schema)
