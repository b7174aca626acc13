"""Reads CSV and TSV files. Arrow parses them, and every column is text.

Arrow's type inference is left out on purpose: it would turn the group `007` into 7 and `NA` into
null, and infer each chunk's types from its first rows. Only the columns of features are touched:
numbers as spreadsheets write them (1.234,5 and 1,234.5) are rewritten as 1234.5.
"""

import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.record_file import WHOLE_BYTES, FileSplit, RecordFile, WholeFile
from beam_fkc._formats.text import csv_header
from beam_fkc._formats.text.csv_layout import (
    DELIMITERS,
    ESCAPED_QUOTE,
    CsvLayout,
    UnescapedText,
    find_layout,
)
from beam_fkc._formats.text.dialect import (
    MAX_RECORD_BYTES,
    Dialect,
    Utf8Reader,
)
from beam_fkc._records.column_names import FAULT, find_column
from beam_fkc._records.columns import only
from beam_fkc._records.values import USUAL_MARKS

_HEADER_BYTES = 1 << 16
_MAX_BLANK_BYTES = 1 << 18
#: So many of a column's values tell whether it holds numbers, and their decimal mark.
_JUDGED_VALUES = 200
_NO_BREAK_SPACE = "\u00a0"
_TOTAL = re.compile("(grand total|totals?|totale|sum|summe|gesamt):?", re.IGNORECASE)
_GROUPING_SPACE = "[ '\u00a0\u2009\u202f\u2019]"
_NO_HEADER = ". If that is data, give --no-header, which names the columns column_1 and so on"
_WORDS = {".": "point", ",": "comma"}
_brief = reprlib.Repr()
_brief.maxstring = 500


