"""FairCenters on bounded inputs."""

import json
import pickle
import random
from collections import Counter, namedtuple
from unittest.mock import ANY

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.coders import coder_impl
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import FairCenters, _limits
from beam_fkc._hosts.beam import batches, dofns, history
from beam_fkc._hosts.files import sorting
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.store import Store
from tests.transforms.support import (
    EDGE_ENDS,
    YEAR,
    S,
    edge_rows,
    ends,
    ends_by_key,
    operator,
    pipeline,
    points,
    records,
    run,
    settings,
)

NO_TIME = {"time": None, "time_unit": None}


@pytest.mark.parametrize("runner", ["fn", "bundles"])
def test_gaps_boundaries_instants_and_ragged_ends(runner):
    found = run(edge_rows(), runner, key="k")
    assert ends_by_key(found.summaries) == EDGE_ENDS
    assert found.timestamps == [end * S - 1 for end, _ in ends(found.summaries)]


def test_long_silence():
    found = run(records([0, 10 * YEAR]), window="1s", every="1s")
    assert ends(found.summaries) == [(1, 1), (10 * YEAR + 1, 1)]


def test_before_1970():
    times = ["1949-03-24T23:59:59.999Z", "1949-03-25T00:00:00Z", "1969-12-31T12:00:00Z"]
    rows = [row | {"t": time} for row, time in zip(records([1, 2, 3]), times, strict=True)]
    found = run(rows, window="1d", every="1d")
    assert [(s["window_start"], s["count"]) for s in found.summaries] == [
        ("1949-03-24T00:00:00Z", 1),
        ("1949-03-25T00:00:00Z", 1),
        ("1969-12-31T00:00:00Z", 1),
    ]


def test_a_summary_field_for_field():
    row = {"t": 1.5, "x": 1, "y": 2, "g": 7, "k": 1, "id": "p", "note": [1, None]}
    (summary,) = run([row], key="k", keep=["note"], quotas={7: 2}).summaries
    center = {"id": "p", "group": "7", "timestamp": "1970-01-01T00:00:01.500000Z"}
    assert (
        summary
        == json.loads(json.dumps(summary))
        == {
            "key": "1",
            "window_start": "1970-01-01T00:00:00Z",
            "window_end": "1970-01-01T00:05:00Z",
            "position": None,
            "count": 1,
            "radius_bound": 0,
            "optimum_bound": 0,
            "quotas": {"7": 2},
            "shortfall": {"7": 1},
            "centers": [
                center | {"vector": [1, 2], "record": {"note": [1, None]}, "cluster_size": None}
            ],
            "outliers": [],
            "thinned": False,
            "partial": False,
            "position_time": None,
            "digest": "9bf77ee9e266f52a00b1a7ee047c7407",
            "k": 2,
            "quota_lows": {},
            "fixed": [],
            "cluster_size_error": None,
            "features": ["x", "y"],
            "metric": "euclidean",
            "late": 0,
            "scale": {},
            "options": {"window": "5m", "every": "5m", "time_unit": "s"}
            | {"group": "g", "time": "t", "key": "k", "id": "id"},
        }
    )


@pytest.mark.parametrize(
    ("options", "features", "metric"),
    [
        ({"features": ["y", "x"], "metric": "haversine"}, ["y", "x"], "haversine"),
        ({"features": ["v"], "metric": "angular"}, ["v"], "angular"),
        ({"categorical": {"c": ["u", "w"]}}, ["x", "y", "c=u", "c=w"], "euclidean"),
        ({"vectors": False}, [], "euclidean"),
    ],
)
def test_a_summary_says_what_it_was_made_from(options, features, metric):
    row = {"t": 1, "x": 1, "y": 2, "v": [1, 2, 3], "c": "w", "g": "a", "id": 0}
    (summary,) = run([row], **options).summaries
    assert (summary["features"], summary["metric"]) == (features, metric)


