"""Unions of sketches, under random trees, held to brute force on all their points."""

import copy
import doctest
import math
import os
import pickle
from collections import Counter
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch, merge, solve
from beam_fkc._core.sketch import net
from beam_fkc._library.sketch import describe_stored
from tests.core import test_balanced_sketch as balanced
from tests.core.brute import (
    SHAPES,
    VARIANTS,
    assert_answers,
    assert_promises,
    rooted,
    stream,
    stream_for,
)
from tests.core.test_questions import some_eligible, some_options, some_question
from tests.core.test_stored import GOLDEN, mutated, spiral

#: For a long run, set UNION_SEEDS.
SEEDS = int(os.environ.get("UNION_SEEDS", 8))
QUOTAS = {"a": 2, "b": 1}
union = FairCenterSketch.union


def some_tree(rng, sketches, metric=None):
    """Unite a few at a time, in any order. Some results are stored and opened again."""
    left = list(sketches)
    while True:
        rng.shuffle(left)
        count = int(rng.integers(1, 4))
        united, left = union(left[:count]), left[count:]
        if rng.random() < 0.3:
            united = FairCenterSketch.from_bytes(united.to_bytes(), metric)
        if not left:
            return united
        left.append(united)


def some_parts(rng, size):
    """Runs of rows, of which some may be empty."""
    return np.split(np.arange(size), np.sort(rng.integers(0, size, rng.integers(1, 7))))


def sketched(X, groups, rows, quotas=QUOTAS, window=None, **options):
    sketch = FairCenterSketch(quotas, window, **options)
    sketch.update_many(X[rows], groups[rows], rows, rows)
    return sketch


@pytest.mark.sweep
@pytest.mark.parametrize("shape", SHAPES)
def test_any_question_under_any_tree(shape, monkeypatch):
    coarsened = 0
    monkeypatch.setattr(net, "_ROWS_PER_CENTER", 0)
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 26])
        monkeypatch.setattr(net, "_ROWS", int(rng.choice([1, 12, 18])))
        X, groups = stream(rng, shape, 34, int(rng.integers(1, 4)))
        (quotas, k), options = some_question(rng), some_options(rng, X)
        eligible, sketches, held = some_eligible(rng, len(X)) | (seed % 2 == 0), [], []
        for rows in some_parts(rng, 28):
            length = int(rng.integers(3, 20))
            window = [None, length, timedelta(seconds=length)][rng.integers(3)]
            sketches.append(FairCenterSketch(quotas, window, k=k, **options))
            sketches[-1].update_many(X[rows], groups[rows], rows, rows, eligible[rows])
            held += rows[-length if window else 0 :].tolist()
        united, factor = some_tree(rng, sketches), 74 if "outliers" in options else 13.5
        asked = quotas, k, options, factor
        summary = united.query(effort=float(rng.choice([0, 0.1, 3])))
        assert_answers(summary, X, groups, eligible, np.array(held), *asked)
        assert summary.count in (None, len(held))

        for row in range(28, 34):
            united.update(X[row], groups[row], row, row, eligible[row])
        summary = united.query(effort=0.1)
        assert_answers(summary, X, groups, eligible, np.array([*held, *range(28, 34)]), *asked)
        assert united.num_seen == 34
        coarsened += united._settled().latest.size < len(held)
    assert coarsened


@pytest.mark.sweep(quick=2)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_metric_under_any_tree(variant):
    keywords, distance, factor = VARIANTS[variant]
    for seed, shape in enumerate(SHAPES):
        rng = np.random.default_rng([seed, 27])
        X, groups = stream_for(variant, rng, shape, 60)
        parts = [sketched(X, groups, r, max_points=24, **keywords) for r in some_parts(rng, 60)]
        united = some_tree(rng, parts, keywords.get("metric"))
        summary = united.query(effort=0.1)
        ratio = math.inf if summary.thinned else factor
        assert_promises(summary, X, groups, np.arange(60), QUOTAS, ratio, distance)
        assert (united.num_retained <= 24, summary.count) == (True, 60)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_balance_under_any_tree(seed, monkeypatch):
    monkeypatch.setattr(net, "_ROWS", 1)
    monkeypatch.setattr(net, "_ROWS_PER_CENTER", 5)
    rng, size, k = np.random.default_rng([seed, 28]), 90, 2
    X, eligible = rng.normal(size=(size, 2)), rng.random(size) < 0.8
    labels = {name: rng.choice(balanced.VALUES[name], size) for name in ("sex", "town")}
    balance = {name: balanced.random_rule(rng, balanced.VALUES[name], k) for name in labels}
    parts = []
    for rows in some_parts(rng, size):
        parts.append(FairCenterSketch(k=k, window=None, balance=balance))
        groups = {name: own[rows] for name, own in labels.items()}
        parts[-1].update_many(X[rows], groups, ids=rows, eligible=eligible[rows])
    united = some_tree(rng, parts)
    summary = united.query(effort=0.1)
    ratio = 1e9 if summary.thinned else 13.5
    balanced.check(summary, np.arange(size), X, labels, eligible, balance, k, {}, ratio)
    assert united.num_retained <= 26


