"""Ranges, no groups, fixed places, eligible points, sizes and typical centers, in the operator."""

import itertools
from collections import Counter

import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc._core.points import Ineligible, Points
from beam_fkc._operator.blocks import in_order, rank_of
from beam_fkc._records.mapping import map_records
from tests.transforms.support import Key, bounded, points, records, run, settings
from tests.transforms.test_bounded import timestamped

RANGES = {"a": (1, 3), "b": (0, 2)}
PLACES = [(0.5, 0.5), (-0.8, 0.1)]
ELIGIBLE = {"eligible": "ok"}


def rows_of(seconds, **more):
    return [row | {"ok": row["id"] % 5 < 3} for row in records(seconds, **more)]


def blocks_of(rows, config):
    return [block for _, block in map_records(rows, config.fields, config.config.metric).blocks]


def distances(rows, sites, scale=1):
    vectors = np.array([[row["x"], row["y"]] for row in rows])
    return np.linalg.norm((vectors[:, None] - np.reshape(sites, (1, -1, 2))) * scale, axis=2)


def radius(rows, sites, outliers, scale):
    return np.sort(distances(rows, sites, scale).min(axis=1))[-1 - outliers]


def is_fair(groups, quotas, eligible):
    given, sizes = Counter(groups), Counter(row["g"] for row in eligible)
    return set(given) <= set(quotas) and all(
        min(low, sizes[group]) <= given[group] <= high for group, (low, high) in quotas.items()
    )


def check(summary, rows, quotas, k, fixed=(), outliers=0, scale=1):
    """Against brute force on the window's rows."""
    eligible = [row for row in rows if row["ok"]]
    by_id = {row["id"]: row for row in eligible}
    chosen = [by_id[center["id"]] for center in summary["centers"]]
    assert [center["group"] for center in summary["centers"]] == [row["g"] for row in chosen]
    sizes = Counter(row["g"] for row in eligible)
    k = min(k, sum(min(high, sizes[group]) for group, (_, high) in quotas.items()))
    assert (summary["count"], len(chosen)) == (len(rows), k)
    assert is_fair([row["g"] for row in chosen], quotas, eligible)

    def radius_of(choice):
        return radius(rows, [*([row["x"], row["y"]] for row in choice), *fixed], outliers, scale)

    choices = itertools.combinations(eligible, k)
    best = min(radius_of(c) for c in choices if is_fair([row["g"] for row in c], quotas, eligible))
    assert summary["optimum_bound"] <= best + 1e-12
    assert radius_of(chosen) <= summary["radius_bound"]


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"outliers": 1, "typical": 0.25},
        {"sticky": 0.3, "shards": 2, "outliers": 1},
        {"max_points": 3000, "scale": {"x": 3}, "typical": 0.25, "sticky": 0.3},
    ],
    ids=",".join,
)
def test_all_combine_on_a_stream_with_keys(more):
    rows = [row | {"key": "uv"[row["id"] % 2]} for row in rows_of(range(60))]
    keywords = {"quotas": RANGES, "k": 3, "fixed": PLACES, "cluster_sizes": True, **ELIGIBLE}
    keywords |= {"key": "key", "quotas_by_key": {"v": {"c": 4}}, "window": "40s", "every": "20s"}
    stream = Stream().add_elements(list(map(timestamped, rows)))
    summaries = run(stream, "stream", **keywords, **more).summaries
    assert len(summaries) == 8
    outliers, scale = more.get("outliers", 0), np.array([3 if "scale" in more else 1, 1])
    for summary, end in zip(summaries, [20, 40, 60, 80] * 2, strict=True):
        key = summary["key"]
        window = [row for row in rows if row["key"] == key and end - 40 <= row["t"] < end]
        quotas, k = (RANGES, 3) if key == "u" else ({"c": (4, 4)}, 4)
        check(summary, window, quotas, k, PLACES, outliers, scale)
        assert summary["k"] == k
        assert summary["quotas"] == {group: high for group, (_, high) in quotas.items()}
        assert summary["quota_lows"] == ({"a": 1, "b": 0} if key == "u" else {})
        assert [tuple(place["vector"]) for place in summary["fixed"]] == PLACES
        left_out = {point["id"] for point in summary["outliers"]}
        assert all(p["group"] in ("a", "b", "c") for p in summary["outliers"])
        serving = summary["centers"] + summary["fixed"]
        covered = [row for row in window if row["id"] not in left_out]
        nearest = distances(covered, [each["vector"] for each in serving], scale).argmin(axis=1)
        exact = np.bincount(nearest, minlength=len(serving))
        sizes = [each["cluster_size"] for each in serving]
        assert sum(sizes) == len(covered)
        assert np.abs(exact - sizes).max() <= summary["cluster_size_error"]


