"""Time the sketch beside a yardstick: the first 100,000 rows, window 10,000, blocks of 4,096."""

import statistics
from functools import partial

from common import Data, load, parser, seconds, verdict, yardstick

from beam_fkc import FairCenterSketch, warm_up

ROWS, WINDOW, BLOCK, RUNS = 100_000, 10_000, 4096, 7
YARDSTICKS = {"pickups": 0.25, "covertype": 0.07}


def by_blocks(data: Data) -> None:
    sketch = FairCenterSketch(data.quotas, WINDOW)
    for start in range(0, len(data.X), BLOCK):
        sketch.update_many(data.X[start : start + BLOCK], data.groups[start : start + BLOCK])


def one_by_one(data: Data) -> None:
    sketch = FairCenterSketch(data.quotas, WINDOW)
    for x, group in zip(data.X, data.groups.tolist(), strict=True):
        sketch.update(x, group)


def mean_query(data: Data, polish: bool) -> float:
    """One query after each block, once the window is full."""
    sketch, times = FairCenterSketch(data.quotas, WINDOW), []
    for start in range(0, len(data.X), BLOCK):
        sketch.update_many(data.X[start : start + BLOCK], data.groups[start : start + BLOCK])
        if start + BLOCK >= WINDOW:
            times.append(seconds(partial(sketch.query, polish=polish)))
    return statistics.mean(times)


def main() -> None:
    folder = parser(__doc__).parse_args().data
    warm_up()
    for name, target in YARDSTICKS.items():
        X, groups, quotas = load(folder, name)
        data = Data(X[:ROWS], groups[:ROWS], quotas)
        many, one = (
            statistics.median(seconds(partial(feed, data)) for _ in range(RUNS)) / ROWS
            for feed in (by_blocks, one_by_one)
        )
        plain, polished = (
            statistics.median(mean_query(data, polish) for _ in range(RUNS))
            for polish in (False, True)
        )
        print(f"{name}, median of {RUNS} runs")
        print(f"  update_many          {many * 1e6:7.3f} µs a point")
        print(f"    in yardsticks      {verdict(many / yardstick(data.X), target)}")
        print(f"  update               {one * 1e6:7.3f} µs")
        print(f"  query(polish=False)  {plain * 1e3:7.3f} ms")
        print(f"  query()              {polished * 1e3:7.3f} ms")


if __name__ == "__main__":
    main()
