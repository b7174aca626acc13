"""Small inputs that have broken sketches of this kind, each with its right result."""

import copy
import math
import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import Center, FairCenterSketch, Summary, solve
from tests.core.brute import assert_promises, stream

AB = {"a": 2, "b": 1}


def sketch_of(X, groups, quotas, window, one_by_one=False):
    sketch = FairCenterSketch(quotas, window)
    if one_by_one:
        for x, group in zip(X, groups, strict=True):
            sketch.update(x, group)
    else:
        sketch.update_many(X, groups)
    return sketch


def test_empty_window():
    assert FairCenterSketch(AB, 5).query() == Summary((), 0, 0, AB)
    assert solve([], [], AB) == Summary((), 0, 0, AB)


def test_one_point():
    summary = sketch_of([[3, 4]], ["a"], {"a": 1}, 5).query()
    assert summary == Summary((Center(0, "a", (3.0, 4.0), None),), 0, 0, {})


@pytest.mark.parametrize("one_by_one", [False, True])
def test_duplicates(one_by_one):
    summary = sketch_of([[1.5, 2.5]] * 500, ["a", "b"] * 250, AB, 1000, one_by_one).query()
    assert len({center.id for center in summary.centers}) == 3
    assert (summary.radius_bound, summary.optimum_bound) == (0, 0)


def test_near_duplicates():
    X, groups = 1e6 + 1e-9 * np.arange(20.0)[:, None], np.array(["a", "b"] * 10)
    assert_promises(sketch_of(X, groups, AB, 20).query(), X, groups, np.arange(20), AB, 13.5)


@pytest.mark.parametrize("call", [1, 2, 7])
def test_jump(call):
    X = np.array([0, 0.001, 0.002, 0.003, 0.004, 1_000_000, 1_001_000])[:, None]
    groups, quotas = np.array(list("babaaaa")), {"a": 1, "b": 1}
    sketch = FairCenterSketch(quotas, 10)
    for start in range(0, 7, call):
        sketch.update_many(X[start : start + call], groups[start : start + call])
    assert assert_promises(sketch.query(), X, groups, np.arange(7), quotas, 13.5) == 1000


def test_absent_group():
    summary = sketch_of([[0], [1], [2]], ["b", "a", "a"], AB, 2).query()
    assert ([center.id for center in summary.centers], summary.shortfall) == ([1, 2], {"b": 1})


@pytest.mark.parametrize("quotas", [{"a": 1, "far": 0}, {"a": 1}])
def test_zero_quota(quotas):
    summary = sketch_of([[0], [100]], ["a", "far"], quotas, 5).query()
    assert [center.group for center in summary.centers] == ["a"]
    assert 100 <= summary.radius_bound == pytest.approx(100)


def test_points_but_no_center():
    assert sketch_of([[0]], ["z"], AB, 5).query() == Summary((), math.inf, 0, AB)


def test_drift_does_not_grow_the_sketch():
    rng = np.random.default_rng(0)
    scales = 1000 ** np.r_[np.linspace(0, 1, 500), np.linspace(1, 0, 500)][:, None]
    sketch, sizes = FairCenterSketch(AB, 700), []
    for _ in range(100):
        for part in np.split(rng.normal(size=(1000, 2)) * scales, 10):
            sketch.update_many(part, rng.choice(["a", "b"], 100))
            sizes.append((sketch.num_retained, len(sketch.to_bytes())))
    assert (np.mean(sizes[-100:], axis=0) <= 1.5 * np.mean(sizes[:100], axis=0)).all()


def test_size_does_not_follow_the_window():
    X, groups = stream(np.random.default_rng(0), "uniform", 400_000, 2)
    small, large = (sketch_of(X, groups, AB, window) for window in (10_000, 300_000))
    assert large.num_retained < 3 * small.num_retained < 3000
    summary = large.query()
    assert (
        cdist(X[-300_000:], [c.vector for c in summary.centers]).min(1).max()
        <= summary.radius_bound
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1, math.nan]], "ab", [9, 9]), "row 1.*not finite"),
        (([[0, 0], [-math.inf, 1]], "ab", [9, 9]), "row 1.*not finite"),
        (([[0, 0], [1e200, 1]], "ab", [9, 9]), "row 1.*overflow"),
        (([[0, 0], [1, 2, 3]], "ab", [9, 9]), "row 1.*3 features, not 2"),
        (([[0], [1]], "ab", [9, 9]), "row 0.*1 features, not 2"),
        (([[0, 0], [1, "2"]], "ab", [9, 9]), "row 1.*numbers"),
        (([[0, 0], [1, None]], "ab", [9, 9]), "row 1"),
        (([[0, 0], [1, 1]], "ab", [9, 8]), "row 1.*back in time"),
        (([[0, 0], [1, 1]], "ab", [4, 9]), "row 0.*back in time"),
        (([[0, 0], [1, 1]], "ab", [9, math.nan]), "row 1.*time"),
        (([[0, 0], [1, 1]], "ab", [9, 1.7e12]), "row 1.*epoch seconds"),
        (([[0, 0], [1, 1]], "ab", np.array([9, "NaT"], "datetime64[s]")), "row 1.*time"),
        (([[0, 0], [1, 1]], "ab", None), "needs a timestamp"),
        (([[0, 0], [1, 1]], ["a", None], [9, 9]), "row 1.*group"),
        (([[0, 0], [1, 1]], ["a", math.nan], [9, 9]), "row 1.*group"),
        (([[0, 0], [1, 1]], "a", [9, 9]), "2 rows, but groups has 1"),
        (([[0, 0], [1, 1]], "ab", [9, 9], ["x", 2.5]), "row 1.*id"),
    ],
)
def test_a_refused_call_names_its_row_and_changes_nothing(arguments, message):
    sketch = FairCenterSketch(AB, timedelta(seconds=60))
    sketch.update_many([[0, 1]], ["a"], [1])
    sketch.update([2, 3], "b", 5)
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match=message):
        sketch.update_many(arguments[0], list(arguments[1]), *arguments[2:])
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    "arguments",
    [
        ([0, math.nan], "a", 9),
        (np.array([0, math.inf]), "a", 9),
        ([0, "1"], "a", 9),
        ([0, 10**400], "a", 9),
        ([0], "a", 9),
        (5, "a", 9),
        ({0: 1, 1: 2}, "a", 9),
        ([[0], [1]], "a", 9),
        ([0, 1], math.nan, 9),
        ([0, 1], ("a", 1), 9),
        ([0, 1], "a", 4),
        ([0, 1], "a", None),
        ([0, 1], "a", "noon"),
        ([0, 1], "a", 9, 0.5),
    ],
)
def test_one_point_is_refused_as_a_block_would_be(arguments):
    sketch = FairCenterSketch(AB, 10)
    sketch.update([2, 3], "b", 5)
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match="row 0"):
        sketch.update(*arguments)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"window": 0}, "window"),
        ({"window": 2.5}, "window"),
        ({"window": timedelta(0)}, "window"),
        ({"quotas": {"a": -1}}, "quota of 'a'"),
        ({"quotas": {"a": 1.5}}, "quota of 'a'"),
        ({"quotas": {None: 1}}, "str or an int"),
        ({"delta": 0}, "delta"),
        ({"beta": math.nan}, "beta"),
        ({"delta": 0.5, "epsilon": 0.5}, "not both"),
        ({"metric": "taxi"}, "euclidean"),
    ],
)
def test_bad_settings(keywords, message):
    with pytest.raises(ValueError, match=message):
        FairCenterSketch(**{"quotas": AB, "window": 5, **keywords})


