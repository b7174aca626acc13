"""Picks the format of an output file by its name, and writes those that are tables.

Summaries go to JSON Lines or Avro whole, or to CSV or Parquet as a row for each center.
"""

import contextlib
import functools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any, BinaryIO

import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._formats.column_types import TypeFinder, Untyped, settled
from beam_fkc._formats.sorting import FileFormat, SpillFiles
from beam_fkc._formats.storage import STDOUT
from beam_fkc._formats.write.center_rows import RowLayout, row_restorer
from beam_fkc._formats.write.csv_text import CsvText
from beam_fkc._formats.write.summaries import (
    assemble_container,
    assemble_lines,
    encode_json,
    encode_reject,
    encode_summary,
)

JSON_LINES, AVRO, CSV, PARQUET = (".jsonl", ".ndjson"), ".avro", ".csv", ".parquet"
#: How much JSON of rows goes into one row group of Parquet.
_GROUP_BYTES = 8 << 20


def summary_file(path: str | os.PathLike[str]) -> FileFormat:
    """Return the format of a file of summaries: Avro or JSON Lines, by the path's ending."""
    if path == STDOUT or ending_of(path) in JSON_LINES:
        return FileFormat(encode_json, assemble_lines, _summary_order)
    if ending_of(path) == AVRO:
        return FileFormat(encode_summary, assemble_container, _summary_order)
    raise UsageError(f"the output {path} must end in .jsonl or .avro, or in .csv or .parquet")


def row_file(
    path: str, layout: RowLayout, whole: bool = True, text: CsvText | None = None
) -> FileFormat:
    """Return the format of a file with a row for each center: CSV or Parquet, by its ending.

    `whole` says that the output is one file, and not one of the many of a stream. `text`
    spells the cells of a CSV.
    """
    is_csv = ending_of(path) == CSV
    rows = _CsvRows(layout, text or CsvText()) if is_csv else _ParquetRows(layout, whole)
    return FileFormat(rows.encode, rows.assemble, _summary_order)


def reject_file(path: str | os.PathLike[str]) -> FileFormat:
    """Return the format of a file of rejected or late records: Avro, or else JSON Lines."""
    if ending_of(path) == AVRO:
        assemble = functools.partial(assemble_container, schema="reject")
        return FileFormat(encode_reject, assemble, _reject_order)
    return FileFormat(encode_json, assemble_lines, _reject_order)


def holds_rows(path: str | os.PathLike[str]) -> bool:
    """Say whether such a file has a row for each center, and not whole summaries."""
    return ending_of(path) in (CSV, PARQUET)


def check_ending(path: str) -> None:
    """Raise `UsageError` unless the command can write its output to a file of this name."""
    if path != STDOUT and ending_of(path) not in (*JSON_LINES, AVRO, CSV, PARQUET):
        raise UsageError(f"the output {path} must end in .jsonl or .avro, or in .csv or .parquet")


def ending_of(path: str | os.PathLike[str]) -> str:
    """Return the ending of a path, in lower case."""
    return PurePath(path).suffix.lower()


def _summary_order(summary: Mapping[str, Any]) -> str:
    """Sort summaries by key, and then by window."""
    # Without its "Z", a whole second sorts before that second's fractions.
    end = (summary["window_end"] or "").removesuffix("Z")
    key = (summary["key"] or "").replace("\0", "\0\1")  # So that no key holds the separator.
    time = (summary["position_time"] or "").removesuffix("Z")  # A count may start afresh.
    return f"{key}\0\0{end}\0{time}\0{summary['position'] or 0:020}"


def _reject_order(reject: Mapping[str, Any]) -> str:
    """Sort rejects by reason, with numbers compared as numbers: so by file and row, if known."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), reject["reason"])


class _CsvRows:
    """Writes the centers of summaries as CSV."""

    def __init__(self, layout: RowLayout, text: CsvText) -> None:
        self._layout, self._text = layout, text
        self._numerals = [column.numerals for column in layout.columns]
        self._header = text.header(column.name for column in layout.columns)

    def encode(self, summary: Mapping[str, Any]) -> bytes:
        cell, rows = self._text.cell, self._layout.rows(summary)
        lines = (",".join(map(cell, row, self._numerals)) for row in rows)
        return "".join(f"{line}\n" for line in lines).encode()

    def assemble(self, rows: Iterable[bytes], file: BinaryIO) -> None:
        file.write(self._header)
        for lines in rows:
            file.write(lines)


class _ParquetRows:
    """Writes the centers of summaries as Parquet.

    In a `whole` output, a column that has no type gets that of its values. The files of a stream
    must all have one schema, so there it is text.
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


def _shown_to(finders: Mapping[int, TypeFinder], encoded: Iterable[bytes]) -> Iterator[bytes]:
    """Pass encoded rows on, after showing each untyped value to its column's finder."""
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


def write_parquet(schema: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    """Write tables of one schema as a Parquet file."""
    import pyarrow.parquet as pq  # here, so that other formats do not wait for it

    with pq.ParquetWriter(file, schema) as writer:
        for table in tables:
            writer.write_table(table)
