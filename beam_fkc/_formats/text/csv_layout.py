"""Finds out how a CSV file is laid out: its delimiter, its header, and how it quotes.

`find_layout` tries each usual delimiter on the first rows, and picks the header among them. A wrong
guess of either gives wrong column names, so it ends in an error and never in a misread. A wrong
guess that rows begin with a name would shift the columns, so that takes clear signs, and is told.

`CsvSyntax` knows where rows and values end. `UnescapedText` runs before both, and rewrites the
backslash escapes of Spark and R, so that the rest sees only one way of quoting.
"""

from __future__ import annotations

import re
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.text.dialect import Dialect, Utf8Reader

#: The delimiters that are tried, each with its name for messages.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
#: A non-character, which stands for an escaped quote until the rows have been parsed.
ESCAPED_QUOTE = "\ufffe"

_SAMPLE_ROWS = 100
_SAMPLE_BYTES = 1 << 16
_SEP_LINE = re.compile(rb'"?sep=([ -!#-~\t])"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)
_LINE_END = re.compile(rb"\r\n?|\n")
_BREAK_OR_END = re.compile(rb"[\r\n]|\Z")
_NUMBER_START = re.compile(r"[-+]?[.,]?\d")
_QUOTED = rb'"(?:[^"]++|"")*+"'
_QUOTE, _BACKSLASH = '"', "\\"
#: Stands for two backslashes while escapes are rewritten. No UTF-8 has this byte.
_PAIR = b"\xff"
_GIVE_ESCAPE = (
    "give --escape backslash if Spark or R's write.table wrote the file, or else --escape quote"
)


class CsvLayout(NamedTuple):
    """Describes a CSV file, as its first rows show it."""

    syntax: CsvSyntax
    names: list[str]
    line: int  #: of the header, or if there is none of the first row, from 1
    has_title: bool  #: whether there is text above the header
    end: int  #: of the header, in bytes
    sample: list[list[str]]  #: the first rows below it that have a value for each name
    ragged: int  #: how many of the first rows do not
    has_row_names: bool  #: whether the header lacks the first name, which is then empty


def find_layout(prefix: bytes, dialect: Dialect) -> CsvLayout | None:
    """Return the layout of a file that starts with `prefix`, which is whole lines.

    Return None if those hold no whole row that could be the header.
    """
    start, delimiter = 0, dialect.delimiter
    if sep_line := _SEP_LINE.match(prefix):
        start, delimiter = sep_line.end(), delimiter or sep_line[1].decode()
    if dialect.header_line:
        ends = [0, *(found.end() for found in _LINE_END.finditer(prefix))]
        if dialect.header_line >= len(ends):
            return None
        start = ends[dialect.header_line - 1]
    present = [sep for sep in DELIMITERS if sep == "," or (sep != " " and sep.encode() in prefix)]
    layouts = [
        layout
        for sep in ([delimiter] if delimiter else present)
        if (layout := _layout(prefix, start, _syntax_of(sep), dialect))
    ]
    best = max(layouts, key=_score, default=None)
    if not delimiter and not (best and all(_score(best))):  # Spaces are the last resort.
        spaced = _layout(prefix, start, _syntax_of(" "), dialect)
        if spaced and _is_better(spaced, best):
            best = spaced
    if best and any("\0" in name for name in best.names):
        raise DataError("the file is not text, and is in no other format that can be read")
    if best and dialect.header_line not in (None, best.line):
        raise UsageError(f"line {dialect.header_line}, which --header-line names, is empty")
    return best


class _Row(NamedTuple):
    start: int
    end: int
    cells: list[str]
    lead: bytes  #: its first byte

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def _layout(prefix: bytes, start: int, syntax: CsvSyntax, dialect: Dialect) -> CsvLayout | None:
    """Return the layout that one delimiter gives to the rows from the byte `start` on."""
    rows: list[_Row] = []
    while len(rows) < _SAMPLE_ROWS and (found := syntax.row.match(prefix, start)):
        if any(cells := syntax.cells(found[0])):
            rows.append(_Row(start, found.end(), cells, found[0][:1]))
        start = found.end()
    if not rows:
        return None
    if syntax.delimiter == " " and rows[-1].cells[0] != "#":
        width = len(rows[-1].cells)
        rows = [
            row._replace(cells=row.cells[1:])
            if row.cells[0] == "#" and len(row.cells) != width
            else row
            for row in rows
        ]
    if dialect.no_header:
        return _layout_with_no_header(prefix, rows, syntax)
    index = 0 if dialect.header_line or _heads_named_rows(rows, syntax) else _header_index(rows)
    header, below = rows[index], rows[index + 1 :]
    line = len(_LINE_END.findall(prefix, 0, header.start)) + 1
    names = _without_comment_mark(header.cells) if header.lead == b"#" else header.cells
    wider = _one_wider(header, below)
    named, ends_filled = _are_named(header, wider, syntax), any(row.cells[-1] for row in wider)
    # If both a name and an empty last value would explain the extra one, the user must say.
    if has_row_names := dialect.row_names or (named and ends_filled):
        names = ["", *names]
    elif len(wider) > 1 and not named and not ends_filled:
        names = [*names, ""]  # Each row ends in a delimiter.
    sample = [row.cells for row in below if len(row.cells) == len(names)]
    ragged = len(below) - len(sample)
    return CsvLayout(syntax, names, line, index > 0, header.end, sample, ragged, has_row_names)


def _layout_with_no_header(prefix: bytes, rows: list[_Row], syntax: CsvSyntax) -> CsvLayout:
    """Take the rows from the first one of the usual width on. Any before it are a title."""
    width = _usual_width(rows)
    index = next(n for n, row in enumerate(rows) if len(row.cells) == width)
    sample = [row.cells for row in rows if len(row.cells) == width]
    names = [f"column_{number + 1}" for number in range(width)]
    start, ragged = rows[index].start, len(rows) - index - len(sample)
    line = len(_LINE_END.findall(prefix, 0, start)) + 1
    return CsvLayout(syntax, names, line, index > 0, start, sample, ragged, False)


def _usual_width(rows: list[_Row]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _score(layout: CsvLayout) -> tuple[bool, bool, bool, int]:
    """Rank a layout: several names, rows that fit them, no numbers as names, the most rows."""
    several = sum(map(bool, layout.names)) + layout.has_row_names > 1
    return several, bool(layout.sample), not _has_number(layout.names), len(layout.sample)


def _is_better(spaced: CsvLayout, other: CsvLayout | None) -> bool:
    """Say whether spaces, as the delimiter, fit clearly better than the best other one."""
    if len(spaced.names) < 2 or len(spaced.sample) <= spaced.ragged:
        return False
    if not any(map(_has_number, spaced.sample)):
        return False
    return other is None or _score(spaced)[:3] > _score(other)[:3]


def _header_index(rows: list[_Row]) -> int:
    """Find the header: the row with the most values, of those above the first full row of data."""
    width = _usual_width(rows)
    typical = sorted(row.filled for row in rows)[len(rows) // 2]
    full = (n for n, row in enumerate(rows) if row.filled >= typical and _has_number(row.cells))
    data = next(full, len(rows))
    above = [n for n in range(data) if rows[n].filled > max(typical / 2, 1)]
    if not above:  # the names may be numbers themselves
        return data if data < len(rows) and typical > 1 else 0
    # Of two comments that would do, the later is the header.
    return max(
        above,
        key=lambda n: (len(rows[n].cells) == width, rows[n].filled, n * (rows[n].lead == b"#")),
    )


def _without_comment_mark(names: list[str]) -> list[str]:
    """Drop the `# ` that NumPy puts before its header, but keep that of `# of rooms`."""
    first, *others = names
    bare = first.removeprefix("# ")
    if " " in bare or any(name == bare or name.startswith("#") for name in others):
        return names
    return [bare, *others]


def _heads_named_rows(rows: list[_Row], syntax: CsvSyntax) -> bool:
    """Say whether the first row is the header of rows that begin with a name, and is no title."""
    first, wider = rows[0], _one_wider(rows[0], rows[1:])
    if len(first.cells) == 1:
        return first.lead == b'"' and _are_numbered(wider)
    is_data = _are_named(first, wider, syntax) and _has_number(wider[0].cells[1:])
    return is_data and not _has_number(first.cells)


def _one_wider(header: _Row, below: list[_Row]) -> list[_Row]:
    """Return the rows that have one value more than the header, if nearly all do."""
    wider = [row for row in below if len(row.cells) == len(header.cells) + 1]
    return wider if len(wider) > 0.75 * len(below) else []


def _are_named(header: _Row, rows: list[_Row], syntax: CsvSyntax) -> bool:
    """Say whether the one value too many in each row is its name, as R's `write.table` writes it.

    A comma that was not quoted, in a number or a name, also gives one too many.
    """
    names = [row.cells[0] for row in rows]
    if not names or len(set(names)) < len(names) or not all(names):
        return False
    if all(row.lead == b'"' for row in (header, *rows)):
        return True
    if syntax.delimiter == ",":
        return len(rows) > 2 and _are_numbered(rows)
    return _are_numbered(rows) or not _has_number(names)


def _are_numbered(rows: list[_Row]) -> bool:
    """Say whether the rows' first values count up from 1, as R's do, or from 0, as pandas' do."""
    names = [row.cells[0] for row in rows]
    counts = ([str(first + n) for n in range(len(rows))] for first in (0, 1))
    return bool(names) and names in counts


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER_START.match, cells))


class CsvSyntax:
    """Splits text into rows and values by Arrow's rules, but allows spaces before a quote."""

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
        """Return the offset just past the last line break outside quotes, or 0."""
        end = _past_last_break(data, len(data))
        if b'"' not in data or self._quotes_pair_up(np.frombuffer(data, np.uint8, end)):
            return end
        return _match_end(self._rows, data, end)

    def tighten(self, rows: bytes) -> bytes:
        """Remove spaces before opening quotes, which Arrow would take for part of the value."""
        if not self._has_spaced_quote(rows):
            return rows
        return b"".join(quoted or bare for quoted, bare in self._tight.findall(rows))

    def without_empty(self, rows: bytes) -> bytes:
        """Remove the rows that hold nothing but delimiters and empty values."""
        return b"".join(self._filled.findall(rows))

    def is_empty(self, row: str) -> bool:
        """Say whether a row holds nothing but delimiters and empty values."""
        return bool(self._empty.fullmatch(row.encode() + b"\n"))

    def cells(self, row: bytes) -> list[str]:
        """Return the values of one row, without their quotes."""
        return [_unquote(value.decode()) for value in self._value.findall(row)]

    def _quotes_pair_up(self, lines: np.ndarray) -> bool:
        """Say whether each quote opens or closes a value. That is usual, and spares the regex."""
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


_syntax_of = cache(CsvSyntax)


def _unquote(value: str) -> str:
    if (value := value.strip()).startswith('"') and (end := value.rfind('"')):
        value = value[1:end].replace('""', '"') + value[end + 1 :]
    return value.strip().replace(ESCAPED_QUOTE, '"')


def _match_end(pattern: re.Pattern[bytes], data: bytes, end: int) -> int:
    match = pattern.match(data, 0, end)
    return match.end() if match else 0


class UnescapedText:
    """Reads text in which a backslash may escape a quote, and gives it with no such escape left.

    Unless the dialect says, the rows around the first escaped quote tell whether it is one. The
    delimiter is not known yet, so any that is usual counts as one here.
    """

    def __init__(self, text: Utf8Reader, dialect: Dialect) -> None:
        self._text, self._escape = text, dialect.escape
        self._delimiters = b",;\t| " + (dialect.delimiter or "").encode()
        self.notes: list[str] = []
        self._pending = b""
        self._quoted = False  # whether what was given out ends inside quotes
        self._gave_pair = False  # whether it had two backslashes in quotes, left as two

    def read(self, size: int) -> bytes:
        """Return about `size` more bytes, or none at the end of the text."""
        if self._escape == _QUOTE:
            data, self._pending = self._pending, b""
            return data or self._text.read(size)
        data = self._lines(size)
        if self._escape is None and b"\\" in data and b'\\"' in data:
            data += self._lines(_SAMPLE_BYTES)
            self._detect(data)
        if self._escape == _BACKSLASH:
            return self._unescaped(data)
        if b"\\" in data and not self._gave_pair:
            self._gave_pair = b"\\\\" in b'"'.join(data.split(b'"')[not self._quoted :: 2])
        self._quoted = self._ends_quoted(data)
        return data

    def _lines(self, size: int) -> bytes:
        """Read whole lines, unless one is very long."""
        data = self._pending
        while more := self._text.read(size):
            data += more
            end = _past_last_break(data, len(data))
            if len(data) - end > _SAMPLE_BYTES:
                end = len(data) - (len(data) - len(data.rstrip(b"\\"))) % 2
            if end:
                self._pending = data[end:]
                return data[:end]
        self._pending = b""
        return data

    def _ends_quoted(self, data: bytes) -> bool:
        return self._quoted ^ (b'"' in data and data.count(b'"') % 2 == 1)

    def _detect(self, data: bytes) -> None:
        """Settle the escape, if some row near the first escaped quote fits only one of the two."""
        first = data.index(b'\\"')
        start = _past_last_break(data, first)
        rows, grammars = data[start:], _grammars(self._delimiters)
        # An earlier quote in a bare value, as in 5" pipe, opened nothing.
        if self._ends_quoted(data[:start]) and not grammars[_QUOTE].match(rows):
            rows = b'"' + rows
        shown, at = dict[str, bytes](), 0
        while at < min(len(rows), first - start + _SAMPLE_BYTES):
            fits = {
                name: row[0] for name, each in grammars.items() if (row := each.match(rows, at))
            }
            if len(set(fits.values())) > 1 or len(fits) == 1:
                shown = {name: row for name, row in fits.items() if b'\\"' in row} | shown
            line = _BREAK_OR_END.search(rows, at)
            at += min(map(len, fits.values())) if fits else (line.end() - at if line else 1)
        if len(shown) > 1:
            raise UsageError(
                f"a backslash may escape a quote in {_brief(shown[_BACKSLASH])}, and may be text "
                f"in {_brief(shown[_QUOTE])}: {_GIVE_ESCAPE}"
            )
        if _BACKSLASH in shown and self._gave_pair:
            raise UsageError(
                f"a backslash escapes a quote in {_brief(shown[_BACKSLASH])}, so two backslashes "
                f"in earlier rows may stand for one: {_GIVE_ESCAPE}"
            )
        self._escape = next(iter(shown), None)
        if self._escape == _BACKSLASH:
            self.notes.append("a backslash escapes a quote; if it does not, give --escape quote")

    def _unescaped(self, data: bytes) -> bytes:
        data = data.replace(b"\\\\", _PAIR).replace(b'\\"', ESCAPED_QUOTE.encode())
        if _PAIR in data:
            parts, quoted = data.split(b'"'), slice(not self._quoted, None, 2)
            # Spark doubles each backslash in quotes. R doubles none, which a lone one shows.
            parts[quoted] = [p if b"\\" in p else p.replace(_PAIR, b"\\") for p in parts[quoted]]
            data = b'"'.join(parts).replace(_PAIR, b"\\\\")
        self._quoted = self._ends_quoted(data)
        return data


@cache
def _grammars(delimiters: bytes) -> dict[str, re.Pattern[bytes]]:
    """Return, for each escape, the pattern of a row that a writer with that escape could write."""
    inside = rb"[^%b\r\n]" % re.escape(delimiters)
    row = rb'(?:%b|(?<!%b)"(?:%b)*+"(?!%b))*+(?:[\r\n]|\Z)'
    return {
        _QUOTE: re.compile(row % (rb'[^"\r\n]++', inside, rb'[^"]++|""', inside)),
        _BACKSLASH: re.compile(
            row % (rb'[^"\\\r\n]++|\\["\\]?+', inside, rb'[^"\\]++|\\.', inside), re.DOTALL
        ),
    }


def _past_last_break(data: bytes, end: int) -> int:
    newline = data.rfind(b"\n", 0, end)
    return max(newline, data.rfind(b"\r", newline + 1, end)) + 1


def _brief(row: bytes) -> str:
    at = row.index(b'\\"')
    return repr(row[max(at - 30, 0) : at + 30].decode(errors="replace").strip())
