"""Shards, sticky centers, outliers and quotas that vary, in the operator."""

import itertools
import random
from collections import Counter

import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from scipy.spatial.distance import cdist

from tests.transforms.support import (
    S,
    as_bounded,
    ends,
    operator,
    points,
    records,
    run,
    seconds,
)
from tests.transforms.test_bounded import timestamped

CLOCKS = pytest.mark.parametrize("clock", ["data", "watermark"])
ALL_AT_ONCE = {"shards": 3, "sticky": 0.2, "outliers": 1}
SPANS = {"window": "250s", "every": "100s", "key": "k"}


def two_runs():
    """A busy key whose window empties once, and a key with a single point."""
    times = [*range(0, 500, 4), *range(1200, 1500, 5)]
    return records(times, k="busy") + records([120], k="lone")


def vectors(listed):
    return np.array([point["vector"] for point in listed]).reshape(-1, 2)


def radius(X, centers, outliers):
    return np.sort(cdist(X, centers).min(axis=1))[: len(X) - outliers].max(initial=0)


def optimum(X, groups, quotas, outliers):
    members = {g: np.flatnonzero(groups == g) for g in quotas}
    choices = [itertools.combinations(m, min(quotas[g], len(m))) for g, m in members.items()]
    return min(radius(X, X[list(sum(c, ()))], outliers) for c in itertools.product(*choices))


@pytest.mark.parametrize(
    "keywords",
    [
        {"shards": 4},
        {"sticky": 0.3},
        {"outliers": 2},
        ALL_AT_ONCE,
        {"shards": 2, "sticky": 0.1, "quotas": None, "k_per_window": 4},
    ],
)
@pytest.mark.sweep(quick=2)
def test_promises_against_brute_force(keywords):
    rows, z = records(range(0, 900, 13)), keywords.get("outliers", 0)
    for row in rows[5::17]:
        row["x"] += 50 + row["id"]
    found = run(rows, window="250s", every="100s", **keywords)
    assert len(found.summaries) == 11
    for summary in found.summaries:
        end, centers = seconds(summary["window_end"]), summary["centers"]
        inside = {r["id"]: r for r in rows if end - 250 <= r["t"] < end}
        X = np.array([[r["x"], r["y"]] for r in inside.values()])
        assert summary["count"] == len(inside)
        assert len(summary["outliers"]) <= z
        for point in centers + summary["outliers"]:
            row = inside[point["id"]]
            assert (point["group"], point["vector"]) == (row["g"], [row["x"], row["y"]])
        sizes, quotas = Counter(r["g"] for r in inside.values()), Counter(summary["quotas"])
        assert Counter(c["group"] for c in centers) == quotas & sizes
        assert summary["shortfall"] == quotas - sizes
        assert radius(X, vectors(centers), z) <= summary["radius_bound"]
        best = optimum(X, np.array([r["g"] for r in inside.values()]), summary["quotas"], z)
        assert summary["optimum_bound"] <= best
        assert radius(X, vectors(centers), z) <= 8 * best + 1e-9
    assert any(summary["outliers"] for summary in found.summaries) == bool(z)


@pytest.mark.slow
def test_order_bundles_and_runner_change_nothing():
    rows = two_runs()
    expected = run(rows, **SPANS, **ALL_AT_ONCE)
    assert ends(expected.summaries) == ends(run(rows, **SPANS).summaries)
    assert expected.timestamps == [end * S - 1 for end, _ in ends(expected.summaries)]
    random.Random(0).shuffle(rows)
    workers = {"direct_num_workers": 3, "direct_running_mode": "in_memory"}
    assert run(rows, options=workers, **SPANS, **ALL_AT_ONCE).summaries == expected.summaries
    assert run(rows, "bundles", **SPANS, **ALL_AT_ONCE).summaries == expected.summaries


@CLOCKS
@pytest.mark.parametrize(
    "keywords",
    [
        ALL_AT_ONCE,
        {"sticky": 0.2},
        {"sticky": 0.2, "window": "40pts", "every": "25pts", "forget_after": "200s"},
    ],
)
@pytest.mark.slow
def test_a_stream_agrees_with_a_bounded_input(clock, keywords):
    rows, stream = sorted(two_runs(), key=lambda row: row["t"]), Stream()
    for start in range(0, len(rows), 37):
        some = rows[start : start + 37]
        stream.advance_watermark_to(some[0]["t"]).add_elements([timestamped(r) for r in some[::-1]])
    found = run(stream, "stream", clock=clock, max_delay="1000s", **SPANS | keywords)
    expected = run(rows, **SPANS | keywords).summaries
    assert sorted(as_bounded(found.summaries), key=repr) == sorted(expected, key=repr)


def test_shards_with_nothing_to_send_still_answer():
    found = run(records([1, 901]), shards=8)
    assert ends(found.summaries) == [(300, 1), (1200, 1)]
    assert [[c["id"] for c in s["centers"]] for s in found.summaries] == [[1], [901]]


def test_the_whole_input_in_shards():
    (summary,) = run(records(range(200)), window=None, every=None, shards=3).summaries
    assert summary["count"] == 200
    assert (
        radius(points(range(200)).vectors, vectors(summary["centers"]), 0)
        <= summary["radius_bound"]
    )


@pytest.mark.slow
def test_sticky_centers_change_less():
    def changes(**keywords):
        found = run(records(range(1500)), window="600s", every="30s", **keywords)
        ids = [{center["id"] for center in s["centers"]} for s in found.summaries]
        return sum(len(now - before) for before, now in itertools.pairwise(ids))

    assert changes(sticky=0.2) < changes()
    assert changes(sticky=0.2, shards=2) < changes(shards=2)


@pytest.mark.parametrize("keywords", [{}, {"shards": 2}])
def test_quotas_follow_each_window_unless_a_key_has_its_own(keywords):
    groups = "a" * 27 + "b" * 3 + "b" * 27 + "c" * 3
    rows = [
        row | {"g": group}
        for key in (1, 2)
        for row, group in zip(records(range(0, 600, 10), k=key), groups, strict=True)
    ]
    own = {"k_per_window": 4, "quotas_by_key": {2: {"b": 2}}}
    found = run(rows, key="k", quotas=None, **own, **keywords)
    expected = [{"a": 3, "b": 1}, {"b": 3, "c": 1}, {"b": 2}, {"b": 2}]
    assert [summary["quotas"] for summary in found.summaries] == expected
    assert [Counter(c["group"] for c in s["centers"]) for s in found.summaries] == expected


def test_a_key_on_a_stream_has_its_own_quotas():
    stream = Stream().add_elements([timestamped(r) for k in "pq" for r in records(range(9), k=k)])
    found = run(stream, "stream", key="k", max_delay="20s", quotas_by_key={"q": {"c": 3}})
    assert [sorted(c["group"] for c in s["centers"]) for s in found.summaries] == [
        list("aab"),
        list("ccc"),
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shards": 0}, "shards must be"),
        ({"shards": 2.0}, "shards must be"),
        ({"shards": 2, "window": "9pts", "every": "9pts"}, "shards need a time window"),
        ({"sticky": -1}, "sticky"),
        ({"outliers": -1}, "outliers"),
        ({"k_per_window": 3}, "k_per_window"),
        ({"quotas": None}, "quotas"),
        ({"quotas_by_key": {"p": {"a": 1}}}, "needs a key"),
        ({"key": "k", "quotas_by_key": {1: {"a": 1}, "1": {"a": 1}}}, "twice"),
        ({"key": "k", "quotas_by_key": {"p": {"a": -1}}}, "for the key 'p'"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        operator(**keywords)
