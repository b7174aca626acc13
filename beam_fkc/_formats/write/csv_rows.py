"""CSV that a spreadsheet can open: text is never run as a formula, and numbers stay numbers."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._formats.rows.kinds import NUMERAL, as_text
from beam_fkc._formats.rows.layout import RowLayout

#: Text that starts so gets an apostrophe before it. Python and Arrow read the pattern alike.
_FORMULA = r"^([\t\r]|[ \n]*[=+\-@])"
_is_formula = re.compile(_FORMULA).match


class CsvRows:
    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        self._numerals = [column.numerals for column in layout.columns]
        self.header = header_line(column.name for column in layout.columns)

    def encode(self, summary: Mapping[str, Any]) -> bytes:
        lines = (",".join(map(_cell, row, self._numerals)) for row in self._layout.rows(summary))
        return "".join(f"{line}\n" for line in lines).encode()

    def assemble(self, rows: Iterable[bytes], file: BinaryIO) -> None:
        file.write(self.header)
        for lines in rows:
            file.write(lines)


def header_line(names: Iterable[str]) -> bytes:
    cells = (name if name.isidentifier() else _cell(name, False) for name in names)
    return f"{','.join(cells)}\n".encode()


def inert_texts(texts: pa.Array) -> pa.Array:
    """A whole column of text, for a writer that quotes it."""
    return pc.replace_substring_regex(texts, _FORMULA, r"'\1")


def _cell(value: Any, numerals: bool) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return repr(value)
    text = as_text(value)
    if isinstance(value, bool) or (numerals and NUMERAL.fullmatch(text)):
        return text
    quoted = text.replace('"', '""')
    return f'"\'{quoted}"' if _is_formula(text) else f'"{quoted}"'
