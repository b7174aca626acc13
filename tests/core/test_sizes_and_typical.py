"""What small windows cannot show: a sample that stands for many points, and real-sized searches."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, merge, solve
from beam_fkc._core.config import MOST_SAMPLE


def skewed(size, dimensions=2, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(4, (size, dimensions)), rng.choice(["a", "b", "c"], size)


def size_errors(summary, X):
    sizes = [*(center.cluster_size for center in summary.centers), *summary.fixed_sizes]
    return sum(sizes), abs(sizes - np.bincount(summary.assign(X)[0], minlength=len(sizes))).max()


@pytest.mark.parametrize("order", ["shuffled", "periodic", "sorted"])
def test_sizes_add_up_and_are_within_their_error(order):
    X, groups = skewed(60_000)
    if order == "periodic":  # Every other point would miss half of these, and most are duplicates.
        X = X[:8][np.arange(len(X)) % 8]
    elif order == "sorted":
        X = X[X[:, 0].argsort()]
    plain, sized = (
        FairCenterSketch({"a": 2, "b": 2}, 20_000, fixed=[[0, 0]], cluster_sizes=on)
        for on in (False, True)
    )
    for end in range(7500, 60_001, 7500):
        for sketch in (plain, sized):
            sketch.update_many(X[end - 7500 : end], groups[end - 7500 : end])
        summary, window = sized.query(), X[max(0, end - 20_000) : end]
        total, error = size_errors(summary, window)
        assert summary == plain.query()
        assert total == len(window)
        assert error <= summary.cluster_size_error <= 0.04 * len(window)
        assert sized.num_retained == plain.num_retained + MOST_SAMPLE


def test_a_time_window_that_drains_keeps_a_useful_sample():
    (X, groups), times = skewed(50_000), np.arange(50_000)
    parts = [FairCenterSketch(k=5, window=timedelta(days=1), cluster_sizes=True) for _ in range(2)]
    for number, part in enumerate(parts):
        part.update_many(X[number::2], groups[number::2], times[number::2], times[number::2])
    for left in (50_000, 5000, 500, 50):
        summary = merge(parts, 86_400 + 50_000 - left)
        total, error = size_errors(summary, X[-left:])
        assert max(error, abs(total - left)) <= summary.cluster_size_error <= 0.12 * left
    assert (total, error) == (50, 0)


def test_the_sample_counts_toward_the_cap_and_is_whole_until_that_binds():
    X, _ = skewed(6000, 30)
    loose, free, tight = (
        FairCenterSketch(k=5, window=3000, cluster_sizes=True, max_points=cap)
        for cap in (9000, None, 300)
    )
    for block in np.split(X, 12):
        for sketch in (loose, free, tight):
            sketch.update_many(block)
        assert tight.num_retained <= 300
    assert repr(loose.query()) == repr(free.query())
    total, error = size_errors(summary := tight.query(), X[3000:])
    assert total == 3000
    assert error <= summary.cluster_size_error < 900


@pytest.mark.parametrize(("dimensions", "k"), [(2, 12), (2, 150), (40, 40)])
def test_solve_counts_exactly_and_ranges_beat_the_quotas_within_them(dimensions, k):
    X, groups = skewed(8000, dimensions)
    groups[np.abs(X).max(axis=1) > 2.5] = "a"
    exact = solve(X, groups, dict.fromkeys("abc", k // 3) | {"a": k - k // 3 * 2})
    ranged = solve(X, groups, dict.fromkeys("abc", (2, k)), k=k)
    given = Counter(center.group for center in ranged.centers)
    assert given.total() == k
    assert min(given.values()) >= 2
    assert ranged.radius_bound < exact.radius_bound
    assert size_errors(ranged, X) == size_errors(exact, X) == (8000, 0)


@pytest.mark.filterwarnings("ignore:the sketch holds most of its window")
@pytest.mark.parametrize(
    ("k", "options"),
    [
        (12, {}),
        (120, {}),
        (12, {"outliers": 5, "fixed": [[9, 9]]}),
        (12, {"metric": "haversine"}),
        (12, {"max_points": 600}),
    ],
)
def test_typical_spends_its_allowance_on_the_mean(k, options):
    X, groups = skewed(12_000)
    quotas, X = dict.fromkeys("abc", (1, k)), X.clip(-80, 80)
    sketch = FairCenterSketch(quotas, 10_000, k=k, cluster_sizes=True, **options)
    sketch.update_many(X, groups)
    pairs = [(sketch.query(), sketch.query(typical=0.25))]
    if "max_points" not in options:
        whole = X[2000:], groups[2000:], quotas
        pairs.append([solve(*whole, k=k, typical=t, **options) for t in (None, 0.25)])
    for plain, typical in pairs:
        before, after = (np.sort(each.assign(X[2000:])[1]) for each in (plain, typical))
        assert after[-1 - len(typical.outliers)] <= typical.radius_bound
        assert typical.radius_bound <= 1.25 * plain.radius_bound
        assert after.mean() < (0.8 if k < 100 else 0.9) * before.mean()


def test_typical_centers_can_be_sticky():
    X, groups = skewed(9000)
    sketch = FairCenterSketch(dict.fromkeys("abc", 4), 5000, typical=0.25)
    sketch.update_many(X[:5000], groups[:5000])
    last, kept, ratios = sketch.query(), Counter(), []
    for end in range(5250, 9001, 250):
        sketch.update_many(X[end - 250 : end], groups[end - 250 : end])
        fresh, sticky = sketch.query(), sketch.query(previous=last, sticky=0.1)
        kept.update(
            sticky=len({*sticky.centers} & {*last.centers}),
            fresh=len({*fresh.centers} & {*last.centers}),
        )
        means = [each.assign(X[end - 5000 : end])[1].mean() for each in (sticky, fresh)]
        last, ratios = sticky, [*ratios, means[0] / means[1]]
    assert kept["sticky"] > max(kept["fresh"], 0.8 * 12 * len(ratios))
    assert np.mean(ratios) < 1.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quotas": {"a": (3, 2)}}, "a low of 3, above its high of 2"),
        ({"quotas": {"a": (2, 8), "b": 3}, "k": 4}, "at least 5 centers, but k is 4"),
        ({"quotas": {"a": (1, 2, 3)}}, "or a range"),
        ({"quotas": {"a": (0, 2_000_000)}}, "give k"),
        ({"quotas": {}, "k": 2}, "names no group"),
        ({}, "give quotas, or k"),
        ({"quotas": {"a": 1}, "groups": None}, "k alone"),
        ({"k": 1, "fixed": [1, 2]}, "fixed, row 0: a place is a sequence"),
        ({"k": 1, "fixed": [[1, 2], [np.nan, 2]]}, "fixed, row 1"),
        ({"k": 1, "fixed": [[1, 2], [1]]}, "row 1: it has 1 features, not 2"),
        ({"k": 1, "fixed": [[1, 2, 3]]}, "2 features, but the fixed places have 3"),
        ({"k": 1, "fixed": [[100, 2]], "metric": "haversine"}, "fixed, row 0.*latitude"),
        ({"k": 1, "eligible": [True]}, "X has 2 rows, but eligible has 1"),
        ({"k": 1, "eligible": [True, "no"]}, "row 1: eligible is true or false"),
        ({"k": 1, "eligible": np.array([1, np.nan])}, "row 1: eligible is true or false"),
        ({"k": 1, "typical": -1}, "typical must be a number"),
    ],
)
def test_impossible_questions(keywords, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"X": [[0, 0], [1, 1]], "groups": ["a", "b"]} | keywords)


def test_a_sketch_refuses_what_it_keeps_no_points_for():
    sketch = FairCenterSketch({"a": (1, 3), "b": 2}, 10, k=4, fixed=[[0, 0]])
    for asked, message in [
        ({"k": 5}, "asks for 5 centers, but the sketch keeps points for 4"),
        ({"quotas": {"a": 3, "b": 2}}, "asks for 5 centers"),
        ({"quotas": {"b": 3}}, "only lower quotas"),
        ({"quotas": {"c": (0, 1)}}, "only lower quotas"),
        ({"k": 2}, "at least 3 centers"),
        ({"typical": 0.1}, "needs a sample"),
    ]:
        with pytest.raises(ValueError, match=message):
            sketch.query(**asked)
    with pytest.raises(ValueError, match="fixed places have 2"):
        sketch.update([1.0], "a")
    capped = FairCenterSketch(k=2, window=10, max_points=50)
    capped.update([1.0])
    with pytest.raises(ValueError, match="k alone takes no groups"):
        capped.update([2.0], "a")
    with pytest.raises(ValueError, match="and a sample need at least 7"):
        FairCenterSketch(k=2, window=10, max_points=6, cluster_sizes=True)
    assert (sketch.num_seen, capped.num_seen) == (0, 1)


def test_typical_centers_after_a_summary_of_a_later_window():
    sketch = FairCenterSketch(k=3, window=timedelta(seconds=5000), typical=0.25)
    X = np.random.default_rng(0).normal(size=(3000, 2))
    sketch.update_many(X, timestamps=np.arange(3000))
    summary = sketch.query(previous=sketch.query(now=7000), sticky=1.0)
    assert summary.assign(X)[1].max() <= summary.radius_bound


def test_typical_centers_of_count_windows_that_start_at_different_points():
    parts = [FairCenterSketch(k=3, window=500, typical=0.25) for _ in range(2)]
    X = np.random.default_rng(0).normal(size=(2400, 2))
    parts[0].update_many(X[:2000])
    parts[1].update_many(X[2000:], ids=np.arange(2000, 2400))
    summary = merge(parts)
    assert summary.assign(X[1500:])[1].max() <= summary.radius_bound
