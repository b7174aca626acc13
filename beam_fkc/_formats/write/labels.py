"""Turns labels into tables, and writes those as CSV, Parquet or JSON Lines."""

import functools
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import orjson
import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._formats.sorting import FileFormat
from beam_fkc._formats.storage import STDOUT
from beam_fkc._formats.write.csv_text import CsvText
from beam_fkc._formats.write.outputs import CSV, JSON_LINES, PARQUET, ending_of, write_parquet
from beam_fkc._formats.write.summaries import encode_json
from beam_fkc._operator.labels import Labels
from beam_fkc._records.columns import TIMESTAMP
from beam_fkc._records.json_text import json_records

#: Writes tables of one schema as a file.
_WriteTables = Callable[[pa.Schema, Iterable[pa.Table], BinaryIO], None]

#: The type of each column but those of ids.
_TYPES = {
    "distance": pa.float64(),
    "novel": pa.bool_(),
    "key": pa.string(),
    "window_end": pa.string(),
    "position": pa.int64(),
    "fixed": pa.int64(),
}
#: How many labels of a stream go into one row group of Parquet.
_GROUP_ROWS = 1 << 17


def check_label_ending(path: str) -> None:
    """Raise `UsageError` unless labels can be written to a file of this name."""
    if ending_of(path) not in (CSV, PARQUET, *JSON_LINES):
        raise UsageError(f"--labels {path} must end in .csv, .parquet or .jsonl")


def label_schema(columns: Sequence[str], text_ids: bool) -> pa.Schema:
    """Return the schema of a table of labels with these columns."""
    ids = pa.string() if text_ids else pa.int64()
    return pa.schema((name, _TYPES.get(name, ids)) for name in columns)


def label_table(pieces: Sequence[Labels], columns: Sequence[str], text_ids: bool) -> pa.RecordBatch:
    """Join labels into one table. Its ids are integers, unless one is text or all are to be."""
    sizes = [len(piece.ids) for piece in pieces]
    counts = np.array([len(piece.centers) for piece in pieces])
    owner = np.concatenate([piece.owners for piece in pieces])
    place = owner - np.repeat(counts, sizes)
    center = owner + np.repeat(counts.cumsum() - counts, sizes)
    own_ids = [piece.centers for piece in pieces] + [piece.ids for piece in pieces]
    every_id = _id_array(np.concatenate(own_ids), text_ids)

    def repeated(values: list[Any], name: str) -> pa.Array:
        return pa.array(values, _TYPES[name]).take(np.arange(len(pieces)).repeat(sizes))

    makers: dict[str, Callable[[], pa.Array]] = {
        "id": lambda: every_id[counts.sum() :],
        "center_id": lambda: every_id.take(pa.array(center, mask=(owner < 0) | (place >= 0))),
        "distance": lambda: pa.array(np.concatenate([p.distances for p in pieces]), mask=owner < 0),
        "novel": lambda: pa.array(np.concatenate([p.novel for p in pieces]), mask=owner < 0),
        "key": lambda: repeated([piece.key for piece in pieces], "key"),
        "window_end": lambda: repeated([piece.summary for piece in pieces], "window_end"),
        "position": lambda: repeated([piece.summary for piece in pieces], "position"),
        "fixed": lambda: pa.array(place, mask=place < 0),
    }
    schema = label_schema(columns, every_id.type == pa.string())
    return pa.record_batch([makers[name]() for name in columns], schema=schema)


def _id_array(ids: np.ndarray, as_text: bool) -> pa.Array:
    kinds = set(map(type, ids.tolist())) if ids.dtype == object else {int}
    if str not in kinds:
        return pa.array(ids, pa.int64()).cast(pa.string() if as_text else pa.int64())
    if int in kinds:
        return pa.array([each if each is None else str(each) for each in ids], pa.string())
    return pa.array(ids, pa.string())


# One whole file


def whole_label_file(path: str, text: CsvText) -> _WriteTables:
    """Return the function that writes all the labels of a run on files, by the path's ending."""
    if ending_of(path) == CSV:
        return functools.partial(_write_csv, text)
    return write_parquet if ending_of(path) == PARQUET else _write_json


def _write_csv(
    text: CsvText, schema: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO
) -> None:
    file.write(text.header(schema.names))
    for table in tables:
        file.write(_csv_lines(text, table))


def _csv_lines(text: CsvText, table: pa.Table) -> bytes:
    from pyarrow import csv

    columns = [text.column(c) if c.type == pa.string() else c for c in table.columns]
    guarded = pa.table(columns, schema=table.schema)
    csv.write_csv(guarded, lines := io.BytesIO(), csv.WriteOptions(include_header=False))
    return lines.getvalue()


def _write_json(_: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    """Write JSON Lines by columns, which is several times as fast as a dict for each row."""
    for batch in (batch for table in tables for batch in table.to_batches()):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        lines = json_records(columns, floats_as_arrow=True).to_pylist()
        file.write("\n".join([*lines, ""]).encode())


# The files of a stream


def stream_label_file(path: str, columns: tuple[str, ...], text: CsvText) -> FileFormat:
    """Return the format of a stream's labels. Each of its elements is a list of `Labels`."""
    if path != STDOUT and ending_of(path) == PARQUET:
        assemble = functools.partial(_assemble_parquet, columns)
        return FileFormat(functools.partial(_encode_arrow, columns), assemble, str)
    if path != STDOUT and ending_of(path) == CSV:
        assemble = functools.partial(_assemble_text, text.header(columns))
        return FileFormat(functools.partial(_encode_csv, columns, text), assemble, str)
    assemble = functools.partial(_assemble_text, b"")
    return FileFormat(functools.partial(_encode_json, columns), assemble, str)


def _encode_json(columns: tuple[str, ...], pieces: Sequence[Labels]) -> bytes:
    """Encode labels one by one, so that each id keeps its own type, as it does in a summary."""
    encoded: list[bytes] = []
    for piece in pieces:
        entries = piece.entries(columns)
        try:
            encoded += map(orjson.dumps, entries)
        except orjson.JSONEncodeError:
            return b"".join(encode_json(e) + b"\n" for p in pieces for e in p.entries(columns))
    return b"\n".join([*encoded, b""])


def _encode_csv(columns: tuple[str, ...], text: CsvText, pieces: Sequence[Labels]) -> bytes:
    return _csv_lines(text, pa.table(label_table(pieces, columns, text_ids=False)))


def _assemble_text(header: bytes, encoded: Iterable[bytes], file: BinaryIO) -> None:
    file.write(header)
    for lines in encoded:
        file.write(lines)


def _encode_arrow(columns: tuple[str, ...], pieces: Sequence[Labels]) -> bytes:
    """Encode labels with text for ids, since all the files of a stream must have one schema."""
    return label_table(pieces, columns, text_ids=True).serialize().to_pybytes()


def _assemble_parquet(columns: tuple[str, ...], encoded: Iterable[bytes], file: BinaryIO) -> None:
    stored = label_schema(columns, text_ids=True)
    schema = pa.schema(f.with_type(TIMESTAMP) if f.name == "window_end" else f for f in stored)

    def groups() -> Iterator[pa.Table]:
        batches, rows = [], 0
        for data in encoded:
            batches.append(pa.ipc.read_record_batch(pa.py_buffer(data), stored))
            if (rows := rows + len(batches[-1])) >= _GROUP_ROWS:
                yield pa.Table.from_batches(batches).cast(schema)
                batches, rows = [], 0
        if batches:
            yield pa.Table.from_batches(batches).cast(schema)

    write_parquet(schema, groups(), file)
