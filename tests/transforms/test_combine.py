"""FairCenterCombineFn: its accumulators under random trees of merges, and under Beam's windows."""

import inspect
import json
import math
import pickle
from collections import Counter, namedtuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.coders import coder_impl
from apache_beam.testing import test_stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue

from beam_fkc import DataError, FairCenterCombineFn, FairCenters, Summary, UsageError
from beam_fkc._core import envelope
from beam_fkc._core.sketch import net
from beam_fkc._hosts.beam import combine
from tests.core import test_balanced_sketch as balanced
from tests.core.brute import SHAPES, assert_answers, assert_promises, stream
from tests.core.test_questions import some_eligible, some_options, some_question
from tests.core.test_stored import GOLDEN, spiral
from tests.core.test_unions import SEEDS, some_parts
from tests.transforms.support import FIELDS, QUOTAS, pipeline, records, run

COLUMNS = {"features": ["x", "y"], "group": "g", "id": "id"}


def rows_of(X, **columns):
    columns = {"x": X[:, 0], "y": X[:, 1], "id": np.arange(len(X)), **columns}
    return pa.table(columns).to_pylist()


def combined(rng, fn, rows):
    """Do what a runner may: add in any shape, merge in any tree, and encode at any time."""
    coder, left = fn.get_accumulator_coder(), []
    for part in some_parts(rng, len(rows)):
        some = [rows[row] for row in part]
        if some and rng.random() < 0.3:
            some = [*some[:1], pa.Table.from_pylist(some[1:])]
        left.append(fn.add_inputs(fn.create_accumulator(), some))
    while len(left) > 1:
        rng.shuffle(left)
        count = int(rng.integers(1, 4))
        merged, left = fn.merge_accumulators(iter(left[:count])), left[count:]
        left.append(coder.decode(coder.encode(merged)) if rng.random() < 0.5 else merged)
    return fn.extract_output(left[0])


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(net, "_ROWS", 12)
    monkeypatch.setattr(net, "_ROWS_PER_CENTER", 0)
    monkeypatch.setattr(combine, "_RECORDS_AT_ONCE", 5)


@pytest.mark.usefixtures("small")
@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("shape", SHAPES)
def test_any_question_under_any_tree(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 29])
        X, groups = stream(rng, shape, 32, 2)
        (quotas, k), options = some_question(rng), some_options(rng, X)
        eligible, effort = some_eligible(rng, 32) | (seed % 2 == 0), float(rng.choice([0, 1, 30]))
        fn = FairCenterCombineFn(
            **COLUMNS, eligible="e", quotas=quotas, k=k, effort=effort, **options
        )
        summary = Summary.from_dict(combined(rng, fn, rows_of(X, g=groups, e=eligible)))
        factor = 74 if "outliers" in options else 13.5
        assert_answers(summary, X, groups, eligible, np.arange(32), quotas, k, options, factor)
        assert summary.count == 32


@pytest.mark.usefixtures("small")
@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_balance_under_any_tree(seed):
    rng = np.random.default_rng([seed, 30])
    X, eligible = rng.normal(size=(80, 2)), rng.random(80) < 0.8
    labels = {name: rng.choice(balanced.VALUES[name], 80) for name in ("sex", "town")}
    balance = {name: balanced.random_rule(rng, balanced.VALUES[name], 2) for name in labels}
    fn = FairCenterCombineFn(features=["x", "y"], id="id", eligible="e", balance=balance, k=2)
    summary = Summary.from_dict(combined(rng, fn, rows_of(X, e=eligible, **labels)))
    ratio = 1e9 if summary.thinned else 13.5
    balanced.check(summary, np.arange(80), X, labels, eligible, balance, 2, {}, ratio)