class CsvFile(RecordFile):
    """Reads a CSV file. A row with too few or too many values becomes an unreadable row."""

    typed, loose_names = False, True

    def __init__(self, text: Utf8Reader, dialect: Dialect) -> None:
        self._dialect, self._text = dialect, UnescapedText(text, dialect)
        self._pending = b""
        self._layout = self._read_header()
        self._syntax = self._layout.syntax
        self.schema = pa.schema([(name, pa.string()) for name in self._layout.names])
        self._guessed_header = not (dialect.header_line or dialect.no_header)
        if self._guessed_header and not csv_header.is_like_data(self._layout):
            csv_header.check_one_header(self._layout)

    def check_names(self) -> None:
        """Refuse a header that looks like data, unless the user has said where it is."""
        if self._guessed_header:
            csv_header.check_not_data(self._layout)

    def notes(self) -> list[str]:
        """Say how the file is read, where that is not as plain CSV."""
        notes, layout = list(self._text.notes), self._layout
        if (delimiter := self._syntax.delimiter) != ",":
            notes.append(f"values are separated by {DELIMITERS.get(delimiter, repr(delimiter))}")
        if layout.has_title:
            first = "first row" if self._dialect.no_header else "header"
            notes.append(f"the {first} is line {layout.line}, and the text above it is skipped")
        if layout.has_row_names and not self._dialect.row_names:
            notes.append("rows have one value more than the header: the first is the row's name")
        sampled = _required_marks(cell for row in layout.sample for cell in row if "," in cell)
        if "," in sampled and not self._dialect.decimal:
            notes.append(f"a comma in a feature is read as a decimal mark, as in {sampled[',']}")
        return notes

    def column_advice(self) -> str:
        """Name the flag that would help, if the header looks as if it was found wrongly."""
        names = self._layout.names
        if self._guessed_header and csv_header.is_like_data(self._layout):
            return _NO_HEADER
        for delimiter in ";\t|,":
            if any(delimiter in name for name in names):
                word = DELIMITERS[delimiter]
                return f". If the values are separated by {word}, say so with --delimiter"
        if 1 <= sum(map(bool, names)) <= 2:  # A title seldom has more cells.
            return ". If that is not the header, give --header-line or --delimiter"
        return ""

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Read these columns as text, with the numbers of `numeric` spelled as Arrow reads them."""
        # Columns go by position, since those that are not needed may share a name.
        indices = {name: self._column_index(name) for name in names}
        numeric = [name for name in numeric if name in indices]
        rows = self._layout.sample
        sampled = self._decimal_mark(row[indices[name]] for row in rows for name in numeric)
        given = self._dialect.decimal
        while data := self._read_rows(chunk_bytes):
            table, ragged = self._parse(self._syntax.tighten(data), indices)
            faults = []
            for name in self._with_separators(table, numeric, data, given or sampled):
                text, ambiguous = _normalise(name, table[name].combine_chunks(), given, sampled)
                table = table.set_column(table.column_names.index(name), name, text)
                faults.append(ambiguous)
            if faults or ragged:
                no_faults = pa.nulls(table.num_rows, pa.string())
                table = table.append_column(FAULT, pc.coalesce(*faults, no_faults))
            table = self._with_ragged(table, ragged)
            yield _with_total_fault(table) if self._ends_in_total(data) else table

    def whole(self, may_be_feature: Callable[[str], bool]) -> WholeFile:
        """Read every cell as text, and respell the numbers of the columns that mostly hold some.

        A gap in a whole table is filled and not rejected, so rows that are no records are faults.
        """
        cells, faults = self._all_cells()
        names, columns = cells.column_names, cells.columns
        numbers = {
            at: values
            for at, name in enumerate(names)
            if may_be_feature(name) and (values := _first_numbers(columns[at]))
        }
        if strays := csv_header.stray_rows(cells, list(numbers)):
            faults.append(pa.array(map(strays.get, range(cells.num_rows)), pa.string()))
        given = self._dialect.decimal
        sampled = self._decimal_mark(value for values in numbers.values() for value in values)
        for at in numbers:
            if (given or sampled) != "." or not _is_plain(columns[at]):
                columns[at], ambiguous = _normalise(names[at], columns[at], given, sampled)
                if ambiguous.null_count < len(ambiguous):
                    faults.append(ambiguous)
        table = pa.table(columns, names)
        table = table.append_column(FAULT, pc.coalesce(*faults)) if faults else table
        return WholeFile(table, cells, None)

    def _all_cells(self) -> tuple[pa.Table, list[pa.ChunkedArray]]:
        """Return the columns that have a name or a value, and any column of faults."""
        names = self._layout.names
        indices = {str(at): at for at in range(len(names))}
        parts = [pa.schema((at, pa.string()) for at in indices).empty_table()]
        while data := self._read_rows(WHOLE_BYTES):
            table = self._with_ragged(*self._parse(self._syntax.tighten(data), indices))
            parts.append(_with_total_fault(table) if self._ends_in_total(data) else table)
        columns = pa.concat_tables(parts[1:] or parts, promote_options="default").columns
        used = [at for at, name in enumerate(names) if name or _has_text(columns[at])]
        return pa.table(columns[: len(names)], names).select(used), columns[len(names) :]

    def _column_index(self, name: str) -> int:
        if (found := find_column(name, self._layout.names)) is None:
            raise UsageError(f"there is no column {name!r}")
        return self._layout.names.index(found)

    def _decimal_mark(self, values: Iterable[str]) -> str | None:
        """Return the decimal mark of some first values, or None if they leave it ambiguous.

        A semicolon as the delimiter suggests a locale where 1.234 may be over a thousand.
        """
        sampled = _required_marks(values)
        if not sampled:
            return None if self._syntax.delimiter == ";" else "."
        return next(iter(sampled)) if len(sampled) == 1 else None

    def _with_separators(
        self, table: pa.Table, numeric: list[str], data: bytes, mark: str | None
    ) -> list[str]:
        """Return the numeric columns that may need rewriting. Most files have none."""
        if mark != ".":
            return numeric
        signs = (b'"', b" ", b"'")  # Without these, no number holds a comma or a separator.
        if self._syntax.delimiter == "," and data.isascii() and not any(s in data for s in signs):
            return []
        return [name for name in numeric if not _is_plain(table[name])]

    def _ends_in_total(self, data: bytes) -> bool:
        """Say whether `data` ends the file with totals, which would pass for an outlier."""
        delimiter = self._syntax.delimiter
        padding = b"\r\n\t " + delimiter.encode()
        tail = data[-_HEADER_BYTES:].rstrip(padding)
        last = tail[max(tail.rfind(b"\n"), tail.rfind(b"\r")) + 1 :]
        cells = self._syntax.cells(last.decode(errors="replace").encode() + b"\n")
        at = next((at for at, cell in enumerate(cells) if cell), None)
        if at is None or at >= len(self.schema) or not _TOTAL.fullmatch(cells[at]):
            return False
        if any(_TOTAL.fullmatch(row[at]) for row in self._layout.sample[:-1]):
            return False  # the word is one of the column's values
        while not self._pending.strip(padding):
            if not (more := self._text.read(_HEADER_BYTES)):
                return True
            self._pending = self._pending[-_HEADER_BYTES:] + more
        return False

    def _read_header(self) -> CsvLayout:
        """Read until the layout is clear, and keep what follows the header for `_read_rows`."""
        data = b""
        while True:
            more = self._text.read(max(_HEADER_BYTES, len(data)))
            data += more
            if more and len(data) < 2 * _HEADER_BYTES:
                continue
            if len(data) > _MAX_BLANK_BYTES and not data.strip(b'\r\n\t ,;|"'):
                raise DataError(f"the first {_MAX_BLANK_BYTES >> 10} KB hold no header line")
            prefix = data[: max(data.rfind(b"\n"), data.rfind(b"\r")) + 1] if more else data + b"\n"
            layout = find_layout(prefix, self._dialect)
            if layout and (layout.sample or not more or len(data) > 16 * _HEADER_BYTES):
                self._pending = data[layout.end :]
                return layout
            _check_size(data)
            if not more:
                raise self._no_header(data)

    def _no_header(self, data: bytes) -> ValueError:
        if line := self._dialect.header_line:
            return UsageError(f"there is no header on line {line}, which --header-line names")
        if data.count(b'"') % 2:
            return DataError("a quote in the header is never closed")
        return DataError("the file is empty: it has no header line")

    def _read_rows(self, size: int) -> bytes:
        """Return about `size` bytes of whole rows, or none at the end of the file."""
        data = self._pending
        while more := self._text.read(max(size, len(data))):
            data += more
            if end := self._syntax.end_of_rows(data):
                self._pending = data[end:]
                return data[:end]
            _check_size(data)
        self._pending = b""
        if data and (end := self._syntax.end_of_rows(data := data + b"\n")) < len(data):
            text = data[end : end + 60].decode(errors="replace")
            raise DataError(f"a quote in the row that begins {text!r} is never closed")
        return data

    def _parse(self, data: bytes, indices: dict[str, int]) -> tuple[pa.Table, list[csv.InvalidRow]]:
        """Return the wanted columns of the rows that fit the header, and the other rows."""
        table, ragged = self._read_csv(data, indices)
        if _has_blank_row(table):
            table, ragged = self._read_csv(self._syntax.without_empty(data), indices)
        return table, ragged

    def _read_csv(
        self, data: bytes, indices: dict[str, int]
    ) -> tuple[pa.Table, list[csv.InvalidRow]]:
        ragged: list[csv.InvalidRow] = []

        def skip_row(row: csv.InvalidRow) -> str:
            ragged.append(row)
            return "skip"

        wanted = [str(index) for index in dict.fromkeys(indices.values())]
        if data[:1] in b"\xef":  # Arrow refuses empty input, and drops a leading U+FEFF
            data = b"\n" + data
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False,  # only then does Arrow number the rows that it skips
                block_size=len(data) + 1,
                column_names=[str(index) for index in range(len(self.schema))],
            ),
            csv.ParseOptions(
                delimiter=self._syntax.delimiter,
                newlines_in_values=True,
                invalid_row_handler=skip_row,
            ),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
        )
        columns = [table[str(index)] for index in indices.values()]
        if _has(data, _NO_BREAK_SPACE):
            columns = [pc.utf8_trim(column, " \t" + _NO_BREAK_SPACE) for column in columns]
        elif b" " in data or (b"\t" in data and (self._syntax.delimiter != "\t" or b'"' in data)):
            columns = [pc.ascii_trim(column, " \t") for column in columns]
        if _has(data, ESCAPED_QUOTE):
            columns = [pc.replace_substring(column, ESCAPED_QUOTE, '"') for column in columns]
        return pa.table(columns, list(indices)), ragged

    def _with_ragged(self, table: pa.Table, ragged: list[csv.InvalidRow]) -> pa.Table:
        """Put rows with too few or too many values back as faults, to keep the rows' numbers."""
        nonempty = [row for row in ragged if not self._syntax.is_empty(row.text)]
        if not nonempty:
            return table
        causes = [self._why_ragged(row) for row in nonempty]
        parsed = np.delete(np.arange(table.num_rows + len(ragged)), [r.number - 1 for r in ragged])
        indices = np.concatenate([parsed, [row.number - 1 for row in nonempty]])
        both = pa.concat_tables([table, pa.table({FAULT: causes})], promote_options="default")
        return both.take(np.argsort(indices))

    def _why_ragged(self, row: csv.InvalidRow) -> str:
        layout, text = self._layout, _brief.repr(row.text.replace(ESCAPED_QUOTE, '\\"'))
        expected = f"the header has {row.expected_columns}"
        if layout.has_row_names:
            expected = f"its name and the header's columns make {row.expected_columns}"
        elif row.actual_columns == row.expected_columns + 1 and not layout.sample:
            text += "; if each row begins with its name, give --row-names"
        return f"the row has {row.actual_columns} values where {expected}: {text}"


