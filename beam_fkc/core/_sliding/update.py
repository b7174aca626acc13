"""One block into the whole ladder, which grows and shrinks to fit the window's distances."""

import math

import numpy as np
from numba import int64

from beam_fkc.core._sliding.guess import Block, represent, validate
from beam_fkc.core._sliding.ladder import CELLS, GONE, REP, REPS, VALIDATORS, Ladder, Rules
from beam_fkc.core._sliding.neighbors import new_board
from beam_fkc.core.compiled import kernel, loop, step
from beam_fkc.core.distance import Gauge, apart, between, expand, reduce


@loop
def _rung(base: float, distance: float) -> int:
    """The exponent of the smallest guess with 2γ >= distance."""
    distance = min(max(distance, 1e-300), 1e300)
    exponent = math.floor(math.log(distance / 2) / math.log(base))
    while 2 * math.pow(base, float(exponent)) < distance:
        exponent += 1
    return exponent


@loop
def _closest_pair(gauge: Gauge, coords: np.ndarray, rows: np.ndarray, count: int) -> float:
    least = math.inf
    for i in range(count):
        for j in range(i):
            least = min(least, apart(gauge, coords, int64(rows[i]), int64(rows[j])))
    return expand(gauge, least) if count > 1 else math.inf


@loop
def _reach(gauge: Gauge, coords: np.ndarray, block: Block, old: Ladder) -> float:
    """How far the block strays from the top's v-attractor, or from its own first point."""
    anchor, farthest = block.fresh, 0.0
    if old.starts[-2, VALIDATORS] < old.starts[-1, VALIDATORS] and old.validators[-1] >= block.live:
        anchor = old.validators[-1]
    for row in range(block.fresh, len(coords)):
        distance = between(gauge, coords, row, anchor)
        if distance > farthest:
            farthest = distance
    return expand(gauge, farthest)


@step
def _with_room(array: np.ndarray, used: int, more: int) -> np.ndarray:
    if used + more <= len(array):
        return array
    larger = np.empty(2 * (used + more), array.dtype)
    for index in range(used):
        larger[index] = array[index]
    return larger


@step
def _pack(new: Ladder, rows: int) -> tuple[Ladder, np.ndarray]:
    """Drop the rows that no guess holds. Returns the renumbered ladder and the rows kept."""
    validators = np.empty(new.starts[-1, VALIDATORS], np.int32)
    cells = np.empty(new.starts[-1, CELLS], np.int32)
    reps = np.empty(new.starts[-1, REPS], REP)
    number = np.zeros(rows + 1, np.int32)  # The last entry is GONE's.
    for index in range(len(validators)):
        number[new.validators[index]] = 1
    for index in range(len(cells)):
        number[new.cells[index]] = 1
    for index in range(len(reps)):
        number[new.reps[index].row] = 1
    kept, count = np.empty(rows + 1, np.int64), 0
    for row in range(rows):
        held = number[row]
        number[row], kept[count] = count, row
        count += held
    number[GONE] = GONE
    for index in range(len(validators)):
        validators[index] = number[new.validators[index]]
    for index in range(len(cells)):
        cells[index] = number[new.cells[index]]
    for index in range(len(reps)):
        reps[index] = new.reps[index]
        reps[index].row = number[reps[index].row]
    return Ladder(new.lowest, new.starts, validators, cells, reps), kept[:count]


@kernel
def update(
    gauge: Gauge, rules: Rules, old: Ladder, coords: np.ndarray, block: Block
) -> tuple[Ladder, np.ndarray, bool]:
    """The ladder after the block, the rows it holds, and whether a distance was out of range.

    A guess below the old ladder starts as a copy of the floor, and one above it as a copy of the
    top. The first guess left with one v-attractor is complete, and becomes the new top.
    """
    rows, k, stored = len(coords), rules.k, len(old.starts) - 2
    board = new_board(gauge, coords, rows)
    found = np.empty(k + 1, np.int32)
    skip = not rules.compact
    count, lanes, skip = validate(board, block, rules, 0.0, skip, old, int64(0), found)

    closest, reach = _closest_pair(gauge, coords, found, count), _reach(gauge, coords, block, old)
    top = _rung(rules.base, reach if count > 1 or stored else 1.0)
    top = max(top, old.lowest + stored - 1) if stored else top
    lowest, last = min(_rung(rules.base, closest), top), -(1 << 40)
    if rules.dmax > 0:
        last = _rung(rules.base, 2 * rules.dmax)
        top = max(top, last) if count > 1 or stored else last
        lowest = _rung(rules.base, min(closest, rules.dmin * min(1.0, 2 / rules.base)))
        lowest = min(lowest, top)
    elif count <= 1:
        top = lowest - 1
    outside = rules.dmax > 0 and (closest < rules.dmin * 0.999 or reach > rules.dmax * 1.001)

    starts = np.zeros((top - lowest + 3, 3), np.int32)
    validators, cells, reps = np.empty(256, np.int32), np.empty(0, np.int32), np.empty(0, REP)
    guess, gamma, source = 0, 0.0, int64(0)
    while True:
        v_used, c_used, r_used = (
            starts[guess, VALIDATORS],
            starts[guess, CELLS],
            starts[guess, REPS],
        )
        validators = _with_room(validators, v_used, count)
        cells, reps = _with_room(cells, c_used, rows), _with_room(reps, r_used, rows)
        for index in range(count):
            validators[v_used + index] = found[index]
        horizon = int64(found[0]) if count > k else block.live
        c_count, r_count = represent(
            board, block, rules, gamma, horizon, lanes, old, source, cells[c_used:], reps[r_used:]
        )
        exponent = lowest + guess
        guess += 1
        starts[guess, VALIDATORS] = v_used + count
        starts[guess, CELLS], starts[guess, REPS] = c_used + c_count, r_used + r_count
        if exponent > top or (count <= 1 and exponent > last):
            break
        gamma = math.pow(rules.base, float(exponent))
        source = min(max(exponent - old.lowest + 1, 0), stored)
        limit = math.inf if exponent == top else reduce(gauge, 2 * gamma)
        count, lanes, skip = validate(
            board, block, rules, limit, skip and exponent < top, old, source, found
        )
    ladder, kept = _pack(Ladder(lowest, starts[: guess + 1], validators, cells, reps), rows)
    return ladder, kept, outside
