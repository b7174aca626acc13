import json
import random
from collections import namedtuple
from datetime import date, datetime
from decimal import Decimal

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from beam_fkc import Fields
from beam_fkc._core.points import Points
from beam_fkc._records.mapping import map_records, map_table
from tests.records.support import METRIC, column, points

PLAIN = Fields(["x"], "g")
ALL = Fields(["x"], "g", time="t", key="k", id="i", keep=["z"])
ODD = [
    *(None, True, 0, 1, 1.0, -0.0, 2.5, 2**53 + 1, 2**70, 10**400, 1e200, float("nan")),
    *("", " ", "7", " 7 ", "007", "null", "NA", "1e3", "inf", "é\n", "\ud800", b"ok", b"\xff"),
    *(np.int8(3), np.float32(0.1), np.str_("s"), np.bool_(True), Decimal("1.50"), [1], {"a": 1}),
    *(1_500_000_000, 1.5e12, "2020-01-02", "2020-01-02T03:04Z", "4/13/2014", "4/1/2014"),
    *(datetime(2020, 1, 2), date(2020, 1, 2), np.datetime64("NaT", "s")),
]


def canonical(items):
    return sorted(json.dumps(item, allow_nan=False) for item in items)


def test_every_kind_of_record_gives_the_same_points():
    row = {"x": 1.5, "g": 7, "t": 1_500_000_000, "k": "north", "i": 3, "z": [1]}
    table = pa.Table.from_pylist([row])
    records = [row, beam.Row(**row), namedtuple("Record", row)(**row)]
    results = [map_records([record], ALL, METRIC) for record in records]
    results += [map_table(t, ALL, METRIC) for t in (table, table.to_batches()[0])]
    point = {"key": "north", "vector": [1.5], "group": "7", "time": 15 * 10**14, "id": 3}
    assert points(*results) == [point | {"record": {"z": [1]}}] * 5


@pytest.mark.parametrize("name", ALL.columns)
def test_a_record_does_not_depend_on_its_batch(name):
    good = {"x": 1, "g": "a", "t": 1_500_000_000, "k": "k", "i": 1, "z": 0}
    records = [good | {name: value} for value in ODD]
    alone = [map_records([record], ALL, METRIC) for record in records]
    rng = random.Random(name)
    for size in [len(records), *[2, 3, 5] * 15]:
        chosen = rng.sample(range(len(records)), size)
        together = map_records([records[n] for n in chosen], ALL, METRIC)
        assert canonical(points(together)) == canonical(points(*(alone[n] for n in chosen)))
        assert canonical(together.rejected) == canonical(
            reject for n in chosen for reject in alone[n].rejected
        )
        assert together.read == len(points(together)) + len(together.rejected) == size
        for _, block in together.blocks:
            assert Points.from_bytes(block.to_bytes()).size == block.size


@pytest.mark.parametrize("name", ALL.columns)
@pytest.mark.parametrize(
    "array",
    [
        pa.array([1, 2**64 - 1, None], pa.uint64()),
        pa.array([0.1, 2.0, float("nan"), None], pa.float32()),
        pa.array([True, None]),
        pa.array(["7", 'a"é', "", None], pa.large_string()),
        pa.array(["7", "a", None], pa.string_view()),
        pa.array(["7", "a", None, "a"]).dictionary_encode(),
        pa.array([b"7", b"\xff", None]),
        pa.array([Decimal("1.50"), None]),
        pa.array([1_500_000_000_123, None], pa.timestamp("ms", "Asia/Tokyo")),
        pa.array([date(2020, 1, 2), None]),
        pa.array([{"a": [1.5]}, None]),
        pa.nulls(2),
    ],
    ids=lambda array: str(array.type),
)
def test_a_table_gives_what_its_records_give(name, array):
    good = {"x": 1, "g": "a", "t": 1_500_000_000, "k": "k", "i": 1, "z": 0}
    table = pa.table({n: array if n == name else [v] * len(array) for n, v in good.items()})
    table = pa.concat_tables([table, table]).slice(1)
    by_columns, by_rows = map_table(table, ALL, METRIC), map_records(table.to_pylist(), ALL, METRIC)
    assert canonical(points(by_columns)) == canonical(points(by_rows))
    assert by_columns.rejected == by_rows.rejected


