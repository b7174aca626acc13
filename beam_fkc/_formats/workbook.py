"""Reads one sheet of an Excel workbook with openpyxl, and writes a table as one.

A sheet is laid out as people lay out a CSV, with titles, totals and empty rows. So its cells are
spelled as CSV, and `CsvFile` reads that. A cell counts by its value, and not by how it is shown.
"""

import csv
import dataclasses
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time
from types import ModuleType
from typing import IO, Any, BinaryIO

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.column_types import as_text
from beam_fkc._formats.text.csv_file import CsvFile
from beam_fkc._formats.text.dialect import Dialect, Utf8Reader
from beam_fkc._records.column_names import find_column, listed

#: A sheet is held in memory, so a workbook may unpack to no more than this.
MAX_WORKBOOK_BYTES = 256 << 20

_MAX_CELL_LENGTH = 32_767
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
#: A spreadsheet rounds integers from here on.
_MAX_EXACT = 10**15
#: Writers that compute no formulas ask for this, and store 0 or nothing as each one's result.
_TO_BE_COMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"')


class WorkbookFile(CsvFile):
    """Reads the sheet that the dialect names, or else the only visible one with a table."""

    def __init__(self, stream: IO[bytes], dialect: Dialect) -> None:
        text, self._sheet_notes = _sheet_as_csv(stream.read(), dialect.sheet, dialect.header_line)
        own = dataclasses.replace(dialect, delimiter=",", escape='"')
        super().__init__(Utf8Reader(io.BytesIO(text), None), own)

    def notes(self) -> list[str]:
        """Say which sheet is read, and how."""
        return [*self._sheet_notes, *super().notes()]

    def column_advice(self) -> str:
        """Name the flag that would help, if a title may have been taken for the header."""
        few = sum(map(bool, self.schema.names)) <= 2
        return ". If that is not the header, give --header-line" if few else ""


def write_workbook(rows: Iterable[Sequence[Any]], file: BinaryIO) -> None:
    """Write rows as a workbook of one sheet. Text stays text, and is never a formula."""
    openpyxl = load_openpyxl()
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for at, value in enumerate(map(_cell_value, row), 1):
            is_text = isinstance(value, str)
            if is_text and (len(value) > _MAX_CELL_LENGTH or _NOT_IN_XML.search(value)):
                raise UsageError(f"a workbook cannot hold the text {value[:40]!r}: write .csv")
            cell = book.active.cell(number, at, value)
            if is_text:
                cell.data_type = "s"
    book.save(file)


def load_openpyxl() -> ModuleType:
    """Return the library of workbooks, or raise `UsageError` if it is not installed."""
    try:
        import openpyxl
    except ImportError:
        raise UsageError("a workbook needs openpyxl: pip install 'beam-fkc[excel]'") from None
    return openpyxl


