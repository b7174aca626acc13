"""From distances on a coreset to what is certain of its whole window."""

import math

import numpy as np
from numba import int64, uint64

from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.distance import MetricSpec, from_rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_inline, jit_noalloc


@jit_inline
def largest_in(values: np.ndarray, start: int, stop: int) -> float:
    """Of numbers from 0. They order as their bits do, which vector instructions can compare."""
    bits = int64(0)
    for at in range(start, stop):
        bits = max(bits, np.float64(values[uint64(at)]).view(np.int64))
    return np.int64(bits).view(np.float64)


@jit_noalloc
def radius_of(min_dist: np.ndarray, largest: np.ndarray) -> float:
    """The largest distance once `len(largest) - 1` are left out. `largest` is room to work in."""
    last = len(largest) - 1
    if not last:
        return largest_in(min_dist, int64(0), len(min_dist))
    for rank in range(len(largest)):
        largest[rank] = 0.0
    least = 0.0
    for row in range(len(min_dist)):
        if min_dist[row] > least:
            rank = last
            while rank and largest[rank - 1] < min_dist[row]:
                largest[rank] = largest[rank - 1]
                rank -= 1
            largest[rank] = min_dist[row]
            least = largest[last]
    return least


@jit_entry
def radius_bound(
    spec: MetricSpec, cover: np.ndarray, min_dist: np.ndarray, n_outliers: int, least_held: int
) -> tuple[float, float]:
    """The radius on the coreset, and a bound on the window's. Turns `min_dist` into true distances.

    Both leave `n_outliers` points out. A dropped point is never one of them: it is within
    `dropped_radius` of its attractor, which is within `offset` of each point of its cell. If its
    cell now has under `least_held` points, it has expired. If none was dropped, `cover` may
    be empty.
    """
    attractor_dist, held = np.empty(len(cover)), np.zeros(len(cover))
    for row in range(len(min_dist)):
        min_dist[row] = from_rdist(spec, min_dist[row])
    for row in range(len(cover)):
        attractor_dist[row] = math.inf
    for row in range(len(cover)):
        cell = cover[row].cell
        held[cell] += 1
        attractor_dist[cell] = min(attractor_dist[cell], min_dist[row] + cover[row].offset)
    bound = radius = radius_of(min_dist, np.empty(n_outliers + 1))
    for row in range(len(cover)):
        if cover[row].dropped_radius >= 0 and held[cover[row].cell] >= least_held:
            bound = max(bound, attractor_dist[cover[row].cell] + cover[row].dropped_radius)
    return radius, bound


@jit_entry
def margins(cover: np.ndarray, margin: np.ndarray) -> float:
    """Write how far past each point the dropped ones likely lie; return the most that any can."""
    cell_radius, slack = np.empty(len(cover)), 0.0
    for row in range(len(cover)):
        cell_radius[row] = NONE_DROPPED
    for row in range(len(cover)):
        cell_radius[cover[row].cell] = max(cell_radius[cover[row].cell], cover[row].dropped_radius)
    for row in range(len(cover)):
        reach = cell_radius[cover[row].cell]
        margin[row] = max(0.0, reach - cover[row].offset) / 3
        if reach >= 0:
            slack = max(slack, reach + cover[row].offset)
    return slack
