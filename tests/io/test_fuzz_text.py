"""Damaged text is read or refused, and nothing else. FUZZ_ROUNDS=20000 makes a longer run."""

import os
import random
import re
from collections import Counter
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.text import csv_file, json_file
from beam_fkc._records.times import TimeFormatDetector, TimeParser
from beam_fkc.io import Dialect, survey

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300"))
FILES = [
    (b'x,g\n1.5,a\n"2", "b,\n""c"\n,\n3,\xc3\xa9\n', None),
    (b"sep=;\r\nTitle;\r\nx;g\r\n1,5;\xe9\r\n1.234,5;b\r\nTotal;2\r\n", "cp1252"),
    ("x\tg\n1\ta\n".encode("utf-16"), "utf-16"),
    (b'{"x": 1, "g": {"a": [1, 2.5]}}\n{"x": "\\ud800", "g": [1e400]}\n{"x": 1%020d}' % 0, None),
]
TIMES = [
    "2024-10-27T02:30:00.123456789+02:00",
    "9999-12-31 23:59:59",
    "0001-01-01",
    "13/04/14 1:00 PM",
    "4.13.2014",
    "4/1/2014",
    "Sun, 13 Apr 2014 09:00:00 EDT",
    "April 13th, 2014",
    "1,42469663191325E+018",
    "45352.5",
]
NOTE = re.compile(r"is read as (?:epoch time in )?([^(]+?)(?: \((.+) is (\S+)\))?", re.DOTALL)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
PIECES = [bytes([byte]) for byte in b'",;\t\r\n .:-/{}[]\\0129eTZ\0\xff\xc3'] + [b"\xc2\xa0"]


def damage(rng, data):
    data = bytearray(data)
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.randrange(3)] = rng.choice(PIECES) * rng.choice([0, 1, 1, 1, 2, 70])
    return bytes(data)


def rows_of(path, dialect, chunk_bytes):
    found = survey(path, Fields("x", dimensions=1, keep=["g"]), dialect=dialect)
    tables = list(found.tables(chunk_bytes=chunk_bytes))
    for table in tables:
        table.validate(full=True)
    return sum(table.num_rows for table in tables)


def test_damaged_files(monkeypatch, tmp_path):
    monkeypatch.setattr(csv_file, "_HEADER_BYTES", 16)
    monkeypatch.setattr(json_file, "_SAMPLE_BYTES", 16)
    rng, compared = random.Random(0), 0
    for _ in range(ROUNDS):
        whole, encoding = rng.choice(FILES)
        data = damage(rng, whole * rng.choice([1, 2]))
        (path := tmp_path / "in").write_bytes(data)
        fitting = [Dialect(encoding)] * 4
        dialect = rng.choice([*fitting, Dialect("utf-16"), Dialect(encoding, " ", ",", 2)])
        try:
            whole, in_pieces = rows_of(path, dialect, 1000), rows_of(path, dialect, 3)
        except (DataError, UsageError):
            continue
        assert whole == in_pieces, data
        compared += 1
    assert compared > ROUNDS // 3


def check_what_is_said(detector, values, zone):
    """A column is refused with a remedy, or its reading is shown, each by a value of its own."""
    fault, note = detector.fault(), detector.note(zone)
    values = [value.strip() for value in values]
    assert (note is None) == (detector.detected is None), values
    if fault is not None:
        assert note is None, values
        assert re.search("--time-format|--time-unit|in the spreadsheet", fault), fault
        assert any(f" {value!r}" in fault or f"such as {value}" in fault for value in values), fault
        return "fault"
    if note is None:
        return "nothing"
    reading, example, moment = NOTE.fullmatch(note).groups()
    assert reading == detector.detected, note
    if example is not None:
        assert example in values, note
        micros = TimeParser(None, None, reading, zone).read_column([example]).to_pylist()
        assert [datetime.fromisoformat(moment) - EPOCH] == [timedelta(0, 0, n) for n in micros]
    return "note"


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
@pytest.mark.slow
def test_damaged_times(zone):
    rng, said = random.Random(1), Counter()
    for _ in range(ROUNDS // 5):
        values = [damage(rng, rng.choice(TIMES).encode()).decode("latin-1") for _ in range(30)]
        seen = values[: rng.choice([1, 3, 30])]
        detector = TimeFormatDetector()
        detector.add(pa.array(seen))
        said[check_what_is_said(detector, seen, zone)] += 1
        pattern = rng.choice([None, None, None, "%Y-%m-%d", "%d/%m/%y %I:%M %p"])
        reading = TimeParser(None, pattern, detector.detected, zone)
        together = reading.read_column(values).to_pylist()
        assert reading.read_column(values[:1]).to_pylist() == together[:1], values[0]
        assert all(reading.explain_values(values))
    assert said.keys() == {"fault", "note", "nothing"}
