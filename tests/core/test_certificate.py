"""Work that is spare tightens `optimum_bound`, and never makes it false."""

import itertools
import math
from datetime import timedelta

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import FairCenterSketch, merge
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.points import Points
from beam_fkc._core.solve import certificate
from beam_fkc._core.solve.instance import Instance
from tests.core.brute import DISTANCES, SHAPES, problem_of, solve, stream

EFFORT = 6


def best_radius(distances, choices, outliers=0):
    nearest = np.sort(distances[np.array(choices)].min(axis=1), axis=1)
    return nearest[:, -1 - outliers].min()


def exact_choices(groups, quotas):
    members = [(np.flatnonzero(groups == g), quota) for g, quota in quotas.items()]
    parts = [itertools.combinations(rows, min(quota, len(rows))) for rows, quota in members]
    return [sum(choice, ()) for choice in itertools.product(*parts)]


def ranged_problem(rng, rows):
    """Of four groups, the last of which gives no center; and all its fair choices."""
    groups = np.concatenate([np.arange(3), rng.integers(0, 4, rows - 3)]).astype(np.int32)
    capacity = np.minimum(np.append(rng.integers(1, 4, 3), 0), np.bincount(groups, minlength=4))
    least = rng.integers(0, np.minimum(capacity, 1) + 1)
    k = int(rng.integers(max(least.sum(), 1), min(capacity.sum(), 4) + 1))
    choices = np.array(list(itertools.combinations(range(rows), k)))
    counts = (groups[choices][:, :, None] == np.arange(4)).sum(axis=1)
    fair = ((least <= counts) & (counts <= capacity)).all(axis=1)
    return problem_of(groups, capacity, least, k), choices[fair]


def test_the_check_finds_the_heaviest_fair_choice():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        problem, choices = ranged_problem(rng, 10)
        loads = rng.integers(0, 6, 10)
        most = loads[choices].sum(axis=1).max()
        assert not certificate._falls_short(problem, None, np.array([most]), loads)
        assert certificate._falls_short(problem, None, np.array([most, 1]), loads)
        one_outlier = problem._replace(n_outliers=1)
        assert not certificate._falls_short(one_outlier, None, np.array([most, 99]), loads)
        assert certificate._falls_short(one_outlier, None, np.array([most, 99, 1]), loads)


def bound_from_a_rough_start(X, problem, effort):
    """With no polish, so that radii over the optimum are tried too."""
    coreset = Coreset.exact(Points(X, problem.group_index, tuple("abcd")))
    instance = Instance(coreset, METRICS["euclidean"], problem, problem.k, effort)
    return certificate.tighten(instance, *instance.start("jones"))[1]


def test_ranges_get_a_true_and_tight_bound():
    ratios = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        problem, choices = ranged_problem(rng, 16)
        X = rng.normal(size=(16, 2))
        ratios.append(bound_from_a_rough_start(X, problem, 30) / best_radius(cdist(X, X), choices))
    assert 0.98 < np.mean(ratios) <= max(ratios) <= 1


def summary_of(how, rng, X, groups, quotas, window, **options):
    """Of the last `window` rows: the plain summary, and one that works on its bounds."""
    if how == "solve":
        rows = X[-window:], groups[-window:], quotas
        return solve(*rows, polish=False, **options), solve(*rows, **options)
    options["delta"] = float(rng.choice([0.5, 1.0, 2.0]))
    if how == "thinned":
        options["max_points"] = int(rng.integers(12, 30))
    count = 3 if how == "merged" else 1
    parts = [FairCenterSketch(quotas, timedelta(seconds=window), **options) for _ in range(count)]
    for number, start in enumerate(range(0, len(X), 5)):
        rows = np.arange(start, start + 5)
        parts[number % count].update_many(X[rows], groups[rows], rows, rows)
    return merge(parts, now=len(X)), merge(parts, now=len(X), effort=EFFORT)


def assert_true_bounds(how, seed, shape, metric="euclidean"):
    """Returns both summaries' `optimum_bound`, as shares of the optimum."""
    rng, window = np.random.default_rng(seed), 60
    X, groups = stream(rng, shape, 150, 2)
    X = X.clip(-2.9, 2.9) * [30, 60] if metric == "haversine" else X
    quotas = [{"a": 1, "b": 1}, {"b": 2, "c": 1}, {"a": 2}, {"b": 1}][seed % 4]
    z = int(rng.choice([0, 0, 1, 3]))
    plain, tight = summary_of(how, rng, X, groups, quotas, window, metric=metric, outliers=z)
    X, groups, distance = X[-window:], groups[-window:], DISTANCES[metric]
    optimum = best_radius(distance(X, X), exact_choices(groups, quotas), z)
    centers = np.array([center.vector for center in tight.centers])
    radius = np.sort(distance(centers, X).min(axis=0))[-1 - z]
    assert plain.optimum_bound <= tight.optimum_bound <= optimum <= radius <= tight.radius_bound
    return [each.optimum_bound / optimum if optimum else 1 for each in (plain, tight)]


