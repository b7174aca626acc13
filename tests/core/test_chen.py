"""The matroid-center solver, against the brute-force optimum."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc._core.solve.chen import chen
from tests.core.brute import (
    SHAPES,
    assert_promises,
    optimum,
    problem_of,
    solve,
    some_quotas,
    stream,
)


def assert_within_three(distances, slots, quotas):
    due = np.minimum(np.bincount(slots, minlength=len(quotas)), quotas)
    rows = chen(distances.__getitem__, problem_of(slots, due))
    assert rows.dtype == np.int64
    assert len(set(rows)) == len(rows)
    assert (np.bincount(slots[rows], minlength=len(due)) <= due).all()
    radius = distances[rows].min(axis=0, initial=np.inf).max()
    assert radius <= 3 * optimum(distances, slots, dict(enumerate(due))) * (1 + 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_its_own_picks_are_within_three(shape):
    for seed in range(40):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        X, _ = stream(rng, shape, int(rng.integers(1, 16)), int(rng.integers(1, 4)))
        distances = cdist(X, X, str(rng.choice(["euclidean", "cityblock", "chebyshev"])))
        assert_within_three(distances, rng.integers(0, 3, len(X)), rng.integers(0, 3, 3))


@pytest.mark.parametrize("shape", SHAPES)
def test_solve_keeps_its_promises_with_chen(shape):
    for seed in range(10):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 1])
        X, groups = stream(rng, shape, int(rng.integers(1, 22)), 2)
        quotas = some_quotas(rng)
        summary = solve(X, groups, quotas, solver="chen", polish=bool(seed % 2))
        assert_promises(summary, X, groups, np.arange(len(X)), quotas, 3)


def test_distances_over_hundreds_of_orders_of_magnitude():
    x = np.array([0, 1e-300, 3e-300, 1e-200, 1e150])
    assert_within_three(abs(x - x[:, None]), np.array([0, 1, 1, 0, 1]), [2, 2])


def test_a_large_window_needs_few_rows_of_distances_and_little_memory():
    rng = np.random.default_rng(0)
    sites = rng.integers(0, 14, 10_000)
    x, asked = 100.0 * sites + rng.uniform(-1, 1, len(sites)), []

    def distances_from(row):
        asked.append(row)
        return abs(x - x[row])

    tracemalloc.start()
    try:
        rows = chen(distances_from, problem_of(rng.integers(0, 7, len(x)), np.full(7, 2)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sorted(sites[rows]) == list(range(14))
    assert len(asked) < 1000
    assert peak < 20e6  # All the distances would take 800 MB.
