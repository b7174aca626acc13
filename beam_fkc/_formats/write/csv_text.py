"""Spells values as CSV, and keeps a spreadsheet from running text as a formula.

The guard is an apostrophe before the text. A program would take that for part of the value, so the
changed cells are counted and told, and `raw` CSV has none.
"""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._formats.column_types import NUMERAL, as_text

#: The name under which a run counts the cells that got an apostrophe.
GUARDED = "guarded_cells"

#: Text that starts like this gets an apostrophe before it. Python and Arrow read the pattern alike.
_FORMULA = r"^([\t\r]|[ \n]*[=+\-@])"
_is_formula = re.compile(_FORMULA).match
#: A number in any locale's spelling, or the dash of a missing one. No formula is made of these.
_is_figure = re.compile(r"[-+]?[0-9.,' \u00a0\u202f]*([eE][-+]?[0-9]+)?%?").fullmatch
_needs_quotes = re.compile(r'[",;\t\r\n]|^ | $').search


class CsvText:
    """Spells the cells of one output, and counts those that it guards."""

    def __init__(self, raw: bool = False) -> None:
        self._raw = raw
        self.guarded = 0

    def count(self, cells: int) -> None:
        """Note that so many more cells got an apostrophe."""
        self.guarded += cells

    def header(self, names: Iterable[str]) -> bytes:
        """Return the line of the columns' names."""
        cells = (name if name.isidentifier() else self.cell(name) for name in names)
        return f"{','.join(cells)}\n".encode()

    def cell(self, value: Any, numerals: bool = False) -> str:
        """Spell a value, with text in quotes. With `numerals`, text that is a number has none."""
        if value is None:
            return ""
        if type(value) in (int, float):
            return repr(value)
        text = as_text(value)
        if isinstance(value, bool) or (numerals and NUMERAL.fullmatch(text)):
            return text
        if not self._raw and _is_formula(text):
            self.count(1)
            text = f"'{text}"
        return _quoted(text)

    def copied_cell(self, value: Any) -> str:
        """Spell a value as a person's table has it: in quotes only if it needs them."""
        if not isinstance(value, str) or (_is_formula(value) and not _is_figure(value)):
            return self.cell(value)
        return _quoted(value) if _needs_quotes(value) else value

    def column(self, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        """Guard a whole column of text, for a writer that quotes it."""
        formulas = 0 if self._raw else pc.sum(pc.match_substring_regex(texts, _FORMULA)).as_py()
        if not formulas:
            return texts
        self.count(formulas)
        return pc.replace_substring_regex(texts, _FORMULA, r"'\1")


def guard_notes(guarded: int) -> list[str]:
    """Return the line that tells how many cells the guard has changed, if it has changed any."""
    if not guarded:
        return []
    cells = "1 cell of CSV" if guarded == 1 else f"{guarded:,} cells of CSV"
    return [
        f"warning: {cells} got an apostrophe in front, so that a spreadsheet does not run the text "
        "as a formula; for a program, give --raw-csv or write .parquet"
    ]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
