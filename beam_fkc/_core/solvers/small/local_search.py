"""Local search that lowers the radius of a fair choice by swaps that keep it fair.

It asks for a cover at a target just under the best radius so far. Only *witnesses*, the points that
were once the farthest, are checked at each step, one bit each. A step brings in a point that covers
an uncovered witness; of the centers that it may replace, the one that is missed the least goes.
Witnesses gain weight while uncovered, so the search leaves local optima, and chains of swaps trade
groups between centers. Distances here are in float32, on the most varied axes; the caller checks
the result.
"""

import math

import numpy as np
from numba import float32, float64, int64, uint64

from beam_fkc._core.distance import SQUARES, MetricSpec, rdist_to_all
from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc
from beam_fkc._core.jit.intrinsics import LANES
from beam_fkc._core.solvers.bounds import radius_of
from beam_fkc._core.solvers.problem import SearchPlan
from beam_fkc._core.solvers.small import swaps
from beam_fkc._core.solvers.small.table import Table, argmax

_FIRST_STRIDE, _LAST_STRIDE = 0.16, 0.01  # how far under the best radius the target lies
_MOST_CANDIDATES = 1 << 24  # kept for all witnesses together


@jit_noalloc
def _rescale(
    spec: MetricSpec, exact: np.ndarray, scale: float, extra: float, out: np.ndarray
) -> None:
    """Reduced distances as float32 fractions of the first radius, plus `extra`."""
    if spec.kind == SQUARES:
        for row in range(len(out)):
            out[row] = np.sqrt(float32(exact[row] * scale * scale)) + float32(extra)
    else:
        for row in range(len(out)):
            out[row] = float32(exact[row] * scale) + float32(extra)


@jit_noalloc
def _next_witness(min_dist: np.ndarray, seen: np.ndarray, witnesses: int, once: int) -> int:
    """The farthest row, other than the first `once` witnesses."""
    for witness in range(min(witnesses, once)):
        min_dist[seen[witness]] = 0
    seen[witnesses] = argmax(min_dist)
    return seen[witnesses]


@jit_noalloc
def _needs(near: np.ndarray, pad: np.ndarray, min_dist: np.ndarray) -> None:
    """Leave in `min_dist` the radius that each row needs."""
    last, least = len(near) - 1, min_dist.view(np.int32)
    near = near.view(np.int32)  # As in `largest_in`.
    for row in range(len(least)):
        least[row] = near[last, row]
    for center in range(0, last, 4):  # Four at once, the last of them again if need be.
        a, b = near[center], near[min(center + 1, last)]
        c, d = near[min(center + 2, last)], near[min(center + 3, last)]
        for row in range(len(min_dist)):
            least[row] = min(min(min(a[row], b[row]), min(c[row], d[row])), least[row])
    for row in range(len(min_dist)):
        min_dist[row] += pad[row]


@jit_entry
def local_search(
    spec: MetricSpec,
    table: Table,
    best: np.ndarray,
    margin: np.ndarray,
    radius: float,
    steps: int,
    seed: int,
    plan: SearchPlan,
) -> None:
    """Improve the centers in `best`, whose radius is about `radius` if each row adds `margin`."""
    coords, columns, rows, k = table.coords, table.columns, len(table.coords), len(best)
    room = min(rows, steps)
    entries = min(room * rows, _MOST_CANDIDATES) + rows + 1
    scale = 1 / radius
    search = swaps.Search(
        table.group_index,
        table.least,
        table.capacity,
        np.empty(k, np.int64),
        np.zeros(len(table.capacity), np.uint64),
        np.zeros(rows, np.int32),
        np.zeros(k, np.int32),
        np.zeros(room + 1, np.int64),
        np.empty(entries, np.int32),
        np.empty(entries + LANES, np.float32),
        np.zeros((room // 64 + 1, rows), np.uint64),
        np.zeros(room, np.int64),
        np.zeros((room // 64 + 1, swaps.DIGITS), np.uint64),
        np.zeros((room // 64 + 1, k + 1), np.uint64),
        np.empty(k, np.int64),
        np.empty(rows + 2, np.int32),
    )
    stale = np.empty(k, np.int32)
    exact, near = np.empty(rows), np.empty((k, rows), np.float32)
    min_dist, pad = np.empty(rows + LANES, np.float32)[:rows], np.empty(rows, np.float32)
    for center in range(k):
        search.centers[center] = best[center]
        search.of_group[table.group_index[best[center]]] |= uint64(1) << uint64(center)
        search.tabu_until[best[center]], stale[center] = swaps.NEVER, 1
    for row in range(rows):
        pad[row] = margin[row] * scale
        if not table.capacity[table.group_index[row]] or table.avoided[row]:
            search.tabu_until[row] = swaps.NEVER
    unit = scale * (spec.sphere if spec.sphere > 0 else 1.0)

    witnesses, least, target = int64(0), math.inf, 0.0
    stride, since, rng_state = _FIRST_STRIDE, 0, seed
    goal, most_target = plan.least_target * scale, plan.most_target * scale
    largest, seen = np.empty(table.n_outliers + 1), np.empty(room, np.int64)
    for now in range(steps):
        rng_state = rng_state * 48271 % 2147483647
        aim = target
        uncovered = swaps.list_uncovered(search, witnesses)
        uncovered = swaps.drop_outliers(search, uncovered, table.n_outliers)
        if uncovered:
            for index in range(uncovered):
                missed = int64(search.scratch[index])
                swaps.set_weight(search, missed, search.weight[missed] + 1)
            witness = int64(search.scratch[(rng_state >> 8) % uncovered])
            center = swaps.swap(search, witnesses, witness, now, rng_state, plan.move_penalty)
            if center >= 0:
                stale[center] = 1
            if center < 0 or now - since > k // 2 + 1:  # The target seems out of reach.
                stride, since = max(stride / 2, _LAST_STRIDE), now
                aim = least * (1 - stride)
        else:
            for center in range(k):
                if stale[center]:
                    rdist_to_all(spec, coords, columns, search.centers[center], exact)
                    _rescale(spec, exact, unit, 0.0, near[center])
                    stale[center] = 0
            _needs(near, pad, min_dist)
            reached = radius_of(min_dist, largest)
            if reached < least:
                least = reached
                aim = least * (1 - stride)
                for center in range(k):
                    best[center] = search.centers[center]
            if least <= goal or witnesses == room or search.starts[witnesses] + rows >= entries:
                break
            worst = _next_witness(min_dist, seen, witnesses, plan.picked_once)
            rdist_to_all(spec, coords, columns, worst, exact)
            _rescale(spec, exact, unit, float64(pad[worst]), min_dist)
            swaps.list_candidates(search, witnesses, min_dist, least)
            swaps.move_target(search, witnesses, witnesses + 1, 0.0, target)
            # The heaviest are the first to be left uncovered.
            swaps.set_weight(search, witnesses, steps if table.avoided[worst] else 1)
            witnesses, since = witnesses + 1, now
        aim = min(max(aim, goal), most_target)
        if target != aim:
            swaps.move_target(search, int64(0), witnesses, target, aim)
            target = aim