def crowd(size=600):
    rows = records([n // 5 * 7 for n in range(size)], range(size))
    return [row | {"k": row["id"] % 2} for row in rows]


Trip = namedtuple("Trip", crowd(1)[0])


@pytest.mark.parametrize(
    "keywords", [{"every": "100s"}, {"window": "90pts", "every": "70pts", "id": None}]
)
@pytest.mark.slow
def test_order_shape_bundling_and_runner_change_nothing(keywords):
    rows = crowd()
    expected = run(rows, key="k", **keywords).summaries
    random.Random(0).shuffle(rows)
    tables = [pa.Table.from_pylist(rows[n : n + 37]) for n in range(0, 300, 37)]
    mixed = [*tables, pa.RecordBatch.from_pylist(rows[333:400]), *rows[400:500]]
    mixed += [Trip(**row) for row in rows[500:550]] + [beam.Row(**row) for row in rows[550:]]
    workers = {"direct_num_workers": 3, "direct_running_mode": "multi_threading"}
    source = beam.Create(range(len(mixed))) | beam.Map(lambda n: mixed[n])
    assert len(expected) >= 10
    assert run(source, key="k", **keywords).summaries == expected
    assert run(rows, key="k", options=workers, **keywords).summaries == expected
    assert run(rows, "bundles", key="k", **keywords).summaries == expected


def timestamped(row):
    return beam.window.TimestampedValue(row, row["t"])


@beam.ptransform_fn
def per_window(elements, windows):
    return (
        elements
        | beam.WindowInto(windows)
        | beam.Map(lambda _: (0, 1))
        | beam.GroupByKey()
        | beam.Map(lambda pair, window=beam.DoFn.WindowParam: (float(window.end), len(pair[1])))
    )


def test_windows_are_those_of_sliding_windows():
    rows = records([-301, -1, 0, 99.999, 100, 250, 2000, 2000.5], range(8))
    found = run(beam.Create(rows) | beam.Map(timestamped), every="100s", **NO_TIME)
    windows = beam.window.SlidingWindows(300, 100)
    with pipeline() as job:
        counted = job | beam.Create(rows) | beam.Map(timestamped) | per_window(windows)
        assert_that(counted, equal_to(ends(found.summaries)))


@pytest.mark.parametrize("runner", ["fn", "bundles"])
def test_summaries_can_be_windowed_by_their_own_time(runner):
    found = run(records([1, 901]), runner, after=per_window(beam.window.FixedWindows(300)))
    assert sorted(found.after) == [(300, 1), (1200, 1)]


def test_records_without_time_are_taken_by_id():
    rows = records(range(7))[::-1]
    found = run(rows, window="2pts", every="3pts", quotas=dict.fromkeys("abc", 1), **NO_TIME)
    assert ends(found.summaries) == [(3, 2), (6, 2), (7, 2)]
    assert [{c["id"] for c in s["centers"]} for s in found.summaries] == [{1, 2}, {4, 5}, {5, 6}]
    first = found.summaries[0]
    assert first["window_start"] is first["window_end"] is first["centers"][0]["timestamp"] is None


def test_the_whole_input_is_summarised_once():
    found = run(crowd(), key="k", window=None, every=None, id=None, **NO_TIME)
    assert ends(found.summaries) == [(300, 300)] * 2
    assert [center["id"] for center in found.summaries[0]["centers"]] == [None] * 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "no time, which a time window needs"),
        ({"window": "2pts", "every": "2pts", "id": None}, "no time and no id"),
    ],
)
def test_records_without_an_order_fail_the_run(keywords, message):
    with pytest.raises(Exception, match=message):
        run(records([1]), **NO_TIME, **keywords)


def test_a_windowed_input_is_refused():
    windowed = pipeline() | beam.Create([]) | beam.WindowInto(beam.window.FixedWindows(5))
    with pytest.raises(ValueError, match="global window, not in FixedWindows"):
        windowed | operator()


def test_state_gives_what_grouping_gives():
    rows = [row for row in crowd() if row["k"]]
    grouped = run(rows, key="k").summaries
    keyless = [summary | {"key": None, "digest": ANY, "options": ANY} for summary in grouped]
    assert run(rows).summaries == keyless


