"""Take a block of points into every guess: the paper's Update and Cleanup (Algorithms 1 and 2).

The paper takes one point at a time, but only the state at a block's end matters. So for each guess:

1. The v-attractors take the whole block, which fixes the horizon.
2. The c-attractors take the points from the horizon on.
3. Each cell keeps its newest points as representatives, and is dropped if it has none.

The ladder grows and shrinks to fit the window's distances. The old ladder is never written to.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import boolean, int64, uint32, uint64

from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.geometry.distance import MetricSpec, from_rdist, rdist_inline, to_rdist
from beam_fkc._core.geometry.intrinsics import GOLDEN_RATIO
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import off_main_thread
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.sketch.attractors import (
    AttractorIndex,
    attract,
    closest_pair,
    insert,
    new_index,
)
from beam_fkc._core.sketch.ladder import (
    C_ATTRACTORS,
    EXPIRED,
    REPS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)

#: How to find one guess's cells: the guess of the old ladder that they go on from, and the reduced
#: distance that their attractors reach.
_PLAN = np.dtype([("source", "<i8"), ("limit", "<f8")])

NO_PLANS = np.empty(0, _PLAN)

#: Comparing more coordinates than this may keep Ctrl-C waiting.
_LONG_CALL = 10**10

#: The columns of `_Tally.lists`: a list's length, and where its oldest point is.
_LENGTH, _OLDEST = range(2)


class Attraction(NamedTuple):
    """Holds a guess's c-attractors, and the one that took each row from `BlockRows.fresh` on."""

    attractors: np.ndarray  #: int32 position -> the attractor's row; the old ones come first
    position: np.ndarray  #: int32
    offset: np.ndarray  #: the reduced distance to the attractor


class _Tally(NamedTuple):
    """Counts the representatives chosen so far. A cell has a list for each group.

    If most lists must be empty, they are found by a hash.
    """

    sizes: np.ndarray  #: cell -> how many points it keeps
    lists: np.ndarray
    keys: np.ndarray  #: for each of `lists`, its key plus 1, or 0 if free. Empty unless hashed.


def update(
    metric: Metric, params: KernelParams, old: Ladder, coords: np.ndarray, block: BlockRows
) -> tuple[Ladder, np.ndarray, bool]:
    """Return the ladder after the block, and the rows of `coords` that it holds.

    The third result says whether a distance was outside the range that the user gave.
    """
    ladder, kept, _, outside = _run(metric, params, old, coords, block, cells=True)
    return ladder, kept, outside


def update_v_attractors(
    metric: Metric, params: KernelParams, old: Ladder, coords: np.ndarray, block: BlockRows
) -> tuple[Ladder, np.ndarray, np.ndarray, bool]:
    """Do only the first step of `update`, and also return a plan for each guess's cells."""
    return _run(metric, params, old, coords, block, cells=False)


def _run(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    coords: np.ndarray,
    block: BlockRows,
    cells: bool,
) -> tuple[Ladder, np.ndarray, np.ndarray, bool]:
    """Call `update_ladder` with more and more room, until the new ladder fits."""
    kept = np.empty(len(coords), np.int64)
    most_guesses, most_entries = 2 * len(old.starts) + 64, 2 * len(old.reps) + 6 * len(coords) + 64
    # The kernel writes only to arrays made here, so a signal can leave it behind in a thread.
    long = coords.size * (len(coords) - block.fresh) > _LONG_CALL and metric.function is None
    while True:  # It is rare for one block to outgrow that room.
        new = Ladder.with_room(most_guesses, most_entries)
        plans = NO_PLANS if cells else np.empty(most_guesses, _PLAN)
        arguments = update_ladder, params, old, coords, block, new, kept, plans
        lowest, guesses, count, outside = (
            off_main_thread(metric.run, *arguments) if long else metric.run(*arguments)
        )
        if guesses:
            return new.trimmed(lowest, guesses), kept[:count], plans[:guesses], outside
        most_guesses, most_entries = 4 * most_guesses, 4 * most_entries


