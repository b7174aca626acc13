"""Local search that lowers the radius of a fair choice by swapping centers within their groups.

It asks for a cover at a target just under the best radius so far. Only *witnesses*, the points that
were once the farthest, are checked at each step, one bit each. A step brings in a point that covers
an uncovered witness, in place of the center of its group that is missed the least. Witnesses gain
weight while uncovered, so the search leaves local optima, and chains of swaps trade groups between
centers. Distances here are rough (float32, on the most varied axes); the caller checks the result.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int64, uint32, uint64

from beam_fkc.core._jit.intrinsics import highest_bit
from beam_fkc.core._solvers.problem import Problem, farthest, radius_of
from beam_fkc.core.compiled import kernel, loop
from beam_fkc.core.distance import SQUARES, Gauge, sweep

_FIRST_STRIDE, _LAST_STRIDE = 0.16, 0.01  # how far under the best radius the target lies
_TOLL = 2  # in witnesses' weight, where centers should stay
_CANDIDATES = 32  # tried at each step
_MOST_OPTIONS = 1 << 24  # kept for all witnesses together


class _Search(NamedTuple):
    slots: np.ndarray
    centers: np.ndarray
    rest: np.ndarray  #: row -> the step from which it may become a center
    moved: np.ndarray  #: center -> the step at which it came in
    starts: np.ndarray  #: witness -> where its entries begin in the next two
    options: np.ndarray  #: rows near the witness
    reach: np.ndarray  #: the radius that the witness needs of each
    covers: np.ndarray  #: [witness // 64, row] -> a bit for each witness it covers at the target
    weight: np.ndarray  #: by witness
    owner: np.ndarray  #: witness -> the one center that covers it; k if none; k + 1 if several
    loss: np.ndarray  #: center -> the weight that it alone covers
    gain: np.ndarray  #: owner -> the weight of its witnesses that a candidate covers
    pool: np.ndarray  #: room for a list of rows or witnesses


@loop
def _shrink(gauge: Gauge, exact: np.ndarray, scale: float, extra: float, out: np.ndarray) -> None:
    """Reduced distances as float32 fractions of the first radius, plus `extra`."""
    if gauge.kind == SQUARES:
        for row in range(len(out)):
            out[row] = np.sqrt(float32(exact[row] * scale * scale)) + float32(extra)
    else:
        for row in range(len(out)):
            out[row] = float32(exact[row] * scale) + float32(extra)


@loop
def _enlist(search: _Search, witness: int, needs: np.ndarray, least: float) -> None:
    """List the rows that could cover a new witness at a target under `least`."""
    first = last = search.starts[witness]
    for row in range(len(needs)):
        search.options[uint64(last)] = row
        last += needs[row] < float32(least)
    for index in range(first, last):
        search.reach[index] = needs[uint32(search.options[index])]
    search.starts[witness + 1] = last


@loop
def _mark(search: _Search, witness: int, target: float) -> None:
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row, covers = uint32(search.options[index]), search.reach[index] < float32(target)
        bits[row] = bits[row] & ~(uint64(1) << shift) | uint64(covers) << shift


@loop
def _mark_all(search: _Search, witnesses: int, target: float) -> None:
    for witness in range(witnesses):
        _mark(search, witness, target)


@loop
def _next_witness(gap: np.ndarray, seen: np.ndarray, witnesses: int, spare: int) -> int:
    """The farthest row. Outliers stay the farthest, so with them, the farthest that is new."""
    if spare:
        for witness in range(witnesses):
            gap[seen[witness]] = 0
    seen[witnesses] = farthest(gap)
    return seen[witnesses]


@loop
def _uncovered(search: _Search, witnesses: int) -> int:
    """Set `owner` and `loss`, and list the uncovered witnesses in `pool`; return their number."""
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
        search.pool[count] = witness
        count += search.owner[witness] == k
    return count


@loop
def _swap(search: _Search, witnesses: int, witness: int, now: int, chance: int, toll: int) -> int:
    """Make the best swap that covers `witness`. Returns the center changed, or -1.

    Moving a center for the first time costs `toll`.
    """
    k, count = len(search.centers), 0
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row = uint32(search.options[index])
        search.pool[uint64(count)] = row
        count += int64(bits[row] >> shift) & (search.rest[row] <= now)
    best, best_row, best_center = -(1 << 62), -1, -1
    stride = count // _CANDIDATES + 1
    for index in range(chance % stride, count, stride):
        row = uint32(search.pool[index])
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
            if search.slots[uint64(search.centers[center])] == search.slots[row]:
                change = search.gain[k] + search.gain[center] - search.loss[center]
                change -= 0 if search.moved[center] else toll
                score = (change << 24) - search.moved[center]  # Ties go to the longest unmoved.
                if score > best:
                    best, best_row, best_center = score, int64(row), center
    if best_center >= 0:
        search.rest[search.centers[best_center]], search.rest[best_row] = now + 3, 1 << 30
        search.centers[best_center], search.moved[best_center] = best_row, now
    return best_center


@loop
def _excuse(search: _Search, uncovered: int, spare: int) -> int:
    """Take the heaviest uncovered witnesses off the list, as outliers; return how many are left."""
    for _ in range(min(spare, uncovered)):
        heaviest = 0
        for index in range(uncovered):
            if search.weight[search.pool[index]] > search.weight[search.pool[heaviest]]:
                heaviest = index
        uncovered -= 1
        search.owner[search.pool[heaviest]] = len(search.centers) + 1
        search.pool[heaviest] = search.pool[uncovered]
    return uncovered


@loop
def _needs(near: np.ndarray, pad: np.ndarray, gap: np.ndarray) -> None:
    """Leave in `gap` the radius that each row needs."""
    for row in range(len(gap)):
        gap[row] = np.inf
    for center in range(len(near)):
        distance = near[center]
        for row in range(len(gap)):
            gap[row] = min(gap[row], distance[row])
    for row in range(len(gap)):
        gap[row] += pad[row]


@kernel
def polish(
    gauge: Gauge,
    problem: Problem,
    first: np.ndarray,
    margin: np.ndarray,
    radius: float,
    steps: int,
    enough: float,
) -> np.ndarray:
    """Centers no worse than `first`, whose radius is about `radius`, if each row adds `margin`.

    Given a radius that is `enough`, it aims at just that, and so moves few centers.
    """
    coords, columns, rows, k = problem.coords, problem.columns, len(problem.coords), len(first)
    room = min(rows, steps)
    entries = min(room * rows, _MOST_OPTIONS) + rows + 1
    scale = 1 / radius
    search = _Search(
        problem.slots,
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
    best, stale = np.empty(k, np.int64), np.empty(k, np.int32)
    exact, near = np.empty(rows), np.empty((k, rows), np.float32)
    gap, pad = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for center in range(k):
        search.centers[center] = best[center] = first[center]
        search.rest[first[center]], stale[center] = 1 << 30, 1
    for row in range(rows):
        pad[row] = margin[row] * scale
        if not problem.due[problem.slots[row]] or (problem.spare and problem.strays[row]):
            search.rest[row] = 1 << 30
    unit = scale * (gauge.sphere if gauge.sphere > 0 else 1.0)

    witnesses, least, target = int64(0), math.inf, 0.0
    stride, since, chance = _FIRST_STRIDE, 0, 1
    goal, largest, seen = enough * scale, np.empty(problem.spare + 1), np.empty(room, np.int64)
    for now in range(steps):
        chance = chance * 48271 % 2147483647
        aim = target
        uncovered = _excuse(search, _uncovered(search, witnesses), problem.spare)
        if uncovered:
            for index in range(uncovered):
                search.weight[search.pool[index]] += 1
            witness = int64(search.pool[(chance >> 8) % uncovered])
            center = _swap(search, witnesses, witness, now, chance, _TOLL if goal > 0 else 0)
            if center >= 0:
                stale[center] = 1
            if center < 0 or now - since > k // 2 + 1:  # The target seems out of reach.
                stride, since = max(stride / 2, _LAST_STRIDE), now
                aim = least * (1 - stride)
        else:
            for center in range(k):
                if stale[center]:
                    sweep(gauge, coords, columns, search.centers[center], exact)
                    _shrink(gauge, exact, unit, 0.0, near[center])
                    stale[center] = 0
            _needs(near, pad, gap)
            reached = radius_of(gap, largest)
            if reached < least:
                least = reached
                aim = least * (1 - stride)
                for center in range(k):
                    best[center] = search.centers[center]
            if least <= goal or witnesses == room or search.starts[witnesses] + rows >= entries:
                break
            worst = _next_witness(gap, seen, witnesses, problem.spare)
            sweep(gauge, coords, columns, worst, exact)
            _shrink(gauge, exact, unit, float64(pad[worst]), gap)
            _enlist(search, witnesses, gap, least)
            _mark(search, witnesses, target)
            stray = problem.spare and problem.strays[worst]  # It is the first to be excused.
            search.weight[witnesses], since = steps if stray else 1, now
            witnesses += 1
        if target != (goal if goal > 0 else aim):
            target = goal if goal > 0 else aim
            _mark_all(search, witnesses, target)
    return best
