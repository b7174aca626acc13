"""Find each row's nearest center.

`nearest` is the one way to do so for vectors. It lays the rows out as the solvers do, in a `Scan`
or a `Space`, and asks that. A solver has such a layout of its points already, and asks it directly.
"""

import math

import numpy as np

from beam_fkc._core.geometry.buckets import BucketSpace
from beam_fkc._core.geometry.distance import (
    FUNCTION,
    NEARLY_ONE,
    SQUARES,
    MetricSpec,
    bounding_axes,
    from_rdist,
    is_nearer,
    rdist,
    rdist_inline,
    rdist_to_all,
    transposed,
)
from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL, Progress
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.products import ProductSpace
from beam_fkc._core.geometry.spaces import MANY_AXES, Space

#: For up to so many centers, a scan of all the rows beats an index.
FEW_CENTERS = 32

#: Up to so many coordinates in all pairs, or so many rows, measuring each pair costs the least.
_FEW_COORDINATES, _FEW_ROWS = 1 << 14, 8

#: Rows are taken in blocks of about so many coordinates, which stay in the processor's cache.
_BLOCK = 1 << 17


def nearest(
    metric: Metric, vectors: np.ndarray, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each row's nearest center, and its exact distance from that center.

    Both arrays hold vectors that the metric takes, and are not embedded. There is at least one
    center. Of centers that are equally near, the first is taken. A row's result is that of
    measuring it against each center in turn, whichever rows come with it.
    """
    index, distance = np.empty(len(vectors), np.int64), np.empty(len(vectors))
    step = max(_BLOCK // vectors.shape[1], 4 * len(centers))
    if metric.function is not None:  # It may be slow, and Ctrl-C waits for a kernel's end.
        step = max(1, WORK_PER_CALL // 1024 // len(centers))
    with Progress("finding the nearest centers", len(vectors)) as progress:
        for start in range(0, len(vectors), step):
            progress.show(start)
            block = slice(start, start + step)
            coords = np.ascontiguousarray(np.concatenate([vectors[block], centers], dtype=float))
            _find(metric, metric.embed(coords), index[block], distance[block])
    return index, distance


def _find(metric: Metric, coords: np.ndarray, index: np.ndarray, distance: np.ndarray) -> None:
    """Fill `index` and `distance` for the first rows of `coords`. The others are the centers."""
    count, centers = len(index), np.arange(len(index), len(coords))
    small = count <= _FEW_ROWS or count * len(centers) * coords.shape[1] <= _FEW_COORDINATES
    if small or metric.spec.kind == FUNCTION:
        metric.run(_try_all_pairs, coords, index, distance)
        return
    axes = bounding_axes(metric.spec, coords)
    space: Scan | Space
    if metric.spec.kind == SQUARES and len(axes) >= MANY_AXES:
        space = ProductSpace(metric, coords, count)
    elif len(centers) <= FEW_CENTERS:
        space = Scan(metric, coords, axes)
    else:
        space = BucketSpace.of(metric, coords, axes, count, len(centers))
    index[:] = space.nearest(centers)[:count]
    metric.run(_measure_chosen, coords, index, distance)


class Scan:
    """Keeps points by columns, so that vector instructions measure one against all the others."""

    def __init__(self, metric: Metric, coords: np.ndarray, axes: np.ndarray) -> None:
        self.metric, self.coords, self.columns = metric, coords, transposed(coords, axes)

    def nearest(self, centers: np.ndarray) -> np.ndarray:
        """Return what `Space.nearest` does."""
        owner = np.zeros(len(self.coords), np.int32)
        self.metric.run(_scan_strictly, self.coords, self.columns, centers, owner)
        return owner


@jit_entry
def _scan_strictly(
    spec: MetricSpec,
    coords: np.ndarray,
    columns: np.ndarray,
    centers: np.ndarray,
    owner: np.ndarray,
) -> None:
    """Take the scan's distances as bounds only, and measure each row that a center may win."""
    min_dist, bound = np.empty(len(owner)), np.empty(len(owner))
    for row in range(len(owner)):
        min_dist[row] = math.inf
    for number in range(len(centers)):
        rdist_to_all(spec, coords, columns, centers[number], bound)
        for row in range(len(owner)):
            if bound[row] * NEARLY_ONE < min_dist[row]:
                reduced = rdist_inline(spec, coords, centers[number], row)
                if is_nearer(spec, reduced, min_dist[row]):
                    owner[row], min_dist[row] = number, reduced


@jit_entry
def _try_all_pairs(
    spec: MetricSpec, coords: np.ndarray, index: np.ndarray, distance: np.ndarray
) -> None:
    count = len(index)
    for row in range(count):
        best, least = count, math.inf
        for center in range(count, len(coords)):
            reduced = rdist_inline(spec, coords, center, row)
            if is_nearer(spec, reduced, least):
                best, least = center, reduced
        index[row], distance[row] = best - count, from_rdist(spec, least)


@jit_entry
def _measure_chosen(
    spec: MetricSpec, coords: np.ndarray, index: np.ndarray, distance: np.ndarray
) -> None:
    count = len(index)
    for row in range(count):
        distance[row] = from_rdist(spec, rdist(spec, coords, count + index[row], row))
