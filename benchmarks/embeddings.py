"""The solver on embeddings and on many rows, each case beside its baseline, on one thread.

A *product* is the time of a float32 matrix product of all the rows with k of them. Times are
processor time, the best of --repeats, but for the case on two threads, which takes wall time.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import Data, load_glosses, parser, quotas_for, seconds, verdict
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from beam_fkc import Summary, solve

#: A product is taken for so many rows at a time, so that its result fits in memory.
PRODUCT_ROWS = 40_000


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most that the work had allocated at once, with its result and without its input."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def product(X: np.ndarray, k: int) -> None:
    out, some = np.empty((min(len(X), PRODUCT_ROWS), k), np.float32), X[:k].copy()
    for start in range(0, len(X), PRODUCT_ROWS):
        np.matmul(rows := X[start : start + PRODUCT_ROWS], some.T, out=out[: len(rows)])


def ids(summary: Summary) -> list[Any]:
    return [center.id for center in summary.centers]


def radius(X: np.ndarray, picks: list[int]) -> float:
    """The greatest angle from a row to its nearest pick, by NumPy alone."""
    unit = X / np.linalg.norm(X.astype(float), axis=1, keepdims=True)
    centers = unit[picks].T
    return float(np.arccos(min((part @ centers).max(1).min() for part in np.array_split(unit, 20))))


def greedy(X: np.ndarray, k: int) -> list[int]:
    """Farthest-first traversal by angle, with one float32 matrix-vector product a step."""
    unit, picks = X / np.linalg.norm(X, axis=1, keepdims=True), [0]
    nearest = np.full(len(X), -1, np.float32)
    for _ in range(k):
        picks.append(int(np.maximum(nearest, unit @ unit[picks[-1]], out=nearest).argmin()))
    return picks[:k]


def few(glosses: Data, repeats: int) -> None:
    X, groups = glosses.X[20_000:], glosses.groups[20_000:]
    peer, picks = timed(partial(greedy, X, 100), repeats)
    print(f"glosses, k = 100 of {len(X):,}: greedy {peer:.3f} s, radius {radius(X, picks):.3f}")
    for label, polish, most in (("polish=False", False, 1.2), ("default", True, 6)):
        work = partial(solve, X, groups, glosses.quotas, metric="angular", polish=polish)
        own, summary = timed(work, repeats)
        reached = radius(X, ids(summary))
        shown = verdict(reached, 1.4) if polish else f"{reached:.3f}"
        print(f"  {label:13} time {verdict(own / peer, most)}, radius {shown}")


def tenth(glosses: Data, repeats: int) -> None:
    X, k = glosses.X, 4000
    quotas = {"groups": glosses.groups, "quotas": quotas_for(glosses.quotas, k)}
    peer = timed(partial(product, X, k), repeats)[0]
    print(f"glosses, k = {k:,} of {len(X):,}: a product takes {peer:.2f} s")
    for label, asked, most in [
        ("polish=False", {"k": k, "polish": False}, 1.2),
        ("the same, with quotas", quotas | {"polish": False}, 1.2),
        ("default, with quotas", quotas, 6),
    ]:
        own, summary = timed(partial(solve, X, metric="angular", **asked), repeats)
        reached = radius(X, ids(summary))
        assert reached <= summary.radius_bound
        shown = f"{reached:.3f}" if "polish" in asked else verdict(reached, 1.12)
        print(f"  {label:22} products {verdict(own / peer, most)}, radius {shown}")


def threads(glosses: Data, repeats: int) -> None:
    work, times = partial(solve, glosses.X, k=4000, metric="angular", polish=False), []
    for count in (1, 2):
        with threadpool_limits(count):
            times.append(min(seconds(work) for _ in range(repeats)))
    print(f"glosses, k = 4,000: {times[0]:.2f} s on one thread, and {times[1]:.2f} s on two")


def many(glosses: Data, repeats: int) -> None:
    """Each vector is a gloss, plus half of another."""
    first, second = np.random.default_rng(0).integers(len(glosses.X), size=(2, 120_000))
    X, k = glosses.X[first] + glosses.X[second] / 2, 12_000
    peer = timed(partial(product, X, k), repeats)[0]
    print(f"mixed glosses, k = {k:,} of {len(X):,}: a product takes {peer:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "vectors.npy"), X)
        for label, rows in (("an array", X), ("a mapped file", np.load(path, mmap_mode="r"))):
            work = partial(solve, rows, k=k, metric="angular", polish=False)
            own, summary = timed(work, repeats)
            assert len(summary.centers) == k
            print(f"  {label:13} products {verdict(own / peer, 1.2)}")
    work = partial(solve, X, k=k, metric="angular", polish=False)
    print(f"  memory besides the input, in inputs {verdict(peak_bytes(work) / X.nbytes, 2)}")


def rows(_: Data, repeats: int) -> None:
    rng = np.random.default_rng(1)
    X, groups = rng.normal(size=(10**7, 2)), rng.integers(0, 4, 10**7)
    print("normal points in the plane, k = 20 with quotas: ten times the rows, from a million")
    for label, polish in (("polish=False", False), ("default", True)):
        small, large = (
            partial(solve, X[:n], groups[:n], {0: 8, 1: 6, 2: 4, 3: 2}, polish=polish)
            for n in (10**6, 10**7)
        )
        before, after = timed(small, repeats + 1)[0], timed(large, repeats)[0]
        times = f"{before:.2f} to {after:.2f} s, {verdict(after / before, 12)}"
        print(f"  {label:13} {times}, {peak_bytes(large) / 1e9:.2f} GB")
    X, groups = X[: 10**6], groups[: 10**6]
    for k in (10_000, 100_000):
        quotas = {group: k * (4 - group) // 10 for group in range(4)}
        own, summary = timed(partial(solve, X, groups, quotas, polish=False), repeats)
        assert KDTree(X[ids(summary)]).query(X)[0].max() <= summary.radius_bound
        print(f"  k = {k:,} of a million, polish=False: {own:.2f} s")


def main() -> None:
    cases = {case.__name__: case for case in (few, tenth, threads, many, rows)}
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    arguments.add_argument("--repeats", type=int, default=3, help="over 1, to leave out compiling")
    options = arguments.parse_args()
    glosses = load_glosses(options.data)
    for name in options.cases:
        cases[name](glosses, options.repeats)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