@jit_entry
def update_ladder(
    spec: MetricSpec,
    params: KernelParams,
    old: Ladder,
    coords: np.ndarray,
    block: BlockRows,
    new: Ladder,
    kept: np.ndarray,
    plans: np.ndarray,
) -> tuple[int, int, int, bool]:
    """Write the ladder after the block to `new`, and the rows that it holds to `kept`.

    Return its lowest exponent, its number of guesses (0 if `new` is too small), the number of rows
    kept, and whether a distance was out of range. Unless `plans` is empty, it is written in place
    of the cells.

    A guess below the old ladder starts as a copy of the floor, and one above it as a copy of the
    top. The first guess that is left with one v-attractor is complete, and becomes the new top.
    """
    rows, k, stored = len(coords), params.k, len(old.starts) - 2
    index = new_index(spec, coords)
    found = np.empty(k + 1, np.int32)
    skip = not params.compact
    count, indexed, skip = _update_v_attractors(
        index, block, params, 0.0, skip, old, int64(0), found
    )

    closest = closest_pair(index, indexed - count, indexed)
    closest = from_rdist(spec, closest) if count > 1 else math.inf
    reach = _reach(spec, coords, block, old)
    lowest, top, last = _exponents(params, old, count > 1, closest, reach)
    outside = params.dmax > 0 and (closest < params.dmin * 0.999 or reach > params.dmax * 1.001)

    starts, guess, gamma, source = new.starts, int64(0), 0.0, int64(0)
    while True:
        v_used, c_used = starts[guess, V_ATTRACTORS], starts[guess, C_ATTRACTORS]
        r_used = starts[guess, REPS]
        if guess + 2 > len(starts) or max(v_used, c_used, r_used) + rows > len(new.reps):
            return 0, 0, 0, False
        for entry in range(count):
            new.v_attractors[v_used + entry] = found[entry]
        horizon = int64(found[0]) if count > k else block.live
        limit, c_count, r_count = to_rdist(spec, params.delta * gamma / 2), 0, 0
        if len(plans):
            plans[guess].source, plans[guess].limit = source, limit
        else:
            if not params.compact:  # Otherwise the v-attractors in the index serve.
                indexed = _update_c_attractors(index, block, limit, horizon, old, source)
            attraction = Attraction(
                index.attractors[:indexed],
                index.position[block.fresh :],
                index.offset[block.fresh :],
            )
            c_attractors, reps = new.c_attractors[c_used:], new.reps[r_used:]
            c_count, r_count = _keep_representatives(
                attraction, block, params, horizon, old, source, c_attractors, reps
            )
        exponent = lowest + guess
        guess += 1
        starts[guess, V_ATTRACTORS] = v_used + count
        starts[guess, C_ATTRACTORS], starts[guess, REPS] = c_used + c_count, r_used + r_count
        if exponent > top or (count <= 1 and exponent > last):
            return lowest, guess, _drop_unused(new, guess, kept), outside
        gamma = math.pow(params.base, float(exponent))
        source = min(max(exponent - old.lowest + 1, 0), stored)
        limit = math.inf if exponent == top else to_rdist(spec, 2 * gamma)
        count, indexed, skip = _update_v_attractors(
            index, block, params, limit, skip and exponent < top, old, source, found
        )


@jit_noalloc
def _exponents(
    params: KernelParams, old: Ladder, distinct: bool, closest: float, reach: float
) -> tuple[int, int, int]:
    """Return the exponents that the ladder starts at, may go up to, and must go up to.

    `distinct` says whether the floor has several v-attractors, and `closest` is the least distance
    between them. Only a range that the user gave makes the ladder go past a complete guess.
    """
    stored = len(old.starts) - 2
    top = _exponent(params.base, reach if distinct or stored else 1.0)
    top = max(top, old.lowest + stored - 1) if stored else top
    lowest, last = min(_exponent(params.base, closest), top), -(1 << 40)
    if params.dmax > 0:
        last = _exponent(params.base, 2 * params.dmax)
        top = max(top, last) if distinct or stored else last
        lowest = _exponent(params.base, min(closest, params.dmin * min(1.0, 2 / params.base)))
        lowest = min(lowest, top)
    elif not distinct:
        top = lowest - 1
    return lowest, top, last


@jit_noalloc
def _exponent(base: float, distance: float) -> int:
    """Return the exponent of the smallest guess with 2γ >= distance."""
    distance = min(max(distance, 1e-300), 1e300)
    exponent = math.floor(math.log(distance / 2) / math.log(base))
    while 2 * math.pow(base, float(exponent)) < distance:
        exponent += 1
    return exponent


@jit_noalloc
def _reach(spec: MetricSpec, coords: np.ndarray, block: BlockRows, old: Ladder) -> float:
    """Return how far the block gets from the top's v-attractor, or from its own first point."""
    anchor, farthest = block.fresh, 0.0
    if (
        old.starts[-2, V_ATTRACTORS] < old.starts[-1, V_ATTRACTORS]
        and old.v_attractors[-1] >= block.live
    ):
        anchor = old.v_attractors[-1]
    for row in range(block.fresh, len(coords)):
        distance = rdist_inline(spec, coords, row, anchor)
        if distance > farthest:
            farthest = distance
    return from_rdist(spec, farthest)


