"""CSV whose quotes are escaped with a backslash, as Spark and R's `write.table` write them.

The delimiter is not known yet, so any that is usual counts as one here.
"""

import re
from functools import cache

from beam_fkc._errors import UsageError
from beam_fkc._formats.dialect import Dialect
from beam_fkc._formats.read.text.decoding import Utf8Reader

#: A non-character. It stands for an escaped quote until the rows have been parsed.
ESCAPED_QUOTE = "\ufffe"

_QUOTE, _BACKSLASH = '"', "\\"
_PAIR = b"\xff"  # no UTF-8 has it
_SAMPLE_BYTES = 1 << 16
_LINE_END = re.compile(rb"[\r\n]|\Z")
_GIVE_ESCAPE = (
    "give --escape backslash if Spark or R's write.table wrote the file, or else --escape quote"
)


class UnescapedText:
    """Text with no backslash escape left. The rows around the first `\\"` tell if it is one."""

    def __init__(self, text: Utf8Reader, dialect: Dialect) -> None:
        self._text, self._escape = text, dialect.escape
        self._delimiters = b",;\t| " + (dialect.delimiter or "").encode()
        self.notes = text.notes
        self._pending = b""
        self._quoted = False  # whether what was given out ends inside quotes
        self._gave_pair = False  # whether it had two backslashes in quotes, left as two

    def read(self, size: int) -> bytes:
        """About `size` bytes; none only at the end."""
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
        """Whole lines, unless one is very long."""
        data = self._pending
        while more := self._text.read(size):
            data += more
            end = past_last_break(data, len(data))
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
        first = data.index(b'\\"')
        start = past_last_break(data, first)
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
            line = _LINE_END.search(rows, at)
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


def past_last_break(data: bytes, end: int) -> int:
    newline = data.rfind(b"\n", 0, end)
    return max(newline, data.rfind(b"\r", newline + 1, end)) + 1


@cache
def _grammars(delimiters: bytes) -> dict[str, re.Pattern[bytes]]:
    """For each escape, a row that a writer with that escape could have written."""
    inside = rb"[^%b\r\n]" % re.escape(delimiters)
    row = rb'(?:%b|(?<!%b)"(?:%b)*+"(?!%b))*+(?:[\r\n]|\Z)'
    return {
        _QUOTE: re.compile(row % (rb'[^"\r\n]++', inside, rb'[^"]++|""', inside)),
        _BACKSLASH: re.compile(
            row % (rb'[^"\\\r\n]++|\\["\\]?+', inside, rb'[^"\\]++|\\.', inside), re.DOTALL
        ),
    }


def _brief(row: bytes) -> str:
    at = row.index(b'\\"')
    return repr(row[max(at - 30, 0) : at + 30].decode(errors="replace").strip())
