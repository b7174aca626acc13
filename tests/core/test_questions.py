"""Ranges, fixed places, eligible points, sizes and typical centers, held to brute force."""

import copy
import os
from datetime import timedelta

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, merge
from beam_fkc._core.config import Config
from beam_fkc._core.sketch.capped import CappedWindow
from beam_fkc._core.solve import instance
from beam_fkc._options.catalog import SketchOptions
from tests.core.brute import GROUPS, SHAPES, assert_answers, cuts, ends, solve, stream

#: For a long run, set QUESTION_SEEDS.
SEEDS = int(os.environ.get("QUESTION_SEEDS", 40))


def some_question(rng):
    """Ranges or exact quotas for up to four centers, with a group that never comes; or k alone."""
    if rng.random() < 0.2:
        return None, int(rng.integers(1, 5))
    while True:
        ranges = {str(g): sorted(rng.integers(0, 4, 2).tolist()) for g in [*GROUPS, "absent"]}
        quotas = {g: tuple(r) if rng.random() < 0.7 else r[0] for g, r in ranges.items()}
        quotas = {g: quota for g, quota in quotas.items() if rng.random() < 0.7}
        least = sum(ends(quota)[0] for quota in quotas.values())
        if quotas and least <= 4:
            return quotas, int(rng.integers(max(least, 1), 5))


def some_options(rng, X):
    options = {}
    if rng.random() < 0.5:  # On a point of the data, or away from all.
        places = X[rng.integers(0, len(X), rng.integers(1, 4))]
        options["fixed"] = places * rng.choice([1, 1, 1.5], (len(places), 1))
    if rng.random() < 0.3:
        options["outliers"] = int(rng.integers(1, 3))
    elif rng.random() < 0.1:
        options["solver"] = "chen"
    if rng.random() < 0.4:
        options["typical"] = float(rng.choice([0, 0.25, 2]))
    return options


def some_eligible(rng, size):
    return rng.random(size) < rng.choice([0, 0.3, 0.7, 1, 1])


@pytest.fixture(params=["small", "large"])
def either_solver(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(instance, "SMALL_K", 0)


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sweep(quick=3)
def test_solve(shape):
    for seed in range(SEEDS):
        rng = np.random.default_rng([seed, SHAPES.index(shape)])
        X, groups = stream(rng, shape, int(rng.integers(1, 15)), int(rng.integers(1, 4)))
        (quotas, k), options = some_question(rng), some_options(rng, X)
        eligible, how = some_eligible(rng, len(X)), {"effort": float(rng.choice([0, 1, 30]))}
        summary = solve(X, groups, quotas, k=k, eligible=eligible, **options, **how)
        assert summary.cluster_size_error == 0
        factor = 29 if "outliers" in options else 3
        assert_answers(summary, X, groups, eligible, np.arange(len(X)), quotas, k, options, factor)


def lowered(rng, quotas, k):
    if quotas is None:
        return None, int(rng.integers(1, k + 1))
    highs = {g: int(rng.integers(0, ends(quota)[1] + 1)) for g, quota in quotas.items()}
    quotas = {g: (min(ends(quotas[g])[0], high), high) for g, high in highs.items()}
    return quotas, int(rng.integers(max(1, sum(low for low, _ in quotas.values())), k + 1))


def resumed(sketch, quotas, k, options):
    """As a job opens its state under lowered quotas."""
    config = Config(SketchOptions(quotas, sketch.window, k=k, **options))
    window = CappedWindow.from_bytes(sketch._settled().to_bytes(), config, lowered=True)
    sketch = copy.copy(sketch)
    sketch._state = sketch._state.of(window, [])
    return sketch


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.sweep
def test_a_sketch_through_storage_lowered_quotas_sticky_centers_and_a_cap(shape):
    for seed in range(SEEDS // 4):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 1])
        X, groups = stream(rng, shape, 45, 2)
        (quotas, k), options = some_question(rng), some_options(rng, X)
        eligible, window = some_eligible(rng, len(X)), int(rng.integers(1, 16))
        options["cluster_sizes"] = rng.random() < 0.6
        if quotas and rng.random() < 0.3:
            least = Config(SketchOptions(quotas, window, k=k, **options)).least_points
            options["max_points"] = least + 2 + int(rng.integers(0, 6))
        sketch, last = FairCenterSketch(quotas, window, k=k, **options), None
        for start, end in cuts(rng, len(X)):
            if end == start + 1:
                sketch.update(X[start], groups[start], eligible=eligible[start])
            else:
                sketch.update_many(X[start:end], groups[start:end], eligible=eligible[start:end])
            sketch = FairCenterSketch.from_bytes(sketch.to_bytes())
            assert sketch.num_retained <= options.get("max_points", 2 * window)
            asked, how = (quotas, k), {"effort": float(rng.choice([0, 1, 1, 30]))}
            if (luck := rng.random()) < 0.1:
                asked = quotas, k = lowered(rng, quotas, k)
                sketch = resumed(sketch, quotas, k, options)
            elif luck < 0.4:
                asked = lowered(rng, quotas, k)
                how |= {"quotas": asked[0], "k": asked[1]}
            if seed % 2:
                how |= {"sticky": 0.1, "previous": last}
            last, rows = sketch.query(**how), np.arange(max(0, end - window), end)
            factor = (74 if "outliers" in options else 13.5) * (1 + how.get("sticky", 0))
            assert_answers(last, X, groups, eligible, rows, *asked, options, factor)


@pytest.mark.parametrize("shape", SHAPES)
def test_merged_time_windows(shape):
    for seed in range(SEEDS // 4):
        rng = np.random.default_rng([seed, SHAPES.index(shape), 2])
        X, groups = stream(rng, shape, 30, 2)
        (quotas, k), options = some_question(rng), some_options(rng, X)
        eligible, owner = some_eligible(rng, len(X)), rng.integers(0, 3, len(X))
        window, parts = timedelta(seconds=14), []
        for part in range(3):
            parts.append(FairCenterSketch(quotas, window, k=k, cluster_sizes=True, **options))
            own = np.flatnonzero(owner == part)
            parts[-1].update_many(X[own], groups[own], own, own, eligible[own])
        for now in (30, 38, 50):
            summary, rows = merge(parts, now), np.arange(now - 14, 30)
            assert summary.cluster_size_error == 0
            factor = 74 if "outliers" in options else 13.5
            assert_answers(summary, X, groups, eligible, rows, quotas, k, options, factor)
