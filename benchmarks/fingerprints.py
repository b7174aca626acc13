"""Time the Jaccard metric on 2,048-bit vectors, beside SciPy and a MaxMin picker in NumPy.

The vectors are synthetic: each has most bits of one of 300 scaffolds, and some of its own.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from beam_fkc import solve

BITS = 2048


def fingerprints(rows: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    scaffolds = rng.integers(0, BITS, (300, 40))[rng.integers(0, 300, rows)]
    bits = np.where(rng.random(scaffolds.shape) < 0.7, scaffolds, rng.integers(0, BITS, (rows, 40)))
    np.put_along_axis(X := np.zeros((rows, BITS), bool), bits, True, axis=1)
    return X


def max_min(X: np.ndarray, k: int) -> float:
    """The radius of farthest-first traversal, on packed bits."""
    words, least, pick = np.packbits(X, axis=1).view(np.uint64), np.ones(len(X)), 0
    sizes = np.bitwise_count(words).sum(axis=1)
    for _ in range(k):
        both = np.bitwise_count(words & words[pick]).sum(axis=1)
        least = np.minimum(least, 1 - both / (sizes + sizes[pick] - both))
        pick = int(least.argmax())
    return float(least.max())


def show(name: str, radius: Callable[[], float]) -> None:
    start = time.process_time()
    print(f"{name:28} radius {radius():.3f} in {time.process_time() - start:5.2f} s", flush=True)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--rows", type=int, default=20_000)
    arguments.add_argument("--k", type=int, default=500)
    options = arguments.parse_args()
    X, k = fingerprints(options.rows), options.k
    summary = solve(X, k=k, metric="jaccard")  # Loads the kernels.
    summary.assign(X[:1])
    centers = X[[center.id for center in summary.centers]]
    show("MaxMin in NumPy", lambda: max_min(X, k))
    show("solve, polish=False", lambda: solve(X, k=k, metric="jaccard", polish=False).radius_bound)
    show("solve", lambda: solve(X, k=k, metric="jaccard").radius_bound)
    show("assign of 2,000 rows", lambda: summary.assign(X[:2000])[1].max())
    show("cdist of 2,000 rows", lambda: cdist(X[:2000], centers, "jaccard").min(axis=1).max())


if __name__ == "__main__":
    main()
