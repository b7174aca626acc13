"""Holds the user's settings for text files, and turns a file's bytes into UTF-8 by them."""

import codecs
import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from beam_fkc._errors import UsageError

#: The limit on a row or line. An unclosed quote would otherwise pull a whole file into memory.
MAX_RECORD_BYTES = 64 << 20

_START_BYTES = 256
#: UTF-16 with no byte-order mark can be valid UTF-8, but it has zero bytes between its letters.
_NUL_IN_FIRST_LINE = re.compile(rb"\0*(?:[^\0\r\n]+|[\r\n])\0")


@dataclass(frozen=True)
class Dialect:
    """Says how text files and workbooks are written, where detection fails or cannot tell.

    An encoding is never guessed. Every other setting that is None is detected in each file::

        ReadRecords("sales.csv", dialect=Dialect(encoding="cp1252", delimiter=";", decimal=","))

    Args:
        encoding: A name that Python knows, such as "cp1252" or "utf-16". The default is UTF-8.
        delimiter: The one character between values.
        decimal: The decimal mark, "." or ",".
        header_line: The line that has the names of the columns, counting from 1.
        escape: What stands before a quote inside quotes: a quote or a backslash.
        row_names: Whether each row begins with a value that the header does not name.
        no_header: Whether the file has no names. Its columns are then `column_1` and so on.
        sheet: The name of the sheet to read, in a workbook that has several.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    escape: str | None = None
    row_names: bool = False
    no_header: bool = False
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(self.encoding)  # refuses codecs that are not for text
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise UsageError(
                    f"{self.encoding!r} is not an encoding: try utf-8, utf-16 or cp1252"
                ) from None
        char = self.delimiter
        if char is not None and (len(char) != 1 or not char.isascii() or char in '"\r\n\0'):
            raise UsageError(f"the delimiter must be one character, such as ';', not {char!r}")
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.header_line is not None and self.header_line < 1:
            raise UsageError(f"the header line counts from 1, so it cannot be {self.header_line}")
        if self.no_header and (self.header_line or self.row_names):
            raise UsageError("--no-header goes with neither --header-line nor --row-names")
        if self.escape not in (None, '"', "\\"):
            raise UsageError(f"the escape must be a quote or a backslash, not {self.escape!r}")


class Utf8Reader:
    """Reads a stream of text in `encoding`, or else in UTF-8, and gives it as UTF-8.

    A byte-order mark is dropped. Bytes that are not text in that encoding raise `UsageError`.
    """

    def __init__(self, stream: BinaryIO, encoding: str | None) -> None:
        self._stream, self._encoding = stream, encoding or "UTF-8"
        self._is_utf8 = codecs.lookup(self._encoding).name == "utf-8"
        self._decoder = codecs.getincrementaldecoder(self._encoding)()
        self._breaks = dict.fromkeys(b"\n\r", 0)  # how many of each have been read
        #: The first bytes of the text, by which its format can be told. `read` gives them too.
        self.start = self._unread = self._decoded(_START_BYTES).removeprefix(codecs.BOM_UTF8)
        if _NUL_IN_FIRST_LINE.match(self.start):
            raise self._not_text(line=1)

    def read(self, size: int) -> bytes:
        """Return about `size` more bytes, or none at the end of the text."""
        data, self._unread = self._unread, b""
        return data or self._decoded(size)

    def _decoded(self, size: int) -> bytes:
        while True:
            data = raw = self._stream.read(size)
            if not (self._is_utf8 and raw.isascii() and not self._decoder.getstate()[0]):
                data = self._converted(raw)
            if data or not raw:
                self._count_breaks(data)
                return data

    def _converted(self, raw: bytes) -> bytes:
        try:
            return self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):  # Count the lines before the bad bytes.
                before = error.object[: error.start].decode(self._encoding, "ignore")
                self._count_breaks(before.encode())
            raise self._not_text(line=max(self._breaks.values()) + 1) from None

    def _count_breaks(self, data: bytes) -> None:
        for byte in self._breaks:
            if byte in data:  # NumPy counts several times as fast as `bytes.count`.
                self._breaks[byte] += int(np.count_nonzero(np.frombuffer(data, np.uint8) == byte))

    def _not_text(self, line: int) -> UsageError:
        return UsageError(
            f"line {line} is not text in {self._encoding}: name the file's encoding with "
            "--encoding, such as cp1252 or utf-16, or save the file as UTF-8"
        )