def test_k_alone_is_k_per_window_and_counts_eligible_points():
    rows = [row | {"ok": row["g"] != "c"} for row in records(range(30))]
    alone, spelled = (
        settings(quotas=None, fields=ELIGIBLE, **{k: 4}) for k in ("k", "k_per_window")
    )
    [summary] = bounded(blocks_of(rows, alone), alone)
    assert [summary] == bounded(blocks_of(rows, spelled), spelled)
    assert Counter(center["group"] for center in summary["centers"]) == {"a": 2, "b": 2}
    assert (
        Key(alone).add(*blocks_of(rows, alone)).end().summaries[0]["centers"] == summary["centers"]
    )


@pytest.mark.parametrize("keywords", [{"k": 3}, {"k_per_window": 3}, {"k": 3, "max_points": 50}])
def test_no_groups(keywords):
    config = settings(quotas=None, fields={"group": None}, **keywords)
    rows = [row | {"g": "", "ok": True} for row in records(range(14))]
    [summary] = bounded(blocks_of(rows, config), config)
    check(summary, rows, {"": (3, 3)}, 3)
    assert (summary["quotas"], summary["k"]) == ({"": 3}, 3)


def test_with_no_groups_a_key_has_a_number():
    config = settings(quotas=None, fields={"group": None, "key": "k"}, k=3, quotas_by_key={"u": 5})
    assert [config.for_key(key).config.quotas for key in "uv"] == [{"": 5}, {"": 3}]


@pytest.mark.parametrize("fixed", [None, PLACES])
def test_a_window_with_nothing_eligible(fixed):
    config = settings(quotas=RANGES, fields=ELIGIBLE, fixed=fixed, cluster_sizes=True)
    rows = records(range(9), ok="no")
    [summary] = bounded(blocks_of(rows, config), config)
    assert (summary["centers"], summary["shortfall"], summary["count"]) == ([], {"a": 1}, 9)
    if fixed:
        assert summary["radius_bound"] == pytest.approx(radius(rows, fixed, 0, 1))
        assert sum(place["cluster_size"] for place in summary["fixed"]) == 9
    else:
        assert summary["radius_bound"] is None


@pytest.mark.parametrize("group", ["g", None])
def test_a_record_that_is_rebuilt_says_whether_it_was_eligible(group):
    config = settings(quotas=None, k=2, fields=ELIGIBLE | {"group": group})
    key = Key(config).add(*blocks_of(rows_of([1, 400]), config)).wait(600)
    [late] = key.add(*blocks_of(rows_of([2, 3]), config)).dead_letters
    entries = [entry["record"] for entry in late.entries(None, config.fields)]
    assert [(r["ok"], r.get("g")) for r in entries] == [
        (True, group and "c"),
        (False, group and "a"),
    ]
    assert set(entries[0]) == {"x", "y", "t", "id", "ok", group} - {None}


def test_records_that_differ_only_in_eligibility_have_one_order_and_are_no_repeats():
    yes = points([1])
    no = yes.only_eligible(np.array([False]))
    for blocks in ([yes, no, no], [no, yes, yes]):
        ordered = in_order(Points.concat(blocks))
        assert [ordered.names[code] for code in ordered.groups] == [Ineligible("b"), "b"]
        assert rank_of(ordered, 0) < rank_of(ordered, 1)


def test_fixed_places_settle_the_length_of_an_array():
    config = settings(fields={"features": "v"}, fixed=[[0, 0, 0]])
    rows = [{"v": v, "g": "a", "t": 1, "id": 1} for v in ([1, 2], [1, 2, 3])]
    [reject] = map_records(rows, config.fields, config.config.metric).rejected
    assert reject["reason"] == "v has length 2, not 3"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quotas": {"a": (3, 2)}}, "low of 3, above its high of 2"),
        ({"quotas": {"a": (2, 5), "b": 2}, "k": 3}, "at least 4 centers, but k is 3"),
        ({"fields": {"group": None}}, "quotas need a group"),
        ({"fields": {"group": None}, "quotas": None}, "give the number of centers"),
        ({"fixed": [[1, 2, 3]]}, "3 numbers each, and a point has 2"),
        ({"fixed": [[100, 0]], "metric": "haversine"}, "latitude"),
        ({"quotas": None, "k": 3, "max_points": 500}, "with max_points, k alone takes no groups"),
        (
            {"quotas": RANGES, "k": 2, "key": "k", "quotas_by_key": {"u": {"a": (3, 4)}}},
            "for the key 'u': .*at least 3",
        ),
    ],
)
def test_what_cannot_work_is_refused_when_the_job_is_built(keywords, message):
    with pytest.raises(ValueError, match=message):
        settings(**keywords)
