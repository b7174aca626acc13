"""The format of an output file, by its name: how to encode a row, and how to join the rows."""

import functools
import os
from pathlib import PurePath
from typing import TYPE_CHECKING

from beam_fkc._errors import UsageError
from beam_fkc._formats.avro.output import assemble_container, encode_reject, encode_summary
from beam_fkc._formats.json_output import assemble_lines, encode_json
from beam_fkc._formats.write.atomic import STDOUT, Assemble, Encode

if TYPE_CHECKING:
    from beam_fkc._formats.rows.layout import RowLayout

CSV, PARQUET = ".csv", ".parquet"

_FORMATS: dict[str, tuple[Encode, Assemble]] = {
    ".jsonl": (encode_json, assemble_lines),
    ".ndjson": (encode_json, assemble_lines),
    ".avro": (encode_summary, assemble_container),
}


def ending_of(path: str | os.PathLike[str]) -> str:
    return PurePath(path).suffix.lower()


def holds_rows(path: str | os.PathLike[str]) -> bool:
    """Whether such a file has a row for each center, and not whole summaries."""
    return ending_of(path) in (CSV, PARQUET)


def check_ending(path: str) -> None:
    """Of the command's output."""
    if not (path == STDOUT or holds_rows(path) or ending_of(path) in _FORMATS):
        raise UsageError(f"the output {path} must end in .jsonl or .avro, or in .csv or .parquet")


def summary_format(path: str | os.PathLike[str]) -> tuple[Encode, Assemble]:
    if path == STDOUT:
        return encode_json, assemble_lines
    try:
        return _FORMATS[ending_of(path)]
    except KeyError:
        advice = ": for a table, give result.centers to one of Beam's sinks" * holds_rows(path)
        raise UsageError(f"the output {path} must end in .jsonl or .avro{advice}") from None


def row_format(path: str, layout: "RowLayout", whole: bool) -> tuple[Encode, Assemble]:
    """`whole`: whether the output is one file, and not the many of a stream."""
    from beam_fkc._formats.write.csv_rows import CsvRows
    from beam_fkc._formats.write.parquet_rows import ParquetRows

    rows = CsvRows(layout) if ending_of(path) == CSV else ParquetRows(layout, whole)
    return rows.encode, rows.assemble


def reject_format(path: str | os.PathLike[str]) -> tuple[Encode, Assemble]:
    """Avro by its ending, and otherwise JSON Lines."""
    if ending_of(path) == ".avro":
        return encode_reject, functools.partial(assemble_container, schema="reject")
    return encode_json, assemble_lines
