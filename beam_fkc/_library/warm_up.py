"""Compile the kernels ahead of their first use, by running small problems that reach them all.

Run as a program, it does so on two cores.
"""

import operator
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.spaces import MANY_AXES
from beam_fkc._core.points import Points
from beam_fkc._core.sketch.capped import CappedWindow
from beam_fkc._core.sketch.high_dimension import LEAST_AXES, LEAST_ROWS
from beam_fkc._core.solve.instance import MANY_COORDINATES, SMALL_K
from beam_fkc._core.solve.plain import PlainQueries
from beam_fkc._library.sketch import CAPACITY, FairCenterSketch
from beam_fkc._library.solve import solve
from beam_fkc._options.catalog import QueryOptions, SketchOptions

_FEW = [[1.0, 1.0], [2.0, 1.0], [5.0, 1.0], [1.0, 9.0]]


def warm_up() -> None:
    """Compile every kernel now, or load it from disk.

    Without this, each kernel is compiled when it is first needed, which can take some seconds.
    Either way it is kept on disk for later runs, so a good place for this call is where an image
    is built.

    Example:
        >>> import beam_fkc
        >>> beam_fkc.warm_up()
    """
    for step in _STEPS:
        step()


def _updates() -> None:
    wide = np.sin(np.arange(LEAST_ROWS * 2.0 * LEAST_AXES) ** 2).reshape(LEAST_ROWS, -1)
    FairCenterSketch({"a": 1}, window=LEAST_ROWS).update_many(wide, np.full(LEAST_ROWS, "a"))
    capped = FairCenterSketch({"a": 1}, window=None, max_points=4)
    capped.update_many(np.eye(8), np.full(8, "a"))
    united = FairCenterSketch.union([capped])
    united.update_many(np.eye(CAPACITY, 8), np.full(CAPACITY, "a"))  # Fewer would only wait.
    FairCenterSketch({"a": 1}, window=4).update_many(_FEW, np.full(4, "a"))


def _small_solves() -> None:
    for outliers in (0, 1):
        solve(_FEW, np.zeros(4, int), {0: 1}, metric="angular", outliers=outliers).assign(_FEW)
    solve(np.eye(3), k=2, metric="jaccard")
    solve(_FEW, k=2).assign(_FEW * 2048)


def _large_solves() -> None:
    for shape in ((100 * SMALL_K, 4), (MANY_COORDINATES // MANY_AXES + 1, MANY_AXES)):
        points = np.random.default_rng(0).normal(size=shape)
        solve(points, np.arange(len(points)) % 2, {0: SMALL_K}, outliers=1)


def _queries() -> None:
    sketch = FairCenterSketch({"a": 1}, window=4, outliers=1, typical=1, cluster_sizes=True)
    sketch.update_many(_FEW, np.full(4, "a"))
    sketch.query()
    dense = FairCenterSketch({"a": 2}, window=None)
    dense.update_many(np.sin(np.arange(400.0) ** 2).reshape(-1, 2), np.full(200, "a"))
    dense.query(effort=2)


def _windows_of_jobs() -> None:
    points = Points(np.array(_FEW), np.zeros(len(_FEW), np.int32), ("a",))
    window = Coreset.exact(points), Config(SketchOptions({"a": 1}, window=None))
    PlainQueries([window], QueryOptions()).solve()
    sketch = CappedWindow(Config(SketchOptions({"a": 1}, window=timedelta(seconds=1))))
    sketch.feed(timed := points._replace(times=np.zeros(len(_FEW), np.int64)))
    sketch.feed_series([timed], [0])


#: In this order, a step shares few kernels with the one that the other process is at.
_STEPS = (_updates, _small_solves, _large_solves, _queries, _windows_of_jobs)

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(operator.call, _STEPS))
    warm_up()
