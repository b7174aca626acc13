"""The five promises, on seeded streams, against the brute-force optimum."""

from datetime import timedelta

import numpy as np
import pytest

from beam_fkc import FairCenterSketch
from tests.core.brute import SHAPES, assert_promises, cuts, solve, some_quotas, stream

SEEDS = 40


def settings(rng):
    beta = float(rng.choice([0.1, 1.0, 2.0, 9.0]))
    if rng.random() < 0.3:
        return {"epsilon": 0.5, "beta": beta}, 3.5
    delta = float(rng.choice([0.1, 0.5, 2.0, 4.0]))
    return {"delta": delta, "beta": beta}, 3 + 7 * delta * (1 + beta)


def feed(sketch, X, groups, start, end, times=None):
    if end - start == 1:
        sketch.update(X[start], groups[start], None if times is None else times[start])
    else:
        sketch.update_many(
            X[start:end], groups[start:end], None if times is None else times[start:end]
        )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sweep(quick=2)
def test_count_windows(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        X, groups = stream(rng, shape, 80, int(rng.choice([1, 2, 3, 7, 8, 19])))
        quotas, window, (keywords, factor) = (
            some_quotas(rng),
            int(rng.integers(1, 22)),
            settings(rng),
        )
        sketch = FairCenterSketch(quotas, window, **keywords)
        for start, end in cuts(rng, len(X)):
            feed(sketch, X, groups, start, end)
            if rng.random() < 0.1:
                sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            rows = np.arange(max(0, end - window), end)
            assert sketch.num_retained <= len(rows)
            assert_promises(sketch.query(polish=bool(seed % 2)), X, groups, rows, quotas, factor)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_time_windows_with_ties_and_gaps(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 1])
        X, groups = stream(rng, shape, 60, 2)
        times = (
            np.cumsum(rng.choice([0, 0, 1, 1, 2, 30], 60, p=[0.2, 0.2, 0.2, 0.2, 0.17, 0.03])) - 20
        )
        quotas, window, (keywords, factor) = (
            some_quotas(rng),
            int(rng.integers(1, 12)),
            settings(rng),
        )
        sketch = FairCenterSketch(quotas, timedelta(seconds=window), **keywords)
        for start, end in cuts(rng, len(X)):
            feed(sketch, X, groups, start, end, times)
            rows = np.flatnonzero(times[:end] > times[end - 1] - window)
            assert_promises(sketch.query(), X, groups, rows, quotas, factor)
            now = times[end - 1] + rng.integers(1, window + 2)
            rows = np.flatnonzero(times[:end] >= now - window)
            assert_promises(sketch.query(now), X, groups, rows, quotas, factor)


@pytest.mark.parametrize("shape", SHAPES)
def test_solve_is_within_three_and_polish_never_hurts(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 2])
        X, groups = stream(rng, shape, int(rng.integers(1, 22)), 2)
        quotas, rows = some_quotas(rng), np.arange(len(X))
        plain, polished = (
            assert_promises(solve(X, groups, quotas, polish=polish), X, groups, rows, quotas, 3)
            for polish in (False, True)
        )
        assert polished <= plain


@pytest.mark.parametrize("dimensions", [8, 13, 31])
def test_axes_too_faint_for_the_screen_still_count(dimensions):
    scales = np.r_[100, 100, np.full(dimensions - 2, 0.5)]
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        X, groups = stream(rng, "uniform", 20, dimensions)
        X, quotas, rows = X * scales, some_quotas(rng), np.arange(20)
        summary = solve(X, groups, quotas)
        radius = assert_promises(summary, X, groups, rows, quotas, 3)
        assert summary.radius_bound == pytest.approx(radius, rel=1e-11)
