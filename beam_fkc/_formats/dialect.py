"""The user's settings for text files."""

import codecs
from dataclasses import dataclass

from beam_fkc._errors import UsageError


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