def test_groups_are_text_as_written():
    records = [{"x": 0, "g": g} for g in ("null", "NA", "None", "007", 7, 2.5, np.int64(7))]
    groups = column(points(map_records(records, PLAIN, METRIC)), "group")
    assert groups == ["null", "NA", "None", "007", "7", "2.5", "7"]


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        ({"g": "a"}, "x is missing or null"),
        ({"x": "1,5", "g": "a"}, "x is '1,5', which is not a finite number"),
        ({"x": float("inf"), "g": "a"}, "x is inf, which is not a finite number"),
        ({"x": 1e200, "g": "a"}, "a coordinate is too large"),
        ({"x": 1, "g": ""}, "g is empty"),
        ({"x": 1, "g": [1]}, "g is [1], which cannot serve as a name"),
        (("a", 1), "a record must be a dict, beam.Row or named tuple, not tuple"),
    ],
)
def test_a_bad_record_is_rejected_with_its_cause(record, reason):
    result = map_records([record, {"x": 1, "g": "b"}], PLAIN, METRIC)
    assert column(result.rejected, "reason") == [reason]
    assert result.blocks[0][1].names == ("b",)


def test_a_table_without_a_column_is_rejected_with_its_columns():
    result = map_table(pa.table({"X": [1], "g": ["a"]}), PLAIN, METRIC)
    reason = "there is no column 'x' (did you mean 'X'?); the columns are 'X', 'g'"
    assert result.rejected == [{"key": None, "reason": reason, "record": {"X": 1, "g": "a"}}]


def test_timestamps_are_the_time_only_without_a_time_column():
    records = [{"x": x, "g": "a", "t": 1_500_000_000} for x in (0, None, 2)]
    timestamps, timed = np.array([5, 6, 7]), Fields(["x"], "g", time="t")
    assert column(points(map_records(records, PLAIN, METRIC, timestamps)), "time") == [5, 7]
    assert (
        column(points(map_records(records, timed, METRIC, timestamps)), "time") == [15 * 10**14] * 2
    )
    table = pa.Table.from_pylist(records)
    assert column(points(map_table(table, PLAIN, METRIC, 0)), "time") == [0, 0]
    assert map_table(table, PLAIN, METRIC, None).blocks[0][1].times is None


def test_kept_values_come_out_as_they_went_in():
    values = [1, 1.0, "1", None, True, {"a": [2**70, "é"]}]
    records = [{"x": 0, "g": "a", "z": z} for z in values]
    kept = column(points(map_records(records, Fields(["x"], "g", keep=["z"]), METRIC)), "record")
    assert repr(column(kept, "z")) == repr(values)


@pytest.mark.parametrize("groups", [3, 500])
def test_many_keys_each_get_their_rows_in_order(groups):
    rng = np.random.default_rng(0)
    keys, group = rng.integers(0, 1000, 5000), rng.integers(0, groups, 5000)
    x = np.where(np.arange(5000) % 97 == 0, np.nan, np.arange(5000))
    table = pa.table({"x": x, "g": group, "k": keys})
    result = map_table(table, Fields(["x"], "g", key="k"), METRIC)
    assert len(dict(result.blocks)) == len(result.blocks) == len(set(keys[~np.isnan(x)]))
    for key, block in result.blocks:
        rows = np.flatnonzero((keys == int(key)) & ~np.isnan(x))
        assert block.vectors[:, 0].tolist() == rows.tolist()
        assert [block.names[code] for code in block.groups] == [str(g) for g in group[rows]]
        assert len(block.names) < 100
    assert column(result.rejected, "key") == [str(key) for key in keys[::97]]


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("x", ["-1.5e+3", "1e999", "1e-999", ".5", "nan", "0x10"]),
        ("t", ["2020-02-29T23:59:59.123456+01:30", "2020-01-02 03", "1500000000.5", "1e999"]),
    ],
)
def test_the_quick_and_the_careful_parsers_agree_on_mistyped_text(name, seeds):
    """A value alone takes Arrow's cast where it can; one bad neighbour forces the careful way."""
    rng, fields = random.Random(0), Fields(["x"], "g", time="t", id="i")
    values = list(seeds)
    for seed in rng.choices(seeds, k=200):
        at = rng.randrange(len(seed) + 1)
        values.append(seed[:at] + rng.choice("0123456789+-.:eTZ ") + seed[at + rng.randrange(3) :])
    good = {"x": "1", "g": "a", "t": "2020-01-02"}
    records = [good | {"i": n, name: value} for n, value in enumerate(values)]
    alone = points(*(map_records([record], fields, METRIC) for record in records))
    assert 0 < len(alone) < len(records)
    assert points(map_records(records, fields, METRIC)) == alone