def _check_size(row: bytes) -> None:
    if len(row) > MAX_RECORD_BYTES:
        raise DataError(f"a row is over {MAX_RECORD_BYTES >> 20} MB: is a quote not closed?")


def _has(data: bytes, char: str) -> bool:
    encoded = char.encode()
    return encoded[:1] in data and encoded in data  # looking for one byte is far quicker


def _has_text(column: pa.ChunkedArray) -> bool:
    return bool(pc.max(pc.binary_length(column)).as_py())


def _has_blank_row(table: pa.Table) -> bool:
    blank = np.ones(table.num_rows, bool)
    for column in table.columns:
        blank &= pc.binary_length(column).to_numpy() == 0
        if not blank.any():
            return False
    return True


def _with_total_fault(table: pa.Table) -> pa.Table:
    if not table.num_rows:
        return table
    faults = table[FAULT].to_pylist() if FAULT in table.column_names else [None] * table.num_rows
    faults[-1] = "the last row is a row of totals: delete it"
    others = table.select([name for name in table.column_names if name != FAULT])
    return others.append_column(FAULT, pa.array(faults, pa.string()))


# Numbers as spreadsheets write them.


def _number_pattern(mark: str) -> str:
    """Return the pattern of a number with this decimal mark, and any usual grouping of digits."""
    other = "," if mark == "." else r"\."
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:{_GROUPING_SPACE}[0-9]{{3}})+)"
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def _is_plain(text: pa.ChunkedArray) -> bool:
    """Say whether a column has only the characters of numbers that need no rewriting."""
    buffers = [buffer for chunk in text.chunks if (buffer := chunk.buffers()[2])]
    return not any(buffer.to_pybytes().translate(None, b"0123456789.eE+-") for buffer in buffers)


