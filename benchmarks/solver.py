"""The solver at large k in low dimension, each case beside its peer, on one thread.

Times are processor time, the best of three. --start picks other rows of each data set.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import fpsample
import numpy as np
from common import Data, load, parser, quotas_for, verdict
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from beam_fkc import FairCenterSketch, SketchSizeWarning, Summary, solve, warm_up

WINDOW = 10_000


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def rows(data: Data, start: int, count: int, k: int) -> Data:
    part = slice(start, start + count)
    return Data(data.X[part], data.groups[part], quotas_for(data.quotas, k))


def ids(summary: Summary) -> list[Any]:
    return [center.id for center in summary.centers]


def many_centers(name: str, data: Data, most_radius: float | None) -> None:
    X, narrow = data.X, data.X.astype(np.float32)
    peer, picks = timed(
        partial(fpsample.bucket_fps_kdline_sampling, narrow, 1000, h=7, start_idx=0)
    )
    radius = KDTree(X[picks]).query(X)[0].max()
    print(f"{name}, k = 1,000 of {len(X):,}: fpsample {peer * 1e3:.1f} ms, radius {radius:.4g}")
    for label, polish, most in (("polish=False", False, 5), ("default", True, 150)):
        own, summary = timed(partial(solve, *data, polish=polish))
        ratio = KDTree(X[ids(summary)]).query(X)[0].max() / radius
        shown = verdict(ratio, most_radius) if polish and most_radius else f"{ratio:.3f}"
        print(f"  {label:13} time {verdict(own / peer, most)}, radius {shown}")
    for effort in (0.3, 10):
        own, summary = timed(partial(solve, *data, effort=effort))
        ratio = KDTree(X[ids(summary)]).query(X)[0].max() / radius
        print(f"  effort={effort:<6} time {own / peer:.1f}, radius {ratio:.3f}")


def query(data: Data, start: int, k: int = 14, groups: int = 0, outliers: int = 0) -> float:
    """The mean over five windows. With `groups`, each row gets one of so many at random."""
    X, names, quotas = rows(data, start, 5 * WINDOW, k)
    if groups:
        names = np.random.default_rng(0).integers(0, groups, len(X))
        quotas = dict.fromkeys(range(groups), k // groups)
    sketch, times = FairCenterSketch(quotas, WINDOW, outliers=outliers), []
    for at in range(0, len(X), WINDOW):
        sketch.update_many(X[at : at + WINDOW], names[at : at + WINDOW])
        times.append(timed(sketch.query)[0])
    return float(np.mean(times))


def growth(name: str, data: Data, start: int) -> None:
    def whole(count: int, k: int) -> float:
        return timed(partial(solve, *rows(data, start, count, k)))[0]

    asked = partial(query, data, start)
    print(f"{name}, ten times the ...")
    for label, few, work in [
        ("centers", 14, asked),
        ("centers", 100, asked),
        ("centers, in solve", 100, partial(whole, 100_000)),
        ("rows, k = 14", 30_000, partial(whole, k=14)),
        ("rows, k = 200", 30_000, partial(whole, k=200)),
        ("groups, k = 500", 5, lambda n: asked(500, groups=n)),
        ("groups, k = 500", 50, lambda n: asked(500, groups=n)),
        ("outliers", 10, lambda n: asked(outliers=n)),
        ("outliers", 100, lambda n: asked(outliers=n)),
    ]:
        before, after = work(few), work(10 * few)
        times = f"{before * 1e3:7.2f} to {after * 1e3:7.2f} ms"
        print(f"  {label:18} from {few:6,} {times}  {verdict(after / before, 20)}")


def sticky(name: str, data: Data, start: int) -> None:
    X, groups, quotas = rows(data, start, 2 * WINDOW, 200)
    sketch, times = FairCenterSketch(quotas, WINDOW), []
    sketch.update_many(X[:WINDOW], groups[:WINDOW])
    summary = sketch.query()
    for at in range(WINDOW, len(X), 1000):
        sketch.update_many(X[at : at + 1000], groups[at : at + 1000])
        own, summary = timed(partial(sketch.query, previous=summary, sticky=0.1))
        times.append((own, timed(sketch.query)[0]))
    own, plain = np.sum(times, axis=0)
    print(f"{name}, a sticky query at k = 200, in plain ones: {verdict(own / plain, 3)}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--start", type=int, default=100_000, help="at most 250,000")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", SketchSizeWarning)
    warm_up()
    for name, most_radius in (("pickups", 0.92), ("wisdm", None)):
        data = load(options.data, name)
        many_centers(name, rows(data, options.start, 100_000, 1000), most_radius)
        growth(name, data, options.start)
        sticky(name, data, options.start)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
