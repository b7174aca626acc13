"""Text files as people save and type them."""

import io
import json

import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.read.opening import read_tables
from beam_fkc._formats.text import csv_file, json_file
from beam_fkc._formats.text import json_file as json_lines
from beam_fkc._records.mapping import map_table
from beam_fkc.io import Dialect, survey
from tests.records.support import METRIC, column, points

PLAIN = Fields(["x"], "g")
TIMED = Fields(["x"], "g", time="t")
CLEAN = "x,g,note\n1.5,Zürich,1.5\n-2.125,b,\n1234.5,b,ok\n"
EUROPEAN = "x;g;note\n1,5;Zürich;1.5\n-2,125;b;\n1.234,5;b;ok\n"


@pytest.fixture
def read(tmp_path):
    """The points, the reasons for rejects, and the notes."""

    def read(content, fields=PLAIN, chunk_bytes=1 << 20, **dialect):
        path = tmp_path / "in"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = survey(path, fields, dialect=Dialect(**dialect))
        fields, [source] = found.fields, found.files.values()
        tables = read_tables(
            str(path), source, fields.columns, chunk_bytes, found.dialect, fields.features
        )
        results = [map_table(table, fields, METRIC) for table in tables]
        reasons = [reject["reason"] for result in results for reject in result.rejected]
        return points(*results), reasons, " ".join(found.notes)

    return read


SAVED = {
    "clean": (CLEAN, ""),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "utf-16 with tabs": (CLEAN.replace(",", "\t").encode("utf-16"), "UTF-16"),
    "utf-16 without a mark": (CLEAN.encode("utf-16-be"), "UTF-16"),
    "utf-32": (CLEAN.encode("utf-32"), "UTF-32"),
    "windows": (CLEAN.replace("\n", "\r\n").encode("cp1252"), "Windows-1252"),
    "decimal commas": (EUROPEAN, "decimal mark"),
    "gaps in numbers": (EUROPEAN.replace("1.234", "1\u00a0234").replace("-", "−"), "semicolons"),
    "thousands commas": (CLEAN.replace("1234.5", '"1,234.5"'), ""),
    "sep line": ("sep=|\n" + CLEAN.replace(",", "|"), "bars"),
    "title": ("Trips, by city\n\n" + EUROPEAN, "line 3"),
    "padded title": ("Trips,,\nRows,3,\n,,\n" + CLEAN, "line 4"),
    "empty rows": (CLEAN.replace("\n", '\n,,\n\n , ,\n"","",""\n,,,,\n'), ""),
    "spaces": (CLEAN.replace(",", " , ").replace("Zürich", '"Zürich"'), ""),
    "header case": (CLEAN.replace("x,g,note", "X ,G, Note"), ""),
    "trailing commas": (CLEAN.replace("\n", ",\n"), ""),
}


@pytest.mark.parametrize("chunk_bytes", [3, 1000])
@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, name, chunk_bytes):
    content, note = SAVED[name]
    found, reasons, notes = read(content, Fields(["x"], "g", keep=["note"]), chunk_bytes)
    assert [(p["id"], *p["vector"], p["group"], p["record"]["note"]) for p in found] == [
        (0, 1.5, "Zürich", "1.5"),
        (1, -2.125, "b", ""),
        (2, 1234.5, "b", "ok"),
    ]
    assert not reasons
    assert note in notes


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ('x,g\n"1,234",a\n', 1234, 1.234),
        ("x;g\n1.234;a\n", 1.234, 1234),
        ("x;g\n1,234;a\n", 1234, 1.234),
        ("x\tg\n1,234\ta\n", 1234, 1.234),
    ],
)
def test_an_unclear_number_needs_the_flag(read, content, point, comma):
    found, [reason], _ = read(content)
    assert not found
    assert "--decimal" in reason
    for mark, value in ((".", point), (",", comma)):
        assert column(read(content, decimal=mark)[0], "vector") == [[value]]


def test_a_point_among_decimal_commas_is_not_taken_for_one(read):
    found, [reason], _ = read("x;g\n0,5;1,5\n1.234;a\n")
    assert (column(found, "vector"), column(found, "group")) == ([[0.5]], ["1,5"])
    assert "x is '1.234'" in reason