@pytest.mark.parametrize("shape", ["chain", "tree"])
def test_many_unions_keep_the_size_and_the_ratio(shape):
    rng = np.random.default_rng(0)
    X, groups = rng.random((6400, 2)), rng.choice(["a", "b", "c"], 6400)
    level = [sketched(X, groups, rows, max_points=400) for rows in np.arange(6400).reshape(128, -1)]
    while len(level) > 1:
        united = union(level[:2])
        level = [united, *level[2:]] if shape == "chain" else [*level[2:], united]
        assert united.num_retained <= 400
    summary, best = united.query(), solve(X, groups, QUOTAS)
    radius = summary.assign(X)[1].max()
    assert (summary.thinned, summary.count) == (False, 6400)
    assert summary.optimum_bound <= best.radius_bound
    assert radius <= summary.radius_bound <= 2 * best.radius_bound
    assert radius <= 1.15 * best.radius_bound


def test_a_cap_that_costs_the_ratio_is_reported():
    X, groups = np.random.default_rng(0).random((400, 2)), np.full(400, "a")
    united = union([sketched(X, groups, np.arange(0), max_points=12, delta=0.01)])
    united.update_many(X, groups)
    summary = united.query()
    assert (summary.thinned, describe_stored(united.to_bytes())["thinned"]) == (True, True)
    assert summary.assign(X)[1].max() <= summary.radius_bound


def test_outliers_stay_apart_and_a_small_far_crowd_is_not_taken_for_them():
    rng = np.random.default_rng(1)
    X, groups = rng.normal(size=(6000, 2)), np.full(6000, "a")
    X[[10, 3000, 5000]] = [[90, 0], [90, 0.001], [0, -70]]
    X[100::200] = 40 + 0.001 * rng.normal(size=(30, 2))
    keywords = {"quotas": {"a": 2}, "outliers": 3, "max_points": 150}
    united = union([sketched(X, groups, np.arange(0), **keywords)])
    united.update_many(X, groups)
    summary = united.query()
    assert [point.id for point in summary.outliers] == [10, 3000, 5000]
    assert summary.radius_bound < 6


def test_sizes_are_within_their_error_though_the_parts_differ():
    rng = np.random.default_rng(2)
    lengths = [20_000, 300, 5000, 40, 9000]
    X = np.concatenate([rng.normal(10 * (n % 3), 1, (size, 2)) for n, size in enumerate(lengths)])
    groups, parts = np.full(len(X), "a"), np.split(np.arange(len(X)), np.cumsum(lengths)[:-1])
    sketches = [sketched(X, groups, rows, {"a": 3}, cluster_sizes=True) for rows in parts]
    summary = some_tree(rng, sketches).query()
    sizes = np.array([center.cluster_size for center in summary.centers])
    assert sizes.sum() == len(X)
    error = abs(sizes - np.bincount(summary.assign(X)[0])).max()
    assert error <= summary.cluster_size_error < 0.05 * len(X)


def hours(**options):
    """A sketch for each of three hours, whose points lie 100 apart from the next hour's."""
    sketches = [FairCenterSketch(k=3, window="1h", **options) for _ in range(3)]
    for hour, sketch in enumerate(sketches):
        times = 3600 * hour + np.arange(0, 3600, 60)
        sketch.update_many(100 * hour + np.arange(60.0)[:, None] % 7, timestamps=times, ids=times)
    return sketches


