"""Every question that a table takes, alone and combined, is held to brute force at every entry."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import DataError, UsageError, evaluate, select, solve
from beam_fkc.sklearn import FairKCenter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPES = ("rows", "candidates", "distances", "any costs")
KINDS = ("k", "quotas", "balance", "radius")
FEATURES = ["x", "y"]


class Case:
    """Draws a small question, and knows every choice that answers it."""

    def __init__(self, shape, kind, seed):
        rng = self.rng = np.random.default_rng([seed, SHAPES.index(shape), KINDS.index(kind)])
        self.shape, self.kind, self.is_matrix = shape, kind, shape in SHAPES[2:]
        n = int(rng.integers(5, 11))
        m = n if shape == "rows" else int(rng.choice([each for each in range(4, 9) if each != n]))
        self.X = self.draw(n, seed)
        self.S = self.X if shape == "rows" else self.draw(m, seed)
        self.costs = cdist(self.X, self.S)
        if shape == "any costs":
            self.costs = np.where(rng.random((n, m)) < 0.2, np.inf, rng.integers(0, 20, (n, m)))
        self.labels = pd.DataFrame({a: rng.permutation(np.resize([*"uvw"], m)) for a in "ab"})
        self.eligible = rng.random(m) < rng.choice([0.8, 1])
        self.eligible[:2] = True
        self.options, self.weights, self.quotas = {}, np.ones(n), None
        if rng.random() < 0.5:
            self.weights = self.options["sample_weight"] = rng.choice([0, 0.5, 1, 3], n)
            self.weights[:2] = 1
        self.options["outliers"] = z = [0, 0, 1, 2, 0.3][rng.integers(5)]
        self.excused = z * self.weights.sum() if isinstance(z, float) else z
        self.allowed = self.eligible & (self.weights > 0 if shape == "rows" else True)
        self.served = np.full(n, np.inf)
        if rng.random() < 0.3:
            self.fix()
        self.ask()

    def draw(self, count, seed):
        return self.rng.normal(size=(count, 2)) if seed % 3 else self.rng.integers(0, 4, (count, 2))

    def fix(self):
        if self.is_matrix:
            self.options["fixed"] = [site := len(self.S) - 1]
            self.served, self.allowed[site] = self.costs[:, site], False
        else:
            self.options["fixed"] = place = self.rng.normal(size=(1, 2))
            self.served = cdist(self.X, place)[:, 0]

    def ask(self):
        rng, sites = self.rng, int(self.allowed.sum())
        self.k, self.ranges = min(int(rng.integers(1, 5)), sites), {}
        rows = {v: int((self.allowed & (self.labels.a == v)).sum()) for v in "uvw"}
        if self.kind == "quotas":
            lows = dict.fromkeys("uvw", 0) | {self.labels.a[0]: 1}
            self.quotas = {v: (low, int(rng.integers(1, 3))) for v, low in lows.items()}
            self.k = min(self.k, sum(min(self.quotas[v][1], rows[v]) for v in "uvw"))
        elif self.kind == "balance":
            by_value = {v: tuple(sorted(rng.integers(0, 4, 2).tolist())) for v in "uv"}
            word = str(rng.choice(["proportional", "equal"]))
            self.options["balance"] = {"a": by_value, "b": word}
            self.ranges = {("a", v): quota for v, quota in by_value.items()} | self.shares(word)
        elif self.kind == "radius":
            self.options["radius"] = float(np.quantile(self.costs[self.costs < np.inf], 0.5))
            if rng.random() < 0.5:
                self.quotas = {v: int(rng.integers(1, 3)) for v in "uvw"}
        if self.kind != "radius":
            self.options["k"] = self.k
        for value, quota in (self.quotas or {}).items():
            self.ranges["a", value] = quota if isinstance(quota, tuple) else (0, quota)

    def shares(self, word):
        weights = self.weights if self.shape == "rows" else np.ones(len(self.S))
        sizes = {v: Fraction(weights[self.labels.b == v].sum()) for v in "uvw"}
        sizes = {v: size if word == "proportional" else 1 for v, size in sizes.items() if size}
        exact = {v: self.k * Fraction(size) / sum(sizes.values()) for v, size in sizes.items()}
        return {("b", v): (math.floor(share), math.ceil(share)) for v, share in exact.items()}

    def is_fair(self, chosen):
        labels = {a: self.labels[a].to_numpy()[[*chosen]].tolist() for a in "ab"}
        met = all(low <= labels[a].count(v) <= high for (a, v), (low, high) in self.ranges.items())
        return met and self.allowed[[*chosen]].all()

    def distances(self, chosen):
        return np.minimum(self.costs[:, [*chosen]].min(axis=1, initial=np.inf), self.served)

    def radius(self, chosen):
        distances = self.distances(chosen)
        fits = (
            r for r in [0, *distances] if self.weights[distances > r].sum() <= self.excused + 1e-9
        )
        return min(fits)

    def optimum(self, k):
        choices = itertools.combinations(np.flatnonzero(self.allowed).tolist(), k)
        return min((self.radius(each) for each in choices if self.is_fair(each)), default=None)

    def fewest(self):
        optima = ((k, self.optimum(k)) for k in range("fixed" not in self.options, len(self.S) + 1))
        return next((k for k, r in optima if r is not None and r <= self.options["radius"]), None)

    def for_arrays(self):
        groups = self.labels if self.kind == "balance" else self.quotas and self.labels.a
        if self.is_matrix:
            return self.costs, groups, self.options | {"metric": "precomputed"}
        return (
            self.X,
            groups,
            self.options | ({} if self.shape == "rows" else {"candidates": self.S}),
        )

    def for_tables(self):
        asked = self.options | {
            "eligible": "ok",
            "quotas": self.quotas,
            "group": self.quotas and "a",
        }
        sites = self.labels.assign(ok=self.eligible, x=self.S[:, 0], y=self.S[:, 1])
        if self.shape == "rows":
            return sites, asked | {"features": FEATURES}
        if not self.is_matrix:
            return pd.DataFrame(self.X, columns=FEATURES), asked | {
                "candidates": sites,
                "features": FEATURES,
            }
        sites["name"] = [f"site {number}" for number in range(len(sites))]
        table = pd.DataFrame(self.costs, columns=sites.name)
        return table, asked | {"candidates": sites, "metric": "precomputed"}


def by_solve(case):
    X, groups, options = case.for_arrays()
    return solve(X, groups, case.quotas, eligible=case.eligible, **options)


def by_estimator(case):
    X, groups, options = case.for_arrays()
    model = FairKCenter(options.get("k"), case.quotas)
    model.set_params(**{n: options[n] for n in options.keys() - {"k", "sample_weight"}})
    model.fit(X, groups=groups, eligible=case.eligible, sample_weight=options.get("sample_weight"))
    assert -model.score(X, None, case.weights) == pytest.approx(case.radius(model.center_indices_))
    return model.summary_


def by_select(case):
    table, asked = case.for_tables()
    rows, summary = select(table, return_summary=True, **asked)
    assert rows.index.tolist() == [center.id for center in summary.centers]
    if len(rows):
        scored = evaluate(table, rows, **asked)
        assert (scored.centers, scored.outliers) == (summary.centers, summary.outliers)
        assert scored.radius_bound == pytest.approx(summary.radius_bound, abs=1e-9)
        assert [c.cluster_size for c in scored.centers] == pytest.approx(list(rows.cluster_size))
        assert not scored.shortfall
        assert not scored.excess
    return summary


def check(case, entry):
    k = case.fewest() if case.kind == "radius" else case.k
    if k is None or case.optimum(k) in (None, np.inf):
        is_unfair = k is not None and case.optimum(k) is None
        with pytest.raises((UsageError, DataError) if is_unfair else DataError):
            entry(case)
        return
    summary = entry(case)
    chosen = [center.id for center in summary.centers]
    assert len(set(chosen)) == len(chosen)
    assert case.is_fair(chosen)
    radius = case.radius(chosen)
    assert summary.optimum_bound <= case.optimum(len(chosen)) <= radius <= summary.radius_bound
    if case.kind == "radius":
        assert summary.k_bound <= k <= len(chosen)
        assert radius <= case.options["radius"] * (1 + 1e-12)
    else:
        assert len(chosen) == k
    left_out = case.weights[[point.id for point in summary.outliers]].sum()
    sizes = [center.cluster_size for center in summary.centers] + list(summary.fixed_sizes)
    assert left_out <= case.excused + 1e-9
    assert sum(sizes) + left_out == pytest.approx(case.weights.sum())
    assert summary.assign(case.for_arrays()[0])[1] == pytest.approx(case.distances(chosen))


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("seed", range(45))
@pytest.mark.parametrize("shape", SHAPES)
def test_each_question_is_held_to_brute_force(shape, seed):
    entries = [by_solve, by_select, by_estimator]
    for number, kind in enumerate(KINDS):
        check(Case(shape, kind, seed), entries[(seed // 3 + seed + number) % 3])


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("asked", [{}, {"balance": {"g": "proportional"}}], ids=["k", "balance"])
def test_a_weight_of_three_is_three_rows(asked, seed):
    rng = np.random.default_rng(seed)
    X, groups, weights = rng.normal(size=(12, 2)), np.resize([*"ab"], 12), rng.integers(0, 4, 12)
    weights[:8] = np.maximum(weights[:8], 1)
    asked = asked | {"k": 4, "outliers": [0, 2, 0.2][seed % 3], "effort": 10}
    weighted = solve(X, groups, sample_weight=weights, **asked)
    rows = np.repeat(np.arange(12), weights)
    repeated = solve(X[rows], groups[rows], **asked)
    assert weighted.quotas == repeated.quotas
    assert weighted.optimum_bound <= repeated.radius_bound
    assert repeated.optimum_bound <= weighted.radius_bound
    if not asked["outliers"]:  # With some, centers are kept off lone rows, and may miss the best.
        assert weighted.radius_bound == pytest.approx(repeated.radius_bound)

    table = pd.DataFrame({"x": X[rows, 0], "y": X[rows, 1], "g": groups[rows]})
    chosen = rows.searchsorted([center.id for center in weighted.centers])
    scored = evaluate(table, chosen, FEATURES, outliers=asked["outliers"])
    assert scored.radius_bound == pytest.approx(weighted.radius_bound)
    assert [c.cluster_size for c in weighted.centers] == [c.cluster_size for c in scored.centers]
    assert {type(center.cluster_size) for center in weighted.centers} == {int}