def test_the_earliest_point_of_a_key_sets_the_length():
    blocks = [points([5, 6], dimensions=3), points([1]), points([9])]
    key = KeyOperator(settings(), Store.in_memory())
    dead, closed = key.on_bounded_input(blocks)
    assert (dead.output, dead.points.ids.tolist()) == ("rejected", [5, 6])
    assert closed.window.size == key.counts["points"] == 2


def test_an_empty_input_has_no_summary():
    assert run([]).summaries == []


def test_every_record_is_accounted_for():
    good = records([1, 2, 3])
    bad = [good[0] | {"x": float("nan")}, good[0] | {"t": None}, "text"]
    found = run([*good, good[1], *bad])
    assert ends(found.summaries) == [(300, 3)]
    assert +Counter(found.counters) == {
        "read": 7,
        "points": 3,
        "duplicates": 1,
        "rejected": 3,
        "summaries": 1,
    }
    assert all(set(entry) == {"key", "reason", "record"} for entry in found.rejected)


@pytest.mark.parametrize("shipped_bytes", [0, batches.SHIPPED_BYTES])
def test_coresets_cross_a_shuffle_and_nothing_is_pickled(monkeypatch, shipped_bytes):
    rows = [*crowd(100), {"t": "soon"}]
    expected = run(rows, key="k", keep=["x"])
    pickled = []
    monkeypatch.setattr(batches, "SHIPPED_BYTES", shipped_bytes)
    monkeypatch.setattr(beam.coders.PickleCoder, "_create_impl", lambda _: spy(pickled))
    shuffled = run(rows, key="k", keep=["x"], spread=True, after=beam.Reshuffle())
    assert (shuffled.summaries, shuffled.timestamps) == (expected.summaries, expected.timestamps)
    assert len(shuffled.after) == len(expected.summaries) == 2
    assert set(pickled) <= {beam.utils.timestamp.Timestamp}  # Reshuffle's own envelope


def spy(seen):
    """A stand-in for Beam's pickle coder that notes the types it is given."""

    def encode(value):
        seen.append(type(value))
        return pickle.dumps(value)

    return coder_impl.CallbackCoderImpl(encode, pickle.loads)


def test_two_transforms_on_one_input_both_reach_a_later_step():
    with beam.Pipeline("FnApiRunner") as job:
        records = job | beam.Create([{"x": 0.0}, {"x": 1.0}])
        for k in (1, 2):
            result = records | f"k={k}" >> FairCenters(features="x", k=k, window=None)
            asked = result.summaries | f"asked {k}" >> beam.Map(lambda summary: summary["k"])
            assert_that(asked, equal_to([k]), f"both {k}")


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("runner", "span"),
    [
        ("fn", {"window": "all", "every": None}),
        ("fn", {"window": "90pts", "every": "70pts"}),
        ("fn", {"every": "100s", "shards": 2}),
        ("fn", {"every": "20s", "sticky": 0.5, "quotas": None, "k": 3}),
        ("bundles", {"every": "100s"}),
    ],
)
def test_a_history_that_is_sorted_on_disk_gives_the_same(runner, span, monkeypatch):
    rows = [row | {"v": [row["x"], row["y"]]} for row in crowd()]
    rows[300]["g"] = "one too many"
    monkeypatch.setattr(_limits, "MAX_GROUPS", 3)
    rows += [*rows[::7], *[rows[0] | {"v": [1, 2, 3]}] * 2]
    random.Random(0).shuffle(rows)
    tables = [pa.Table.from_pylist(rows[n : n + 50]) for n in range(0, len(rows), 50)]
    expected = run(tables, runner, features="v", **span)
    monkeypatch.setattr(history, "IN_MEMORY_BYTES", 3000)
    monkeypatch.setattr(sorting, "STEP_BYTES", 6000)
    monkeypatch.setattr(dofns, "VALUE_BYTES", 1000)
    monkeypatch.delattr(KeyOperator, "on_bounded_input")
    found = run(tables, runner, features="v", **span)
    assert (found.summaries, found.rejected) == (expected.summaries, expected.rejected)
    assert found.counters == expected.counters
    assert (found.counters["duplicates"], len(found.rejected)) == (86, 2 + ("k" in span))
