"""What `select` on a table costs, as a multiple of `solve` on the same arrays."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from common import DATA_SETS, Data, load, parser, seconds, verdict

from beam_fkc import select, solve

KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "Arrow": pa.table}


def stretched(data: Data, rows: int) -> Data:
    """So many rows. Where the data has fewer, its copies are moved a little."""
    picks = np.arange(rows) % len(data.X)
    X = data.X[picks]
    copies = X[len(data.X) :]
    copies += np.random.default_rng(0).normal(size=copies.shape) * (data.X.std(axis=0) / 100)
    return Data(X, data.groups[picks], data.quotas)


def measure(name: str, data: Data, grouped: bool, repeats: int) -> list[float]:
    """Prints the best times, of runs that take turns, and returns their ratios."""
    (X, groups, quotas), (features, group, _) = data, DATA_SETS[name]
    columns = {feature: X[:, n].copy() for n, feature in enumerate(features)}
    tables = {kind: make(columns | {group: groups.tolist()}) for kind, make in KINDS.items()}
    asked = {"quotas": quotas} if grouped else {"k": sum(quotas.values())}
    calls = {"solve": lambda: solve(X, groups if grouped else None, **asked)} | {
        kind: lambda table=table: select(
            table, features, group=group if grouped else None, **asked, return_summary=True
        )[1]
        for kind, table in tables.items()
    }
    answers = [call() for call in calls.values()]
    assert all(answer == answers[0] for answer in answers)
    best = np.min([[seconds(call) for call in calls.values()] for _ in range(repeats)], axis=0)
    ratios = dict(zip(tables, best[1:] / best[0], strict=True))
    shown = "; ".join(f"{kind} {ratio:.2f}" for kind, ratio in ratios.items())
    print(f"{name}, {'text groups' if grouped else 'no groups'}: solve {best[0]:.3f} s; {shown}")
    return list(ratios.values())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=1_000_000)
    arguments.add_argument("--repeats", type=int, default=3)
    args = arguments.parse_args()
    ratios = []
    for name in ("pickups", "covertype"):
        data = stretched(load(args.data, name), args.rows)
        for grouped in (False, True):
            ratios += measure(name, data, grouped, args.repeats)
    print("worst ratio of select to solve", verdict(max(ratios), 1.5))


if __name__ == "__main__":
    main()
