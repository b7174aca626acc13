"""The user's settings for text files."""

import codecs
import re
from dataclasses import dataclass
from typing import BinaryIO

from beam_fkc._errors import DataError, UsageError


@dataclass(frozen=True)
class Dialect:
    """Whatever is None is detected in each file."""

    encoding: str | None = None  #: a name that Python knows, such as "cp1250"
    delimiter: str | None = None  #: the one character between values
    decimal: str | None = None  #: "." or ","
    header_line: int | None = None  #: counting from 1
    escape: str | None = None  #: what stands before a quote inside quotes: a quote or a backslash
    row_names: bool = False  #: if true, each row begins with a value that the header does not name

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
        if self.escape not in (None, '"', "\\"):
            raise UsageError(f"the escape must be a quote or a backslash, not {self.escape!r}")


# TODO-JOINED A text file's bytes as UTF-8, whatever they were saved as.

#: A non-character: it stands for bytes that the encoding has no character for.
UNDECODABLE = "\uffff"
#: The limit on a row or line. An unclosed quote would otherwise pull a whole file into memory.
MAX_RECORD_BYTES = 64 << 20
GIVE_ENCODING = "give --encoding, or save the file as UTF-8"

_SAMPLE_BYTES = 1 << 16
_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's mark, with which it begins
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WITHOUT_BOM = {rb"(?:[\t-~]\0){2}": "utf-16-le", rb"(?:\0[\t-~]){2}": "utf-16-be"}
_NON_ASCII = re.compile(rb"[\x80-\xff]")
# Western words never have four accented letters in a row; words of other scripts do.
_OTHER_SCRIPT = re.compile(rb"[\xc0-\xff]{4}|[\x80-\xff]{6}|[\x81\x8d\x8f\x90\x9d]")
_UTF8_ACCENT = re.compile(rb"\xc3[\x80-\xbf]")

codecs.register_error("beam_fkc.mark", lambda error: (UNDECODABLE, getattr(error, "end", 0)))


class Utf8Reader:
    """A byte-order mark decides the encoding, then `encoding`, then the first non-ASCII bytes."""

    def __init__(self, stream: BinaryIO, encoding: str | None) -> None:
        self.notes: list[str] = []
        self._stream = stream
        self._lookahead = stream.read(4)
        self._decoder: codecs.IncrementalDecoder | None = None
        self._guessed = False
        found = [name for form, name in _WITHOUT_BOM.items() if re.match(form, self._lookahead)]
        encoding = encoding or next(iter(found), None)
        for bom, name in _BOMS.items():
            if self._lookahead.startswith(bom):
                self._lookahead, encoding = self._lookahead.removeprefix(bom), name
                break
        if encoding:
            self._set_encoding(encoding)

    def read(self, size: int) -> bytes:
        """About `size` bytes; none only at the end."""
        while True:
            raw, self._lookahead = self._lookahead + self._stream.read(size), b""
            if self._decoder is None:
                if raw.isascii():
                    return raw
                raw += self._stream.read(_SAMPLE_BYTES)
                self._set_encoding(self._guess(raw))
            if (data := self._decode(raw)) or not raw:
                return data

    def _set_encoding(self, encoding: str) -> None:
        self._name = codecs.lookup(encoding).name
        self._decoder = codecs.getincrementaldecoder(encoding)("beam_fkc.mark")
        if self._name != "utf-8" and not self._guessed:
            self.notes.append(f"the text is read as {self._name.upper()}")

    def _guess(self, raw: bytes) -> str:
        start = first.start() if (first := _NON_ASCII.search(raw)) else 0
        sample = raw[start : start + _SAMPLE_BYTES]
        text = codecs.getincrementaldecoder("utf-8")("beam_fkc.mark").decode(
            sample, len(sample) < 4
        )
        broken = text.count(UNDECODABLE)
        if len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken or b"\0" in sample:
            return "utf-8"
        if _OTHER_SCRIPT.search(sample):
            raise UsageError(f"the text is neither UTF-8 nor Windows-1252: {GIVE_ENCODING}")
        self._guessed = True
        example = (raw[max(start - 12, 0) : start].split(b"\n")[-1] + sample[:12]).splitlines()[0]
        self.notes.append(
            f"the text is read as Windows-1252 ({example.decode('cp1252', 'replace')!r}); "
            "if that looks wrong, give --encoding"
        )
        return "cp1252"

    def _decode(self, raw: bytes) -> bytes:
        assert self._decoder is not None
        if self._name == "utf-8" and raw.isascii() and not self._decoder.getstate()[0]:
            return raw
        if self._guessed and _UTF8_ACCENT.search(raw):
            raise DataError(f"the text mixes UTF-8 with another encoding: {GIVE_ENCODING}")
        try:
            return self._decoder.decode(raw, not raw).encode(errors="replace")
        except UnicodeError as error:
            raise UsageError(f"the text is not {self._name} ({error}): {GIVE_ENCODING}") from None
