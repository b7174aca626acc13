"""The paper's Update and Cleanup (Algorithms 1 and 2), for one guess and a whole block.

Only the state at the block's end matters. So the v-attractors go first and fix the horizon, and
the c-attractors see only the points from there on.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc.core._sliding.ladder import ALONE, CELLS, GONE, REP, REPS, VALIDATORS, Ladder, Rules
from beam_fkc.core._sliding.neighbors import Board, attract, seat
from beam_fkc.core.compiled import inlined, loop, step
from beam_fkc.core.distance import reduce


class Block(NamedTuple):
    """Which rows of the board are which: the pool comes first, then the new points."""

    slots: np.ndarray  #: row -> its group's slot
    live: int  #: rows before this have left the window
    fresh: int  #: rows from this on are new, and in the window


@loop
def _seat_from(board: Board, attractors: np.ndarray, begin: int, end: int, horizon: int) -> int:
    """Seat attractors[begin:end], but for those before the horizon; return how many."""
    count = int64(0)
    for index in range(begin, end):
        if attractors[index] >= horizon:
            seat(board, count, int64(attractors[index]))
            count += 1
    return count


@loop
def validate(
    board: Board,
    block: Block,
    rules: Rules,
    limit: float,
    skip: bool,
    old: Ladder,
    source: int,
    out: np.ndarray,
) -> tuple[int, int, bool]:
    """Write the guess's v-attractors to `out`: at most k + 1, pairwise more than `limit` apart.

    Returns their number, the lanes used, and whether it skipped ahead: if the block alone has
    k + 1 such points, nothing before them can matter.
    """
    rows, k, compact = len(board.coords), rules.k, rules.compact
    if skip and attract(board, rows - 1, block.fresh - 1, int64(0), limit, k + 1) > k:
        for index in range(k + 1):
            out[index] = board.members[k - index]
        return k + 1, k + 1, True
    begin, end = old.starts[source, VALIDATORS], old.starts[source + 1, VALIDATORS]
    lanes = _seat_from(board, old.validators, begin, end, block.live)
    if limit < np.inf or compact or not lanes:  # Otherwise the one attractor takes them all.
        lanes = attract(board, block.fresh, rows, lanes, limit, k + 1)
    count = min(lanes, k + 1)
    for index in range(count):
        out[index] = board.members[lanes - count + index]
    return count, lanes, False


@inlined
def _offer(
    rep: np.ndarray,
    at: int,
    tally: np.ndarray,
    rules: Rules,
    cell: int,
    slot: int,
    offset: float,
    spread: float,
) -> bool:
    """Offer a point to a cell's list for its group, newest first. True if it is kept, at `at`.

    `tally` has a row for each cell and group, and one more for each cell as a whole. A dropped
    point is charged to the oldest one of its group that is kept, which outlives it by the least.
    """
    whole = uint64(cell * (len(rules.keep) + 1))
    entry = whole + uint64(slot + 1)
    if tally[entry, 0] < rules.keep[uint32(slot)] or tally[whole, 0] < rules.newest:
        tally[whole, 0] += 1
        tally[entry, 0] += 1
        tally[entry, 1] = at
        rep[at].cell, rep[at].offset, rep[at].spread = cell, offset, spread
        return True
    heir = rep[uint32(tally[entry, 1])]
    heir.spread = max(heir.spread, max(offset, spread))
    return False


@loop
def _choose(
    board: Board,
    block: Block,
    rules: Rules,
    horizon: int,
    old_reps: np.ndarray,
    gone: int,
    tally: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write to `out`, newest first, the newest points of each cell and group; return how many."""
    count = int64(0)
    for row in range(len(board.coords) - 1, max(horizon, block.fresh) - 1, -1):
        slot, cell = block.slots[uint64(row)], gone + board.lane[uint64(row)]
        if _offer(out, count, tally, rules, cell, slot, board.offset[uint64(row)], ALONE):
            out[count].row = row
            count += 1
    for index in range(len(old_reps) - 1, -1, -1):
        rep = old_reps[index]
        if rep.row < horizon:
            break
        slot = block.slots[rep.row]
        if _offer(out, count, tally, rules, int64(rep.cell), slot, rep.offset, rep.spread):
            out[count].row = rep.row
            count += 1
    return count


@step
def represent(
    board: Board,
    block: Block,
    rules: Rules,
    gamma: float,
    horizon: int,
    lanes: int,
    old: Ladder,
    source: int,
    cells: np.ndarray,
    reps: np.ndarray,
) -> tuple[int, int]:
    """Write the guess's c-attractors and representatives, from the horizon on; count both.

    A compact sketch has no c-attractors of its own: the `lanes` that `validate` left serve.
    """
    begin, end = old.starts[source, CELLS], old.starts[source + 1, CELLS]
    rows = len(board.coords)
    gone = 0
    while begin + gone < end and old.cells[begin + gone] < (
        block.live if rules.compact else horizon
    ):
        gone += 1
    if not rules.compact:
        limit = reduce(board.gauge, rules.delta * gamma / 2)
        lanes = _seat_from(board, old.cells, begin, end, horizon)
        lanes = attract(board, max(horizon, block.fresh), rows, lanes, limit, rows)

    total = max(gone + lanes, end - begin)
    old_reps = old.reps[old.starts[source, REPS] : old.starts[source + 1, REPS]]
    tally = np.zeros((total * (len(rules.keep) + 1), 2), np.int32)
    chosen = np.empty(len(old_reps) + rows - block.fresh, REP)
    kept = _choose(board, block, rules, horizon, old_reps, gone, tally, chosen)

    # Cleanup: a cell lasts as long as it has a representative, though its attractor be gone.
    number, count = np.zeros(total, np.int32), 0
    for index in range(kept):
        number[chosen[index].cell] = 1
    for cell in range(total):
        if number[cell]:
            attractor = board.members[cell - gone] if gone <= cell < gone + lanes else GONE
            cells[count] = attractor if attractor >= horizon else GONE
            number[cell] = count
            count += 1
    for index in range(kept):
        reps[index] = chosen[kept - 1 - index]
        reps[index].cell = number[reps[index].cell]
    return count, kept
