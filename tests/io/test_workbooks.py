"""A sheet gives the records that it shows, and what is ambiguous is refused with the cause."""

import io
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.whole_table import check_output, read_table, write_rows
from beam_fkc.io import Dialect
from tests.io.support import rows_of

ROWS = [["x", "y"], [1.5, 2], [3, 1234.5]]
POINTS = ROWS[1:]


def book_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def save(tmp_path):
    def save(book, *changes):
        book.save(data := io.BytesIO())
        with zipfile.ZipFile(data) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                content = old.read(name)
                for before, after in changes:
                    content = content.replace(before, after)
                new.writestr(name, content)
        return tmp_path / "a.xlsx"

    return save


def test_a_table_is_found_below_its_title(save, vectors):
    rows = [["Sales,\nby year"], [], *([None, *row] for row in ROWS)]
    book = book_of(About=[["Exported today"], ["by us"]], Data=rows, Empty=[])
    book["Data"].merge_cells("A1:C1")
    book["Data"]["C5"].number_format = "#,##0"
    assert vectors(save(book)) == vectors(save(book), header_line=3) == POINTS


def test_one_of_several_sheets_must_be_chosen_unless_the_others_are_hidden(save, vectors):
    book = book_of(Old=[["x", "y"], [0, 0]], New=ROWS)
    with pytest.raises(UsageError, match=r"several sheets .*'Old', 'New'.*--sheet"):
        vectors(save(book))
    with pytest.raises(UsageError, match="no sheet 'Newer'; the sheets are 'Old', 'New'"):
        vectors(save(book), sheet="Newer")
    book.active, book["Old"].sheet_state = 1, "hidden"
    assert vectors(save(book)) == POINTS
    assert vectors(save(book), sheet="old") == [[0, 0]]


def test_dates_codes_and_merged_cells_keep_their_meaning(save):
    rows = [
        ["g", "zip", "t"],
        ["a", "007", datetime(2024, 1, 2)],
        [None, 8, datetime(2024, 1, 2, 9)],
    ]
    book = book_of(Data=rows)
    book["Data"].merge_cells("A2:A3")
    assert [(row["g"], row["zip"], row["t"]) for row in rows_of(save(book))] == [
        ("a", "007", "2024-01-02"),
        ("a", "8", "2024-01-02T09:00:00"),
    ]


def test_a_formula_counts_only_if_it_was_computed(save, vectors):
    book = book_of(Data=[["x", "y"], [1.5, "=1+1"], [3, 1234.5]])
    empty = b"<f>1+1</f><v />" if b"<v />" in _sheet_xml(save(book)) else b"<f>1+1</f><v></v>"
    assert vectors(save(book, (empty, b"<f>1+1</f><v>2</v>"))) == POINTS
    for changes in ([], [(empty, b"<f>1+1</f><v>0</v>")]):  # XlsxWriter stores the 0.
        with pytest.raises(DataError, match="formula in B2 has never been computed"):
            vectors(save(book, *changes))


def _sheet_xml(path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("xl/worksheets/sheet1.xml")


def test_an_error_is_no_number(save, vectors):
    with pytest.raises(DataError, match="y is '#DIV/0!'"):
        vectors(save(book_of(Data=[*ROWS, [4, "#DIV/0!"]])), "x", "y")


def test_years_below_merged_names_are_no_record(save, vectors):
    book = book_of(
        Data=[["id", "sales"], [None, 2019, 2020], ["a", 1, 2], ["b", 3, 4], ["c", 5, 6]]
    )
    book["Data"].merge_cells("A1:A2")
    book["Data"].merge_cells("B1:C1")
    with pytest.raises(UsageError, match="two header rows"):
        vectors(save(book))
    assert vectors(save(book), header_line=2) == [[1, 2], [3, 4], [5, 6]]


def test_damage_is_named(save, vectors):
    with pytest.raises(DataError, match=r"a\.xlsx: the workbook is cut short or damaged"):
        vectors(save(book_of(Data=ROWS), (b"</sheetData>", b"")))


def test_rows_are_written_with_their_types_and_no_formula(write, tmp_path):
    text = "id,n,t,note,long\n007,1.5,2024-01-02,=1+1,1234567890123456789\n"
    write_rows(read_table([str(write(text))], Dialect()), [0], {"k": [3]}, str(tmp_path / "o.xlsx"))
    row = openpyxl.load_workbook(tmp_path / "o.xlsx").active[2]
    expected = ["007", 1.5, datetime(2024, 1, 2), "=1+1", "1234567890123456789", 3]
    assert ([cell.value for cell in row], row[3].data_type) == (expected, "s")


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(UsageError, match=r"beam-fkc\[excel\]"):
        check_output("out.xlsx")
