"""A time window of few points is its own coreset, until it outgrows that."""

from collections import Counter

import numpy as np
import pytest

from beam_fkc._operator.sketch import FEW_POINTS
from tests.transforms.support import Key, S, as_bounded, bounded, golden, points, seconds, settings

#: A point every 10 s, then two a second, then a pause that empties the window, and few again.
TIMES = np.concatenate([np.arange(0, 400, 10), np.arange(400, 600, 0.5), np.arange(2000, 2300, 10)])
MADE = points(TIMES, ids=range(len(TIMES)))
FOLLOWING = {"quotas": None, "k": 3}


def window_of(summary):
    start, end = (seconds(summary[name]) for name in ("window_start", "window_end"))
    return MADE.take(np.flatnonzero((start <= TIMES) & (end > TIMES)))


def distances(summary):
    centers = np.array([center["vector"] for center in summary["centers"]])
    return np.linalg.norm(window_of(summary).vectors[:, None] - centers, axis=2)


@pytest.mark.parametrize("question", [{}, FOLLOWING, {"sticky": 0.2}])
def test_the_bound_is_the_radius_itself_while_the_points_are_few(question):
    found = bounded([MADE], settings("200s", "100s", **question))
    assert [s["count"] > FEW_POINTS for s in found] == [False] * 4 + [True] * 3 + [False] * 4
    for summary in found:
        radius = distances(summary).min(axis=1).max()
        assert summary["optimum_bound"] <= radius <= summary["radius_bound"]
        assert summary["count"] > FEW_POINTS or summary["radius_bound"] == pytest.approx(radius)


def test_cluster_sizes_and_shares_are_exact():
    for summary in bounded([MADE], settings("200s", "100s", **FOLLOWING, cluster_sizes=True))[:4]:
        nearest = Counter(distances(summary).argmin(axis=1).tolist())
        assert [center["cluster_size"] for center in summary["centers"]] == [
            nearest[center] for center in range(3)
        ]
        assert (summary["cluster_size_error"], summary["quotas"]) == (0, dict.fromkeys("abc", 1))


def test_points_that_cannot_be_chosen_earn_their_group_no_center():
    made = points(range(30))
    made = made.only_eligible(made.groups != 2)
    [summary] = bounded([made], settings(quotas=None, k=4))
    assert (summary["quotas"], summary["shortfall"]) == ({"a": 2, "b": 2}, {})


@pytest.mark.parametrize("size", [1, 7, 150])
def test_a_key_that_is_stored_at_each_event_outgrows_them_at_the_same_point(size):
    key = Key(job := settings("200s", "100s", **FOLLOWING))
    for start in range(0, MADE.size, size):
        key.add(MADE.take(slice(start, start + size)))
    assert as_bounded(key.end().summaries) == bounded([MADE], job)


def test_a_cap_under_the_few_still_holds():
    key = Key(settings("200s", "20s", max_points=12, clock="watermark"))
    for start in range(0, 100, 20):
        key.add(points(range(start, start + 20))).watermark((start + 20) * S)
        assert 0 < key.operator.state.points_held <= 12


def test_a_larger_question_loses_nothing():
    job = {"window": "200s", "every": "100s", "clock": "watermark"}
    old = Key(settings(**job, quotas={"a": 1})).add(points(range(100))).watermark(100 * S)
    [summary] = Key(settings(**job, quotas={"a": 3, "c": 2}), old.store).end().summaries
    assert (len(summary["centers"]), summary["shortfall"], summary["thinned"]) == (5, {}, False)


def test_stored_loose_points_go_on():
    key = Key(settings("250s", "100s", **FOLLOWING)).restore(golden("loose-v1")["cells"])
    assert [summary["count"] for summary in key.end().summaries] == [21, 11, 1]
