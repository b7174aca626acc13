"""The points that one guess keeps of each cell, once the new points have their attractors."""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.jit.decorators import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.sliding.ladder import (
    C_ATTRACTORS,
    EXPIRED,
    REPS,
    BlockRows,
    KernelParams,
    Ladder,
)

#: Columns of `_Tally.lists`: the list's length, and where its oldest point is.
_LENGTH, _OLDEST = range(2)
_GOLDEN_RATIO = 0x9E3779B97F4A7C15


class Attraction(NamedTuple):
    """A guess's c-attractors, and for each row from `BlockRows.fresh` on, the one that took it."""

    attractors: np.ndarray  #: int32 position -> the attractor's row; the old ones come first
    position: np.ndarray  #: int32
    offset: np.ndarray  #: the reduced distance to the attractor


class _Tally(NamedTuple):
    """A cell has a list for each group. If most lists must be empty, they are found by a hash."""

    sizes: np.ndarray  #: cell -> how many points it keeps
    lists: np.ndarray
    keys: np.ndarray  #: for each of `lists`, its key plus 1, or 0 if free. Empty unless hashed.


@jit_inline
def _list_of(tally: _Tally, key: int) -> int:
    """The row of `tally.lists` for a key. A hashed table is never more than half full."""
    size = uint64(len(tally.keys))
    if not size:
        return uint64(key)
    at = ((uint64(key) * uint64(_GOLDEN_RATIO)) >> uint64(32)) * size >> uint64(32)
    while tally.keys[at] != 0 and tally.keys[at] != key + 1:
        at = at + uint64(1) if at + uint64(1) < size else uint64(0)
    tally.keys[at] = key + 1
    return at


@jit_inline
def _offer(
    out: np.ndarray,
    at: int,
    tally: _Tally,
    params: KernelParams,
    cell: int,
    group: int,
    offset: float,
    dropped_radius: float,
) -> bool:
    """Offer a point to a cell's list for its group, newest first. True if it is kept, at `at`.

    A dropped point is charged to the oldest one of its group that is kept, which outlives it by
    the least.
    """
    own = _list_of(tally, cell * len(params.reps_per_group) + group)
    if (
        tally.lists[own, _LENGTH] < params.reps_per_group[uint32(group)]
        or tally.sizes[uint64(cell)] < params.reps_any_group
    ):
        tally.sizes[uint64(cell)] += 1
        tally.lists[own, _LENGTH] += 1
        tally.lists[own, _OLDEST] = at
        rep = out[uint64(at)]
        rep.cell, rep.offset, rep.dropped_radius = cell, offset, dropped_radius
        return True
    proxy = out[uint64(tally.lists[own, _OLDEST])]
    proxy.dropped_radius = max(proxy.dropped_radius, max(offset, dropped_radius))
    return False


@jit_noalloc
def _choose(
    attraction: Attraction,
    block: BlockRows,
    params: KernelParams,
    horizon: int,
    old_reps: np.ndarray,
    expired: int,
    tally: _Tally,
    out: np.ndarray,
) -> int:
    """Fill `out` from its end with the newest points of each list; return where they start."""
    start = len(out)
    for row in range(len(block.group_index) - 1, max(horizon, block.fresh) - 1, -1):
        group, new = block.group_index[uint64(row)], uint64(row - block.fresh)
        cell = expired + attraction.position[new]
        if _offer(out, start - 1, tally, params, cell, group, attraction.offset[new], NONE_DROPPED):
            start -= 1
            out[uint64(start)].row = row
    for entry in range(len(old_reps) - 1, -1, -1):
        rep = old_reps[uint64(entry)]
        if rep.row < horizon:
            break
        group, cell = block.group_index[uint32(rep.row)], int64(rep.cell)
        if _offer(out, start - 1, tally, params, cell, group, rep.offset, rep.dropped_radius):
            start -= 1
            out[uint64(start)].row = rep.row
    return start


@jit_entry
def keep_representatives(
    attraction: Attraction,
    block: BlockRows,
    params: KernelParams,
    horizon: int,
    old: Ladder,
    source: int,
    c_attractors: np.ndarray,
    reps: np.ndarray,
) -> tuple[int, int]:
    """Write the guess's c-attractors and representatives, from the horizon on; count both.

    `reps` has room for the guess's old and new points, or for every row.
    """
    begin, end = old.starts[source, C_ATTRACTORS], old.starts[source + 1, C_ATTRACTORS]
    oldest, expired = block.live if params.compact else horizon, int64(0)
    while begin + expired < end and old.c_attractors[begin + expired] < oldest:
        expired += 1
    attracting = expired + len(attraction.attractors)
    cells = max(attracting, end - begin)

    old_reps = old.reps[old.starts[source, REPS] : old.starts[source + 1, REPS]]
    rows = len(block.group_index)
    offered = min(len(old_reps) + rows - max(horizon, block.fresh), rows - horizon)
    lists = cells * len(params.reps_per_group)
    keys = np.zeros(2 * offered if lists > 16 * offered else 0, np.int64)
    sizes = np.zeros(cells, np.int32)
    tally = _Tally(sizes, np.zeros((len(keys) if len(keys) else lists, 2), np.int32), keys)
    start = _choose(attraction, block, params, horizon, old_reps, expired, tally, reps[:offered])

    # Cleanup: a cell lasts as long as it has a representative, even once its attractor expires.
    number, count = np.zeros(cells, np.int32), 0
    for cell in range(cells):
        if sizes[cell]:
            row = attraction.attractors[cell - expired] if expired <= cell < attracting else EXPIRED
            c_attractors[count] = row if row >= horizon else EXPIRED
            number[cell] = count
            count += 1
    for entry in range(offered - start):
        reps[entry] = reps[uint64(start + entry)]
        reps[entry].cell = number[uint32(reps[entry].cell)]
    return count, offered - start
