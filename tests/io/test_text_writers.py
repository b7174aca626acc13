"""CSV as Spark, R, NumPy and pandas write it."""

import io

import numpy as np
import pandas as pd
import pytest

from beam_fkc import Fields, UsageError
from beam_fkc._formats.text import csv_file, csv_layout
from tests.records.support import column

KEPT = Fields(["x"], keep=["note"])
XY = Fields(["x", "y"])
NOTES = [
    'a 12" pipe, bent',
    '"',
    'say "hi"',
    '","',
    "C:\\dir, b\\",
    'two\n"lines"',
    'a\\"b',
    "c:\\d",
]


def by_spark(note):
    if not set(note) & set('",\n'):
        return note
    return '"' + note.replace("\\", "\\\\").replace('"', '\\"') + '"'


def doubled(note):
    return '"' + note.replace('"', '""') + '"'


def table(cells):
    return "note,x\n" + "".join(f"{cell},{n}\n" for n, cell in enumerate(cells))


def kept(result):
    found, reasons, _ = result
    assert reasons == []
    return [point["record"]["note"] for point in found]


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(csv_file, "_HEADER_BYTES", 8)
    monkeypatch.setattr(csv_layout, "_SAMPLE_BYTES", 64)


@pytest.mark.parametrize("note", NOTES[:4] + NOTES[5:])
@pytest.mark.parametrize("spell", [by_spark, doubled])
def test_one_row_shows_how_quotes_are_escaped(read_text, spell, note):
    assert kept(read_text(table([spell(note)]), KEPT)) == [note]


@pytest.mark.usefixtures("in_pieces")
@pytest.mark.parametrize("chunk_bytes", [1, 30, 1000])
@pytest.mark.parametrize("spell", [by_spark, doubled])
def test_the_first_escape_may_come_late(read_text, spell, chunk_bytes):
    notes = ["plain,\nvalue"] * 30 + NOTES * 2
    assert kept(read_text(table(map(spell, notes)), KEPT, chunk_bytes)) == notes


def test_other_writers_of_backslashes(read_text):
    by_r = '"x" "note"\n"1" 0.5 "a 12\\" pipe, bent"\n"2" 1 "\\\\host\\share"\n'
    assert kept(result := read_text(by_r, KEPT)) == [NOTES[0], "\\\\host\\share"]
    assert "a backslash escapes a quote" in result[2]
    frame = pd.DataFrame({"x": 0, "note": NOTES[:7]})
    assert kept(read_text(frame.to_csv(doublequote=False, escapechar="\\"), KEPT))[:6] == NOTES[:6]


def test_a_backslash_before_a_closing_quote_is_text(read_text):
    cells = ['5" pipe', '"C:\\dir\\"', '"\\\\host"', doubled('{"a": "b\\"c"}')]
    notes = ['5" pipe', "C:\\dir\\", "\\\\host", '{"a": "b\\"c"}']
    assert kept(read_text(table(cells), KEPT)) == notes


@pytest.mark.usefixtures("in_pieces")
def test_an_unclear_escape_names_the_flag(read_text):
    with pytest.raises(UsageError, match=r"may escape a quote in .* may be text in .*--escape"):
        read_text(table(['"C:\\"', '"a \\"b\\""']), KEPT, 1000)
    late = table(['"a\\\\b,"', *["plain"] * 50, '"12\\""'])
    with pytest.raises(UsageError, match=r"two backslashes in earlier rows.*--escape backslash"):
        read_text(late, KEPT, 20)
    assert kept(read_text(late, KEPT, 20, escape="\\")) == ["a\\b,", *["plain"] * 50, '12"']
    assert kept(read_text(table(['"a\\\\b"']), KEPT, escape='"')) == ["a\\\\b"]


def savetxt(**settings):
    np.savetxt(out := io.StringIO(), [[0.5, 1], [2, 3], [4, 5]], **settings)
    return out.getvalue()


ROWS = pd.DataFrame({"x": [0.5, 2, 4], "y": [1, 3, 5]})
WRITTEN = {
    "write.table": '"x" "y"\n"1" 0.5 1\n"2" 2 3\n"3" 4 5\n',
    "with commas": '"x","y"\n"Mazda RX4",0.5,1\n"7",2,3\n"a, b",4,5\n',
    "with no quotes": "x\ty\nBRCA1\t0.5\t1\nTP53\t2\t3\nEGFR\t4\t5\n",
    "with no quotes and spaces": "x y\n1 0.5 1\n2 2 3\n3 4 5\n",
    "with no row names": '"x" "y"\n0.5 1\n2 3\n4 5\n',
    "with a decimal comma": '"x";"y"\n"1";0,5;1\n"2";2;3\n"3";4;5\n',
    "with a gap in the first row": "x,z,y\n0,0.5,,1\n1,2,7,3\n2,4,7,5\n",
    "write.csv": '"","x","y"\n"1",0.5,1\n"2",2,3\n"3",4,5\n',
    "pandas": ROWS.to_csv(index_label=False),
    "a delimiter at the end": "x,y\n0.5,1,\n2,3,\n4,5,\n",
    "savetxt": savetxt(header="x y"),
    "savetxt with commas": savetxt(header="x,y", delimiter=","),
    "savetxt with tabs": savetxt(header="x\ty", delimiter="\t", fmt="%g"),
    "savetxt with a title": savetxt(header="my data\nof the year, in metres\nx y"),
    "savetxt with no mark": savetxt(header="x y", comments=""),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_columns_go_by_the_headers_names(read_text, name):
    found, reasons, _ = read_text(WRITTEN[name], XY)
    assert (column(found, "vector"), reasons) == (ROWS.to_numpy().tolist(), [])


def test_row_names_are_told_and_one_column_is_enough(read_text):
    found, _, notes = read_text('"x"\n"1" 0.5\n"2" 7\n', Fields(["x"]))
    assert column(found, "vector") == [[0.5], [7]]
    assert "one value more than the header" in notes


def test_a_comma_too_many_is_no_row_name_unless_it_is_said(read_text):
    content = "x,y\n1,5,2\n7,25,3\n9,5,4\n"
    found, reasons, _ = read_text(content, XY)
    assert (found, ["--row-names" in reason for reason in reasons]) == ([], [True] * 3)
    assert column(read_text(content, XY, row_names=True)[0], "vector") == [[5, 2], [25, 3], [5, 4]]


def test_a_name_or_a_last_delimiter_is_not_guessed(read_text):
    content = "x\ty\tz\n1\t5\t2\t\n2\t6\t3\t\n"
    found, reasons, _ = read_text(content, XY)
    assert (found, "--row-names" in reasons[0]) == ([], True)
    assert column(read_text(content, XY, row_names=True)[0], "vector") == [[5, 2], [6, 3]]


def test_a_comment_mark_is_no_part_of_a_pattern_but_may_be_typed(read_text):
    content = savetxt(header="x0,x1", delimiter=",")
    for features in (["x*"], ["# x0", "x1"]):
        assert read_text(content, Fields(features))[0][0]["vector"] == [0.5, 1]
    assert read_text("# of rooms,y\n1,2\n", Fields(["# of*"]))[0][0]["vector"] == [1]


def test_savetxt_with_no_header_loses_no_row(read_text):
    with pytest.raises(UsageError, match="no header"):
        read_text(savetxt(), Fields(["*"]))
