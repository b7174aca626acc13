"""`max_points`: the cap is hard, and promises 1 to 4 hold under it, by brute force."""

import math
import pickle
import warnings
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import FairCenters, FairCenterSketch, merge
from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.sketch.thinning import _Candidates, _Embedded
from beam_fkc._core.solve.query import solve_coreset
from beam_fkc._options.catalog import QueryOptions, SketchOptions
from beam_fkc._records.arrays import to_points
from tests.core.brute import (
    SHAPES,
    VARIANTS,
    assert_covered,
    assert_promises,
    assert_robust,
    cuts,
    some_quotas,
    stream,
    stream_for,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside distance_range|numba cannot compile)")


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    """Or else these short streams would wait in the buffer, and be thinned only once."""
    monkeypatch.setattr("beam_fkc._library.sketch.CAPACITY", 4)


def least(quotas, outliers=0):
    return sum(quotas.values()) + outliers + 3


def some_cap(rng, quotas, outliers=0):
    return least(quotas, outliers) + int(rng.choice([0, 0, 1, 2, 5, 12]))


def check(summary, X, groups, rows, quotas, factor=13.5, distance=cdist):
    assert_promises(
        summary, X, groups, rows, quotas, math.inf if summary.thinned else factor, distance
    )


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_promises_and_storage_under_every_metric(variant):
    keywords, distance, factor = VARIANTS[variant]
    thinned = Counter()
    for seed in range(3 if variant in ("python", "chen") else 7):
        rng = np.random.default_rng([seed, list(VARIANTS).index(variant)])
        X, groups = stream_for(variant, rng, SHAPES[seed % len(SHAPES)], 80)
        quotas, window = some_quotas(rng), int(rng.integers(8, 26))
        cap = some_cap(rng, quotas)
        sketch, restored = (
            FairCenterSketch(quotas, window, max_points=cap, **keywords) for _ in range(2)
        )
        for start, end in cuts(rng, len(X)):
            for each in (sketch, restored):
                each.update_many(X[start : end - 1], groups[start : end - 1])
                each.update(X[end - 1], groups[end - 1])
            restored = FairCenterSketch.from_bytes(restored.to_bytes(), keywords.get("metric"))
            assert restored.to_bytes() == sketch.to_bytes()
            rows, summary = np.arange(max(0, end - window), end), sketch.query(polish=seed % 2)
            assert sketch.num_retained <= cap
            check(summary, X, groups, rows, quotas, factor, distance)
            thinned[summary.thinned] += 1
        assert restored.query(polish=seed % 2) == summary
    assert thinned[True] > thinned.total() / 5


def bursts(rng, size):
    """Times with ties, floods and gaps, from before 1970."""
    return np.cumsum(rng.choice([0, 0, 0.25, 1, 9], size, p=[0.3, 0.2, 0.3, 0.17, 0.03])) - 20


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_time_windows_at_any_later_time(shape):
    thinned = Counter()
    for seed in range(5):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 1])
        (X, groups), times = stream(rng, shape, 80, int(rng.choice([1, 2, 9]))), bursts(rng, 80)
        quotas = some_quotas(rng)
        cap = some_cap(rng, quotas)
        sketch = FairCenterSketch(quotas, timedelta(seconds=6), max_points=cap)
        for start, end in cuts(rng, len(X)):
            sketch.update_many(X[start:end], groups[start:end], times[start:end])
            sketch = pickle.loads(pickle.dumps(sketch))
            assert sketch.num_retained <= cap
            for now in times[end - 1] + np.array([0.25, rng.integers(1, 26) / 4]):
                summary = sketch.query(now, polish=False)
                check(summary, X, groups, np.flatnonzero(times[:end] >= now - 6), quotas)
                thinned[summary.thinned] += 1
    assert thinned[True] > 0 < thinned[False]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("window", [700, None])
