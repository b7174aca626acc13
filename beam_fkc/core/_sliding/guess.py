"""The paper's Update and Cleanup (Algorithms 1 and 2), for one guess and a whole block.

Only the state at the block's end matters. So the v-attractors go first and fix the horizon, and
the c-attractors see only the points from there on.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc.core._jit.decorators import jit_alloc, jit_inline, jit_noalloc
from beam_fkc.core._sliding.ladder import (
    C_ATTRACTORS,
    EXPIRED,
    REP,
    REPS,
    V_ATTRACTORS,
    KernelParams,
    Ladder,
)
from beam_fkc.core._sliding.neighbors import AttractorIndex, attract, insert
from beam_fkc.core.coreset import NONE_DROPPED
from beam_fkc.core.distance import to_rdist


class BlockRows(NamedTuple):
    """Which rows of the index are which: the pool comes first, then the new points."""

    group_index: np.ndarray  #: row -> its group's entry in `reps_per_group`
    live: int  #: rows before this have left the window
    fresh: int  #: rows from this on are new, and in the window


@jit_noalloc
def _insert_from(
    index: AttractorIndex, attractors: np.ndarray, begin: int, end: int, horizon: int
) -> int:
    """Insert attractors[begin:end], but for those before the horizon; return how many."""
    count = int64(0)
    for entry in range(begin, end):
        if attractors[entry] >= horizon:
            insert(index, count, int64(attractors[entry]))
            count += 1
    return count


@jit_noalloc
def update_validation(
    index: AttractorIndex,
    block: BlockRows,
    params: KernelParams,
    limit: float,
    skip: bool,
    old: Ladder,
    source: int,
    out: np.ndarray,
) -> tuple[int, int, bool]:
    """Write the guess's v-attractors to `out`: at most k + 1, pairwise more than `limit` apart.

    Returns their number, how many the index holds, and whether it skipped ahead: if the block
    alone has k + 1 such points, nothing before them can matter.
    """
    rows, k, compact = len(index.coords), params.k, params.compact
    if skip and attract(index, rows - 1, block.fresh - 1, int64(0), limit, k + 1) > k:
        for entry in range(k + 1):
            out[entry] = index.attractors[k - entry]
        return k + 1, k + 1, True
    begin, end = old.starts[source, V_ATTRACTORS], old.starts[source + 1, V_ATTRACTORS]
    indexed = _insert_from(index, old.v_attractors, begin, end, block.live)
    if limit < np.inf or compact or not indexed:  # Otherwise the one attractor takes them all.
        indexed = attract(index, block.fresh, rows, indexed, limit, k + 1)
    count = min(indexed, k + 1)
    for entry in range(count):
        out[entry] = index.attractors[indexed - count + entry]
    return count, indexed, False


@jit_inline
def _offer(
    rep: np.ndarray,
    at: int,
    tally: np.ndarray,
    params: KernelParams,
    cell: int,
    group: int,
    offset: float,
    dropped_radius: float,
) -> bool:
    """Offer a point to a cell's list for its group, newest first. True if it is kept, at `at`.

    `tally` has a row for each cell and group, and one more for each cell as a whole. A dropped
    point is charged to the oldest one of its group that is kept, which outlives it by the least.
    """
    whole = uint64(cell * (len(params.reps_per_group) + 1))
    own = whole + uint64(group + 1)
    if (
        tally[own, 0] < params.reps_per_group[uint32(group)]
        or tally[whole, 0] < params.reps_any_group
    ):
        tally[whole, 0] += 1
        tally[own, 0] += 1
        tally[own, 1] = at
        rep[at].cell, rep[at].offset, rep[at].dropped_radius = cell, offset, dropped_radius
        return True
    proxy = rep[uint32(tally[own, 1])]
    proxy.dropped_radius = max(proxy.dropped_radius, max(offset, dropped_radius))
    return False


@jit_noalloc
def _choose(
    index: AttractorIndex,
    block: BlockRows,
    params: KernelParams,
    horizon: int,
    old_reps: np.ndarray,
    expired: int,
    tally: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write to `out`, newest first, the newest points of each cell and group; return how many."""
    count = int64(0)
    for row in range(len(index.coords) - 1, max(horizon, block.fresh) - 1, -1):
        group, cell = block.group_index[uint64(row)], expired + index.position[uint64(row)]
        if _offer(out, count, tally, params, cell, group, index.offset[uint64(row)], NONE_DROPPED):
            out[count].row = row
            count += 1
    for entry in range(len(old_reps) - 1, -1, -1):
        rep = old_reps[entry]
        if rep.row < horizon:
            break
        group = block.group_index[rep.row]
        if _offer(
            out, count, tally, params, int64(rep.cell), group, rep.offset, rep.dropped_radius
        ):
            out[count].row = rep.row
            count += 1
    return count


@jit_alloc
def update_coreset(
    index: AttractorIndex,
    block: BlockRows,
    params: KernelParams,
    gamma: float,
    horizon: int,
    indexed: int,
    old: Ladder,
    source: int,
    c_attractors: np.ndarray,
    reps: np.ndarray,
) -> tuple[int, int]:
    """Write the guess's c-attractors and representatives, from the horizon on; count both.

    A compact sketch has none of its own: the `indexed` attractors of `update_validation` serve.
    """
    begin, end = old.starts[source, C_ATTRACTORS], old.starts[source + 1, C_ATTRACTORS]
    rows = len(index.coords)
    expired = 0
    while begin + expired < end and old.c_attractors[begin + expired] < (
        block.live if params.compact else horizon
    ):
        expired += 1
    if not params.compact:
        limit = to_rdist(index.spec, params.delta * gamma / 2)
        indexed = _insert_from(index, old.c_attractors, begin, end, horizon)
        indexed = attract(index, max(horizon, block.fresh), rows, indexed, limit, rows)

    total = max(expired + indexed, end - begin)
    old_reps = old.reps[old.starts[source, REPS] : old.starts[source + 1, REPS]]
    tally = np.zeros((total * (len(params.reps_per_group) + 1), 2), np.int32)
    chosen = np.empty(len(old_reps) + rows - block.fresh, REP)
    kept = _choose(index, block, params, horizon, old_reps, expired, tally, chosen)

    # Cleanup: a cell lasts as long as it has a representative, even once its attractor expires.
    number, count = np.zeros(total, np.int32), 0
    for entry in range(kept):
        number[chosen[entry].cell] = 1
    for cell in range(total):
        if number[cell]:
            attractor = (
                index.attractors[cell - expired] if expired <= cell < expired + indexed else EXPIRED
            )
            c_attractors[count] = attractor if attractor >= horizon else EXPIRED
            number[cell] = count
            count += 1
    for entry in range(kept):
        reps[entry] = chosen[kept - 1 - entry]
        reps[entry].cell = number[reps[entry].cell]
    return count, kept