@pytest.mark.parametrize("how", ["solve", "sketch", "merged", "thinned"])
@pytest.mark.sweep(quick=2)
def test_bounds_hold_on_awkward_streams(how):
    shapes = enumerate(SHAPES * 5)
    plain, tight = np.mean([assert_true_bounds(how, *each) for each in shapes], axis=0)
    assert tight > (0.98 if how == "solve" else plain + 0.01)


@pytest.mark.parametrize("metric", list(DISTANCES)[1:])
@pytest.mark.sweep
def test_bounds_hold_under_every_metric(metric):
    cases = itertools.product(["solve", "sketch", "thinned"], range(6))
    plain, tight = np.mean([assert_true_bounds(*each, "uniform", metric) for each in cases], axis=0)
    assert tight > plain + 0.05


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("junk", [math.nan, math.inf, -1.0, 1e300, 0.0])
def test_no_proposal_makes_a_bound_false(monkeypatch, junk):
    rng, play = np.random.default_rng(0), certificate.play_game

    def spoiled(graph, ranges, shares, weights, *rest):
        play(graph, ranges, shares, weights, *rest)
        weights[1:][rng.random(len(weights) - 1) < 0.2] = junk

    monkeypatch.setattr(certificate, "play_game", spoiled)
    with np.errstate(all="ignore"):
        for seed in range(4):
            assert_true_bounds("solve", seed, "uniform")


@pytest.mark.parametrize("scale", [1e-161, 1e-120, 1e100])
def test_bounds_hold_at_extreme_scales(scale):
    X, groups = np.random.default_rng(0).normal(size=(40, 2)), np.array(["a"] * 40)
    optimum = scale * best_radius(cdist(X, X), exact_choices(groups, {"a": 2}))
    assert solve(X * scale, groups, {"a": 2}, effort=30).optimum_bound <= optimum


@pytest.mark.parametrize(("rows", "dimensions"), [(20_000, 6), (15_000, 32)])
def test_a_planted_optimum_is_nearly_proven_among_many_rows(rows, dimensions):
    """Each of five far spheres needs a center, and its middle is the best. Few rows are pooled."""
    X = np.random.default_rng(0).normal(size=(rows, dimensions))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    X[rows // 2 + 1 : rows // 2 + 6] = 0
    X[:, 0] += 10 * (np.arange(rows) % 5)
    problem = problem_of(np.zeros(rows, np.int32), np.array([5]))
    assert 0.97 < bound_from_a_rough_start(X, problem, 30) <= 1


def test_effort_brings_the_bounds_together():
    rng = np.random.default_rng(1)
    X, groups, quotas = rng.normal(size=(4000, 3)), rng.choice(["a", "b"], 4000), {"a": 7, "b": 7}
    sketch = FairCenterSketch(quotas, 2000, delta=0.25)
    sketch.update_many(X, groups)
    whole, summary = solve(X, groups, quotas, effort=3), sketch.query(effort=100)
    assert whole.radius_bound < 1.04 * whole.optimum_bound
    assert summary.radius_bound < 1.3 * summary.optimum_bound
    assert summary == sketch.query(effort=100)


@pytest.mark.filterwarnings("ignore:the sketch holds most")
def test_work_on_evenly_spread_points_follows_the_effort(monkeypatch):
    X, spent = np.random.default_rng(0).random((5000, 2)), []
    play = certificate.play_game

    def counted(graph, *rest):
        spent[-1] += len(graph.candidates)
        play(graph, *rest)

    monkeypatch.setattr(certificate, "play_game", counted)
    sketch = FairCenterSketch({0: 60}, None, delta=1e-6)
    sketch.update_many(X, [0] * len(X))
    for effort in (1, 5, 25):
        spent.append(0)
        sketch.query(effort=effort)
    assert 0 == spent[0] < spent[1] < spent[2] < 25 * len(X) * 60 / 5


def test_weighted_outliers_get_a_tight_bound():
    ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, weights = rng.standard_t(4, (80, 2)), np.ceil(rng.lognormal(2, 1.3, 80))
        summary = solve(X, k=5, outliers=0.02, sample_weight=weights)
        ratios.append(summary.optimum_bound / summary.radius_bound)
    assert 0.88 < np.mean(ratios) <= max(ratios) <= 1
