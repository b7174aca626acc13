"""Lower the radius of a few centers by local search, with swaps that keep the choice fair.

The search asks for a cover at a *target* just under the best radius so far. Only *witnesses*, the
points that were once the farthest, are checked at each step. A step brings in a point that covers
an uncovered witness; of the centers that it may replace, the one that is missed the least goes.
Witnesses gain weight while they are uncovered, so the search leaves local optima, and chains of
swaps trade groups between centers.

A set of witnesses is held as bits. So are their weights, one set for each binary digit, so that the
weight of a set is a few population counts, with no branch to mispredict. Distances here are in
float32, on the most varied axes; the caller checks the result.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int64, uint32, uint64

from beam_fkc._core.geometry.distance import SQUARES, MetricSpec, largest_in, rdist_to_all
from beam_fkc._core.geometry.intrinsics import LANES, highest_bit, lanes_under, lowest_bit, popcount
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.nearest import Scan
from beam_fkc._core.solve.problem import Problem, SearchPlan, next_random, radius_of

#: The target lies so far under the best radius, as a share of it: at first, and at the least.
_FIRST_STRIDE, _LAST_STRIDE = 0.16, 0.01

#: So many candidates are kept for all witnesses together, and so many are tried at each step.
_MOST_CANDIDATES, _TRIED = 1 << 24, 32

#: The binary digits of a weight, which is at most twice the steps.
_DIGITS = 16

#: A step that no search reaches.
_NEVER = 1 << 30


class Table(NamedTuple):
    """Holds a `Scan`'s points and then a `Problem`'s fields, as the kernels take them."""

    coords: np.ndarray
    columns: np.ndarray  #: axes of `coords`, transposed; fewer than all give lower bounds
    group_index: np.ndarray
    capacity: np.ndarray
    n_outliers: int
    avoided: np.ndarray
    least: np.ndarray
    k: int

    @staticmethod
    def of(scan: Scan, problem: Problem) -> "Table":
        """Join the points and the problem."""
        return Table(scan.coords, scan.columns, *problem[:6])


class _Search(NamedTuple):
    """Holds the state of one search."""

    group_index: np.ndarray
    least: np.ndarray
    capacity: np.ndarray
    centers: np.ndarray
    of_group: np.ndarray  #: uint64 group -> a bit for each of its centers
    tabu_until: np.ndarray  #: row -> the step from which it may become a center
    moved: np.ndarray  #: center -> the step at which it came in
    starts: np.ndarray  #: witness -> where its entries begin in the next two
    candidates: np.ndarray  #: rows near the witness
    needed: np.ndarray  #: the radius that the witness needs of each; float32, with LANES to spare
    covers: np.ndarray  #: [witness // 64, row] -> a bit for each witness it covers at the target
    weight: np.ndarray  #: by witness
    digits: np.ndarray  #: [witness // 64, digit] -> a bit for each witness whose weight has it
    alone: np.ndarray  #: [witness // 64, center] -> those that only it covers; last, that none does
    loss: np.ndarray  #: center -> what it costs to replace, as a score
    scratch: np.ndarray  #: room for a list of rows or witnesses


class _Measured(NamedTuple):
    """Holds the distances of all the rows, as float32 fractions of the first radius."""

    unit: float  #: from a distance, or on a sphere a chord, to such a fraction
    pad: np.ndarray  #: row -> its margin
    near: np.ndarray  #: [center, row] -> their distance
    stale: np.ndarray  #: center -> whether it has moved since `near` was measured
    needs: np.ndarray  #: row -> the radius that it needs; its memory goes on for LANES more
    exact: np.ndarray  #: room for a reduced distance to each row, in float64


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
    rows, k, scale = len(table.coords), len(best), 1 / radius
    room = min(rows, steps)
    search, measured = _new_search(table, best, room), _new_measured(spec, k, margin, scale)
    witnesses, least, target = int64(0), math.inf, 0.0
    stride, since, rng_state = _FIRST_STRIDE, 0, seed
    goal, most_target = plan.least_target * scale, plan.most_target * scale
    largest, seen = np.empty(table.n_outliers + 1), np.empty(room, np.int64)
    for now in range(steps):
        rng_state = next_random(rng_state)
        aim = target
        uncovered = _list_uncovered(search, witnesses)
        uncovered = _drop_outliers(search, uncovered, table.n_outliers)
        if uncovered:  # Swap, so as to cover one of the witnesses.
            for index in range(uncovered):
                missed = int64(search.scratch[index])
                _set_weight(search, missed, search.weight[missed] + 1)
            witness = int64(search.scratch[(rng_state >> 8) % uncovered])
            center = _swap(search, witnesses, witness, now, rng_state, plan.move_penalty)
            if center >= 0:
                measured.stale[center] = 1
            if center < 0 or now - since > k // 2 + 1:  # The target seems out of reach.
                stride, since = max(stride / 2, _LAST_STRIDE), now
                aim = least * (1 - stride)
        else:  # Measure all the rows, and make the farthest a witness.
            _measure_rows(spec, table, search.centers, measured)
            reached = radius_of(measured.needs, largest)
            if reached < least:
                least = reached
                aim = least * (1 - stride)
                for center in range(k):
                    best[center] = search.centers[center]
            is_full = witnesses == room or search.starts[witnesses] + rows >= len(search.candidates)
            if least <= goal or is_full:
                break
            worst = _next_witness(measured.needs, seen, witnesses, plan.picked_once)
            _measure_from(
                spec, table, worst, float64(measured.pad[worst]), measured, measured.needs
            )
            _list_candidates(search, witnesses, measured.needs, least)
            _move_target(search, witnesses, witnesses + 1, 0.0, target)
            # The heaviest are the first to be left uncovered.
            _set_weight(search, witnesses, steps if table.avoided[worst] else 1)
            witnesses, since = witnesses + 1, now
        aim = min(max(aim, goal), most_target)
        if target != aim:
            _move_target(search, int64(0), witnesses, target, aim)
            target = aim


@jit_alloc
def _new_search(table: Table, centers: np.ndarray, room: int) -> _Search:
    """Start a search at these centers, with room for so many witnesses."""
    rows, k, words = len(table.coords), len(centers), room // 64 + 1
    entries = min(room * rows, _MOST_CANDIDATES) + rows + 1
    search = _Search(
        group_index=table.group_index,
        least=table.least,
        capacity=table.capacity,
        centers=np.empty(k, np.int64),
        of_group=np.zeros(len(table.capacity), np.uint64),
        tabu_until=np.zeros(rows, np.int32),
        moved=np.zeros(k, np.int32),
        starts=np.zeros(room + 1, np.int64),
        candidates=np.empty(entries, np.int32),
        needed=np.empty(entries + LANES, np.float32),
        covers=np.zeros((words, rows), np.uint64),
        weight=np.zeros(room, np.int64),
        digits=np.zeros((words, _DIGITS), np.uint64),
        alone=np.zeros((words, k + 1), np.uint64),
        loss=np.empty(k, np.int64),
        scratch=np.empty(rows + 2, np.int32),
    )
    for center in range(k):
        search.centers[center] = centers[center]
        search.of_group[table.group_index[centers[center]]] |= uint64(1) << uint64(center)
        search.tabu_until[centers[center]] = _NEVER
    for row in range(rows):
        if not table.capacity[table.group_index[row]] or table.avoided[row]:
            search.tabu_until[row] = _NEVER
    return search


@jit_alloc
def _new_measured(spec: MetricSpec, k: int, margin: np.ndarray, scale: float) -> _Measured:
    rows = len(margin)
    measured = _Measured(
        unit=scale * (spec.sphere if spec.sphere > 0 else 1.0),
        pad=np.empty(rows, np.float32),
        near=np.empty((k, rows), np.float32),
        stale=np.empty(k, np.int32),
        needs=np.empty(rows + LANES, np.float32)[:rows],
        exact=np.empty(rows),
    )
    for center in range(k):
        measured.stale[center] = 1
    for row in range(rows):
        measured.pad[row] = margin[row] * scale
    return measured


@jit_noalloc
def _measure_rows(spec: MetricSpec, table: Table, centers: np.ndarray, measured: _Measured) -> None:
    """Bring `needs` up to date. Only the centers that have moved are measured again."""
    for center in range(len(centers)):
        if measured.stale[center]:
            _measure_from(spec, table, centers[center], 0.0, measured, measured.near[center])
            measured.stale[center] = 0
    _needs(measured.near, measured.pad, measured.needs)


@jit_noalloc
def _measure_from(
    spec: MetricSpec, table: Table, source: int, extra: float, measured: _Measured, out: np.ndarray
) -> None:
    """Write each row's distance from the row `source`, plus `extra`."""
    exact, scale = measured.exact, measured.unit
    rdist_to_all(spec, table.coords, table.columns, source, exact)
    if spec.kind == SQUARES:
        for row in range(len(out)):
            out[row] = np.sqrt(float32(exact[row] * scale * scale)) + float32(extra)
    else:
        for row in range(len(out)):
            out[row] = float32(exact[row] * scale) + float32(extra)


