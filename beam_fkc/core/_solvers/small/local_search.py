"""Local search that lowers the radius of a fair choice by swapping centers within their groups.

It asks for a cover at a target just under the best radius so far. Only *witnesses*, the points that
were once the farthest, are checked at each step, one bit each. A step brings in a point that covers
an uncovered witness, in place of the center of its group that is missed the least. Witnesses gain
weight while uncovered, so the search leaves local optima, and chains of swaps trade groups between
centers. Distances here are in float32, on the most varied axes; the caller checks the result.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int64, uint32, uint64

from beam_fkc.core._jit.decorators import jit_entry, jit_noalloc
from beam_fkc.core._jit.intrinsics import highest_bit
from beam_fkc.core._solvers.bounds import radius_of
from beam_fkc.core._solvers.problem import SearchPlan
from beam_fkc.core._solvers.small.table import Table, argmax
from beam_fkc.core.distance import SQUARES, MetricSpec, rdist_to_all

_FIRST_STRIDE, _LAST_STRIDE = 0.16, 0.01  # how far under the best radius the target lies
_TRIED = 32  # candidates at each step
_MOST_CANDIDATES = 1 << 24  # kept for all witnesses together


class _Search(NamedTuple):
    group_index: np.ndarray
    centers: np.ndarray
    tabu_until: np.ndarray  #: row -> the step from which it may become a center
    moved: np.ndarray  #: center -> the step at which it came in
    starts: np.ndarray  #: witness -> where its entries begin in the next two
    candidates: np.ndarray  #: rows near the witness
    needed: np.ndarray  #: the radius that the witness needs of each
    covers: np.ndarray  #: [witness // 64, row] -> a bit for each witness it covers at the target
    weight: np.ndarray  #: by witness
    owner: np.ndarray  #: witness -> the one center that covers it; k if none; k + 1 if several
    loss: np.ndarray  #: center -> the weight that it alone covers
    gain: np.ndarray  #: owner -> the weight of its witnesses that a candidate covers
    scratch: np.ndarray  #: room for a list of rows or witnesses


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
def _list_candidates(search: _Search, witness: int, needs: np.ndarray, least: float) -> None:
    """List the rows that could cover a new witness at a target under `least`."""
    first = last = search.starts[witness]
    for row in range(len(needs)):
        search.candidates[uint64(last)] = row
        last += needs[row] < float32(least)
    for index in range(first, last):
        search.needed[index] = needs[uint32(search.candidates[index])]
    search.starts[witness + 1] = last


@jit_noalloc
def _set_covers(search: _Search, witness: int, target: float) -> None:
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row, covers = uint32(search.candidates[index]), search.needed[index] < float32(target)
        bits[row] = bits[row] & ~(uint64(1) << shift) | uint64(covers) << shift


@jit_noalloc
def _set_all_covers(search: _Search, witnesses: int, target: float) -> None:
    for witness in range(witnesses):
        _set_covers(search, witness, target)


@jit_noalloc
def _next_witness(min_dist: np.ndarray, seen: np.ndarray, witnesses: int, once: int) -> int:
    """The farthest row, other than the first `once` witnesses."""
    for witness in range(min(witnesses, once)):
        min_dist[seen[witness]] = 0
    seen[witnesses] = argmax(min_dist)
    return seen[witnesses]


@jit_noalloc
def _uncovered(search: _Search, witnesses: int) -> int:
    """Set `owner` and `loss`, list the uncovered witnesses in `scratch`, and count them."""
    k, count = len(search.centers), 0
    for witness in range(witnesses):
        search.owner[witness] = k
    for center in range(k):
        search.loss[center] = 0
        for word in range((witnesses + 63) >> 6):
            bits = search.covers[word, search.centers[center]]
            while bits:
                bit = highest_bit(bits)
                bits ^= uint64(1) << uint64(bit)
                witness = uint64(64 * word + bit)
                search.owner[witness] = center if search.owner[witness] == k else k + 1
    for witness in range(witnesses):
        search.loss[uint32(search.owner[witness])] += search.weight[witness]
        search.scratch[count] = witness
        count += search.owner[witness] == k
    return count


@jit_noalloc
def _swap(
    search: _Search, witnesses: int, witness: int, now: int, rng_state: int, move_penalty: int
) -> int:
    """Make the best swap that covers `witness`. Returns the center changed, or -1.

    Moving a center for the first time costs `move_penalty`.
    """
    k, count = len(search.centers), 0
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row = uint32(search.candidates[index])
        search.scratch[uint64(count)] = row
        count += int64(bits[row] >> shift) & (search.tabu_until[row] <= now)
    best, best_row, best_center = -(1 << 62), -1, -1
    stride = count // _TRIED + 1
    for index in range(rng_state % stride, count, stride):
        row = uint32(search.scratch[index])
        for owner in range(k + 2):
            search.gain[owner] = 0
        for word in range((witnesses + 63) >> 6):
            covered = search.covers[word, row]
            while covered:
                bit = highest_bit(covered)
                covered ^= uint64(1) << uint64(bit)
                other = uint64(64 * word + bit)
                search.gain[uint32(search.owner[other])] += search.weight[other]
        for center in range(k):
            if search.group_index[uint64(search.centers[center])] == search.group_index[row]:
                change = search.gain[k] + search.gain[center] - search.loss[center]
                change -= 0 if search.moved[center] else move_penalty
                score = (change << 24) - search.moved[center]  # Ties go to the longest unmoved.
                if score > best:
                    best, best_row, best_center = score, int64(row), center
    if best_center >= 0:
        search.tabu_until[search.centers[best_center]], search.tabu_until[best_row] = (
            now + 3,
            1 << 30,
        )
        search.centers[best_center], search.moved[best_center] = best_row, now
    return best_center


@jit_noalloc
def _drop_outliers(search: _Search, uncovered: int, n_outliers: int) -> int:
    """Take the heaviest uncovered witnesses off the list, as outliers; return how many are left."""
    for _ in range(min(n_outliers, uncovered)):
        heaviest = 0
        for index in range(uncovered):
            if search.weight[search.scratch[index]] > search.weight[search.scratch[heaviest]]:
                heaviest = index
        uncovered -= 1
        search.owner[search.scratch[heaviest]] = len(search.centers) + 1
        search.scratch[heaviest] = search.scratch[uncovered]
    return uncovered


@jit_noalloc
def _needs(near: np.ndarray, pad: np.ndarray, min_dist: np.ndarray) -> None:
    """Leave in `min_dist` the radius that each row needs."""
    for row in range(len(min_dist)):
        min_dist[row] = np.inf
    for center in range(len(near)):
        distance = near[center]
        for row in range(len(min_dist)):
            min_dist[row] = min(min_dist[row], distance[row])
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
    search = _Search(
        table.group_index,
        np.empty(k, np.int64),
        np.zeros(rows, np.int32),
        np.zeros(k, np.int32),
        np.zeros(room + 1, np.int64),
        np.empty(entries, np.int32),
        np.empty(entries, np.float32),
        np.zeros((room // 64 + 1, rows), np.uint64),
        np.empty(room, np.int32),
        np.empty(room, np.int32),
        np.zeros(k + 2, np.int32),
        np.zeros(k + 2, np.int32),
        np.empty(rows + 2, np.int32),
    )
    stale = np.empty(k, np.int32)
    exact, near = np.empty(rows), np.empty((k, rows), np.float32)
    min_dist, pad = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for center in range(k):
        search.centers[center] = best[center]
        search.tabu_until[best[center]], stale[center] = 1 << 30, 1
    for row in range(rows):
        pad[row] = margin[row] * scale
        if not table.capacity[table.group_index[row]] or table.avoided[row]:
            search.tabu_until[row] = 1 << 30
    unit = scale * (spec.sphere if spec.sphere > 0 else 1.0)

    witnesses, least, target = int64(0), math.inf, 0.0
    stride, since, rng_state = _FIRST_STRIDE, 0, seed
    goal, most_target = plan.least_target * scale, plan.most_target * scale
    largest, seen = np.empty(table.n_outliers + 1), np.empty(room, np.int64)
    for now in range(steps):
        rng_state = rng_state * 48271 % 2147483647
        aim = target
        uncovered = _drop_outliers(search, _uncovered(search, witnesses), table.n_outliers)
        if uncovered:
            for index in range(uncovered):
                search.weight[search.scratch[index]] += 1
            witness = int64(search.scratch[(rng_state >> 8) % uncovered])
            center = _swap(search, witnesses, witness, now, rng_state, plan.move_penalty)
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
            _list_candidates(search, witnesses, min_dist, least)
            _set_covers(search, witnesses, target)
            # The heaviest are the first to be left uncovered.
            search.weight[witnesses], since = steps if table.avoided[worst] else 1, now
            witnesses += 1
        aim = min(max(aim, goal), most_target)
        if target != aim:
            target = aim
            _set_all_covers(search, witnesses, target)