def test_every_dropped_point_of_a_long_stream_is_covered(shape, window):
    """The ladder drops points too, and a large block is thinned in pieces."""
    rng = np.random.default_rng([SHAPES.index(shape), 2])
    X, groups = stream(rng, shape, 4000, int(rng.choice([1, 2, 12])))
    X += rng.normal(size=X.shape) * (shape in ("duplicates", "lattice")) * (groups == "a")[:, None]
    quotas, cap = {"a": 2, "c": 1, "d": 3}, int(rng.choice([9, 30, 90]))
    sketch, start = FairCenterSketch(quotas, window, max_points=cap), 0
    for end in [1500, *np.unique(rng.integers(1501, 4000, 25)).tolist()]:
        sketch.update_many(X[start:end], groups[start:end])
        start, rows = end, np.arange(end)[-(window or end) :]
        coreset = sketch._settled().coreset()
        assert coreset.points.size <= sketch.num_retained <= cap
        assert_covered(coreset, X, rows)
        assert (coreset.ages == coreset.points.ids).all()
        for group, quota in quotas.items():
            assert set(rows[groups[rows] == group][-quota:]) <= set(coreset.points.ids)
    assert coreset.thinned
    assert Coreset.from_bytes(coreset.to_bytes()).thinned


@pytest.mark.parametrize("shape", SHAPES)
def test_outliers(shape):
    thinned = 0
    for seed in range(4):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 3])
        X, groups = stream(rng, shape, 60, int(rng.choice([1, 2, 9])))
        X[rng.random(60) < 0.05] *= 1e4
        quotas, z = some_quotas(rng), int(rng.integers(1, 4))
        cap = some_cap(rng, quotas, z)
        sketch = FairCenterSketch(quotas, 20, outliers=z, max_points=cap)
        for start, end in cuts(rng, len(X)):
            sketch.update_many(X[start:end], groups[start:end])
            sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            summary, rows = sketch.query(polish=seed % 2), np.arange(max(0, end - 20), end)
            assert sketch.num_retained <= cap
            assert_robust(summary, X, groups, rows, quotas, z, math.inf if summary.thinned else 74)
            thinned += summary.thinned
    assert thinned


def test_glitches_that_are_near_each_other_can_still_be_left_out():
    rng = np.random.default_rng(0)
    X, groups = rng.random((5000, 8)), rng.choice(["a", "b"], 5000)
    glitches = [1500, 1501, 1502, 3000]
    X[glitches], groups[glitches] = 90, "a"
    sketch = FairCenterSketch({"a": 2, "b": 2}, 5000, outliers=4, max_points=300)
    sketch.update_many(X, groups)
    summary = sketch.query()
    assert summary.thinned
    assert [point.id for point in summary.outliers] == glitches
    assert summary.radius_bound < 4


def test_sticky_centers_of_merged_sketches():
    stayed = moved = 0
    for seed, shape in enumerate(SHAPES):
        rng = np.random.default_rng([seed, 4])
        (X, groups), quotas = stream(rng, shape, 90, 3), {"a": 2, "b": 1}
        parts = [FairCenterSketch(quotas, timedelta(seconds=24), max_points=7) for _ in range(2)]
        previous = None
        for row in range(len(X)):
            parts[rng.integers(2)].update(X[row], groups[row], row, row)
            if row % 3 == 2:
                summary = merge(parts, row + 1, previous=previous, sticky=0.3)
                check(summary, X, groups, np.arange(max(0, row - 23), row + 1), quotas, 1.3 * 13.5)
                if previous and summary.thinned:
                    stayed += len(set(summary.centers) & set(previous.centers))
                    moved += len(set(summary.centers) - set(previous.centers))
                previous = summary
    assert stayed > 2 * moved > 0


