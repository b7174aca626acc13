"""Where a CSV file's rows end, what separates its values, and which line is its header.

A wrong guess here gives wrong column names, so it ends in an error and never in a misread.
"""

import re
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from beam_fkc._errors import DataError, UsageError
from beam_fkc.io.dialect import Dialect

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}

_SAMPLE_ROWS = 100
_SEP_LINE = re.compile(rb'"?sep=([ -!#-~\t])"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)
_LINE_END = re.compile(rb"\r\n?|\n")
_NUMBER_START = re.compile(r"[-+]?[.,]?\d")
_QUOTED = rb'"(?:[^"]++|"")*+"'


class CsvSyntax:
    """Arrow's rules of quoting, except that spaces may stand before an opening quote."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        sep = re.escape(delimiter.encode())
        spaces = b"" if delimiter == " " else rb" *+"
        blank = b"[%b]*+" % b" \t".replace(delimiter.encode(), b"")
        rest = rb"[^%b\r\n]*+" % sep
        value = rb'(?:%b%b%b|(?!%b")%b)' % (spaces, _QUOTED, rest, spaces, rest)
        row = rb"%b(?:%b%b)*+(?:\r\n?|\n)" % (value, sep, value)
        empty_value = rb'%b(?:"%b")?+%b' % (blank, blank, blank)
        empty = rb"%b(?:%b%b)*+(?:\r\n?|\n)" % (empty_value, sep, empty_value)
        self.row = re.compile(row)
        self._rows = re.compile(rb"(?:%b)*+" % row)
        self._empty = re.compile(empty)
        self._filled = re.compile(rb"%b|(%b)" % (empty, row))
        self._value = re.compile(rb"(%b)(?:%b|\r\n?|\n)" % (value, sep))
        self._spaced = re.compile(rb'[%b\r\n] ++"' % sep)
        self._tight = re.compile(rb"%b(%b%b)|([^%b\r\n]++|.)" % (spaces, _QUOTED, rest, sep), re.S)

    def end_of_rows(self, data: bytes) -> int:
        """Just past the last line break outside quotes, or 0."""
        end = _past_last_break(data, len(data))
        if b'"' not in data or self._quotes_pair_up(np.frombuffer(data, np.uint8, end)):
            return end
        return _match_end(self._rows, data, end)

    def tighten(self, rows: bytes) -> bytes:
        """Without spaces before opening quotes, which Arrow would take for part of the value."""
        if not self._has_spaced_quote(rows):
            return rows
        return b"".join(quoted or bare for quoted, bare in self._tight.findall(rows))

    def without_empty(self, rows: bytes) -> bytes:
        return b"".join(self._filled.findall(rows))

    def is_empty(self, row: str) -> bool:
        return bool(self._empty.fullmatch(row.encode() + b"\n"))

    def cells(self, row: bytes) -> list[str]:
        return [_unquote(value.decode()) for value in self._value.findall(row)]

    def _quotes_pair_up(self, lines: np.ndarray) -> bool:
        """Whether each quote opens a value or closes one: usual, and far quicker than the regex."""
        quotes = np.flatnonzero(lines == ord('"'))
        before = lines[quotes[::2] - 1]  # the very first wraps round to the last line break
        allowed = list(b'"\r\n' + self.delimiter.encode())
        return len(quotes) % 2 == 0 and bool(np.isin(before, allowed).all())

    def _has_spaced_quote(self, data: bytes) -> bool:
        if b'"' not in data:
            return False
        codes = np.frombuffer(data, np.uint8)
        spaced = ((codes[:-1] == ord(" ")) & (codes[1:] == ord('"'))).any()
        return bool(spaced and self._spaced.search(b"\n" + data))


syntax_of = cache(CsvSyntax)


class CsvLayout(NamedTuple):
    syntax: CsvSyntax
    names: list[str]
    line: int  #: of the header, from 1
    has_title: bool  #: whether there is text above the header
    end: int  #: of the header, in bytes
    sample: list[list[str]]  #: the first rows below it that have a value for each name


class _Row(NamedTuple):
    start: int
    end: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def find_layout(prefix: bytes, dialect: Dialect) -> CsvLayout | None:
    """None if `prefix`, which is whole lines, holds no whole row that could be the header."""
    start, delimiter = 0, dialect.delimiter
    if sep_line := _SEP_LINE.match(prefix):
        start, delimiter = sep_line.end(), delimiter or sep_line[1].decode()
    if dialect.header_line:
        ends = [0, *(found.end() for found in _LINE_END.finditer(prefix))]
        if dialect.header_line >= len(ends):
            return None
        start = ends[dialect.header_line - 1]
    present = [sep for sep in DELIMITERS if sep == "," or sep.encode() in prefix]
    layouts = [
        layout
        for sep in ([delimiter] if delimiter else present)
        if (layout := _layout(prefix, start, syntax_of(sep), bool(dialect.header_line)))
    ]
    best = max(layouts, key=_score, default=None)
    if best and any("\0" in name for name in best.names):
        raise DataError("the file is not text, and is neither Avro nor Parquet")
    if best and dialect.header_line not in (None, best.line):
        raise UsageError(f"line {dialect.header_line}, which --header-line names, is empty")
    return best


def _layout(prefix: bytes, start: int, syntax: CsvSyntax, header_given: bool) -> CsvLayout | None:
    rows: list[_Row] = []
    while len(rows) < _SAMPLE_ROWS and (found := syntax.row.match(prefix, start)):
        if any(cells := syntax.cells(found[0])):
            rows.append(_Row(start, found.end(), cells))
        start = found.end()
    if not rows:
        return None
    index = 0 if header_given else _header_index(rows)
    header = rows[index]
    line = len(_LINE_END.findall(prefix, 0, header.start)) + 1
    sample = [row.cells for row in rows[index + 1 :] if len(row.cells) == len(header.cells)]
    return CsvLayout(syntax, header.cells, line, index > 0, header.end, sample)


def _header_index(rows: list[_Row]) -> int:
    """The row with the most values, of those above the first full row of data."""
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    typical = sorted(row.filled for row in rows)[len(rows) // 2]
    full = (n for n, row in enumerate(rows) if row.filled >= typical and _has_number(row.cells))
    data = next(full, len(rows))
    above = [n for n in range(data) if rows[n].filled > max(typical / 2, 1)]
    if not above:  # the names may be numbers themselves
        return data if data < len(rows) and typical > 1 else 0
    return max(above, key=lambda n: (len(rows[n].cells) == width, rows[n].filled))


def _score(layout: CsvLayout) -> tuple[bool, bool, bool, int]:
    several = sum(map(bool, layout.names)) > 1
    return several, bool(layout.sample), not _has_number(layout.names), len(layout.sample)


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER_START.match, cells))


def _unquote(value: str) -> str:
    if (value := value.strip()).startswith('"') and (end := value.rfind('"')):
        value = value[1:end].replace('""', '"') + value[end + 1 :]
    return value.strip()


def _past_last_break(data: bytes, end: int) -> int:
    newline = data.rfind(b"\n", 0, end)
    return max(newline, data.rfind(b"\r", newline + 1, end)) + 1


def _match_end(pattern: re.Pattern[bytes], data: bytes, end: int) -> int:
    match = pattern.match(data, 0, end)
    return match.end() if match else 0