def test_a_few_records_give_what_fair_centers_gives_field_for_field():
    rows = records([3, 1, 2, 4], note="kept")
    asked = FIELDS | {"quotas": {"a": 1, "b": (1, 2), "c": 1}, "keep": ["note"], "scale": {"x": 2}}
    [expected] = run(rows, window="all", every=None, **asked).summaries
    Trip = namedtuple("Trip", rows[0])
    mixed = [rows[0], Trip(**rows[1]), pa.RecordBatch.from_pylist(rows[2:3]), beam.Row(**rows[3])]
    summary = FairCenterCombineFn(**asked).apply(mixed)
    assert summary == json.loads(json.dumps(summary)) == expected


def test_no_records_give_a_summary_without_centers():
    for asked in {"quotas": QUOTAS}, {"k": 2, "cluster_sizes": True}:
        summary = FairCenterCombineFn(**COLUMNS, **asked).apply([])
        assert (summary["count"], summary["centers"], summary["radius_bound"]) == (0, [], 0)


def test_an_accumulator_does_not_grow_with_its_records():
    fn, rng = FairCenterCombineFn(features=["x", "y"], k=5), np.random.default_rng(0)
    accumulator, sizes = fn.create_accumulator(), []
    for _ in range(12):
        fn.add_input(accumulator, {"x": 0, "y": 0})
        table = pa.table({"x": rng.random(5000), "y": rng.random(5000)})
        accumulator = fn.add_input(accumulator, table)
        sizes.append(len(fn.get_accumulator_coder().encode(accumulator)))
    assert max(sizes) < 4000 * 64
    assert fn.extract_output(accumulator)["count"] == 60_012


def with_window(pair, window=beam.DoFn.WindowParam):
    return pair[0], float(window.start), float(window.end), pair[1]


def stamped(rows):
    return [TimestampedValue((row["id"] % 2, row), row["t"]) for row in rows]


@pytest.mark.parametrize(
    ("windows", "count", "fanout"),
    [
        pytest.param(FixedWindows(60), 6, 3, id="fixed, fanned out"),
        pytest.param(FixedWindows(60), 6, None, id="fixed"),
        pytest.param(Sessions(10), 4, None, id="sessions"),
        pytest.param(SlidingWindows(120, 60), 10, 3, id="sliding, fanned out"),
    ],
)
@pytest.mark.sweep(quick=2)
def test_under_beams_windows_and_fan_out_nothing_is_pickled(windows, count, fanout, monkeypatch):
    times = np.r_[0:120, 180:240]
    X, groups = stream(np.random.default_rng(0), "uniform", len(times), 2)
    rows, pickled = rows_of(X, g=groups, t=times), set()

    def note(value):
        pickled.add(type(value))
        return pickle.dumps(value)

    def check(found):
        assert len(found) == count
        for key, start, end, summary in found:
            own = np.flatnonzero((times >= start) & (times < end) & (np.arange(180) % 2 == key))
            assert summary["count"] == len(own)
            assert_promises(Summary.from_dict(summary), X, groups, own, QUOTAS, math.inf)

    spy = coder_impl.CallbackCoderImpl(note, pickle.loads)
    monkeypatch.setattr(beam.coders.PickleCoder, "_create_impl", lambda _: spy)
    fn = FairCenterCombineFn(**COLUMNS, quotas=QUOTAS, max_points=20)
    with pipeline() as job:
        pairs = job | beam.Create([rows]) | beam.FlatMap(stamped) | beam.WindowInto(windows)
        summaries = pairs | beam.CombinePerKey(fn).with_hot_key_fanout(fanout)
        assert_that(summaries | beam.Map(with_window), check)
    assert not any(kind.__module__.startswith(("beam_fkc", "numpy")) for kind in pickled)