@jit_noalloc
def _needs(near: np.ndarray, pad: np.ndarray, min_dist: np.ndarray) -> None:
    """Leave in `min_dist` the radius that each row needs."""
    last, least = len(near) - 1, min_dist.view(np.int32)
    near = near.view(np.int32)  # Bits are compared, as in `largest_in`.
    for row in range(len(least)):
        least[row] = near[last, row]
    for center in range(0, last, 4):  # Four at once, the last of them again if need be.
        a, b = near[center], near[min(center + 1, last)]
        c, d = near[min(center + 2, last)], near[min(center + 3, last)]
        for row in range(len(min_dist)):
            least[row] = min(min(min(a[row], b[row]), min(c[row], d[row])), least[row])
    for row in range(len(min_dist)):
        min_dist[row] += pad[row]


@jit_noalloc
def _next_witness(min_dist: np.ndarray, seen: np.ndarray, witnesses: int, once: int) -> int:
    """Return the farthest row, other than the first `once` witnesses."""
    for witness in range(min(witnesses, once)):
        min_dist[seen[witness]] = 0
    seen[witnesses] = argmax(min_dist)
    return seen[witnesses]


@jit_noalloc
def argmax(values: np.ndarray) -> int:
    """Return the index of the first largest value. None is negative.

    NumPy's own is slower, and slower to compile.
    """
    first, most = int64(0), -1.0
    for start in range(0, len(values), 64):
        largest = largest_in(values, start, min(start + 64, len(values)))
        first, most = (start, largest) if largest > most else (first, most)
    for row in range(first, min(first + 64, len(values))):
        if values[uint64(row)] == most:
            return row
    return first