def test_hours_unite_into_one_summary_which_merge_refuses():
    with pytest.raises(ValueError, match=r"2 of these sketches are before the window.*union.*now="):
        merge(hours())
    assert {center.vector[0] // 100 for center in merge(hours(), 3 * 3600).centers} == {2}
    day = union(hours())
    assert [center.vector[0] // 100 for center in day.query().centers] == [0, 1, 2]
    assert (day.window, day.num_seen, day.query().count) == (None, 180, None)


def test_a_union_is_a_sketch_like_any_other():
    table = pd.DataFrame({"x": [0.0, 5.0, 9.0], "y": [1.0, 1.0, 2.0]})
    part = FairCenterSketch(k=2, window=10)
    part.update_many(table)
    united = union([part, FairCenterSketch(k=2, window="all")])
    first, copies = united.query(), [copy.copy(united), pickle.loads(pickle.dumps(united))]
    united.update_many(pd.DataFrame({"y": [3.0], "x": [50.0]}))
    assert (united.query().centers[-1].id, united.query().centers[-1].vector) == (3, (50, 3))
    assert [each.query() for each in copies] == [first] * 2
    assert (part.num_seen, len(united.query(k=1).centers)) == (3, 1)
    assert united.query(previous=first, sticky=10).centers[0] in first.centers
    assert merge([united]).count == 4
    assert union([FairCenterSketch(k=2, window=5)]).query().centers == ()


def test_the_example_in_its_docstring_is_true():
    names = {"FairCenterSketch": FairCenterSketch}
    example = doctest.DocTestParser().get_doctest(union.__doc__, names, "union", None, 0)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)


def one_point(x=(0.0,), id="other", timestamp=None, **options):
    sketch = FairCenterSketch(**{"quotas": QUOTAS, "window": 5} | options)
    sketch.update(x, "a", timestamp, id)
    return sketch


@pytest.mark.parametrize("join", [union, merge], ids=["union", "merge"])
@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"metric": "manhattan"}, "metric is 'euclidean' in sketch 0, and 'manhattan' in sketch 1"),
        ({"quotas": {"a": 1}}, "quotas is {'a': 2, 'b': 1} in sketch 0, and {'a': 1} in"),
        ({"outliers": 1}, "outliers is 0 in sketch 0, and 1 in"),
        ({"x": (0.0, 1.0)}, "features: some have 1, and some 2"),
        ({"timestamp": 5}, "in having times"),
        ({"id": None}, "sketches 0 and 1 both hold a point with the id 0.*ids="),
    ],
)
def test_sketches_that_do_not_fit_are_refused_and_stay_usable(join, other, message):
    sketches = [one_point(id=None), one_point(**other)]
    before = [sketch.to_bytes() for sketch in sketches]
    with pytest.raises(ValueError, match=message):
        join(sketches)
    assert [sketch.to_bytes() for sketch in sketches] == before
    assert [len(sketch.query().centers) for sketch in sketches] == [1, 1]


def test_other_refusals():
    sketch = one_point()
    for sketches in [], [sketch, sketch]:
        with pytest.raises(ValueError, match="each of them once"):
            union(sketches)
    with pytest.raises(TypeError, match="takes sketches, and item 1 is b'"):
        union([sketch, sketch.to_bytes()])
    with pytest.raises(ValueError, match="both hold"):
        union([sketch, union([sketch])])
    with pytest.raises(ValueError, match="window is 5 in sketch 0, and 6"):
        merge([sketch, one_point(window=6, id=1)])


@pytest.mark.filterwarnings("ignore::beam_fkc.SketchSizeWarning")
def test_the_groups_of_a_union_are_limited_too():
    parts = [FairCenterSketch(k=1, window=None) for _ in range(2)]
    for part, rows in zip(parts, np.arange(10_002).reshape(2, -1), strict=True):
        part.update_many(np.zeros((len(rows), 1)), rows, ids=rows)
    with pytest.raises(ValueError, match="more groups than the limit"):
        union(parts)


@pytest.mark.slow
def test_another_function_of_the_same_name_does_not_open_it():
    X, groups = spiral(20)
    stored = union([sketched(X, groups, np.arange(20), metric=rooted)]).to_bytes()

    def other(a, b):
        return np.abs(a - b).sum()

    other.__name__ = "rooted"
    with pytest.raises(ValueError, match="made with another function"):
        FairCenterSketch.from_bytes(stored, other)


def golden_union(**options):
    X, groups = spiral(305)
    options = options or {"max_points": 60, "cluster_sizes": True}
    return union(sketched(X, groups, rows, **options) for rows in np.arange(300).reshape(15, -1))


def test_the_golden_union_opens_whole_and_goes_on():
    """It is what `golden_union` gave."""
    data = (GOLDEN / "sketch-v5-union.bin").read_bytes()
    sketch, (X, groups) = FairCenterSketch.from_bytes(data), spiral(305)
    assert (sketch.to_bytes(), sketch.query().count) == (data, 300)
    sketch.update_many(X[300:], groups[300:], np.arange(300, 305))
    summary = sketch.query()
    assert Counter(center.group for center in summary.centers) == QUOTAS
    assert cdist(X, X[[c.id for c in summary.centers]]).min(axis=1).max() <= summary.radius_bound
    assert summary.optimum_bound <= solve(X, groups, QUOTAS).radius_bound
    assert sum(center.cluster_size for center in summary.centers) == 305


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fuzzed_unions_are_refused_or_harmless():
    (X, groups), outcomes = spiral(80), Counter()
    variants = [{}, {"max_points": 30, "outliers": 1}, {"quotas": None, "k": 3}]
    seeds = [golden_union(**options).to_bytes() for options in variants]
    for case in range(int(os.environ.get("FUZZ_CASES", 900))):
        try:
            sketch = FairCenterSketch.from_bytes(
                mutated(np.random.default_rng(case), seeds[case % len(seeds)])
            )
        except ValueError:
            outcomes["refused"] += 1
            continue
        if (sketch._last()[1] or 0) <= 400_000_000:
            sketch.update_many(X, groups, np.full(80, 400))
        summary = sketch.query(effort=0)
        assert summary.radius_bound >= 0 <= summary.optimum_bound
        outcomes["read"] += 1
    assert outcomes["refused"] > outcomes["read"] / 2 > 0
