"""`--output` to CSV and Parquet, and `--no-vectors`."""

import csv
import datetime
import decimal
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc import io
from beam_fkc._formats.column_types import TypeFinder, Untyped
from beam_fkc._formats.write.center_rows import CENTER_FIELDS, WINDOW_FIELDS
from beam_fkc.io import read_summaries

OWN = [*WINDOW_FIELDS, *CENTER_FIELDS]
FORMULAS = ["=1+1", "+39 055", "-5", "@SUM(A1)", "\t=1", "\r=1", " =1", '=A1&",\n"']


def cells(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_parquet_keeps_every_column_with_its_type(command):
    moment = datetime.datetime(2024, 5, 1, 8, 0, 0, 123456)
    columns = {
        "x": [1, -2],
        "y": pa.array([0.5, 1.5], pa.float32()),
        "id": ["a", "b"],
        "count": [5, None],
        "at": pa.array([moment, None], pa.timestamp("us")),
        "fine": pa.array([1_714_550_400_000_000_001, 0], pa.timestamp("ns", "Europe/Rome")),
        "day": [moment.date(), None],
        "clock": [moment.time(), None],
        "price": [decimal.Decimal("-1.50"), None],
        "huge": pa.array([2**64 - 1, 0], pa.uint64()),
        "tags": [["=a", None], []],
        "stops": [[{"n": 1, "on": moment.date()}], None],
        "prices": pa.array([[("a", 1.5)], None], pa.map_(pa.string(), pa.float64())),
        "nothing": pa.nulls(2, pa.bool_()),
        "text": ["", "Café"],
    }
    pq.write_table(pa.table(columns), "in.parquet")
    run = "run in.parquet --features x,y --id id --keep '*' --k 2 --window all --output out.parquet"
    assert command(run).status == 0
    table = pq.read_table("out.parquet")
    theirs = [name for name in columns if name != "id"]
    assert table.column_names == OWN + [name.replace("count", "count_") for name in theirs]
    assert table["count"].to_pylist() == [2, 2]
    assert table["id"].to_pylist() == ["a", "b"]
    assert table.field("timestamp").type == pa.timestamp("us", "UTC")
    assert table.drop_columns(OWN).rename_columns(theirs) == pq.read_table(
        "in.parquet", columns=theirs
    )


def test_a_spreadsheet_gets_text_as_text_and_numbers_as_numbers(command):
    size = len(FORMULAS)
    columns = {"-x": [-n / 2 for n in range(size)], "=name": FORMULAS, "n": [-7] * size}
    columns |= {"g": [-1] * size, "id": FORMULAS, "price": [decimal.Decimal("-1.50")] * size}
    pq.write_table(pa.table(columns), "in.parquet")
    flags = f"--features=-x --group g --id id --keep '*' --k {size} --window all"
    assert command(f"run in.parquet {flags} --output out.csv --labels labels.csv").status == 0
    rows = sorted(cells("out.csv"), key=lambda row: -float(row["'-x"]))
    inert = [f"'{text}" for text in FORMULAS]
    assert [row["'=name"] for row in rows] == [row["id"] for row in rows] == inert
    assert [float(row["'-x"]) for row in rows] == columns["-x"]
    assert {(r["n"], r["group"], r["price"], r["partial"]) for r in rows} == {
        ("-7", "-1", "-1.50", "false")
    }
    labels = cells("labels.csv")
    assert sorted((row["id"], row["center_id"]) for row in labels) == sorted(
        zip(inert, inert, strict=True)
    )


def test_csv_and_parquet_hold_the_centers_of_the_summaries(command, lines):
    Path("in.csv").write_text(
        "t,x,town,work,age,zip,phone\n"
        "2024-05-01T08:00:00Z,1.5,Rome,a,-39,007,+39\n"
        "2024-05-01T09:00:00Z,-2,Rome,b,,123,-1+2\n"
        "2024-05-01T09:00:00Z,7,Oslo,a,50,123,5\n"
    )
    run = "run in.csv --features x --categorical work --time t --key town --keep age,zip,phone"
    for name in ("out.jsonl", "out.csv", "out.parquet"):
        assert command(f"{run} --k 1 --window 1h --every 1h --output {name}").status == 0
    table, text = pq.read_table("out.parquet"), cells("out.csv")
    centers = [(s["digest"], c["id"]) for s in lines("out.jsonl") for c in s["centers"]]
    assert [(row["digest"], row["id"]) for row in table.to_pylist()] == centers
    assert [(row["digest"], int(row["id"])) for row in text] == centers
    assert list(text[0]) == table.column_names
    assert table["window_end"][0].as_py().isoformat() == "2024-05-01T10:00:00+00:00"
    assert table.drop_columns(OWN).to_pydict() == {
        "x": [7.0, 1.5, -2.0],
        "work": ["a", "a", "b"],
        "age": [50, -39, None],
        "zip": ["123", "007", "123"],
        "phone": ["5", "+39", "-1+2"],
    }
    assert [(row["age"], row["phone"]) for row in text[1:]] == [("-39", "'+39"), ("", "'-1+2")]
    for name in ("out.csv", "out.parquet"):
        with pytest.raises(ValueError, match=r"is a table.*\.jsonl or \.avro"):
            next(read_summaries(name))


def test_a_number_in_the_name_of_a_folder_is_a_number(command):
    pq.write_to_dataset(pa.table({"x": [1.5], "floor": [-1]}), "in", partition_cols=["floor"])
    run = "run in --features x --keep floor --k 1 --window all --output out.parquet"
    assert command(run).status == 0
    assert pq.read_table("out.parquet")["floor"].to_pylist() == [-1]


@pytest.mark.parametrize(
    ("kind", "values", "found"),
    [
        (Untyped.VALUE, [1, None, 2**60], pa.int64()),
        (Untyped.VALUE, [1, 0.5], pa.float64()),
        (Untyped.VALUE, [2**60, 0.5], pa.string()),
        (Untyped.VALUE, ["1", 2], pa.string()),
        (Untyped.VALUE, [True, None], pa.bool_()),
        (Untyped.VALUE, [None], pa.string()),
        (Untyped.CELL, ["1", "", "-.5e3"], pa.float64()),
        (Untyped.CELL, ["1" * 20], pa.string()),
        (Untyped.FEATURE, [[1.0, 2.0]], pa.list_(pa.float64())),
    ],
)
def test_a_column_with_no_type_gets_one_that_loses_nothing(kind, values, found):
    finder = TypeFinder(kind)
    for value in values:
        finder.add(value)
    assert finder.found == found


def test_without_vectors_only_the_features_are_gone(command):
    Path("in.csv").write_text("x,y,work,name\n0,0,a,p\n0,1,a,q\n5,5,b,r\n90,90,b,s\n")
    Path("fixed.csv").write_text("x,y,work\n0,0,a\n")
    run = "run in.csv --features x,y --categorical work --k 1 --outliers 1 --fixed fixed.csv"
    run += " --keep x,name --window all --no-vectors --output"
    assert command(f"{run} out.avro").status == 0
    [summary] = read_summaries("out.avro")
    points = summary["centers"] + summary["outliers"]
    assert [point["vector"] for point in points + summary["fixed"]] == [[]] * 3
    assert [point["record"] for point in points] == [{"work": "b", "name": n} for n in "rs"]
    assert "run without --no-vectors" in command("report out.avro --output out.html").stderr
    assert "gets only the centers" in command(f"{run} out.csv").stderr
    assert [list(row.items())[len(OWN) :] for row in cells("out.csv")] == [
        [("work", "b"), ("name", "r")]
    ]


def records(start, stop):
    rows = ({"t": 1_714_550_400 + n, "x": -n, "note": f"={n}\n"} for n in range(start, stop))
    return "".join(f"{json.dumps(row)}\n" for row in rows).encode()


LIVE = "--features x --time t --k 1 --window 1s --every 1s --keep note"


def test_a_live_csv_is_one_file_that_goes_on_after_a_stop(piped):
    assert piped(f"{LIVE} --output whole.csv", records(0, 9)).status == 0
    assert [(row["x"], row["note"]) for row in cells("whole.csv")] == [
        (f"{-n:.1f}", f"'={n}\n") for n in range(9)
    ]
    flags = f"{LIVE} --output out.csv --state state"
    assert piped(flags, records(0, 1)).status == piped(flags, records(1, 8)).status == 0
    refused = piped(f"{flags} --keep t", records(8, 9))
    assert (refused.status, "has other columns" in refused.stderr) == (2, True)
    assert piped(f"{flags} --drain", records(8, 9)).status == 0
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_live_parquet_rolls(piped):
    assert piped(f"{LIVE} --output out/centers.parquet", records(0, 3)).status == 0
    table = pq.read_table("out").select(["id", "x", "note"])
    assert table.to_pylist() == [{"id": n, "x": [-n], "note": f"={n}\n"} for n in range(3)]


def test_a_stream_on_a_runner_rolls_its_rows(command, monkeypatch):
    stream = Stream().add_elements(records(0, 2).splitlines()).advance_watermark_to_infinity()
    monkeypatch.setattr(io, "ReadPubSub", lambda _, **__: stream)
    source = "pubsub://projects/p-roject/subscriptions/s --framing json"
    outcome = command(f"run {source} {LIVE} --runner BundleBasedDirectRunner --output out/c.csv")
    assert outcome.status == 0, outcome.stderr
    rows = [row for path in Path("out").iterdir() for row in cells(path)]
    assert sorted(row["note"] for row in rows) == ["'=0\n", "'=1\n"]


def test_no_center_still_gives_the_columns(piped, command):
    assert piped(f"{LIVE} --output out.csv", b"").status == 0
    assert Path("out.csv").read_text() == ",".join([*OWN, "x", "note"]) + "\n"
    Path("in.csv").write_text("x,g\n1,b\n")
    run = "run in.csv --features x --group g --quota a=1 b=0 --window all --labels labels.jsonl"
    assert command(f"{run} --output out.parquet").status == 0
    assert pq.read_table("out.parquet").to_pydict() == {name: [] for name in [*OWN, "x"]}
    assert Path("labels.jsonl").read_text() == '{"id":0,"center_id":null,"distance":null}\n'
