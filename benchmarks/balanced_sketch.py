"""A sketch balanced on two attributes, beside one whose groups are those attributes crossed.

It reads pickups.csv.gz. The attributes are a pickup's base and its quarter of the day. Each sketch
is given its labels as it takes them, so the crossed names are made before the clock starts.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import parser, verdict

from beam_fkc import FairCenterSketch, warm_up

K, WINDOW, BLOCK, POINTS, SINGLES, ROUNDS = 14, 10_000, 1000, 100_000, 20_000, 3
QUARTERS = np.array(["night", "morning", "afternoon", "evening"])
BALANCES = {
    "proportional": {"base": "proportional", "quarter": "proportional"},
    "equal": {"base": "equal", "quarter": "equal"},
}


def seconds(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def in_blocks(X: np.ndarray, labels: dict[str, np.ndarray], balance: Any) -> Counter[str]:
    """The time that each sketch takes, with a query after each block once the window is full."""
    crossed, totals = labels["base"] + "/" + labels["quarter"], Counter[str]()
    sketches = {
        "crossed": FairCenterSketch(k=K, window=WINDOW),
        "balanced": FairCenterSketch(k=K, window=WINDOW, balance=balance),
    }
    for start in range(0, len(X), BLOCK):
        rows = slice(start, start + BLOCK)
        groups = {"crossed": crossed[rows], "balanced": {a: labels[a][rows] for a in labels}}
        for name, sketch in sorted(sketches.items(), reverse=bool(start // BLOCK % 2)):
            totals[f"{name} update"] += seconds(sketch.update_many, X[rows], groups[name])[0]
            if rows.stop >= WINDOW:
                spent, summary = seconds(sketch.query)
                totals.update({f"{name} query": spent, f"{name} missed": bool(summary.shortfall)})
                totals[f"{name} queries"] += 1
    return totals


def one_by_one(X: np.ndarray, groups: list[Any], **options: Any) -> float:
    sketch, rows = FairCenterSketch(k=K, window=WINDOW, **options), X.tolist()
    return seconds(lambda: list(map(sketch.update, rows, groups)))[0]


def main() -> None:
    table = pd.read_csv(parser(__doc__).parse_args().data / "pickups.csv.gz", nrows=POINTS)
    X = table[["Lat", "Lon"]].to_numpy(float).copy("C")
    hours = pd.to_datetime(table["Date/Time"], format="%m/%d/%Y %H:%M:%S").dt.hour
    labels = {"base": table["Base"].to_numpy(str), "quarter": QUARTERS[hours // 6]}
    warm_up()
    for name, balance in BALANCES.items():
        rounds = [in_blocks(X, labels, balance) for _ in range(ROUNDS)]
        best = {what: min(each[what] for each in rounds) for what in rounds[0]}
        queries = best["balanced queries"]
        print(f"{name}: {best['balanced missed']} of {queries} windows cannot meet it")
        for kind in "crossed", "balanced":
            update, query = best[f"{kind} update"] / len(X), best[f"{kind} query"] / queries
            print(f"  {kind}: {update * 1e6:.2f} us a point, {query * 1e3:.2f} ms a query")
        print("  update_many", verdict(best["balanced update"] / best["crossed update"], 1))
        print("  query", verdict(best["balanced query"] / best["crossed query"], 20))
    pairs = list(zip(*(column[:SINGLES].tolist() for column in labels.values()), strict=True))
    names, balance = ["/".join(pair) for pair in pairs], BALANCES["proportional"]
    times = [
        (one_by_one(X[:SINGLES], pairs, balance=balance), one_by_one(X[:SINGLES], names))
        for _ in range(ROUNDS)
    ]
    balanced, crossed = np.min(times, axis=0)
    print("update, a point at a time", verdict(balanced / crossed, 1))


if __name__ == "__main__":
    main()
