"""Rounding breaks no bound, and no cluster's size."""

import numpy as np
import pandas as pd
import pytest

from beam_fkc import FairCenterSketch, select, solve


def by_sketch(X, **options):
    sketch = FairCenterSketch(window=None, **options)
    for row in X.tolist():
        sketch.update(row)
    return sketch.query()


def by_select(X, **options):
    table = pd.DataFrame(X, columns=["x", "y"])
    return select(table, ["x", "y"], return_summary=True, **options)[1]


@pytest.mark.parametrize("ask", [solve, by_sketch, by_select])
@pytest.mark.parametrize("offsets", [(0, 1), (127, 129), (0, 100, 1000)])
@pytest.mark.parametrize("factor", [1.0, 1000.0])
def test_the_bounds_hold_for_integers_that_float64_cannot(ask, offsets, factor):
    X = np.array([[2**60 + offset, 5] for offset in offsets])
    summary = ask(X, k=1, scale=[factor, 1.0])
    radii = [factor * max(abs(one - other) for other in offsets) for one in offsets]
    assert summary.optimum_bound <= min(radii)
    assert radii[summary.centers[0].id] <= summary.radius_bound < factor * 2000


def test_shorter_integers_keep_a_bound_of_zero():
    assert solve([[2**51], [2**51]], k=1).radius_bound == 0


@pytest.mark.parametrize(
    ("rows", "axes", "k"),
    [(300, 3, 12), (600, 5, 40), pytest.param(11_000, 24, 40, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("metric", ["euclidean", "angular"])
def test_cluster_sizes_are_those_of_assign_where_distances_tie(rows, axes, k, metric):
    for seed in range(3):
        X = np.random.default_rng(seed).integers(1, 5, (rows, axes)) / 10
        summary = solve(X, k=k, metric=metric, polish=False)
        sizes = np.bincount(summary.assign(X)[0], minlength=k)
        assert [center.cluster_size for center in summary.centers] == sizes.tolist()
