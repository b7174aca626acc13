"""The file of `--labels`, in each of its formats."""

from collections.abc import Callable, Iterable
from pathlib import PurePath
from typing import BinaryIO

import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._formats.write.csv_rows import header_line, inert_texts
from beam_fkc._formats.write.parquet_rows import write_parquet
from beam_fkc._records.json_text import json_records

WriteTables = Callable[[pa.Schema, Iterable[pa.Table], BinaryIO], None]


def label_format(path: str) -> WriteTables:
    formats = {".csv": _csv, ".parquet": write_parquet, ".jsonl": _lines, ".ndjson": _lines}
    try:
        return formats[PurePath(path).suffix.lower()]
    except KeyError:
        raise UsageError(f"--labels {path} must end in .csv, .parquet or .jsonl") from None


def _csv(schema: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    from pyarrow import csv

    file.write(header_line(schema.names))
    for table in tables:
        columns = [inert_texts(c) if c.type == pa.string() else c for c in table.columns]
        csv.write_csv(
            pa.table(columns, schema=schema),
            text := pa.BufferOutputStream(),
            csv.WriteOptions(include_header=False),
        )
        file.write(text.getvalue())


def _lines(_: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    """By columns, which is several times as fast as a dict for each row."""
    for batch in (batch for table in tables for batch in table.to_batches()):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        lines = json_records(columns, floats_as_arrow=True).to_pylist()
        file.write("\n".join([*lines, ""]).encode())
