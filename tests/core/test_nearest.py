"""`Summary.assign` gives what measuring every pair does, by whichever way it takes."""

import math
from dataclasses import asdict

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import solve
from beam_fkc._core.geometry.narrow import Float32Rows
from tests.core.brute import DISTANCES, rooted

#: Rows, centers and features: for all pairs, a scan, a tree, a tree in blocks, and products.
SIZES = [(5, 300, 3), (3000, 9, 2), (3000, 200, 2), (30_000, 40, 5), (700, 50, 90)]


def summary_of(centers, **options):
    return solve(centers, k=len(centers), **options)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "angular"])
@pytest.mark.parametrize(("rows", "k", "features"), SIZES)
@pytest.mark.sweep(quick=7)
def test_each_row_gets_its_nearest_center(rows, k, features, metric):
    X, centers = np.split(np.random.default_rng(0).normal(size=(rows + k, features)), [rows])
    index, distance = summary_of(centers, metric=metric).assign(X)
    expected = DISTANCES[metric](X, centers)
    assert index.tolist() == expected.argmin(axis=1).tolist()
    assert distance == pytest.approx(expected.min(axis=1), rel=1e-9)


@pytest.mark.parametrize(("rows", "k", "features"), SIZES)
def test_a_tie_goes_to_the_first_center_and_distances_are_exact(rows, k, features):
    """Few whole numbers, far from the origin, give many ties and many centers that coincide."""
    grid = 1e9 + np.random.default_rng(0).integers(0, 4, (rows + k, features))
    X, centers = np.split(grid, [rows])
    scale = np.arange(features) % 2 + 1.0
    index, distance = summary_of(centers, scale=scale).assign(X)
    expected = cdist(X * scale, centers * scale)
    assert index.tolist() == expected.argmin(axis=1).tolist()
    assert distance.tolist() == expected.min(axis=1).tolist()


@pytest.mark.parametrize("metric", ["haversine", rooted])
def test_places_on_the_earth_and_a_users_function(metric):
    places = np.random.default_rng(0).uniform([-90, -180], [90, 180], (3100, 2))
    X, centers = np.split(places, [3000])
    index, distance = summary_of(centers, metric=metric).assign(X)
    expected = DISTANCES[metric](X, centers)
    assert index.tolist() == expected.argmin(axis=1).tolist()
    assert distance == pytest.approx(expected.min(axis=1), rel=1e-9)


@pytest.mark.parametrize(("k", "features"), [(20, 3), (200, 3), (20, 9), (200, 9), (40, 70)])
def test_a_row_gets_the_same_result_whichever_rows_come_with_it(k, features):
    """Tenths give many distances that differ only by rounding."""
    X = np.random.default_rng(0).integers(-4, 5, (2000, features)) / 10
    summary = summary_of(X[:k])
    alone = np.hstack([summary.assign(some) for some in np.split(X, 500)])
    assert np.array_equal(summary.assign(X), alone)


def test_vectors_that_float32_cannot_tell_apart():
    rng = np.random.default_rng(0)
    centers = np.repeat(rng.normal(size=(4, 64)), 10, axis=0) + 1e-11 * rng.normal(size=(40, 64))
    order = rng.integers(40, size=500)
    index, distance = summary_of(centers).assign(centers[order])
    assert (index.tolist(), distance.max()) == (order.tolist(), 0)


@pytest.mark.parametrize(("k", "features"), [(8, 2), (80, 2), (40, 70)])
@pytest.mark.parametrize("polish", [False, True])
def test_cluster_sizes_count_the_rows_that_assign_gives(k, features, polish):
    X = np.random.default_rng(0).integers(0, 30, (4000, features)).astype(float)
    summary = solve(X, k=k, polish=polish)
    index, distance = summary.assign(X)
    assert [center.cluster_size for center in summary.centers] == np.bincount(index).tolist()
    assert math.isclose(distance.max(), summary.radius_bound)


def test_assign_uses_the_summarys_metric_and_scale():
    X = np.random.default_rng(0).normal(size=(50, 3))
    summary = solve(X, [0] * 50, {0: 4}, metric="manhattan", scale=[1, 2, 3])
    centers = np.array([center.vector for center in summary.centers])
    distances = cdist(X * [1, 2, 3], centers * [1, 2, 3], "cityblock")
    nearest, distance = summary.assign(X)
    assert nearest.tolist() == distances.argmin(axis=1).tolist()
    assert distance == pytest.approx(distances.min(axis=1))
    assert not any(name.startswith("_") for name in asdict(summary))
    with pytest.raises(ValueError, match="2 features, not 3"):
        summary.assign([[1, 2]])
    with pytest.raises(ValueError, match="no center"):
        solve(X, [0] * 50, {0: 0}).assign(X)


@pytest.mark.parametrize("dimensions", [1, 40, 3000])
@pytest.mark.parametrize(
    ("offset", "unit", "glitch"), [(0, 1, 1), (1e9, 1e-3, 1), (0, 1e-120, 1), (0, 1, 1e140)]
)
@pytest.mark.sweep(quick=4)
def test_float32_products_bracket_the_exact_distance(dimensions, offset, unit, glitch):
    X = offset + unit * np.random.default_rng(0).normal(size=(600, dimensions))
    X[5], X[7] = X[4], X[7] * glitch
    rows, low, high, scale = Float32Rows.of(X)
    exact, doubled = cdist(X, X, "sqeuclidean") * scale**2, 2 * (rows @ rows.T)
    assert (low[:, None] + low - doubled <= exact).all()
    assert (exact <= high[:, None] + high - doubled).all()
    assert glitch > 1 or (high - low).max() < 1e-3 * exact.max()
