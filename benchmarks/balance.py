"""Panels balanced on five attributes, beside a plain route with no swaps and an integer program.

It reads census.csv.gz. Neither baseline shares any code with the product.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import parser, verdict
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from beam_fkc import UsageError, solve, warm_up

FEATURES = ["age", "education-num", "capital-gain", "capital-loss", "hours-per-week"]
ATTRIBUTES = ["sex", "race", "marital-status", "workclass", "salary"]


class Panel(NamedTuple):
    X: np.ndarray
    labels: pd.DataFrame
    k: int
    balance: dict[str, dict[str, tuple[int, int]]]

    @staticmethod
    def of(rows: pd.DataFrame, population: pd.DataFrame, k: int, low: int = 0) -> "Panel":
        """Each value gets its share of the population, rounded down or up; but at least `low`."""
        X = rows[FEATURES].to_numpy(float)
        shares = {
            name: k * population[name].value_counts() / len(population) for name in ATTRIBUTES
        }
        balance = {
            name: {
                value: (max(int(x), low * (x > 0.2)), int(np.ceil(x))) for value, x in own.items()
            }
            for name, own in shares.items()
        }
        return Panel((X - X.mean(axis=0)) / X.std(axis=0).clip(1e-9), rows[ATTRIBUTES], k, balance)

    def quotas(self, labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of these rows each quota counts, and its two ends. The last quota is k."""
        listed = [(name, *each) for name, own in self.balance.items() for each in own.items()]
        counted = [*(labels[name] == value for name, value, _ in listed), np.ones(len(labels))]
        lows, highs = np.array([*(ends for *_, ends in listed), (self.k, self.k)]).T
        return np.array(counted, float), lows, highs

    def radius(self, rows: list[int]) -> float:
        counted, lows, highs = self.quotas(self.labels.iloc[sorted(set(rows))])
        assert ((lows <= counted.sum(axis=1)) & (counted.sum(axis=1) <= highs)).all()
        return float(cdist(self.X, self.X[rows]).min(axis=1).max())

    def ours(self, balance: dict | None = None) -> tuple[float, float, float]:
        """The radius, the bound under the optimum, and the seconds."""
        start = time.process_time()
        summary = solve(self.X, self.labels, k=self.k, balance=balance or self.balance)
        spent = time.process_time() - start
        return self.radius([center.id for center in summary.centers]), summary.optimum_bound, spent


def whole_numbers(constraints: list[LinearConstraint], most: np.ndarray) -> np.ndarray | None:
    result = milp(0 * most, constraints=constraints, integrality=1, bounds=Bounds(0, most))
    return None if result.x is None else np.rint(result.x).astype(int)


def without_swaps(panel: Panel) -> float:
    """Bisect on r. Pivots over 2r apart each get a combination within r. The rest are counted."""
    X, k = panel.X, panel.k
    codes, combinations = pd.MultiIndex.from_frame(panel.labels).factorize()
    counted, lows, highs = panel.quotas(combinations.to_frame(name=ATTRIBUTES))
    sizes, far, apart, away = np.bincount(codes), np.full(len(X), np.inf), [], []
    for _ in range(k + 1):
        apart.append(far.max())
        away.append(cdist(X[[far.argmax()]], X)[0])
        far = np.minimum(far, away[-1])
    nearest = np.array([pd.Series(each).groupby(codes).idxmin() for each in away])
    cost = np.take_along_axis(np.array(away), nearest, axis=1)

    def trial(r: float) -> tuple[np.ndarray, np.ndarray] | None:
        count = np.count_nonzero(np.array(apart) > 2 * r)
        pivot, code = np.nonzero(cost[:count] <= r)
        own = np.append(code, np.arange(len(sizes)))
        of_code = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))))
        of_pivot = sparse.csr_array(
            (1 + 0 * code, (pivot, np.arange(len(code)))), (count, len(own))
        )
        limits = (of_pivot, 1, 1), (of_code, 0, sizes), (counted @ of_code, lows, highs)
        found = whole_numbers([LinearConstraint(*each) for each in limits], sizes[own])
        if found is None:
            return None
        return nearest[pivot, code][found[: len(code)] > 0], found[len(code) :]

    low, high = apart[k] / 2, float(cost[0].max())
    best = trial(high)
    while high > 1.002 * low:
        found = trial(middle := (low + high) / 2)
        low, high, best = (middle, high, best) if found is None else (low, middle, found)
    rows, left = list(best[0]), best[1]
    far = cdist(X, X[rows]).min(axis=1)
    while left.any():  # Each of the rest is the farthest row of a combination that is owed one.
        far[rows] = -1
        rows.append(np.where(left[codes] > 0, far, -2).argmax())
        left[codes[rows[-1]]] -= 1
        far = np.minimum(far, cdist(X[rows[-1:]], X)[0])
    return panel.radius(rows)


def optimum(panel: Panel, known: float) -> float | None:
    """The least radius, from one that is known or infinity; or None if no choice is fair."""
    distances, fair = cdist(panel.X, panel.X), LinearConstraint(*panel.quotas(panel.labels))
    while True:
        covers = LinearConstraint(distances < known * (1 - 1e-9), 1)
        if (found := whole_numbers([covers, fair], np.ones(len(distances)))) is None:
            return known if known < np.inf else None
        known = panel.radius(np.flatnonzero(found).tolist())


def large(census: pd.DataFrame) -> None:
    for k in (40, 100):
        panel = Panel.of(census, census, k)
        radius, bound, spent = panel.ours(dict.fromkeys(ATTRIBUTES, "proportional"))
        print(f"k = {k} of {len(census):,}: every quota met; seconds {verdict(spent, 3)}")
        print(f"  radius / that with no swaps {verdict(radius / without_swaps(panel), 0.95)}")
        print(f"  radius / optimum_bound {radius / bound:.3f}", flush=True)


def small(census: pd.DataFrame, seeds: range) -> None:
    """Pools of 30 to 150 rows are held to the census's shares. Half owe rare values a seat."""
    ratios, refused, agreed = [], 0, 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        pool = census.sample(int(rng.integers(30, 151)), random_state=rng)
        panel = Panel.of(pool, census, int(rng.integers(6, 25)), seed % 2)
        try:
            radius, bound, _ = panel.ours()
        except UsageError:
            radius, bound, refused = np.inf, 0.0, refused + 1
        best = optimum(panel, radius)
        agreed += (best is None) == (radius == np.inf)
        if best is not None:
            assert bound <= best, "a bound is false"
            ratios.append(radius / best)
    print(f"{len(seeds)} small tables: {refused} refused, and the same verdict on {agreed}")
    print(f"  radius / optimum {verdict(np.mean(ratios), 1.05)}, at worst {max(ratios):.3f}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=100, help="the search was tuned on 0")
    options = arguments.parse_args()
    census = pd.read_csv(options.data / "census.csv.gz")
    warnings.filterwarnings("ignore", "no row has")  # A small pool lacks some rare values.
    warm_up()
    large(census.sample(30_000, random_state=options.seed))
    small(census, range(options.seed, options.seed + 40))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