@pytest.mark.slow
def test_early_panes_accumulate():
    source = test_stream.TestStream()
    for second in range(0, 9, 3):
        source.add_elements(
            [TimestampedValue(r, r["t"]) for r in records(range(second, second + 3))]
        )
    windows = beam.WindowInto(
        FixedWindows(60),
        trigger=trigger.AfterWatermark(early=trigger.AfterCount(3)),
        accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
    )
    with pipeline("stream") as job:
        panes = job | source.advance_watermark_to_infinity() | windows
        panes |= beam.CombineGlobally(FairCenterCombineFn(**COLUMNS, k=2)).without_defaults()
        counts = panes | beam.Map(lambda summary: summary["count"])
        assert_that(counts, equal_to([3, 6, 9, 9]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "1h"}, "takes no window: .*beam.WindowInto"),
        ({"max_delay": "1h"}, "takes no max_delay: .*beam.WindowInto"),
        ({"key": "k"}, "takes no key: .*CombinePerKey"),
        ({"sticky": 0.1}, "takes no sticky: it cannot see the summary before"),
        ({"shards": 2}, "with_hot_key_fanout"),
        ({"delta": 0.1}, "max_points sets its precision"),
        ({"features": "f*"}, "give them as columns="),
    ],
)
def test_what_cannot_work_is_refused_when_it_is_built(options, message):
    with pytest.raises(UsageError, match=message):
        FairCenterCombineFn(**{"features": "x", "k": 1} | options)


def test_its_signature_has_the_question_of_fair_centers():
    ours, theirs = (inspect.signature(c).parameters for c in (FairCenterCombineFn, FairCenters))
    assert {"balance", "fixed", "keep", "typical"} <= ours.keys() <= theirs.keys() - {"window"}
    with pytest.raises(TypeError, match=r"FairCenterCombineFn\(\) got .* Did you mean 'outliers'"):
        FairCenterCombineFn(features="x", k=1, outlier=1)
    fn = FairCenterCombineFn(features="f*", columns=["f1", "g", "f2"], k=1)
    assert fn.apply([{"f1": 1, "f2": 2}])["features"] == ["f1", "f2"]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"v": [math.nan, 1]}, r"the record \{'v': \[.*Filter such records out"),
        ({"w": 1}, "v is missing"),
        (("key", {"v": [1, 2]}), "must be a dict"),
        ({"v": [1, 2, 3]}, "some points have 2 features, and some 3"),
    ],
)
def test_a_bad_record_raises(bad, message):
    with pytest.raises(DataError, match=message):
        FairCenterCombineFn(features="v", k=1).apply([{"v": [1, 2]}, bad])


def golden_fn(**changes):
    return FairCenterCombineFn(**COLUMNS | {"quotas": QUOTAS, "max_points": 30} | changes)


def golden_rows():
    X, groups = spiral(100)
    return rows_of(X, g=groups)


def test_the_golden_accumulator_opens_whole_and_goes_on():
    """It holds the first 90 of `golden_rows`."""
    fn, data = golden_fn(), (GOLDEN / "accumulator-v1.bin").read_bytes()
    accumulator = fn.add_inputs(fn.get_accumulator_coder().decode(data), golden_rows()[90:])
    summary = Summary.from_dict(fn.extract_output(accumulator))
    assert_promises(summary, *spiral(100), np.arange(100), QUOTAS, math.inf)
    assert (summary.count, Counter(c.group for c in summary.centers)) == (100, QUOTAS)


def test_damaged_newer_and_foreign_accumulators_are_refused():
    coder, data = golden_fn().get_accumulator_coder(), (GOLDEN / "accumulator-v1.bin").read_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(ValueError, match="stored accumulator"):
                coder.decode(damaged)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        coder.decode(envelope.encode(b"FKCZ", 99, []))
    with pytest.raises(ValueError, match='metric was "euclidean" and is now "manhattan"'):
        golden_fn(metric="manhattan").get_accumulator_coder().decode(data)
    settings = bytes(envelope.decode(b"FKCZ", 1, data, "value")[1][0])
    sealed = envelope.encode(b"FKCZ", 1, [settings, envelope.encode(b"FKCN", 1, [b"[]", b"", b""])])
    with pytest.raises(ValueError, match="stored accumulator is damaged"):
        golden_fn().extract_output(coder.decode(sealed))
