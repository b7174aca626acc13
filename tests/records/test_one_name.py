"""A value has one name, whichever library or file it came through."""

import json
import shlex
import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import fastavro
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

from beam_fkc import FairCenterSketch, select, solve
from beam_fkc._cli.command import main
from tests.transforms.support import run

DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}

#: For each kind: two values as pandas holds them, their names, and their type in Avro.
KINDS = {
    "date": (
        [date(2024, 1, 1), date(2024, 2, 29)],
        ["2024-01-01", "2024-02-29"],
        {"type": "int", "logicalType": "date"},
    ),
    "date as a time": (
        pd.to_datetime(["2024-01-01", "2024-02-29"]),
        ["2024-01-01", "2024-02-29"],
        {"type": "long", "logicalType": "local-timestamp-micros"},
    ),
    "time": (
        pd.to_datetime(["2024-01-01 11:30:00.000", "2024-01-01 11:30:00.250"]).tz_localize("CET"),
        ["2024-01-01T10:30:00Z", "2024-01-01T10:30:00.250000Z"],
        {"type": "long", "logicalType": "timestamp-micros"},
    ),
    "time of day": (
        [time(9, 30), time(23, 0, 0, 500_000)],
        ["09:30:00", "23:00:00.500000"],
        {"type": "long", "logicalType": "time-micros"},
    ),
    "duration": (pd.to_timedelta(["30min", "26h"]), ["00:30:00", "1 days 02:00:00"], None),
    "days": (pd.to_timedelta(["0d", "7d"]), ["00:00:00", "7 days"], None),
    "boolean": ([False, True], ["False", "True"], "boolean"),
    "float32": (np.float32([0.00001, 0.1]), ["0.00001", "0.1"], "float"),
    "decimal": ([Decimal("1.50"), Decimal("2.00")], ["1.50", "2"], DECIMAL),
    "month": (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"], None),
    "bin": (pd.cut([1, 9], [0, 5, 10]), ["(0, 5]", "(5, 10]"], None),
}


def table_of(kind):
    return pd.DataFrame({"x": [0.0, 1.0], "g": KINDS[kind][0]})


def write_files(kind, folder):
    """Write the table with every writer that can spell its values, and return the files."""
    table, (_, _, avro) = table_of(kind), KINDS[kind]
    table.to_csv(folder / "pandas.csv", index=False)
    # Arrow cannot write categories of bins to Parquet, nor read them back beside pandas.
    stored = table.astype({"g": "interval"}) if kind == "bin" else table
    stored.to_feather(folder / "pandas.feather")
    stored.to_parquet(folder / "pandas.parquet")
    if kind not in ("month", "bin"):
        pl.from_pandas(table).write_ndjson(folder / "polars.jsonl")
        pl.from_pandas(table).write_parquet(folder / "polars.parquet")
    if avro is not None:
        pl.from_pandas(table).write_csv(folder / "polars.csv")
        csv.write_csv(pa.Table.from_pandas(table), folder / "arrow.csv")
        fields = [{"name": "x", "type": "double"}, {"name": "g", "type": avro}]
        with open(folder / "t.avro", "wb") as file:
            schema = {"type": "record", "name": "t", "fields": fields}
            fastavro.writer(file, schema, table.to_dict("records"))
    return sorted(folder.iterdir())


def summary_of(path, flags):
    output = path.parent / "out.jsonl"
    assert main(shlex.split(f"run {path} --features x --window all --output {output} {flags}")) == 0
    return json.loads(output.read_bytes())


def groups(summary):
    return [center["group"] for center in summary["centers"]]


@pytest.mark.parametrize("kind", KINDS)
def test_every_file_gives_the_same_groups(kind, tmp_path):
    names = KINDS[kind][1]
    for path in write_files(kind, tmp_path):
        assert groups(summary_of(path, "--group g --k 2")) == names, path.name
        assert groups(summary_of(path, f"--group g --quota '{names[1]}=1'")) == names[1:], path.name


@pytest.mark.parametrize("kind", KINDS)
def test_every_library_gives_the_same_groups(kind):
    table, names = table_of(kind), KINDS[kind][1]
    tables = [table, table.astype({"g": object}), pa.Table.from_pandas(table)]
    for each in tables + ([] if kind == "bin" else [pl.from_arrow(tables[-1])]):
        _, summary = select(each, "x", group="g", k=2, return_summary=True)
        assert [center.group for center in summary.centers] == names
        for key in (names[1], table.g[1]):
            _, summary = select(each, "x", group="g", quotas={key: 1}, return_summary=True)
            assert [center.id for center in summary.centers] == [1]
    for key in (names[1], table.g[1]):
        sketch = FairCenterSketch({key: 1}, window="all")
        sketch.update_many(table[["x"]], table.g)
        for summary in (sketch.query(), solve(table[["x"]], table.g, {key: 1})):
            assert [center.group for center in summary.centers] == names[1:]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_dicts_give_the_same_groups(kind):
    table, names = table_of(kind), KINDS[kind][1]
    records, unset = table.to_dict("records"), ("window", "every", "time", "time_unit", "id", "key")
    common = {"features": "x", "group": "g", **dict.fromkeys(unset)}
    [named] = run(records, quotas=None, k=2, **common).summaries
    assert groups(named) == names
    [asked] = run(records, quotas={table.g[1]: 1}, **common).summaries
    assert [center["vector"] for center in asked["centers"]] == [[1.0]]


@pytest.mark.parametrize(
    "name", ["007", "3.10", "1e5", "12E3", "10:30", "1 day", "P1D", "2024-13-45 10:00", "tRue"]
)
def test_text_that_may_be_a_code_stays_as_it_is(name):
    table = pa.table({"x": [0], "g": [name]})
    assert select(table, "x", group="g", k=1, return_summary=True)[1].centers[0].group == name


def test_the_names_that_state_holds_can_be_kept(tmp_path):
    """A job that has stored state keeps its names by `--exact-names`, or by its quotas."""
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"x": [0], "day": [date(2024, 1, 1)], "f": np.float32([0.1])}), path)
    summary = summary_of(path, "--key day --group f --k 1 --exact-names")
    assert (summary["key"], *groups(summary)) == ("2024-01-01T00:00:00Z", "0.10000000149011612")
    summary = summary_of(path, "--group day --quota 2024-01-01T00:00:00Z=1")
    assert groups(summary) == ["2024-01-01T00:00:00Z"]


