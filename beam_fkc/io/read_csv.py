"""CSV with a header line, parsed by Arrow. Every column is read as text.

Arrow's type inference is left out on purpose: it would turn the group `007` into 7 and `NA` into
null, and judge each chunk by its first rows.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from beam_fkc.io.dialect import Dialect
from beam_fkc.records.errors import DataError
from beam_fkc.records.origin import FAULT

#: A quote that never closes would otherwise pull the whole file into memory.
MAX_ROW_BYTES = 64 << 20

_HEADER_BYTES = 1 << 16
# Matches up to a quoted value that does not close. A quote inside a bare value opens nothing.
_CLOSED = re.compile(rb'(?:[^"]++|(?<=[^,\r\n])"|"(?:[^"]++|"")*+")*+')
_FIRST_ROW = re.compile(rb'(?:[^"\r\n]++|(?<=[^,\r\n])"|"(?:[^"]++|"")*+")*+')
_NOT_UTF8 = "\uffff"  # a non-character: it marks undecodable bytes on their way through Arrow


class CsvFile:
    typed = False

    def __init__(self, stream: BinaryIO, dialect: Dialect | None = None) -> None:
        self._stream = stream
        self._pending = stream.read(len(codecs.BOM_UTF8)).removeprefix(codecs.BOM_UTF8)
        self.schema = pa.schema([(name, pa.string()) for name in self._read_header()])

    def count_rows(self) -> None:
        """Unknown without parsing the file."""

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        while data := self._read_rows(chunk_bytes):
            yield self._parse(data, names)

    def _read_header(self) -> list[str]:
        data = b""
        while not data:
            if not (data := self._read_rows(_HEADER_BYTES)):
                raise DataError("the file is empty: it has no header line")
            data = data.lstrip()
        end = _match_end(_FIRST_ROW, data, len(data))
        if b"\0" in data[:end]:
            raise DataError("the file is neither Avro nor CSV in UTF-8")
        self._pending = data[end:] + self._pending
        line = data[:end].decode(errors="replace").encode() + b"\n"
        header = csv.read_csv(pa.BufferReader(line), _read_options(line))
        return [name.strip() for name in header.column_names]

    def _read_rows(self, size: int) -> bytes:
        """About `size` bytes that end with a row; none at the end of the file."""
        data = self._pending
        while more := self._stream.read(max(size, len(data))):
            data += more
            if end := _end_of_rows(data):
                self._pending = data[end:]
                return data[:end]
            if len(data) > MAX_ROW_BYTES:
                raise DataError(f"a row is over {MAX_ROW_BYTES >> 20} MB: is a quote not closed?")
        self._pending = b""
        if (start := _match_end(_CLOSED, data, len(data))) < len(data):
            text = data[start : start + 40].decode(errors="replace")
            raise DataError(f"the quote that opens {text!r} is never closed")
        return data

    def _parse(self, data: bytes, names: Sequence[str]) -> pa.Table:
        data, undecodable = _as_utf8(data)
        ragged: list[csv.InvalidRow] = []

        def set_aside(row: csv.InvalidRow) -> str:
            ragged.append(row)
            return "skip"

        # Columns go by position, since those that are not needed may share a name.
        wanted = [str(self.schema.names.index(name)) for name in names]
        data = b"\n" + data  # or Arrow would take a leading U+FEFF for a byte-order mark
        table = csv.read_csv(
            pa.BufferReader(data),
            _read_options(data, [str(index) for index in range(len(self.schema))]),
            csv.ParseOptions(newlines_in_values=True, invalid_row_handler=set_aside),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
        ).rename_columns(list(names))
        if b" " in data or b"\t" in data:
            table = pa.table(
                [pc.ascii_trim(column, " \t") for column in table.columns], list(names)
            )
        if undecodable or ragged:
            table = _with_ragged(_with_encoding_faults(table), ragged)
        return table


def _read_options(data: bytes, names: list[str] | None = None) -> csv.ReadOptions:
    # Arrow numbers the rows that it sets aside only when it parses on one thread.
    return csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names)


def _match_end(pattern: re.Pattern[bytes], data: bytes, end: int) -> int:
    match = pattern.match(data, 0, end)
    return match.end() if match else 0


def _end_of_rows(data: bytes) -> int:
    """Just past the last line break outside quotes, or 0."""
    end = len(data)
    while True:
        end = max(data.rfind(b"\n", 0, end), data.rfind(b"\r", 0, end)) + 1
        closed = _match_end(_CLOSED, data, end) if b'"' in data else end
        if closed == end:
            return end
        end = closed


def _as_utf8(data: bytes) -> tuple[bytes, bool]:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", _NOT_UTF8, text).encode(), True
    return data, False


def _with_encoding_faults(table: pa.Table) -> pa.Table:
    faults = pa.nulls(table.num_rows, pa.string())
    for name in reversed(table.column_names):
        cause = f"{name} is not UTF-8 text: save the file as UTF-8"
        faults = pc.if_else(pc.match_substring(table[name], _NOT_UTF8), cause, faults)
    return table.append_column(FAULT, faults)


def _with_ragged(table: pa.Table, ragged: list[csv.InvalidRow]) -> pa.Table:
    """Rows with too few or too many values go back to their places, so that numbering holds."""
    real = [row for row in ragged if row.text.strip()]  # a line of spaces is an empty line
    if not real:
        return table
    causes = [
        f"the row has {row.actual_columns} values where the header has {row.expected_columns}: "
        f"{row.text!r}"
        for row in real
    ]
    parsed = np.delete(np.arange(table.num_rows + len(ragged)), [r.number - 1 for r in ragged])
    places = np.concatenate([parsed, [row.number - 1 for row in real]])
    both = pa.concat_tables([table, pa.table({FAULT: causes})], promote_options="default")
    return both.take(np.argsort(places))
