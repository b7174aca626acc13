"""Text files as people save and type them."""

import json

import pytest

from beam_fkc import Fields, UsageError
from beam_fkc._formats.text import json_file
from tests.records.support import column

TIMED = Fields(["x"], "g", time="t")
CLEAN = "x,g,note\n1.5,Zürich,1.5\n-2.125,b,\n1234.5,b,ok\n"
EUROPEAN = "x;g;note\n1,5;Zürich;1.5\n-2,125;b;\n1.234,5;b;ok\n"


SAVED = {
    "clean": (CLEAN, ""),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "tabs": (CLEAN.replace(",", "\t"), "tabs"),
    "windows": (CLEAN.replace("\n", "\r\n"), ""),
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
def test_a_file_reads_the_same_however_it_was_saved(read_text, name, chunk_bytes):
    content, note = SAVED[name]
    found, reasons, notes = read_text(content, Fields(["x"], "g", keep=["note"]), chunk_bytes)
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
def test_an_unclear_number_needs_the_flag(read_text, content, point, comma):
    found, [reason], _ = read_text(content)
    assert not found
    assert "--decimal" in reason
    for mark, value in ((".", point), (",", comma)):
        assert column(read_text(content, decimal=mark)[0], "vector") == [[value]]


def test_a_point_among_decimal_commas_is_not_taken_for_one(read_text):
    found, [reason], _ = read_text("x;g\n0,5;1,5\n1.234;a\n")
    assert (column(found, "vector"), column(found, "group")) == ([[0.5]], ["1,5"])
    assert "x is '1.234'" in reason


def test_flags_settle_the_layout(read_text):
    content = "a:b\nx:g\n1:Łódź\n".encode("cp1250")
    found, _, _ = read_text(content, encoding="cp1250", delimiter=":", header_line=2)
    assert column(found, "group") == ["Łódź"]
    with pytest.raises(UsageError, match="--header-line"):
        read_text(CLEAN, header_line=9)


ENCODINGS = ["cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
LINES = '{"x": 1.5, "g": "Zürich"}\n{"x": -2.125, "g": "b"}\n{"x": 1234.5, "g": "b"}\n'


@pytest.mark.parametrize("text", [CLEAN, LINES], ids=["csv", "json"])
@pytest.mark.parametrize("encoding", [*ENCODINGS, "utf-8-sig"])
def test_the_flag_gives_any_encoding(read_text, text, encoding):
    found, _, _ = read_text(text.encode(encoding), chunk_bytes=3, encoding=encoding)
    assert column(found, "group") == ["Zürich", "b", "b"]


@pytest.mark.parametrize("text", [CLEAN, LINES], ids=["csv", "json"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_no_encoding_is_guessed(read_text, text, encoding):
    # In UTF-16 with no mark, plain letters are valid UTF-8 too.
    text = text if encoding == "cp1252" else text.replace("ü", "u")
    with pytest.raises(UsageError, match=r"in: line [12] is not text in UTF-8: .*--encoding"):
        read_text(text.encode(encoding))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "bad"), [("UTF-8", b"\xe9,"), ("cp1250", b"\x81"), ("utf-16-le", b"\0\xdc")]
)
def test_the_line_of_bad_bytes_is_named_however_late_it_comes(read_text, newline, encoding, bad):
    good = ("x,g\n" + "1,Łódź\n" * 20_000 + "2,").replace("\n", newline).encode(encoding)
    with pytest.raises(UsageError, match=f"in: line 20002 is not text in {encoding}: "):
        read_text(good + bad, Fields("x", "g", dimensions=1), 4095, encoding=encoding)


def test_a_row_of_totals_is_no_point(read_text):
    found, [reason], _ = read_text("g,x\na,1\nb,2\nTotal,3\n,\n")
    assert column(found, "group") == ["a", "b"]
    assert "totals" in reason
    assert len(read_text("g,x\ntotal,1\nb,2\ntotal,3\n")[0]) == 3


def test_json_fields_may_be_nested_or_arrays(read_text):
    lines = [{"pos": {"lat": 1}, "v": [2, 3.5], "g": "a"}, {"pos.lat": 4.5, "v": [5, 6], "g": "b"}]
    content = "\n".join(map(json.dumps, lines))
    assert column(read_text(content, Fields("pos.lat", "g"))[0], "vector") == [
        [1],
        [4.5],
    ]
    assert column(read_text(content, Fields("v", "g"))[0], "vector") == [[2, 3.5], [5, 6]]


@pytest.mark.parametrize("chunk_bytes", [1, 1000])
def test_a_json_line_is_read_by_itself(read_text, monkeypatch, chunk_bytes):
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
    found, reasons, _ = read_text("\r\n".join(lines), chunk_bytes=chunk_bytes)
    assert [(p["id"], *p["vector"], p["group"]) for p in found] == [
        (0, 0, "1"),
        (1, 1.5, "2.5"),
        (5, 5, "123456789012345678901234"),
    ]
    for reason, cause in zip(reasons, ["not JSON", "not an object", "50 levels"], strict=True):
        assert cause in reason


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["45352.34", "45353"], "Excel serial dates"),
        (["24-03-01", "24-03-02"], "day or the year first"),
        (["1/2/24", "2/2/24"], "day or the month"),
    ],
)
def test_unclear_times_stop_the_run(read_text, times, message):
    with pytest.raises(UsageError, match=message):
        read_text("x,g,t\n" + "".join(f"0,a,{time}\n" for time in times), TIMED)


def test_short_years_follow_the_order_that_the_file_shows(read_text):
    found, _, notes = read_text("x,g,t\n0,a,02/01/24\n0,a,13/01/24\n", TIMED)
    assert column(found, "time") == [1_704_153_600 * 10**6, 1_705_104_000 * 10**6]
    assert "day/month/year" in notes


def test_nanoseconds_in_scientific_notation(read_text):
    content = "x,g,t\n0,a,1.42469663191325E+018\n0,a,1.42469663191828E+018\n"
    found, reasons, _ = read_text(content, TIMED)
    assert (column(found, "time"), reasons) == ([1_424_696_631_913_250, 1_424_696_631_918_280], [])