def test_a_cap_that_does_not_bind_changes_nothing(monkeypatch):
    monkeypatch.undo()
    X, groups = stream(np.random.default_rng(0), "drift", 12_000, 2)

    def run(cap):
        sketch = FairCenterSketch({"a": 2, "b": 1}, 3000, max_points=cap)
        for start in range(0, len(X), 4000):
            sketch.update_many(X[start : start + 3700], groups[start : start + 3700])
            yield sketch.num_retained, sketch.query()
            for row in range(start + 3700, start + 4000):
                sketch.update(X[row], groups[row])
                if row == start + 3955 or row == start + 3999:  # As the buffer goes in, and later.
                    yield sketch.num_retained, sketch.query()
        yield 0, sketch._settled().to_bytes()

    free = list(run(None))
    most = max(held for held, _ in free)
    assert list(run(most + 200)) == free
    assert list(run(most - 1)) != free


@pytest.mark.parametrize("window", [400, timedelta(seconds=400)])
def test_the_guarantee_is_back_once_a_burst_has_left_the_window(window):
    rng = np.random.default_rng(0)
    X, groups = np.zeros((2000, 20)), np.zeros(2000, int)
    X[:, 0], X[500:800] = rng.integers(0, 6, 2000), rng.normal(size=(300, 20))
    sketch, flags = FairCenterSketch({0: 2}, window, max_points=60), []
    for start in range(0, 2000, 100):
        rows = np.arange(start, start + 100)
        sketch.update_many(X[rows], groups[rows], rows)
        flags.append(sketch.query().thinned)
    assert flags == [False] * 5 + [True] * 6 + [False] * 9
    assert sketch.query().radius_bound < 2.01
    assert b"FKCT" not in sketch.to_bytes()


def test_the_bound_forgets_a_wide_spell_though_the_cap_binds_throughout():
    X = np.random.default_rng(0).normal(size=(3000, 10))
    X[:500] *= 1000
    for cap in (5, 40):
        sketch, bounds = FairCenterSketch({0: 2}, 200, max_points=cap), []
        for block in np.split(X, 150):
            sketch.update_many(block, [0] * 20)
            bounds.append(sketch.query(polish=False).radius_bound)
        assert sketch.query().thinned
        assert max(bounds[45:]) < 100 < bounds[30]  # From two windows after the spell.


def test_a_slow_drift_is_not_thinned_away_from_behind():
    """Each point is near a newer one, and yet the whole trail needs its centers."""
    X = np.random.default_rng(0).normal(size=(30_000, 8))
    X[:, 0] += np.arange(len(X)) / 100
    sketch = FairCenterSketch({0: 5}, 20_000, max_points=200)
    sketch.update_many(X, np.zeros(len(X), int))
    summary = sketch.query()
    assert summary.thinned
    assert summary.assign(X[-20_000:])[1].max() <= summary.radius_bound < 45  # The optimum is 22.


def test_a_wide_ball_raises_the_bound_and_does_not_steer_the_centers():
    config = Config(SketchOptions({0: 5}, None))
    X = np.random.default_rng(0).random((300, 2))
    points = to_points(config.metric, X, [0] * 300, None, None, 0)
    plain, wide = (Coreset.exact(points)._replace(thinned=True) for _ in range(2))
    wide = wide._replace(cover=wide.cover.copy())
    wide.cover["dropped_radius"][X.sum(axis=1).argmax()] = 3
    first, second = (solve_coreset(each, config, QueryOptions()) for each in (plain, wide))
    assert first.centers.ids.tolist() == second.centers.ids.tolist()
    assert first.radius_bound < 3 <= second.radius_bound