@functools.lru_cache(maxsize=1)  # A run opens its file several times, and openpyxl is slow.
def _sheet_as_csv(data: bytes, name: str | None, header: int | None) -> tuple[bytes, list[str]]:
    """Return a sheet as CSV, with no more than an empty line for each row above `header`."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise DataError(
                f"the workbook unpacks to over {MAX_WORKBOOK_BYTES >> 20} MB, which is the limit: "
                "save the sheet as CSV"
            )
    book = _load(data, data_only=True)
    sheet = _chosen_sheet(book, name)
    _check_formulas(data, sheet)
    cells = _filled_cells(sheet)
    columns = sorted({column for row in cells.values() for column in row})
    writer = csv.writer(text := io.StringIO(), lineterminator="\n", quoting=csv.QUOTE_ALL)
    for number in range(1, max(cells, default=0) + 1):
        row = cells.get(number) if number >= (header or 1) else None
        writer.writerow([_spelled(row.get(column, "")) for column in columns] if row else [])
    notes = [f"the sheet {sheet.title!r} is read"] * (name is None and len(book.sheetnames) > 1)
    if hidden := sum(each.hidden and at in cells for at, each in sheet.row_dimensions.items()):
        notes.append(f"rows that are hidden or filtered out are read too: {hidden:,}")
    return text.getvalue().encode(), notes


def _load(data: bytes, **options: bool) -> Any:
    openpyxl = load_openpyxl()
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about what saving would lose.
            return openpyxl.load_workbook(io.BytesIO(data), keep_links=False, **options)
    except MemoryError:
        raise
    except Exception as error:  # openpyxl raises many kinds, with no common base
        cause = " ".join(str(error).split())
        raise DataError(f"the workbook is cut short or damaged ({cause:.200})") from None


def _chosen_sheet(book: Any, name: str | None) -> Any:
    titles = [sheet.title for sheet in book.worksheets]
    if name is not None:
        if (title := find_column(name, titles)) is None:
            raise UsageError(f"there is no sheet {name!r}; the sheets are {listed(titles)}")
        return book[title]
    filled = [s for s in book.worksheets if any(c.value is not None for c in _cells(s))]
    visible = [sheet for sheet in filled if sheet.sheet_state == "visible"]
    visible = [sheet for sheet in visible if not _is_prose(sheet)] or visible
    if not filled:
        raise DataError("the workbook is empty")
    if len(visible) != 1:
        sheets = "several sheets hold data" if visible else "only hidden sheets hold data"
        names = listed([sheet.title for sheet in visible or filled])
        raise UsageError(f"{sheets} ({names}): choose one with --sheet")
    return visible[0]


def _is_prose(sheet: Any) -> bool:
    """Say whether a sheet is one column of text, as a "Read me" is."""
    filled = [cell for cell in _cells(sheet) if cell.value is not None]
    return all(cell.data_type == "s" and cell.column == filled[0].column for cell in filled)


def _cells(sheet: Any) -> Iterable[Any]:
    """Return the cells that are stored. `iter_rows` would make every one up to the farthest."""
    return sheet._cells.values()


def _check_formulas(data: bytes, sheet: Any) -> None:
    """Refuse a formula that no spreadsheet has computed, since it would pass for a gap or for 0."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        stale = _TO_BE_COMPUTED.search(archive.read("xl/workbook.xml"))
    doubtful = {
        (cell.row, cell.column)
        for cell in _cells(sheet)
        if cell.data_type == "n" and (cell.value is None or (stale and cell.value == 0))
    }
    if not doubtful:
        return
    formulas = _load(data, read_only=True)[sheet.title]
    formulas.reset_dimensions()  # Some writers declare the wrong size.
    for row in formulas.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in doubtful:
                raise DataError(
                    f"the formula in {cell.coordinate} has never been computed: open the workbook "
                    "in a spreadsheet, recalculate it and save it"
                )


def _filled_cells(sheet: Any) -> dict[int, dict[int, Any]]:
    """Return the values by row and column. A cell that is merged down counts in each row."""
    rows: dict[int, dict[int, Any]] = {}
    for cell in _cells(sheet):
        if cell.value is not None:
            rows.setdefault(cell.row, {})[cell.column] = cell.value
    for merged in sheet.merged_cells.ranges:
        if (value := rows.get(merged.min_row, {}).get(merged.min_col)) is not None:
            for number in filter(rows.__contains__, range(merged.min_row, merged.max_row + 1)):
                rows[number][merged.min_col] = value
    return rows


def _spelled(value: Any) -> Any:
    """Spell a cell as a CSV of the same table would. A workbook has no type for a bare date."""
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return value


def _cell_value(value: Any) -> Any:
    """Return a value as a cell can hold it, which is as text if anything would be lost."""
    if isinstance(value, date | time):
        return value.isoformat() if getattr(value, "tzinfo", None) else value
    if isinstance(value, int) and abs(value) < _MAX_EXACT:
        return value
    return value if value is None or isinstance(value, float) else as_text(value)