def _first_numbers(text: pa.ChunkedArray) -> list[str]:
    """Return the numbers among a column's first values, or none if it is mostly other text."""
    gaps = pa.array(["", *USUAL_MARKS])
    values: list[str] = []
    for start in range(0, len(text), 1 << 14):
        piece = text.slice(start, 1 << 14).drop_null()
        values += piece.filter(pc.invert(pc.is_in(piece, gaps)))[:_JUDGED_VALUES].to_pylist()
        if len(values) >= _JUDGED_VALUES:
            break
    is_number = re.compile("|".join(_NUMBER.values())).match
    numbers = [value for value in values if is_number(value.replace("\u2212", "-"))]
    return numbers if 2 * len(numbers) >= len(values) else []


def _required_marks(values: Iterable[str]) -> dict[str, str]:
    """Return each decimal mark that some value requires, with such a value as an example."""
    examples: dict[str, str] = {}
    point, comma = (re.compile(pattern) for pattern in _NUMBER.values())
    for value in values:
        plain = value.replace("\u2212", "-")
        if (pointed := bool(point.match(plain))) != bool(comma.match(plain)):
            examples.setdefault("." if pointed else ",", value)
    return examples


def _normalise(
    name: str, text: pa.Array, given: str | None, sampled: str | None
) -> tuple[pa.Array, pa.Array]:
    """Return the values with decimal points, and a fault for each that cannot be read safely.

    `given` is the user's decimal mark, and `sampled` the one that the file's first rows show. Only
    with `given` can 1,234 or 1.234 be more than a thousand.
    """
    signed = pc.replace_substring(text, "\u2212", "-")
    readings = {mark: _with_decimal_point(signed, mark) for mark in ".,"}
    point, comma = readings.values()
    if given:
        plain = readings[given]
        bad = pc.and_(plain.is_null(), pc.coalesce(point, comma).is_valid())
        cause = f"is no number with a decimal {_WORDS[given]}, which --decimal names"
    else:
        bad = pc.not_equal(point, comma).fill_null(False)
        plain = pc.coalesce(*((comma, point) if sampled == "," else (point, comma)))
        if sampled:
            bad = pc.and_(bad, pc.invert(pc.match_substring(text, sampled)))
        cause = (
            "may have a decimal mark or a thousands separator; "
            "give --decimal point or --decimal comma"
        )
    faults = pc.binary_join_element_wise(f"{name} is '", only(text, bad), f"', which {cause}", "")
    return pc.if_else(bad, text, pc.coalesce(plain, text)), faults


def _with_decimal_point(text: pa.Array, mark: str) -> pa.Array:
    """Rewrite the values that are numbers under this decimal mark. The others become null."""
    fitting = only(text, pc.match_substring_regex(text, _NUMBER[mark]))
    grouping = f"{_GROUPING_SPACE}|[{',' if mark == '.' else '.'}]"
    return pc.replace_substring(pc.replace_substring_regex(fitting, grouping, ""), mark, ".")
