"""What outliers and sticky centers do, on pickups at window 24h."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from common import Data, load, parser, verdict

from beam_fkc import FairCenterSketch, Summary

HOUR, DAY, GLITCHES = 3600, 86_400, 10


def hourly(
    data: Data, times: np.ndarray, sticky: float | None, **settings: Any
) -> Iterator[Summary]:
    """A summary at the end of each hour from the 24th on."""
    sketch, summary = FairCenterSketch(data.quotas, timedelta(days=1), **settings), None
    for end in range(HOUR, 30 * DAY + 1, HOUR):
        rows = slice(*times.searchsorted([end - HOUR, end]))
        sketch.update_many(data.X[rows], data.groups[rows], times[rows])
        summary = sketch.query(end, previous=summary if sticky else None, sticky=sticky)
        if end >= DAY:
            yield summary


def radii(summaries: list[Summary], X: np.ndarray, times: np.ndarray) -> np.ndarray:
    starts = times.searchsorted(np.arange(len(summaries)) * HOUR)
    ends = times.searchsorted(np.arange(len(summaries)) * HOUR + DAY)
    windows = zip(summaries, starts, ends, strict=True)
    return np.array([summary.assign(X[start:end])[1].max() for summary, start, end in windows])


def with_glitches(data: Data, times: np.ndarray) -> tuple[Data, np.ndarray]:
    """One point far from New York every 2.4 hours, so that each window holds ten."""
    rng = np.random.default_rng(0)
    extra = np.arange(30 * GLITCHES) * (DAY // GLITCHES) + 1
    places, at = rng.uniform([-60, -30], [60, 150], (len(extra), 2)), times.searchsorted(extra)
    groups = np.insert(data.groups, at, rng.choice(data.groups, len(extra)))
    return Data(np.insert(data.X, at, places, axis=0), groups, data.quotas), np.insert(
        times, at, extra
    )


def changes(summaries: list[Summary]) -> float:
    return float(np.mean([len({*b.centers} - {*a.centers}) for a, b in pairwise(summaries)]))


def main() -> None:
    folder = parser(__doc__).parse_args().data
    data = load(folder, "pickups")
    stamps = pd.to_datetime(pd.read_csv(folder / "pickups.csv.gz")["Date/Time"])
    times = (stamps - stamps[0].normalize()).dt.total_seconds().to_numpy(int)
    plain = list(hourly(data, times, None))
    clean = radii(plain, data.X, times)
    print(f"{len(plain)} windows; radii are over the true points, as ratios to a plain, clean run")
    for z in (0, GLITCHES):
        ratio = (
            radii(list(hourly(*with_glitches(data, times), None, outliers=z)), data.X, times)
            / clean
        )
        mean = verdict(ratio.mean(), 1.15) if z else f"{ratio.mean():.3f}"
        print(f"glitches, outliers={z}: mean {mean}, worst {ratio.max():.2f}")
    sticky = list(hourly(data, times, 0.1))
    ratio = radii(sticky, data.X, times) / clean
    print(f"sticky=0.1: mean {ratio.mean():.3f}, worst {ratio.max():.2f}")
    print(f"  centers that change: {changes(sticky):.2f} for {changes(plain):.2f},", end=" ")
    print(verdict(changes(sticky) / changes(plain), 0.5))


if __name__ == "__main__":
    main()
