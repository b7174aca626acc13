"""Matrices of costs, sites from a list and a given radius, each beside the best known answer.

`graphs` and `radius` read pcenter.npz and pcenter.csv, as benchmarks/records.py does.
"""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import load, parser, verdict
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from beam_fkc import Summary, solve, warm_up


def timed(work: Callable[[], Summary]) -> tuple[Summary, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def instances(folder: Path, of_graphs: bool) -> list[tuple[str, np.ndarray, int, float]]:
    stored, known = np.load(folder / "pcenter.npz"), pd.read_csv(folder / "pcenter.csv")
    known = known[known["instance"].str.match("pmed") == of_graphs]
    return [(name, stored[name], k, best) for name, k, best in known.to_numpy()]


def graphs(folder: Path) -> None:
    """OR-Library's graphs, as matrices of shortest paths."""
    found: dict[int, list[tuple[bool, bool, float]]] = {1: [], 100: []}
    for _, edges, k, best in instances(folder, of_graphs=True):
        lengths = np.zeros((size := int(edges[:, :2].max()), size))
        for a, b, length in edges.astype(int):  # Of an edge that is listed twice, the last counts.
            lengths[a - 1, b - 1] = lengths[b - 1, a - 1] = length
        costs = shortest_path(lengths)
        for effort, results in found.items():
            summary, spent = timed(partial(solve, costs, k=k, metric="precomputed", effort=effort))
            radius = costs[:, [center.id for center in summary.centers]].min(axis=1).max()
            assert summary.optimum_bound <= best <= radius <= summary.radius_bound
            results.append((radius == best, summary.optimum_bound > best - 1, spent))
    for effort, results in found.items():
        reached, proven, spent = np.sum(results, axis=0)
        print(
            f"effort={effort}: the optimum on {reached:.0f} of {len(results)} graphs, proven on "
            f"{proven:.0f}, in {spent / len(results):.2f} s each (target at effort 100: all)"
        )


def dozen(folder: Path) -> None:
    """2,000 pickups are served from some of twelve other pickups."""
    X, reached = load(folder, "pickups").X, 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        points, sites = np.split(X[rng.choice(len(X), 2012, replace=False)], [2000])
        sites, k = sites + rng.normal(0, 0.1, sites.shape), int(rng.integers(2, 8))
        costs = cdist(points, sites)
        best = min(
            costs[:, each].min(axis=1).max() for each in itertools.combinations(range(12), k)
        )
        chosen = [center.id for center in solve(points, k=k, candidates=sites).centers]
        reached += costs[:, chosen].min(axis=1).max() == best
    print(f"a dozen sites: the optimum in {reached} of 100 cases (target: all)")


def radius(folder: Path) -> None:
    """The plane instances, with the best known radius for k in place of k."""
    results = []
    for _, points, k, best in instances(folder, of_graphs=False):
        summary, spent = timed(partial(solve, points, radius=best + 0.005))  # It is rounded.
        centers = [center.vector for center in summary.centers]
        assert cdist(points, centers).min(axis=1).max() <= best + 0.005 + 1e-9
        assert summary.k_bound <= k, "a bound is false"
        results.append((len(centers) / k, summary.k_bound / k, spent))
    (ratio, bound, spent), worst = np.mean(results, axis=0), max(results)[0]
    print(f"centers / k: {verdict(ratio, 1.05)}, at worst {worst:.3f}; k_bound / k: {bound:.3f}")
    print(f"  {spent:.2f} s each, on {len(results)} instances")


def growth(folder: Path) -> None:
    X, groups, _ = load(folder, "wisdm")
    order = np.random.default_rng(0).permutation(len(X))
    X, labels = X[order], {"activity": groups[order], "third": order * 3 // len(X)}

    def listed(rows: int, sites: int) -> Callable[[], Summary]:
        return partial(solve, X[:rows], k=20, candidates=X[-sites:])

    def matrix(rows: int, sites: int) -> Callable[[], Summary]:
        return partial(solve, cdist(X[:rows], X[-sites:]), k=20, metric="precomputed")

    def balanced(rows: int) -> Callable[[], Summary]:
        own = {name: values[:rows] for name, values in labels.items()}
        return partial(solve, X[:rows], own, k=40, balance=dict.fromkeys(own, "proportional"))

    for label, few, ask in [
        ("rows, with 1,000 sites", 50_000, lambda n: listed(n, 1000)),
        ("sites, for 50,000 rows", 5000, lambda n: listed(50_000, n)),
        ("rows of a matrix", 10_000, lambda n: matrix(n, 500)),
        ("sites of a matrix", 500, lambda n: matrix(10_000, n)),
        ("rows, with balance", 50_000, balanced),
        ("rows, with a radius", 50_000, lambda n: partial(solve, X[:n], radius=5.0)),
    ]:
        before, after = (timed(ask(size))[1] for size in (few, 10 * few))
        print(
            f"ten times the {label}: {before:.2f} to {after:.2f} s, {verdict(after / before, 12)}"
        )


def main() -> None:
    parts = {each.__name__: each for each in (graphs, dozen, radius, growth)}
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, all")
    options = arguments.parse_args()
    warm_up()
    for name in options.parts or parts:
        parts[name](options.data)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
