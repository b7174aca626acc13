"""Time the sketch beside a yardstick: the first 100,000 rows, window 10,000, blocks of 4,096."""

import statistics

from common import Data, load, parser, seconds, verdict, yardstick

from beam_fkc import FairCenterSketch
from beam_fkc.core.compiled import warm_up

ROWS, WINDOW, BLOCK, RUNS = 100_000, 10_000, 4096, 7
YARDSTICKS = {"pickups": 0.25, "covertype": 0.07}


def by_blocks(data: Data) -> None:
    sketch = FairCenterSketch(data.quotas, WINDOW)
    for start in range(0, len(data.X), BLOCK):
        sketch.update_many(data.X[start : start + BLOCK], data.groups[start : start + BLOCK])


def main() -> None:
    folder = parser(__doc__).parse_args().data
    warm_up()
    for name, target in YARDSTICKS.items():
        X, groups, quotas = load(folder, name)
        data = Data(X[:ROWS], groups[:ROWS], quotas)
        each = statistics.median(seconds(lambda: by_blocks(data)) for _ in range(RUNS)) / ROWS  # noqa: B023
        print(f"{name}: update_many {each * 1e6:.3f} µs a point;", end=" ")
        print(f"in yardsticks {verdict(each / yardstick(data.X), target)}")


if __name__ == "__main__":
    main()