FREQUENCIES = ["Y", "Y-JUN", "Q", "Q-MAR", "2M", "W", "W-WED", "D", "h", "min", "s", "ms", "ns"]
BREAKS = [
    [-1.5, 0.0, 1e20],
    pd.to_datetime(["2024-01-01", "2024-02-01", "2025-01-01"]),
    pd.to_timedelta(["-1h", "1h", "2d"]),
]


@pytest.mark.parametrize(
    "column",
    [
        *(pd.PeriodIndex(["1931-05-06 07:08", "2024-12-31"], freq=each) for each in FREQUENCIES),
        *(pd.IntervalIndex.from_breaks(each, closed="left") for each in BREAKS),
    ],
    ids=lambda column: str(column.dtype),
)
def test_periods_and_bins_are_kept_as_pandas_prints_them(column, tmp_path):
    pd.DataFrame({"x": [0, 1], "g": column}).to_parquet(tmp_path / "t.parquet")
    summary = summary_of(tmp_path / "t.parquet", "--k 2 --keep g")
    assert [center["record"]["g"] for center in summary["centers"]] == list(map(str, column))


def labelled(codes):
    features = {"label": {"names": ["neg", "pos"], "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    return pa.table({"x": range(len(codes)), "label": codes}).replace_schema_metadata(metadata)


def test_a_class_has_its_name(tmp_path, capfd):
    pq.write_table(table := labelled([0, 1, 0]), path := tmp_path / "t.parquet")
    assert groups(summary_of(path, "--group label --quota pos=1")) == ["pos"]
    assert select(table, "x", group="label", quotas={"pos": 1})["label"].to_pylist() == [1]
    with pytest.raises(ValueError, match="the groups are 'neg', 'pos'"):
        select(table, "x", group="label", quotas={1: 1})
    with pytest.raises(ValueError, match=r"row 1 .*label is missing"):
        select(labelled([0, -1]), "x", group="label", k=1)


@pytest.mark.parametrize("text", ["", "{", "[]", '{"info": {"features": 1}, "columns": {"g": 1}}'])
def test_metadata_that_makes_no_sense_is_passed_over(text):
    period = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": text}
    fields = [pa.field("x", pa.int64()), pa.field("g", pa.int64(), metadata=period)]
    table = pa.table([[0], [7]], schema=pa.schema(fields, {"huggingface": text, "geo": text}))
    assert select(table, "x", group="g", quotas={7: 1}).num_rows == 1


@pytest.mark.slow
def test_results_do_not_depend_on_pandas(tmp_path):
    """The command hides pandas in a process of its own, and cannot in this one."""
    nanos = pa.array([1_700_000_000_123_456_789, 1_700_000_000_000_000_000], pa.timestamp("ns"))
    table = pa.Table.from_pandas(table_of("month"))
    for name, column in {
        "at": nanos,
        "many": pa.ListArray.from_arrays([0, 2, 2], nanos),
        "inner": pa.StructArray.from_arrays([nanos], ["at"]),
        "took": pa.array([1_500, 90 * 10**9], pa.duration("ns")),
        "clock": pa.array([1_500, 90 * 10**9], pa.time64("ns")),
    }.items():
        table = table.append_column(name, column)
    pq.write_table(table, path := tmp_path / "t.parquet")
    flags = "--group g --k 2 --keep at,many,inner,took,clock"
    here = summary_of(path, flags)
    assert here["centers"][0]["record"] == {
        "at": "2023-11-14T22:13:20.123456789Z",
        "many": ["2023-11-14T22:13:20.123456789Z", "2023-11-14T22:13:20Z"],
        "inner": {"at": "2023-11-14T22:13:20.123456789Z"},
        "took": "0:00:00.000001500",
        "clock": "00:00:00.000001",
    }
    for output in ("own.jsonl", "own.parquet"):
        line = f"run {path} --features x --window all --output {tmp_path / output} {flags}"
        subprocess.run([sys.executable, "-m", "beam_fkc", *line.split()], check=True)
    assert json.loads((tmp_path / "own.jsonl").read_bytes()) == here
    kept = pq.read_table(tmp_path / "own.parquet", columns=["at", "many", "inner"])
    assert kept.to_pylist() == table.select(kept.column_names).to_pylist()


@pytest.mark.slow
def test_the_bins_of_cut_are_read_from_feather(tmp_path):
    table_of("bin").to_feather(path := tmp_path / "t.feather")
    line = f"run {path} --features x --group g --k 2 --window all --output -"
    output = subprocess.check_output([sys.executable, "-m", "beam_fkc", *line.split()])
    assert groups(json.loads(output)) == KINDS["bin"][1]


def test_equal_values_of_other_types_find_a_group():
    table = pa.table({"x": [0, 1], "g": [Decimal("1.50"), Decimal("2.25")]})
    assert select(table, "x", group="g", quotas={1.5: 1})["x"].to_pylist() == [0]
    table = pa.table({"x": [0], "g": ["2024-01-01 01:00:00+01"]})
    assert select(table, "x", group="g", quotas={datetime(2024, 1, 1, tzinfo=UTC): 1}).num_rows
    table = pa.table({"x": [0], "g": ["P1DT2H0M0S"]})
    assert select(table, "x", group="g", quotas={timedelta(hours=26): 1}).num_rows
