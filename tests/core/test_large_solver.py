"""The solver for many centers and many dimensions, held to brute force on small inputs."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch
from beam_fkc._core.geometry import buckets, products, spaces
from beam_fkc._core.geometry.distance import bounding_axes
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.geometry.spaces import Pairs
from beam_fkc._core.solve import instance, large, outliers, search
from tests.core.brute import (
    SHAPES,
    VARIANTS,
    assert_promises,
    assert_robust,
    cuts,
    problem_of,
    solve,
    some_quotas,
    stream,
    stream_for,
)

CASES = [
    *(("buckets", name) for name in ("default", "manhattan", "chebyshev", "haversine", "compiled")),
    *(("products", name) for name in ("default", "angular", "chen")),
]


@pytest.fixture
def force(monkeypatch):
    """Sends even the smallest problem to the large solver, in one kind of space."""

    def force(space):
        monkeypatch.setattr(instance, "SMALL_K", 0)
        if space == "products":
            monkeypatch.setattr(instance, "MANY_AXES", 0)
            monkeypatch.setattr(instance, "MANY_COORDINATES", 0)
            monkeypatch.setattr(products, "_SHORTLIST", 3)

    return force


@pytest.mark.parametrize(("space", "variant"), CASES)
@pytest.mark.sweep(quick=2)
def test_promises(force, space, variant):
    force(space)
    keywords, distance, factor = VARIANTS[variant]
    for seed in range(7 if variant == "chen" else 28):
        rng = np.random.default_rng([seed, 10])
        X, groups = stream_for(variant, rng, SHAPES[seed % len(SHAPES)], 50)
        quotas, window = some_quotas(rng), int(rng.integers(1, 20))
        sketch, previous = FairCenterSketch(quotas, window, **keywords), None
        for start, end in itertools.islice(cuts(rng, len(X)), 12):
            sketch.update_many(X[start:end], groups[start:end])
            rows, summary = np.arange(max(0, end - window), end), sketch.query(polish=seed % 2)
            assert_promises(summary, X, groups, rows, quotas, factor, distance)
            previous = sketch.query(polish=seed % 2, previous=previous, sticky=0.2)
            assert_promises(previous, X, groups, rows, quotas, 1.2 * factor, distance)
        for polish in (False, True):
            summary = solve(X[:22], groups[:22], quotas, polish=polish, **keywords)
            assert_promises(summary, X, groups, np.arange(22), quotas, 3, distance)


@pytest.mark.parametrize("space", ["buckets", "products"])
def test_outliers(force, space):
    force(space)
    for seed in range(140):
        rng = np.random.default_rng([seed, 11])
        X, groups = stream(rng, SHAPES[seed % len(SHAPES)], 40, int(rng.choice([1, 2, 9])))
        X[rng.random(40) < 0.08] *= 1e4
        quotas, size, z = some_quotas(rng), int(rng.integers(1, 21)), int(rng.integers(1, 5))
        summary = solve(X[:size], groups[:size], quotas, outliers=z, polish=seed % 2)
        assert_robust(summary, X, groups, np.arange(size), quotas, z, 29)
        sketch = FairCenterSketch(quotas, size, outliers=z, delta=3)
        sketch.update_many(X, groups)
        assert_robust(sketch.query(), X, groups, np.arange(40 - size, 40), quotas, z, 299)


def test_an_uncertified_start_gives_way_to_the_guaranteed_one(force, monkeypatch):
    force("buckets")
    X = np.r_[np.arange(20.0), 1e4, 1e4 + 1, -1e6][:, None]
    wrong = np.arange(len(X)) == 5
    monkeypatch.setattr(
        outliers, "_isolated_clusters", lambda *_: outliers.Isolation(wrong, 1.0, None)
    )
    summary = solve(X, [0] * len(X), {0: 2}, outliers=1, polish=False)
    assert [point.id for point in summary.outliers] == [22]


def test_the_robust_solver_answers_alike_without_its_matrix_and_in_parts(monkeypatch):
    X, groups = stream(np.random.default_rng(0), "clusters", 400, 3)
    expected = solve(X, groups, {"a": 4, "b": 3}, outliers=9)
    monkeypatch.setattr(outliers, "_MOST_HELD", 0)
    monkeypatch.setattr(outliers, "WORK_PER_CALL", 6000)
    assert solve(X, groups, {"a": 4, "b": 3}, outliers=9) == expected


def each_space():
    """Each with points that have ties, a glitch, and axes that hardly vary."""
    rng = np.random.default_rng(0)
    X = np.round(rng.normal(size=(3000, 9)) * [9, 9, 3, *[0.01] * 6], 2)
    X[:200], X[777] = X[200:400], 1e4
    for name, scipys in [("euclidean",) * 2, ("manhattan", "cityblock"), ("chebyshev",) * 2]:
        for coords in (X, X[:, :2].copy()):
            axes, measure = (
                bounding_axes(METRICS[name].spec, coords),
                functools.partial(cdist, metric=scipys),
            )
            yield pytest.param(buckets.BucketSpace.of, name, (coords, axes), measure, id=name)
    yield pytest.param(products.ProductSpace, "euclidean", (X + 1e5,), cdist, id="products")


@pytest.mark.parametrize(("make", "name", "arguments", "measure"), list(each_space()))
def test_a_space_finds_what_a_plain_scan_does(make, name, arguments, measure):
    space, X, power = make(METRICS[name], *arguments), arguments[0], 1 + (name == "euclidean")
    space.per_call, rng = 7, np.random.default_rng(1)
    groups, room = rng.integers(0, 3, len(X), np.int32), np.array([50, 0, 10])
    coverage = space.cover(np.array([5]))
    picks, apart = space.traverse(
        coverage, spaces.Pickable(np.ones(len(X), bool), groups, room), 1, 99
    )
    centers, left = np.r_[5, picks], Counter({0: 50, 2: 10})
    nearest = np.minimum.accumulate(measure(X[centers], X))
    assert len(picks) == 60
    for number, pick in enumerate(picks):
        farthest = nearest[number][np.isin(groups, list(+left))].max()
        assert [nearest[number, pick], apart[number]] == pytest.approx([farthest] * 2)
        left[groups[pick]] -= 1

    changed = rng.random(len(centers)) < 0.2
    centers[changed] = rng.integers(0, len(X), changed.sum())
    space.recover(coverage, centers, changed, np.inf)
    distances = measure(X[space.rows], X[centers]) ** power
    assert coverage.min_dist == pytest.approx(distances.min(axis=1))
    assert coverage.min_dist == pytest.approx(distances[np.arange(len(X)), coverage.owner])

    part = space.subset(np.flatnonzero(rng.random(len(X)) < 0.3))
    labels, radii = rng.integers(-1, 40, len(part.rows), np.int32), rng.uniform(0, 9, 61)
    pairs = Pairs.concat(list(part.near(centers, radii, labels, 40)))
    lists = np.split(np.arange(len(pairs.rows)), pairs.ends[:-1])
    for center, radius, entries in zip(centers, radii, lists, strict=True):
        away = measure(X[[center]], X[part.rows])[0]
        least = {n: away[labels == n].min() for n in set(labels[(away <= radius) & (labels >= 0)])}
        assert dict(
            zip(pairs.labels[entries], pairs.distances[entries], strict=True)
        ) == pytest.approx(least)
        assert pairs.distances[entries] == pytest.approx(
            measure(X[[center]], X[pairs.rows[entries]])[0]
        )


def test_the_matched_prefix_is_the_longest_and_its_shift_the_least():
    lengths = set()
    for seed in range(600):
        rng = np.random.default_rng(seed)
        capacity = rng.integers(1, 3, 3)
        lows = rng.integers(0, capacity + 1) if seed % 2 else capacity
        k = int(rng.integers(max(1, lows.sum()), capacity.sum() + 1))
        cost, limits = rng.random((k, 3)), np.sort(rng.random(k) + 0.2)[::-1].copy()
        pivot, group = np.nonzero(cost <= limits[:, None])
        ends, labels = np.bincount(pivot, minlength=k).cumsum(), group.astype(np.int32)
        edges = Pairs(ends, labels, (3 * pivot).astype(np.int32) + labels, cost[pivot, group])
        rows, shift = large.match_prefix(edges, limits, problem_of([], capacity, lows, k))

        slots = np.array(list(itertools.product(range(3), repeat=k)))
        loads = (slots[:, :, None] == np.arange(3)).sum(axis=1)
        slots = slots[((lows <= loads) & (loads <= capacity)).all(axis=1)]
        least = np.maximum.accumulate(cost[np.arange(k), slots], axis=1).min(axis=0)
        count = int((least < limits).sum())
        assert (len(rows), shift) == (count, least[count - 1] if count else 0)
        assert (rows // 3).tolist() == list(range(count))
        assert (slots[:, :count] == rows % 3).all(axis=1).any()
        assert cost.flat[rows].max(initial=0) == shift
        lengths.add(count)
    assert lengths == set(range(7))


@pytest.mark.parametrize(
    ("dimensions", "k", "gain"), [(2, 200, 0.97), (5, 60, 0.95), (64, 40, 0.97)]
)
def test_the_search_improves_a_real_sized_answer_and_keeps_the_quotas(dimensions, k, gain):
    X, groups = stream(np.random.default_rng(0), "uniform", 6000, dimensions)
    groups, quotas = np.where(groups == "a", "a", "b"), {"a": k // 2, "b": k // 2}
    plain, polished = (solve(X, groups, quotas, polish=polish) for polish in (False, True))
    assert polished.radius_bound < gain * plain.radius_bound
    assert Counter(center.group for center in polished.centers) == quotas
    radius = cdist(X, [center.vector for center in polished.centers]).min(axis=1).max()
    assert radius <= polished.radius_bound == pytest.approx(radius)


def test_a_search_that_runs_out_of_room_keeps_its_best(monkeypatch):
    monkeypatch.setattr(search, "_ENTRIES", 0)
    monkeypatch.setattr(search, "_ENTRIES_PER_ROW", 1)
    X = np.random.default_rng(0).normal(size=(2000, 2))
    bounds = [solve(X, [0] * 2000, {0: 50}, polish=each).radius_bound for each in (True, False)]
    assert bounds[0] <= bounds[1]


@pytest.mark.parametrize(
    "glitches", [[[500.0, 0.0]] * 40, np.random.default_rng(0).normal(900, 9, (40, 2))]
)
def test_many_glitches_take_no_center(glitches):
    X = np.r_[np.random.default_rng(1).random((4000, 2)), glitches]
    summary = solve(X, [0] * len(X), {0: 4}, outliers=40)
    assert [point.id for point in summary.outliers] == list(range(4000, 4040))
    assert summary.radius_bound < 0.42  # The optimum is 0.354.


@pytest.mark.filterwarnings("ignore:the sketch holds most")
def test_many_sticky_centers_mostly_stay():
    X, groups = stream(np.random.default_rng(0), "uniform", 5200, 2)
    sketch = FairCenterSketch({"a": 60, "b": 40}, 5000)
    sketch.update_many(X[:5000], groups[:5000])
    first = sketch.query()
    sketch.update_many(X[5000:], groups[5000:])
    fresh, sticky = sketch.query(), sketch.query(previous=first, sticky=0.1)
    assert sticky.radius_bound <= 1.1 * fresh.radius_bound
    assert len({*sticky.centers} - {*first.centers}) < 25 < len({*fresh.centers} - {*first.centers})


@pytest.mark.parametrize(
    ("metric", "diameter"), [("angular", math.pi), ("haversine", math.pi * 6371.0088)]
)
def test_a_bound_never_exceeds_the_diameter(metric, diameter):
    opposite = [[1.0, 0.0], [-1.0, 0.0 if metric == "angular" else 180.0]]
    assert solve(opposite, [0, 0], {0: 1}, metric=metric).radius_bound == diameter
    X = np.random.default_rng(0).uniform([-90, -180], [90, 180], (5000, 2))
    sketch = FairCenterSketch({0: 2}, 5000, metric=metric, delta=8)
    sketch.update_many(X, [0] * 5000)
    assert 0.9 * diameter < sketch.query().radius_bound <= diameter
