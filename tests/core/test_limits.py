"""Past a limit the refusal is clear; short of one, the sketch says when it saves nothing."""

import re
import warnings
from collections import Counter
from datetime import timedelta
from unittest.mock import Mock

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, SketchSizeWarning, _limits, solve
from beam_fkc._core.sketch import capped
from tests import oracle


def test_too_many_dimensions_groups_or_centers():
    with pytest.raises(ValueError, match="16385 features, over the limit of 16384"):
        FairCenterSketch({"a": 1}, 5).update(np.zeros(16_385), "a")
    with pytest.raises(ValueError, match="10001 groups, over the limit"):
        FairCenterSketch(dict.fromkeys(range(10_001), 0), 5)
    with pytest.raises(ValueError, match="add up to 10001, over the limit"):
        FairCenterSketch({"a": 10_001}, 5)


@pytest.mark.parametrize("max_points", [None, 500])
def test_a_sketch_at_the_size_limit_thins_itself_and_says_so_once(monkeypatch, max_points):
    limit = "MAX_CAPPED_SKETCH_BYTES" if max_points else "MAX_SKETCH_BYTES"
    monkeypatch.setattr(_limits, limit, 100 * 8 * 50)
    X = np.random.default_rng(0).normal(size=(1500, 50))
    sketch = FairCenterSketch({0: 2}, 1000, max_points=max_points)
    sketch.update_many(X[:100], [0] * 100)
    assert (sketch.num_retained, sketch.query().thinned) == (100, False)
    with pytest.warns(SketchSizeWarning, match="reached its limit.*thins itself") as seen:  # noqa: PT031
        for block in np.split(X[100:], 20):
            sketch.update_many(block, [0] * 70)
            sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            assert sketch.num_retained <= 100
    summary = sketch.query()
    assert (len(seen), summary.thinned) == (1, True)
    assert summary.assign(X[500:])[1].max() <= summary.radius_bound