@jit_noalloc
def _list_candidates(search: _Search, witness: int, needs: np.ndarray, least: float) -> None:
    """List the rows that could cover a new witness at a target under `least`.

    The memory of `needs` goes on for LANES more.
    """
    last = search.starts[witness]
    for start in range(0, len(needs), LANES):
        bits = lanes_under(needs, start, len(needs), least)
        while bits:
            row = uint64(start + lowest_bit(bits))
            search.candidates[uint64(last)], search.needed[uint64(last)] = row, needs[row]
            bits, last = bits & (bits - uint64(1)), last + 1
    search.starts[witness + 1] = last


@jit_noalloc
def _move_target(search: _Search, first: int, stop: int, old: float, new: float) -> None:
    """Bring `covers` from one target to another, for the witnesses from `first` to `stop`."""
    for witness in range(first, stop):
        covers, bit = search.covers[witness >> 6], uint64(1) << uint64(witness & 63)
        end = search.starts[witness + 1]
        for start in range(search.starts[witness], end, LANES):
            changed = lanes_under(search.needed, start, end, old)
            changed ^= lanes_under(search.needed, start, end, new)
            while changed:
                covers[uint32(search.candidates[uint64(start + lowest_bit(changed))])] ^= bit
                changed &= changed - uint64(1)


@jit_noalloc
def _list_uncovered(search: _Search, witnesses: int) -> int:
    """Set `alone`, list the uncovered witnesses in `scratch`, and count them."""
    k, count = len(search.centers), 0
    for word in range((witnesses + 63) >> 6):
        covers, once, twice = search.covers[word], uint64(0), uint64(0)
        for center in range(k):
            twice |= once & covers[uint64(search.centers[center])]
            once |= covers[uint64(search.centers[center])]
        for center in range(k):
            search.alone[word, center] = covers[uint64(search.centers[center])] & ~twice
        bits = ~once & ~uint64(0) >> uint64(max(64 * (word + 1) - witnesses, 0))
        search.alone[word, k] = bits
        while bits:
            search.scratch[count] = 64 * word + lowest_bit(bits)
            bits, count = bits & (bits - uint64(1)), count + 1
    return count


