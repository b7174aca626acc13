"""Outliers, merging, sticky centers and quotas that follow the stream, held to brute force."""

import itertools
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, merge
from beam_fkc._core.config import Config
from beam_fkc._core.quotas import apportion
from beam_fkc._core.sketch.sliding import SlidingWindow
from beam_fkc._operator.edges import FixedEdges
from beam_fkc._options.catalog import SketchOptions
from beam_fkc._records.arrays import to_points
from tests import oracle
from tests.core.brute import (
    SHAPES,
    assert_promises,
    assert_robust,
    cuts,
    solve,
    some_quotas,
    stream,
)

SEEDS = 20


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sweep
def test_outliers(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 3])
        X, groups = stream(rng, shape, 70, int(rng.choice([1, 2, 9])))
        X[rng.random(70) < 0.05] *= 1e4
        quotas, window, z = some_quotas(rng), int(rng.integers(1, 22)), int(rng.integers(1, 4))
        variant, delta = [({}, 0.5), ({"delta": 3}, 3), ({"compact": True}, 4)][seed % 3]
        sketch = FairCenterSketch(quotas, window, outliers=z, **variant)
        for start, end in cuts(rng, len(X)):
            sketch.update_many(X[start : end - 1], groups[start : end - 1])
            sketch.update(X[end - 1], groups[end - 1])
            sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            rows = np.arange(max(0, end - window), end)
            summary = sketch.query(polish=seed % 2)
            assert_robust(summary, X, groups, rows, quotas, z, 29 + 30 * delta * 3)
        summary = solve(X[:20], groups[:20], quotas, outliers=z, polish=False)
        assert_robust(summary, X, groups, np.arange(20), quotas, z, 29)


def test_glitches_neither_take_a_center_nor_set_the_radius():
    rng = np.random.default_rng(0)
    X, groups = rng.random((5000, 2)), rng.choice(["a", "b"], 5000).astype("U9")
    glitches = [7, 1500, 1501, 4999]
    X[glitches], groups[7] = [[50, 50], [-90, 0], [-90, 0], [0, 1e6]], "no quota"
    sketch = FairCenterSketch({"a": 2, "b": 2}, 5000, outliers=4)
    sketch.update_many(X, groups)
    summary = sketch.query()
    assert [(point.id, point.group) for point in summary.outliers] == [
        (n, groups[n]) for n in glitches
    ]
    assert summary.radius_bound < 0.55  # The optimum is 0.354.


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_merged_sticky_summaries(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 4])
        X, groups = stream(rng, shape, 50, 2)
        times, z = np.cumsum(rng.integers(0, 3, 50)), int(rng.choice([0, 0, 2]))
        quotas, window, shards = some_quotas(rng), int(rng.integers(1, 14)), int(rng.integers(1, 4))
        settings = {"window": timedelta(seconds=window), "outliers": z, "delta": 2}
        sketches = [
            FairCenterSketch(quotas, **settings) for _ in range(shards + 1)
        ]  # one stays empty
        summary = None
        for start, end in cuts(rng, len(X)):
            for row in range(start, end):
                sketches[rng.integers(shards)].update(X[row], groups[row], times[row], row)
            rows = np.flatnonzero(times[:end] > times[end - 1] - window)
            now = times[end - 1] + 1e-6
            fresh, summary = (
                merge(sketches, now),
                merge(sketches, now, previous=summary, sticky=0.2),
            )
            assert summary.radius_bound <= 1.2 * fresh.radius_bound * (1 + 1e-9)
            for each, slack in ((fresh, 1), (summary, 1.2)):
                if z:
                    assert_robust(each, X, groups, rows, quotas, z, slack * 209)
                else:
                    assert_promises(each, X, groups, rows, quotas, slack * 45)


