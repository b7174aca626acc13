"""`solve` beside the best known radii of the p-center literature, and beside itself at more effort.

`plane` reads pcenter.npz and pcenter.csv: each instance's points, and its best radius by k.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Data, load, parser, quotas_for, verdict
from threadpoolctl import threadpool_limits

from beam_fkc import Summary, solve, warm_up

#: The best known radii are given to two decimals.
ROUNDING = 0.005


def timed(*arguments: object, **options: object) -> tuple[Summary, float]:
    start = time.process_time()
    return solve(*arguments, **options), time.process_time() - start


def plane(folder: Path, names: list[str] | None, effort: float) -> None:
    points, known = np.load(folder / "pcenter.npz"), pd.read_csv(folder / "pcenter.csv")
    known = known[known["instance"].isin(names) if names else ~known["instance"].str.match("pmed")]
    print("instance, k; then radius / best known, optimum_bound / best known, and seconds")
    ratios, reached, times = [], [], []
    for name, k, best in known.to_numpy():
        summary, spent = timed(points[name], k=k, effort=effort)
        assert summary.optimum_bound <= best + ROUNDING, "a bound is false"
        ratios.append(summary.radius_bound / best)
        reached.append(summary.radius_bound <= best + ROUNDING)
        times.append(spent)
        print(f"{name:8}{k:4}{ratios[-1]:8.4f}{summary.optimum_bound / best:8.4f}{spent:7.2f}")
    print(f"mean {verdict(np.mean(ratios), 1.02)}, worst {verdict(max(ratios), 1.06)}")
    print(f"the best known on {sum(reached)} of {len(reached)} (target at effort 100: 90%)")
    print(f"seconds: {min(times):.2f} to {max(times):.2f}, mean {np.mean(times):.2f}")


def real_table(folder: Path, name: str, k: int, start: int) -> Data:
    """30,000 rows from `start`, or the last so many, with up to ten features, standardised."""
    X, groups, quotas = load(folder, name)
    rows = slice(first := max(min(start, len(X) - 30_000), 0), first + 30_000)
    X = X[rows, :10]
    return Data((X - X.mean(axis=0)) / X.std(axis=0), groups[rows], quotas_for(quotas, k))


def tables(folder: Path, start: int) -> None:
    print("table, k; then radius / that at effort 100, the bounds' ratio, and seconds for each")
    ratios = []
    for name in ("wisdm", "pickups", "higgs", "covertype"):
        for k in (40, 100):
            data = real_table(folder, name, k, start)
            (usual, spent), (best, longer) = timed(*data), timed(*data, effort=100)
            ratios.append(usual.radius_bound / best.radius_bound)
            gaps = [each.radius_bound / each.optimum_bound for each in (usual, best)]
            shown = "".join(f"{x:8.3f}" for x in (ratios[-1], *gaps, spent, longer))
            print(f"{name:10}{k:4}{shown}", flush=True)
    print(f"mean {verdict(np.mean(ratios), 1.04)}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("what", choices=["plane", "tables"])
    arguments.add_argument("--instances", nargs="+", help="of the plane; by default, all")
    arguments.add_argument("--effort", type=float, default=1, help="on the plane")
    arguments.add_argument("--start", type=int, default=0, help="the tables' first row")
    options = arguments.parse_args()
    warm_up()
    if options.what == "plane":
        plane(options.data, options.instances, options.effort)
    else:
        tables(options.data, options.start)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
