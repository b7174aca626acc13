"""How good each first few centers by rank are, beside the best radius for as many.

It reads the plane instances of pcenter.npz. The best radius for j centers is the best known where
pcenter.csv lists one, and else that of `solve(k=j)`. The order was tuned on u1060 alone.
"""

import functools

import numpy as np
import pandas as pd
from common import parser, verdict
from scipy.spatial.distance import cdist

from beam_fkc import select, solve

TARGET = 2


def measure(name: str, X: np.ndarray, known: dict[int, float]) -> None:
    @functools.cache
    def best(count: int) -> float:
        return known.get(count) or solve(X, k=count).radius_bound

    table, worst = pd.DataFrame(X, columns=["x", "y"]), 0.0
    for k in known:
        rows, summary = select(table, ["x", "y"], k=k, rank_column="rank", return_summary=True)
        in_order = X[rows.sort_values("rank").index]
        radii = np.minimum.accumulate(cdist(in_order, X)).max(axis=1)
        assert np.allclose(radii, summary.radius_by_rank), "a radius is false"
        ratios = radii / [best(count) for count in range(1, k + 1)]
        print(
            f"{name:8} k = {k:3}: {ratios.mean():.3f} on average, and at worst "
            f"{ratios.max():.3f}, for the first {ratios.argmax() + 1}",
            flush=True,
        )
        worst = max(worst, ratios.max())
    print(f"{name:8} at worst {verdict(worst, TARGET)}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--instances", nargs="+", default=["u1060", "pcb3038"])
    options = arguments.parse_args()
    records = pd.read_csv(options.data / "pcenter.csv")
    for name in options.instances:
        own = records[records["instance"] == name]
        X = np.load(options.data / "pcenter.npz")[name].astype(float)
        measure(name, X, dict(zip(own["k"], own["best_radius"], strict=True)))


if __name__ == "__main__":
    main()