def test_thinning_at_the_size_limit_compares_a_point_with_few_others(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", 4000 * 8 * 20)
    monkeypatch.setattr(capped, "_ROOM_AT_LIMIT", 100)
    monkeypatch.setattr(capped, "thin", spy := Mock(wraps=capped.thin))
    sketch = FairCenterSketch({0: 2}, None)
    with pytest.warns(SketchSizeWarning, match="reached its limit"):
        sketch.update_many(np.random.default_rng(0).normal(size=(4096, 20)), [0] * 4096)
    assert sketch.num_retained <= 105
    assert max(call.args[0].size for call in spy.mock_calls) < 1200


def test_the_advice_of_the_warning_works():
    X, groups = np.random.default_rng(0).normal(size=(8192, 30)), np.zeros(8192, int)
    free = FairCenterSketch({0: 3}, 8000)
    with pytest.warns(SketchSizeWarning, match="most of its window") as seen:
        free.update_many(X, groups)
    (cap,) = re.findall(r"max_points=(\d+) \(--max-points \1\)", str(seen[0].message))
    advised = FairCenterSketch({0: 3}, 8000, max_points=int(cap))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        advised.update_many(X, groups)
    assert len(advised.to_bytes()) < len(free.to_bytes()) / 3
    ours, theirs = (each.query().assign(X[-8000:])[1].max() for each in (advised, free))
    assert ours < 1.15 * theirs


@pytest.mark.filterwarnings("ignore::beam_fkc.SketchSizeWarning")
@pytest.mark.parametrize("window", [300, timedelta(seconds=300)])
def test_at_the_size_limit_quotas_still_follow_the_window(monkeypatch, window):
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", 100 * 8 * 50)
    random = np.random.default_rng(0)
    X, groups = random.normal(size=(900, 50)), random.choice(3, 900, p=[0.8, 0.19, 0.01])
    sketch = FairCenterSketch(window=window, k_per_window=7)
    for stop in range(60, 901, 60):
        sketch.update_many(X[stop - 60 : stop], groups[stop - 60 : stop], range(stop - 60, stop))
        sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
        summary, inside = sketch.query(), slice(max(0, stop - 300), stop)
        quotas = oracle.shares(7, Counter(groups[inside].tolist()))
        assert summary.quotas == Counter(center.group for center in summary.centers) == quotas
        assert summary.assign(X[inside])[1].max() <= summary.radius_bound
        assert (sketch.num_retained <= 100, summary.thinned) == (True, stop > 100)


def test_ids_count_towards_the_size_limit(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", 100_000)
    X = np.random.default_rng(0).normal(size=(400, 20))
    kept, stored = FairCenterSketch({0: 2}, None), FairCenterSketch({0: 2}, None)
    with pytest.warns(SketchSizeWarning, match="reached its limit"):  # noqa: PT031
        for row in range(0, 400, 20):
            for sketch in (kept, stored):
                ids = [f"{n:1000}" for n in range(row, row + 20)]
                sketch.update_many(X[row : row + 20], [0] * 20, ids=ids)
            stored = FairCenterSketch.from_bytes(stored.to_bytes())
            assert stored.num_retained < 100
    assert kept.to_bytes() == stored.to_bytes()
    assert kept.query().assign(X)[1].max() <= kept.query().radius_bound


@pytest.mark.parametrize(
    ("dimensions", "compact", "warned"), [(30, False, 1), (30, True, 0), (2, False, 0)]
)
def test_holding_most_of_the_window_is_said_once(dimensions, compact, warned):
    X = np.random.default_rng(0).normal(size=(16_000, dimensions))
    sketch = FairCenterSketch({0: 3}, 6000, compact=compact)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for block in np.split(X, 8):
            sketch.update_many(block, np.zeros(2000, int))
    assert [warning.category for warning in seen] == [SketchSizeWarning] * warned


def test_scale_changes_distances_and_not_centers():
    X, groups = np.random.default_rng(0).normal(size=(300, 2)), [0] * 300
    scaled, by_hand = FairCenterSketch({0: 3}, 200, scale=[8, 0.5]), FairCenterSketch({0: 3}, 200)
    scaled.update_many(X, groups)
    by_hand.update_many(X * [8, 0.5], groups)
    ours, theirs = FairCenterSketch.from_bytes(scaled.to_bytes()).query(), by_hand.query()
    assert ours.radius_bound == theirs.radius_bound
    assert [c.vector for c in ours.centers] == [tuple(X[c.id]) for c in theirs.centers]
    for keywords, message in [
        ({"scale": [1]}, "scale has 1"),
        ({"scale": [1, 0]}, "scale factor"),
        ({"scale": [1e150, 1e150]}, "overflow"),
        ({"scale": [1, 2], "metric": "haversine"}, "cannot be scaled"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(X, groups, {0: 1}, **keywords)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_one_group_too_many_is_refused_by_the_call_that_brings_it(one_by_one):
    sketch, X = FairCenterSketch(window=None, k_per_window=3), np.arange(10_000.0)[:, None]
    start = 9990 if one_by_one else 10_000
    sketch.update_many(X[:start], np.arange(start))
    for group in range(start, 10_000):
        sketch.update(X[group], group)
    with pytest.raises(ValueError, match="more groups than the limit of 10000"):
        sketch.update([0.5], 10_000)
    sketch.update([0.5], 7)
    summary = sketch.query()
    assert (sketch.num_seen, len(summary.quotas)) == (10_001, 10_000)
    assert sorted(center.group for center in summary.centers) == [0, 1, 7]


def test_the_limit_on_groups_counts_those_of_the_window_alone():
    sketch = FairCenterSketch(window=5905, k_per_window=3)
    sketch.update_many(np.random.default_rng(0).normal(size=(30_000, 2)), np.arange(30_000))
    assert sorted(sketch.query().quotas) == list(range(30_000 - 5905, 30_000))


def test_max_points_lifts_the_default_size_limit(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", 100 * 8 * 50)
    sketch = FairCenterSketch({0: 2}, 1000, max_points=2000)
    sketch.update_many(np.random.default_rng(0).normal(size=(500, 50)), [0] * 500)
    assert (sketch.num_retained > 400, sketch.query().thinned) == (True, False)


@pytest.mark.filterwarnings("ignore::beam_fkc.SketchSizeWarning")
@pytest.mark.parametrize(("then", "now"), [(2000, 100), (400, 100), (100, 2000)])
def test_a_sketch_stored_under_another_size_limit_goes_on(monkeypatch, then, now):
    X = np.random.default_rng(0).normal(size=(1500, 50))
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", then * 8 * 50)
    stored = FairCenterSketch({0: 2}, 1000)
    stored.update_many(X[:1200], [0] * 1200)
    monkeypatch.setattr(_limits, "MAX_SKETCH_BYTES", now * 8 * 50)
    sketch = FairCenterSketch.from_bytes(stored.to_bytes())
    assert sketch.query() == stored.query()
    sketch.update_many(X[1200:], [0] * 300)
    summary = sketch.query()
    assert summary.assign(X[500:])[1].max() <= summary.radius_bound
    assert (sketch.num_retained <= now, len(summary.centers)) == (True, 2)