@jit_noalloc
def _update_v_attractors(
    index: AttractorIndex,
    block: BlockRows,
    params: KernelParams,
    limit: float,
    skip: bool,
    old: Ladder,
    source: int,
    out: np.ndarray,
) -> tuple[int, int, bool]:
    """Write a guess's v-attractors to `out`: at most k + 1, pairwise more than `limit` apart.

    Return their number, how many the index holds, and whether it skipped ahead. With `skip`, it
    first goes through the block backward: if the block alone has k + 1 such points, nothing before
    them can matter.
    """
    rows, k, compact = len(index.coords), params.k, params.compact
    if skip and attract(index, rows - 1, block.fresh - 1, int64(0), limit, k + 1, compact) > k:
        for entry in range(k + 1):
            out[entry] = index.attractors[k - entry]
        return k + 1, k + 1, True
    begin, end = old.starts[source, V_ATTRACTORS], old.starts[source + 1, V_ATTRACTORS]
    indexed = _insert_from(index, old.v_attractors, begin, end, block.live)
    if limit < np.inf or compact or not indexed:  # Otherwise the one attractor takes them all.
        indexed = attract(index, block.fresh, rows, indexed, limit, k + 1, compact)
    count = min(indexed, k + 1)
    for entry in range(count):
        out[entry] = index.attractors[indexed - count + entry]
    return count, indexed, False


@jit_noalloc
def _update_c_attractors(
    index: AttractorIndex, block: BlockRows, limit: float, horizon: int, old: Ladder, source: int
) -> int:
    """Put a guess's c-attractors, from the horizon on, in the index; return their number."""
    begin, end = old.starts[source, C_ATTRACTORS], old.starts[source + 1, C_ATTRACTORS]
    rows = len(index.coords)
    indexed = _insert_from(index, old.c_attractors, begin, end, horizon)
    return attract(index, max(horizon, block.fresh), rows, indexed, limit, rows, boolean(True))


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


@jit_alloc
def _keep_representatives(
    attraction: Attraction,
    block: BlockRows,
    params: KernelParams,
    horizon: int,
    old: Ladder,
    source: int,
    c_attractors: np.ndarray,
    reps: np.ndarray,
) -> tuple[int, int]:
    """Write a guess's c-attractors and representatives, from the horizon on, and count both.

    `source` is the guess of the old ladder that it goes on from. `reps` has room for the guess's
    old and new points, or for every row.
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

    # The paper's Cleanup: a cell lasts as long as it has a representative, attractor or not.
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
    """Offer a point to a cell's list for its group, and return True if it is kept, at `at`.

    Points are offered newest first. A dropped point is charged to the oldest one of its group that
    is kept, which outlives it by the least.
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


@jit_inline
def _list_of(tally: _Tally, key: int) -> int:
    """Return the row of `tally.lists` for a key. A hashed table is never more than half full."""
    size = uint64(len(tally.keys))
    if not size:
        return uint64(key)
    at = ((uint64(key) * uint64(GOLDEN_RATIO)) >> uint64(32)) * size >> uint64(32)
    while tally.keys[at] != 0 and tally.keys[at] != key + 1:
        at = at + uint64(1) if at + uint64(1) < size else uint64(0)
    tally.keys[at] = key + 1
    return at


@jit_alloc
def _drop_unused(ladder: Ladder, guesses: int, kept: np.ndarray) -> int:
    """Write to `kept` the rows that some guess holds, renumber the ladder, and count them."""
    rows, ends = len(kept), ladder.starts[guesses]
    number = np.zeros(rows + 1, np.int32)  # The last entry is EXPIRED's.
    for entry in range(ends[V_ATTRACTORS]):
        number[ladder.v_attractors[entry]] = 1
    for entry in range(ends[C_ATTRACTORS]):
        number[ladder.c_attractors[entry]] = 1
    for entry in range(ends[REPS]):
        number[ladder.reps[entry].row] = 1
    count = 0
    for row in range(rows):
        held = number[row]
        number[row], kept[count] = count, row
        count += held
    number[EXPIRED] = EXPIRED
    for entry in range(ends[V_ATTRACTORS]):
        ladder.v_attractors[entry] = number[ladder.v_attractors[entry]]
    for entry in range(ends[C_ATTRACTORS]):
        ladder.c_attractors[entry] = number[ladder.c_attractors[entry]]
    for entry in range(ends[REPS]):
        ladder.reps[entry].row = number[ladder.reps[entry].row]
    return count


#: The same two kernels, for Python to call.
keep_representatives = jit_entry(_keep_representatives.py_func)
drop_unused = jit_entry(_drop_unused.py_func)