def test_every_rare_cluster_keeps_a_center():
    rng = np.random.default_rng(0)
    topics = np.zeros(6000, int)
    topics[rng.choice(6000, 19, replace=False)] = np.arange(1, 20)
    X = rng.normal(size=(20, 64))[topics] + rng.normal(size=(6000, 64)) / 2
    sketch = FairCenterSketch({0: 20}, 6000, max_points=120, metric="angular")
    for block in np.split(X, 12):
        sketch.update_many(block, [0] * len(block))
    assert {topics[center.id] for center in sketch.query().centers} == set(range(20))


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@pytest.mark.parametrize("shape", SHAPES)
def test_products_never_change_which_neighbor_is_nearest(shape, metric):
    X, _ = stream(np.random.default_rng(0), shape, 500, 16)
    X[:5] += 1e4  # So that float32 cannot tell the others apart.
    table = _Embedded.of(METRICS[metric], X)
    exact = np.array([METRICS[metric].distances_from(X, row) for row in range(500)])
    exact[np.triu_indices(500)] = exact[:, 1::3] = np.inf
    search = _Candidates(table, np.arange(500))
    search.remove(np.arange(1, 500, 3))
    positions, distances = search.nearest(np.arange(1, 500), np.arange(1, 500))
    assert (distances == exact[1:].min(axis=1)).all()
    assert (distances == exact[np.arange(1, 500), positions]).all()


def test_each_part_of_the_candidates_gives_its_own_nearest():
    X = np.random.default_rng(0).normal(size=(300, 9))
    search = _Candidates(_Embedded.of(METRICS["euclidean"], X), np.arange(210))
    positions, _ = search.nearest_in_parts(np.arange(300), 3)
    assert (positions - [0, 70, 140] == cdist(X, X[:210]).reshape(300, 3, 70).argmin(axis=2)).all()


def test_a_cap_that_cannot_be_kept_is_refused_at_once():
    job = {"features": ["x"], "group": "g", "key": "k", "window": "1h", "every": "1h"}
    FairCenterSketch({"a": 4}, 9, outliers=2, max_points=9)
    with pytest.raises(ValueError, match=r"max_points is 8, .* and outliers need at least 9"):
        FairCenterSketch({"a": 4}, 9, outliers=2, max_points=8)
    with pytest.raises(ValueError, match="max_points is 6, but these quotas need at least 7"):
        FairCenters(**job, quotas={"a": 4}, max_points=6)
    with pytest.raises(ValueError, match=r"for the key 'rome': max_points is 7, .* at least 8"):
        FairCenters(**job, quotas={"a": 4}, quotas_by_key={"rome": {"a": 5}}, max_points=7)
    with pytest.raises(ValueError, match="cannot be combined with k_per_window"):
        FairCenters(**job, k_per_window=3, max_points=1000)
    with pytest.raises(ValueError, match="same settings"):
        merge([FairCenterSketch({"a": 1}, 9, max_points=cap) for cap in (5, 6)])


def test_a_thinned_sketch_notices_another_function_of_the_same_name():
    def measure(factor):
        return lambda a, b: factor * np.abs(a - b).sum()

    sketch = FairCenterSketch({0: 1}, 50, max_points=6, metric=measure(1))
    sketch.update_many(np.eye(9), [0] * 9)
    assert sketch._settled().recent.pool is None
    with pytest.raises(ValueError, match="another function of that name"):
        FairCenterSketch.from_bytes(sketch.to_bytes(), measure(2))


@pytest.mark.parametrize("metric", ["euclidean", "angular"])
def test_long_vectors_that_wait_are_checked_and_copied(metric, monkeypatch):
    monkeypatch.undo()
    X = np.random.default_rng(0).normal(size=(40, 64))
    sketch = FairCenterSketch({0: 2}, 2, metric=metric)
    sketch.update(X[0], 0)
    bad = [np.full(64, value) for value in (np.nan, np.inf, 1e200)] + [np.ones(65), X.T[:, :1]]
    for x in bad + [np.zeros(64)] * (metric == "angular"):
        with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="row 0"):
            sketch.update(x, 0)
    sketch.update(x := X[1].copy(), 0)
    x[:] = 7
    assert [center.vector for center in sketch.query().centers] == list(map(tuple, X[:2]))

    thinned = FairCenterSketch({0: 2}, 40, metric=metric, max_points=5)
    thinned.update_many(X[:10], [0] * 10)
    thinned.update_many(block := X[10:].copy(), [0] * 30)
    block[:] = 7
    assert all(center.vector == tuple(X[center.id]) for center in thinned.query().centers)
