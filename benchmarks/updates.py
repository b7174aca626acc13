"""The update without a cap: in high dimension, at large k, and with many groups.

Run it with OPENBLAS_NUM_THREADS=1. The update was tuned on glosses, on topics of seed 0, and on the
first 300,000 rows of pickups and wisdm. All else here is other data.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import Data, load, load_glosses, parser, verdict
from scipy.spatial import cKDTree

from beam_fkc import FairCenterSketch, SketchSizeWarning, warm_up

BLOCK, SMALL_BLOCK, RUNS = 4096, 256, 3
WIDE_WINDOW, LONG_WINDOW, UNTUNED_FROM = 20_000, 100_000, 300_000


def processor_time(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def beside(
    data: Data, window: int, metric: str, block: int, peer: Callable[[np.ndarray, int], float]
) -> tuple[int, float, float]:
    """The points held, and the time a point of the update and of its peer, once the window is full.

    The two take turns, and each one's best run counts.
    """
    sketch = FairCenterSketch(data.quotas, window, metric=metric)
    sketch.update_many(data.X[:window], data.groups[:window])
    stored, held = sketch.to_bytes(), sketch.num_retained
    starts = range(window, min(window + 8 * block, len(data.X) - block), block)
    ours, theirs = [], []
    for _ in range(RUNS):
        sketch, total = FairCenterSketch.from_bytes(stored), 0.0
        for rows in (slice(start, start + block) for start in starts):
            total += processor_time(partial(sketch.update_many, data.X[rows], data.groups[rows]))
        ours.append(total / (len(starts) * block))
        theirs.append(peer(data.X, held))
    return held, min(ours), min(theirs)


def product(X: np.ndarray, held: int) -> float:
    """The time for a row of a float32 matrix product with `held` rows."""
    out = np.empty((1024, held), np.float32)
    multiply = partial(np.matmul, X[-1024:], X[:held].T, out=out)
    return min(processor_time(multiply) for _ in range(3)) / 1024


def nearest(X: np.ndarray, held: int) -> float:
    """The time to find a row's nearest among `held` rows, in a k-d tree that is already built."""
    query = partial(cKDTree(X[:held]).query, X[-BLOCK:])
    return min(processor_time(query) for _ in range(3)) / BLOCK


def embeddings(folder: Path) -> Iterator[tuple[str, Data, str]]:
    yield "glosses", load_glosses(folder), "angular"

    rng, rows = np.random.default_rng(7), 40_000
    groups, quotas = rng.integers(4, size=rows).astype(str), dict.fromkeys("0123", 50)
    weights = np.arange(1, 151) ** -1.5
    topics = rng.normal(size=(150, 384))[rng.choice(150, rows, p=weights / weights.sum())]
    for name, noise in (("topics", 0.5), ("tight topics", 0.05)):
        X = topics + noise * rng.normal(size=topics.shape)
        yield name, Data(X.astype(np.float32), groups, quotas), "angular"
    curved = np.tanh(rng.normal(size=(rows, 12)) @ rng.normal(size=(12, 768)) / 3)
    yield "12 dimensions in 768", Data(curved.astype(np.float32), groups, quotas), "euclidean"


def high_dimension(folder: Path) -> None:
    print(f"Window {WIDE_WINDOW:,}, in float32 products with the rows that the sketch holds")
    for name, data, metric in embeddings(folder):
        for block in (BLOCK, SMALL_BLOCK):
            held, ours, theirs = beside(data, WIDE_WINDOW, metric, block, product)
            ratio = verdict(ours / theirs, 1.5) if block == BLOCK else f"{ours / theirs:.3f}"
            case = f"{name}, blocks of {block:,}"
            print(f"  {case:<38}holds {held:>7,}{ours * 1e6:8.1f} µs a point  {ratio}", flush=True)


def low_dimension(folder: Path) -> None:
    print(f"Window {LONG_WINDOW:,}, in searches of a k-d tree of as many rows as the sketch holds")
    for name in ("pickups", "wisdm"):
        X, groups, quotas = load(folder, name)
        X, groups = X[UNTUNED_FROM:], groups[UNTUNED_FROM:]
        cases = {
            f"k = {14 * times:,}": Data(X, groups, {g: n * times for g, n in quotas.items()})
            for times in (1, 7, 72, 714)
        }
        for count in (5, 500):
            drawn = np.random.default_rng(7).integers(count, size=len(X)).astype(str)
            shares = dict.fromkeys(map(str, range(count)), 1000 // count)
            cases[f"k = 1,000 in {count} groups"] = Data(X, drawn, shares)
        for label, data in cases.items():
            held, ours, theirs = beside(data, LONG_WINDOW, "euclidean", BLOCK, nearest)
            case = f"{name}, {label}"
            print(f"  {case:<38}holds {held:>7,}{ours * 1e6:8.2f} µs a point  {ours / theirs:.2f}")


def main() -> None:
    folder = parser(__doc__).parse_args().data
    warnings.simplefilter("ignore", SketchSizeWarning)
    warm_up()
    high_dimension(folder)
    low_dimension(folder)


if __name__ == "__main__":
    main()