def test_sticky_centers_of_a_count_window_change_far_less():
    X, groups = stream(np.random.default_rng(0), "uniform", 8000, 2)
    sketch, quotas = FairCenterSketch({"a": 4, "b": 2}, 2000), {"a": 4, "b": 2}
    sticky, plain = [None], []
    for end in range(100, 8001, 100):
        sketch.update_many(X[end - 100 : end], groups[end - 100 : end])
        plain.append(sketch.query())
        sticky.append(sketch.query(previous=sticky[-1], sticky=0.1))
        assert Counter(center.group for center in sticky[-1].centers) == quotas
        assert all(center.id >= end - 2000 for center in sticky[-1].centers)
        assert sticky[-1].assign(X[max(0, end - 2000) : end])[1].max() <= sticky[-1].radius_bound

    def changes(summaries):
        return sum(len({*b.centers} - {*a.centers}) for a, b in itertools.pairwise(summaries))

    assert changes(sticky[1:]) < changes(plain) / 2
    assert sketch.query(previous=sticky[-1], sticky=0.1).centers == sticky[-1].centers


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_quotas_follow_each_window(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 5])
        X, groups = stream(rng, shape, 60, 2)
        k, window = int(rng.integers(1, 5)), int(rng.integers(1, 20))
        sketch = FairCenterSketch(
            window=timedelta(seconds=window) if seed % 2 else window, k_per_window=k
        )
        for start, end in cuts(rng, len(X)):
            sketch.update_many(X[start:end], groups[start:end], np.arange(start, end))
            sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            rows, summary = np.arange(max(0, end - window), end), sketch.query()
            assert summary.quotas == oracle.shares(k, Counter(groups[rows].tolist()))
            assert len(summary.centers) == min(k, len(rows))
            assert_promises(summary, X, groups, rows, summary.quotas, 13.5)


@pytest.mark.parametrize(
    ("k", "sizes", "quotas"),
    [
        (7, {"a": 10, "b": 30, "c": 60}, {"a": 2, "b": 2, "c": 3}),
        (2, {"a": 1, "b": 9, "c": 5}, {"a": 0, "b": 1, "c": 1}),
        (14, {"a": 1, "b": 13}, {"a": 1, "b": 13}),
        (3, {"a": 1000, "b": 1, "c": 1}, {"a": 1, "b": 1, "c": 1}),
        (3, {"b": 5, "a": 5}, {"a": 2, "b": 1}),
        (3, {}, {}),
    ],
)
def test_k_alone_is_shared_out_by_the_groups_sizes(k, sizes, quotas):
    groups = list(Counter(sizes).elements())
    assert solve(np.arange(len(groups))[:, None], groups, k=k).quotas == quotas


def test_the_commands_shares_need_a_center_for_each_group():
    with pytest.raises(ValueError, match="each of the 2 groups needs a center"):
        apportion(1, {"a": 1, "b": 1})


@pytest.mark.parametrize(("every", "error"), [(7001, 0), (None, 0.001)])
def test_group_sizes_of_a_large_window_are_exact_on_the_grid_and_close_elsewhere(every, error):
    X, groups = stream(np.random.default_rng(0), "uniform", 30 * 7001, 1)
    last_end = every and FixedEdges(100_000, every).last_end
    config = Config(SketchOptions(window=100_000, k_per_window=3), last_end)
    window = SlidingWindow(config)
    for end in range(7001, len(X) + 1, 7001):
        window.feed(
            to_points(config.metric, X[end - 7001 : end], groups[end - 7001 : end], None, None, 0)
        )
        exact = Counter(groups[max(0, end - 100_000) : end].tolist())
        assert window.coreset().sizes == pytest.approx(exact, rel=error, abs=0)
    assert sum(len(own.ages) for own in window._histograms.values()) < 25_000


def test_refusals():
    one, other = FairCenterSketch({"a": 1}, 5), FairCenterSketch({"a": 2}, 5)
    for call, message in [
        (lambda: FairCenterSketch({"a": 1}, 5, k_per_window=2), "either"),
        (lambda: FairCenterSketch(window=5), "either"),
        (lambda: FairCenterSketch({"a": 1}), "window"),
        (lambda: FairCenterSketch({"a": 1}, 5, outliers=-1), "outliers"),
        (lambda: FairCenterSketch({"a": 1}, 5, outliers=1, solver="chen"), "solver"),
        (lambda: merge([one, other]), "same settings"),
        (lambda: merge([one, one]), "once"),
        (lambda: one.query(sticky=-1), "sticky"),
        (lambda: one.query(previous=one.query()), "sticky="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_glitches_are_the_outliers_even_beside_lonely_true_points():
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        X, groups = rng.standard_t(2, (2000, 2)), rng.choice(["a", "b", "c"], 2000)
        X[:5] = 1e6 * rng.normal(size=(5, 2))
        summary = solve(X, groups, {"a": 3, "b": 3, "c": 1}, outliers=5)
        assert [point.id for point in summary.outliers] == [0, 1, 2, 3, 4]
