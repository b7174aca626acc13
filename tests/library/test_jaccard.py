"""The Jaccard metric measures bits as SciPy does, from every kind of container."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from beam_fkc import FairCenterSketch, select, solve
from tests.core.brute import jaccard


def bits(rows, width):
    X = np.random.default_rng(width).random((rows, width)) < 0.4
    X[0], X[1] = False, True
    return X


def assert_measures(summary, X):
    centers = np.array([center.vector for center in summary.centers])
    expected, (index, distance) = jaccard(X * 1.0, centers), summary.assign(X)
    assert index.tolist() == expected.argmin(axis=1).tolist()
    assert distance.tolist() == expected.min(axis=1).tolist()
    assert summary.optimum_bound <= distance.max() <= summary.radius_bound <= 1


@pytest.mark.parametrize("width", [1, 55, 56, 57, 392, 393, 2048])
def test_distances_are_exact_at_the_edges_of_words(width):
    X = bits(150, width)
    assert_measures(pickle.loads(pickle.dumps(solve(X, k=40, metric="jaccard"))), X)


def test_two_empty_sets_are_at_distance_zero():
    assert solve(np.zeros((3, 9), bool), k=1, metric="jaccard").radius_bound == 0


def test_every_container_gives_the_same_answer():
    X = bits(40, 30)
    X[:, 3] = True
    expected = solve(X, k=4, metric="jaccard")
    for rows in (X.astype(np.uint8), X.tolist(), sparse.csr_array(X)):
        assert solve(rows, k=4, metric="jaccard") == expected
    wide = pd.DataFrame(X).add_prefix("bit").assign(weight=np.linspace(0, 1, 40))
    for table in (wide, wide * 1, pd.DataFrame({"v": list(X)}), pa.table({"v": X.tolist()})):
        assert select(table, k=4, metric="jaccard", return_summary=True)[1] == expected


def test_a_long_sketch_of_long_vectors_covers_its_window():
    X = bits(700, 300)
    sketch = FairCenterSketch(k=3, window=600, metric="jaccard", max_points=550)
    sketch.update_many(X)
    restored = FairCenterSketch.from_bytes(sketch.to_bytes())
    assert_measures(restored.query(), X[100:])


@pytest.mark.parametrize("value", [2, -1, 0.5, np.nan])
def test_anything_but_a_bit_is_refused_with_its_row(value):
    X = bits(100, 2048).astype(float)
    X[77, 5] = value
    with pytest.raises(ValueError, match=r"row 77: .*feature 5"):
        solve(X, k=2, metric="jaccard")


def test_a_gap_is_filled_with_the_usual_bit():
    table = pd.DataFrame({"a": [1, 1, 0, None], "b": [0, 1, 1, 1]})
    _, summary = select(table, k=4, metric="jaccard", return_summary=True)
    assert summary.centers[3].vector == (1, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"outliers": 3},
        {"typical": 0.2},
        {"effort": 5},
        {"fixed": np.ones((1, 70))},
        {"radius": 0.8},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_combines_with_the_other_options(options):
    X, sites = np.split(bits(90, 70), [60])
    for more in ({}, {"candidates": np.concatenate([sites, X[:1]])}):
        summary = solve(X, k=20, metric="jaccard", rank_column="rank", **options, **more)
        serving = np.array([*(center.vector for center in summary.centers), *summary.fixed])
        distances = np.sort(jaccard(X * 1.0, serving).min(axis=1))
        assert distances[-1 - options.get("outliers", 0)] == summary.radius_by_rank[-1]
        assert summary.optimum_bound <= summary.radius_by_rank[-1] <= summary.radius_bound
