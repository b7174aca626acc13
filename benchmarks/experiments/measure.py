"""Memory, time and quality of one algorithm over the windows of one stream."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from beam_fkc import FairCenterSketch, Summary, solve
from benchmarks.experiments.streams import Stream

BLOCK = 4096

Row = dict[str, Any]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and this thread's CPU seconds: waiting for a core does not count."""
    start = time.thread_time()
    result = work()
    return result, time.thread_time() - start


def spread(first: int, last: int, count: int) -> list[int]:
    """At most `count` distinct whole numbers, evenly spaced from `first` to `last`."""
    return np.unique(np.linspace(first, last, count).round().astype(int)).tolist()


@numba.njit
def radius(X: np.ndarray, centers: np.ndarray) -> float:
    """The true radius, by code that shares nothing with the library.

    A point is passed over at the first center that is within the radius so far, and that center
    is tried first for the next point.
    """
    worst, center = 0.0, 0
    for row in range(len(X)):
        nearest = np.inf
        for _ in range(len(centers)):
            square = 0.0
            for axis in range(X.shape[1]):
                square += (X[row, axis] - centers[center, axis]) ** 2
            nearest = min(nearest, square)
            if nearest <= worst:
                break
            center = center + 1 if center + 1 < len(centers) else 0
        worst = max(worst, nearest)
    return np.sqrt(worst)


class Trial:
    """The windows that all algorithms answer for. Ratios are to Jones on the whole window."""

    def __init__(self, stream: Stream, window: int, count: int) -> None:
        self.stream, self.window = stream, window
        self.ends = spread(window, len(stream.X), count)
        self._jones = {end: self._solve(end, "jones", polish=False) for end in self.ends}

    def whole_window(self, solver: str, count: int, polished: int = 0) -> Row:
        """`solve` on `count` of the windows, and with the polish on `polished` of them."""
        answer = self._jones.get if solver == "jones" else partial(self._solve, solver=solver)
        plain = {end: answer(end) for end in self._some(count)}
        better = {end: self._solve(end, solver, polish=True) for end in self._some(polished)}
        return self._row(solver, plain, better) | {"points": self.window}

    def sketch(self, algorithm: str, **settings: Any) -> Row:
        """Each kind of query has a pass of its own, so that neither warms the other's caches."""
        plain, polished, held = {}, {}, []
        for end, sketch in self._slide(settings):
            plain[end] = self._judge(end, partial(sketch.query, polish=False))
            held.append(sketch.num_retained)
        for end, sketch in self._slide(settings):
            polished[end] = self._judge(end, sketch.query)
        return self._row(algorithm, plain, polished) | {
            "delta": settings.get("delta"),
            "points": np.mean(held),
            "update_us": self.update_us(BLOCK, **settings),
        }

    def update_us(self, block: int, **settings: Any) -> float:
        """The time a point over the whole stream, in a pass that no query interrupts."""
        sketch = FairCenterSketch(self.stream.quotas, self.window, **settings)
        rows = len(self.stream.X)
        # The sketch would skip the start of a block that is longer than the window.
        _, seconds = timed(partial(self._feed, sketch, 0, rows, min(block, self.window)))
        return 1e6 * seconds / rows

    def _slide(self, settings: dict[str, Any]) -> Iterator[tuple[int, FairCenterSketch]]:
        sketch = FairCenterSketch(self.stream.quotas, self.window, **settings)
        for start, end in pairwise([0, *self.ends]):
            self._feed(sketch, start, end, BLOCK)
            yield end, sketch

    def _feed(self, sketch: FairCenterSketch, start: int, end: int, block: int) -> None:
        for first in range(start, end, block):
            rows = slice(first, min(first + block, end))
            sketch.update_many(self.stream.X[rows], self.stream.groups[rows])

    def _some(self, count: int) -> list[int]:
        return [self.ends[place] for place in spread(0, len(self.ends) - 1, count)]

    def _solve(self, end: int, solver: str, polish: bool = False) -> tuple[float, float]:
        stream, rows = self.stream, slice(end - self.window, end)
        problem = stream.X[rows], stream.groups[rows], stream.quotas
        return self._judge(end, partial(solve, *problem, solver=solver, polish=polish))

    def _judge(self, end: int, query: Callable[[], Summary]) -> tuple[float, float]:
        """The true radius of an answer, and its seconds."""
        summary, seconds = timed(query)
        centers = np.array([center.vector for center in summary.centers])
        return radius(self.stream.X[end - self.window : end], centers), seconds

    def _row(self, algorithm: str, plain: dict, polished: dict) -> Row:
        row = {
            "data": self.stream.name,
            "dimensions": self.stream.X.shape[1],
            "window": self.window,
            "algorithm": algorithm,
        }
        for prefix, answers in (("", plain), ("polished_", polished)):
            if answers:
                radii, seconds = np.array(list(answers.values())).T
                jones = np.array([self._jones[end][0] for end in answers])
                ratios = np.divide(radii, jones, out=np.ones(len(radii)), where=radii != jones)
                row[f"{prefix}windows"] = len(answers)
                row[f"{prefix}query_ms"] = 1e3 * seconds.mean()
                row[f"{prefix}ratio"] = ratios.mean()
                row[f"{prefix}worst_ratio"] = ratios.max()
        return row