def test_now_must_be_past_the_newest_point_of_a_time_window():
    sketch = FairCenterSketch(AB, timedelta(seconds=10))
    sketch.update([0], "a", 100)
    assert [len(sketch.query(now).centers) for now in (100.000001, 110, 110.000001)] == [1, 1, 0]
    with pytest.raises(ValueError, match="past the newest"):
        sketch.query(100)
    with pytest.raises(ValueError, match="time window"):
        FairCenterSketch(AB, 5).query(100)


@pytest.mark.parametrize(
    "time",
    [
        1396310520.000001,
        datetime(2014, 4, 1, 0, 2, 0, 1),
        datetime(2014, 4, 1, 0, 2, 0, 1, UTC),
        datetime(2014, 4, 1, 2, 2, 0, 1, timezone(timedelta(hours=2))),
        np.datetime64("2014-04-01T00:02:00.000001999"),
        pd.Timestamp("2014-04-01T00:02:00.000001Z"),
    ],
)
def test_every_form_of_a_time_is_kept_to_the_microsecond(time):
    sketch = FairCenterSketch({"a": 3}, timedelta(hours=1))
    sketch.update([0], "a", time)
    sketch.update_many([[1]], ["a"], np.array([time]))
    sketch.update_many([[2]], ["a"], pd.Series([time]))
    assert [center.timestamp for center in sketch.query().centers] == [1396310520.000001] * 3


def test_groups_and_ids_keep_their_types():
    sketch = FairCenterSketch({1: 1, "1": 1, np.int64(2): 2}, 9)
    sketch.update_many([[0], [1]], [1, "1"], ids=["x", 2**70])
    sketch.update_many(pd.DataFrame([[2]]), np.array([2], np.int8))
    sketch.update([3], np.int64(2), id=np.int64(7))
    centers = FairCenterSketch.from_bytes(sketch.to_bytes()).query().centers
    assert repr([(c.group, c.id) for c in centers]) == repr(
        [(1, "x"), ("1", 2**70), (2, 2), (2, 7)]
    )


def test_the_callers_arrays_are_not_held():
    sketch, x = FairCenterSketch({"a": 2}, 9), np.zeros((1, 2))
    sketch.update(x[0], "a")
    sketch.update_many(x, ["a"])
    x += 5
    assert [center.vector for center in sketch.query().centers] == [(0, 0), (0, 0)]


def test_queries_and_copies_change_nothing():
    X, groups = stream(np.random.default_rng(1), "jumps", 700, 2)
    asked = FairCenterSketch(AB, 300)
    for row in range(len(X)):
        asked.update(X[row], groups[row])
        if row % 9 == 0:
            held = asked.to_bytes()
            assert asked.query() == asked.query()
            copy.copy(asked).update([1e9, 0], "a")
            assert asked.to_bytes() == held
    assert asked.query() == sketch_of(X, groups, AB, 300, one_by_one=True).query()


@pytest.mark.slow
def test_restore_in_a_new_process_which_imports_no_beam():
    X, groups = stream(np.random.default_rng(2), "clusters", 1000, 3)
    sketch = sketch_of(X[:600], groups[:600], AB, 500, one_by_one=True)
    more = f"sketch.update_many({X[600:].tolist()}, {groups[600:].tolist()})"
    program = (
        "import sys; from beam_fkc import FairCenterSketch\n"
        f"sketch = FairCenterSketch.from_bytes(sys.stdin.buffer.read()); {more}\n"
        "print(sketch.query(), 'apache_beam' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], input=sketch.to_bytes())
    sketch.update_many(X[600:], groups[600:])
    assert printed.decode().strip() == f"{sketch.query()} False"