@jit_noalloc
def _drop_outliers(search: _Search, uncovered: int, n_outliers: int) -> int:
    """Take the heaviest uncovered witnesses off the list, as outliers; return how many are left."""
    for _ in range(min(n_outliers, uncovered)):
        heaviest = 0
        for index in range(uncovered):
            if search.weight[search.scratch[index]] > search.weight[search.scratch[heaviest]]:
                heaviest = index
        uncovered -= 1
        witness = search.scratch[heaviest]
        search.alone[witness >> 6, len(search.centers)] ^= uint64(1) << uint64(witness & 63)
        search.scratch[heaviest] = search.scratch[uncovered]
    return uncovered


@jit_noalloc
def _swap(
    search: _Search, witnesses: int, witness: int, now: int, rng_state: int, move_penalty: int
) -> int:
    """Make the best swap that covers `witness`. Return the center that changed, or -1.

    Moving a center for the first time costs `move_penalty`.
    """
    k, count, words = uint64(len(search.centers)), 0, (witnesses + 63) >> 6
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row = uint32(search.candidates[uint64(index)])
        search.scratch[uint64(count)] = row
        count += int64(bits[row] >> shift) & (search.tabu_until[row] <= now)
    digits, spare = _set_losses(search, words, move_penalty), _spare_centers(search)
    best, best_row, best_center = -(1 << 62), int64(-1), int64(-1)
    stride = count // _TRIED + 1
    for index in range(rng_state % stride, count, stride):
        row = uint32(search.scratch[uint64(index)])
        group = uint32(search.group_index[row])
        replaceable = search.of_group[group]
        if spare and popcount(replaceable) < search.capacity[group]:
            replaceable |= spare
        while replaceable:
            center, gain = int64(lowest_bit(replaceable)), 0
            for word in range(words):
                wanted = search.alone[word, k] | search.alone[word, uint64(center)]
                gain += _weight_of(search, word, search.covers[word, row] & wanted, digits)
            score = (gain << 24) - search.loss[uint64(center)]
            if score > best:
                best, best_row, best_center = score, int64(row), center
            replaceable &= replaceable - uint64(1)
    if best_center >= 0:
        bit = uint64(1) << uint64(best_center)
        search.of_group[search.group_index[search.centers[best_center]]] ^= bit
        search.of_group[search.group_index[best_row]] ^= bit
        search.tabu_until[search.centers[best_center]] = now + 3
        search.tabu_until[best_row] = _NEVER
        search.centers[best_center], search.moved[best_center] = best_row, now
    return best_center


@jit_inline
def _set_weight(search: _Search, witness: int, weight: int) -> None:
    changed, bit = weight ^ search.weight[witness], uint64(1) << uint64(witness & 63)
    search.weight[witness] = weight
    for digit in range(highest_bit(changed) + 1):
        search.digits[witness >> 6, digit] ^= bit * uint64(changed >> digit & 1)


@jit_inline
def _weight_of(search: _Search, word: int, witnesses: int, digits: int) -> int:
    """Return the total weight of the witnesses whose bits are set in one word."""
    total = 0
    for digit in range(digits):
        total += popcount(witnesses & search.digits[uint64(word), uint64(digit)]) << digit
    return total


@jit_inline
def _set_losses(search: _Search, words: int, move_penalty: int) -> int:
    """Set each center's `loss`, and return how many digits the weights in play have.

    Of centers that are missed alike, the one that has stood the longest has the least loss.
    """
    k, digits = len(search.centers), 0
    for word in range(words):
        in_play = uint64(0)
        for center in range(k + 1):
            in_play |= search.alone[word, center]
        for digit in range(digits, _DIGITS):
            digits = digit + 1 if search.digits[word, digit] & in_play else digits
    for center in range(k):
        loss = 0 if search.moved[center] else move_penalty
        for word in range(words):
            loss += _weight_of(search, word, search.alone[word, center], digits)
        search.loss[center] = (loss << 24) + search.moved[center]
    return digits


@jit_inline
def _spare_centers(search: _Search) -> int:
    """Return a bit for each center whose group can do with one fewer."""
    spare = uint64(0)
    for center in range(len(search.centers)):
        group = uint32(search.group_index[uint64(search.centers[center])])
        if popcount(search.of_group[group]) > search.least[group]:
            spare |= search.of_group[group]
    return spare