def test_flags_settle_the_layout(read):
    content = "a:b\nx:g\n1:Łódź\n".encode("cp1250")
    found, _, _ = read(content, encoding="cp1250", delimiter=":", header_line=2)
    assert column(found, "group") == ["Łódź"]
    with pytest.raises(UsageError, match="--header-line"):
        read(CLEAN, header_line=9)


def test_the_first_accent_may_come_late(read):
    content = ("x,g\n" + "1,a\n" * 50_000 + "2,é\n").encode("cp1252")
    assert read(content, chunk_bytes=4096)[0][-1]["group"] == "é"


def test_a_row_of_totals_is_no_point(read):
    found, [reason], _ = read("g,x\na,1\nb,2\nTotal,3\n,\n")
    assert column(found, "group") == ["a", "b"]
    assert "totals" in reason
    assert len(read("g,x\ntotal,1\nb,2\ntotal,3\n")[0]) == 3


def test_json_fields_may_be_nested_or_arrays(read):
    lines = [{"pos": {"lat": 1}, "v": [2, 3.5], "g": "a"}, {"pos.lat": 4.5, "v": [5, 6], "g": "b"}]
    content = "\n".join(map(json.dumps, lines))
    assert column(read(content.encode("utf-16"), Fields("pos.lat", "g"))[0], "vector") == [
        [1],
        [4.5],
    ]
    assert column(read(content, Fields("v", "g"))[0], "vector") == [[2, 3.5], [5, 6]]


@pytest.mark.parametrize("chunk_bytes", [1, 1000])
def test_a_json_line_is_read_by_itself(read, monkeypatch, chunk_bytes):
    monkeypatch.setattr(json_file, "_SAMPLE_BYTES", 1)
    lines = [
        '{"x": 0, "g": 1}',
        '{"x": 1.5, "g": 2.5, "unused": NaN}',
        "",
        '{"x": 2, "g"',
        "[3]",
        '{"x": 4, "g": "a", "deep": ' + "[" * 5000 + "]" * 5000 + "}",
        '{"x": "5", "g": 123456789012345678901234}',
    ]
    found, reasons, _ = read("\r\n".join(lines), chunk_bytes=chunk_bytes)
    assert [(p["id"], *p["vector"], p["group"]) for p in found] == [
        (0, 0, "1"),
        (1, 1.5, "2.5"),
        (5, 5, "123456789012345678901234"),
    ]
    for reason, cause in zip(reasons, ["not JSON", "not an object", "50 levels"], strict=True):
        assert cause in reason


@pytest.mark.parametrize(
    ("module", "reader", "start"),
    [(csv_file, csv_file.CsvFile, b'x,g\n1,a\n2,"'), (json_lines, json_file.JsonFile, b'{"x": "')],
)
def test_an_endless_record_is_refused_early(monkeypatch, module, reader, start):
    monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1 << 20)
    stream = io.BytesIO(start + b"a" * (8 << 20))
    with pytest.raises(DataError, match="over 1 MB"):
        list(reader(stream).tables(["x"], 1 << 16))
    assert stream.tell() < 4 << 20


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["45352.34", "45353"], "Excel serial dates"),
        (["24-03-01", "24-03-02"], "day or the year first"),
        (["1/2/24", "2/2/24"], "day or the month"),
    ],
)
def test_unclear_times_stop_the_run(read, times, message):
    with pytest.raises(UsageError, match=message):
        read("x,g,t\n" + "".join(f"0,a,{time}\n" for time in times), TIMED)


def test_short_years_follow_the_order_that_the_file_shows(read):
    found, _, notes = read("x,g,t\n0,a,02/01/24\n0,a,13/01/24\n", TIMED)
    assert column(found, "time") == [1_704_153_600 * 10**6, 1_705_104_000 * 10**6]
    assert "day/month/year" in notes


def test_nanoseconds_in_scientific_notation(shared, read):
    content = (shared / "data/phones.csv.gz").read_bytes()
    found, reasons, _ = read(content, Fields(["x"], "gt", time="Creation_Time"))
    assert column(found[:2], "time") == [1_424_696_631_913_250, 1_424_696_631_918_280]
    assert not [reason for reason in reasons if "--time-unit" not in reason]
