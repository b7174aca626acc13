import csv
import gzip
import io
import random

import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.text import csv_file
from tests.io.support import PLAIN
from tests.records.support import column, read


@pytest.fixture
def small_header(monkeypatch):
    monkeypatch.setattr(csv_file, "_HEADER_BYTES", 4)


def test_words_for_nothing_are_group_names(write):
    points, rejects = read(write("x,g\n1,null\n2,NA\n3,None\n4,007\n5,nan"), PLAIN)
    assert (column(points, "group"), rejects) == (["null", "NA", "None", "007", "nan"], [])


@pytest.mark.usefixtures("small_header")
@pytest.mark.parametrize("chunk_bytes", [1, 7, 20, 1000])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_rejected_rows_count_and_empty_lines_do_not(write, chunk_bytes, newline):
    lines = [
        "",
        "x,g",
        "0,a",
        "",
        "one,a",
        "2",
        "  ",
        "3,a",
        "",
        "",
        "4,a,more",
        ",",
        ",,,",
        ",a",
        "6,a",
        "",
    ]
    path = write(newline.join(lines))
    points, rejects = read(path, PLAIN, chunk_bytes)
    assert [(p["id"], *p["vector"]) for p in points] == [(0, 0), (3, 3), (6, 6)]
    assert column(rejects, "reason") == [
        f"{path}, row 1 (counting from 0): x is 'one', which is not a finite number",
        f"{path}, row 2 (counting from 0): the row has 1 values where the header has 2: '2'",
        f"{path}, row 4 (counting from 0): the row has 3 values where the header has 2: '4,a,more'",
        f"{path}, row 5 (counting from 0): x is empty",
    ]
    assert rejects[0]["record"] == {"x": "one", "g": "a"}


@pytest.mark.usefixtures("small_header")
@pytest.mark.parametrize("chunk_bytes", [1, 50, 10_000])
def test_quoted_values_survive_any_chunking(write, chunk_bytes):
    rng = random.Random(chunk_bytes)
    notes = ["".join(rng.choices('ab",\n\ré', k=rng.randrange(6))) for _ in range(100)]
    text = io.StringIO()
    csv.writer(text).writerows([["a\nnote", "x", "g"], *([note, 0, "a"] for note in notes)])
    path = write(text.getvalue() + '5" pipe,0,a\n' * 3)
    points, _ = read(path, Fields(["x"], "g", keep=["a\nnote"]), chunk_bytes)
    assert [p["record"]["a\nnote"] for p in points] == notes + ['5" pipe'] * 3


def test_a_byte_order_mark_and_stray_spaces_are_not_data(write):
    points, _ = read(write('\ufeff"x", g ,other,other\n 1.5 , a b ,,\n'), PLAIN)
    assert (points[0]["vector"], points[0]["group"]) == ([1.5], "a b")


def test_gzip_is_known_by_content_and_may_have_many_members(write):
    path = write(gzip.compress(b"x,g\n1,a\n") + gzip.compress(b"2,b\n"))
    assert column(read(path, PLAIN)[0], "group") == ["a", "b"]


def test_a_header_alone_is_no_rows(write):
    assert read(write("x,g"), PLAIN) == ([], [])


@pytest.mark.parametrize(
    ("content", "kind", "message"),
    [
        (b"\n\n", DataError, "empty"),
        (b'x,g\n1,"a\n2,b\n', DataError, "never closed"),
        (gzip.compress(b"x,g\n" + b"1,a\n" * 99, mtime=0)[:-9], DataError, "cut short"),
        (b"\x00\x01\x02", DataError, "not text"),
        (b"x,x,g\n1,2,a\n", UsageError, "2 columns named 'x'"),
        ("x,g\n1,Москва\n".encode("cp1251"), UsageError, "--encoding"),
        (b'[{"x": 1, "g": "a"}', DataError, "JSON array is never closed"),
        (b'{\n "x": 1\n}', UsageError, "spread over lines"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(write, content, kind, message):
    with pytest.raises(kind, match=f"in: .*{message}"):
        read(write(content), PLAIN)
