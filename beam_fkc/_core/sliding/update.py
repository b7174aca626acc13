"""One block into the whole ladder, which grows and shrinks to fit the window's distances."""

import math

import numpy as np
from numba import int64

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist_inline, to_rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc
from beam_fkc._core.jit.signals import off_main_thread
from beam_fkc._core.metrics import Metric
from beam_fkc._core.sliding.guess import update_c_attractors, update_validation
from beam_fkc._core.sliding.ladder import (
    C_ATTRACTORS,
    EXPIRED,
    REPS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)
from beam_fkc._core.sliding.neighbors import closest_pair, new_index
from beam_fkc._core.sliding.representatives import Attraction, keep_representatives

#: For a guess's cells: the guess of the old ladder that they go on from, and the reduced distance
#: that their attractors reach.
PLAN = np.dtype([("source", "<i8"), ("limit", "<f8")])

_NO_PLANS = np.empty(0, PLAN)
#: Comparing more coordinates than this may keep Ctrl-C waiting.
_LONG_CALL = 10**10


@jit_noalloc
def _exponent(base: float, distance: float) -> int:
    """The exponent of the smallest guess with 2γ >= distance."""
    distance = min(max(distance, 1e-300), 1e300)
    exponent = math.floor(math.log(distance / 2) / math.log(base))
    while 2 * math.pow(base, float(exponent)) < distance:
        exponent += 1
    return exponent


@jit_noalloc
def _reach(spec: MetricSpec, coords: np.ndarray, block: BlockRows, old: Ladder) -> float:
    """How far the block gets from the top's v-attractor, or from its own first point."""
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


@jit_entry
def drop_unused(ladder: Ladder, guesses: int, kept: np.ndarray) -> int:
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


@jit_entry
def _update(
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

    Returns its lowest exponent, its number of guesses (0 if `new` is too small), the number of
    rows kept, and whether a distance was out of range. Unless `plans` is empty, it is written in
    place of the cells.

    A guess below the old ladder starts as a copy of the floor, and one above it as a copy of the
    top. The first guess left with one v-attractor is complete, and becomes the new top.
    """
    rows, k, stored = len(coords), params.k, len(old.starts) - 2
    index = new_index(spec, coords)
    found = np.empty(k + 1, np.int32)
    skip = not params.compact
    count, indexed, skip = update_validation(index, block, params, 0.0, skip, old, int64(0), found)

    closest = closest_pair(index, indexed - count, indexed)
    closest = from_rdist(spec, closest) if count > 1 else math.inf
    reach = _reach(spec, coords, block, old)
    top = _exponent(params.base, reach if count > 1 or stored else 1.0)
    top = max(top, old.lowest + stored - 1) if stored else top
    lowest, last = min(_exponent(params.base, closest), top), -(1 << 40)
    if params.dmax > 0:
        last = _exponent(params.base, 2 * params.dmax)
        top = max(top, last) if count > 1 or stored else last
        lowest = _exponent(params.base, min(closest, params.dmin * min(1.0, 2 / params.base)))
        lowest = min(lowest, top)
    elif count <= 1:
        top = lowest - 1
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
                indexed = update_c_attractors(index, block, limit, horizon, old, source)
            attraction = Attraction(
                index.attractors[:indexed],
                index.position[block.fresh :],
                index.offset[block.fresh :],
            )
            c_attractors, reps = new.c_attractors[c_used:], new.reps[r_used:]
            c_count, r_count = keep_representatives(
                attraction, block, params, horizon, old, source, c_attractors, reps
            )
        exponent = lowest + guess
        guess += 1
        starts[guess, V_ATTRACTORS] = v_used + count
        starts[guess, C_ATTRACTORS], starts[guess, REPS] = c_used + c_count, r_used + r_count
        if exponent > top or (count <= 1 and exponent > last):
            return lowest, guess, drop_unused(new, guess, kept), outside
        gamma = math.pow(params.base, float(exponent))
        source = min(max(exponent - old.lowest + 1, 0), stored)
        limit = math.inf if exponent == top else to_rdist(spec, 2 * gamma)
        count, indexed, skip = update_validation(
            index, block, params, limit, skip and exponent < top, old, source, found
        )


def update(
    metric: Metric, params: KernelParams, old: Ladder, coords: np.ndarray, block: BlockRows
) -> tuple[Ladder, np.ndarray, bool]:
    """The ladder after the block, the rows it holds, and whether a distance was out of range."""
    ladder, kept, _, outside = _run(metric, params, old, coords, block, cells=True)
    return ladder, kept, outside


def update_v_attractors(
    metric: Metric, params: KernelParams, old: Ladder, coords: np.ndarray, block: BlockRows
) -> tuple[Ladder, np.ndarray, np.ndarray, bool]:
    """Like `update`, but in place of each guess's cells it gives their PLAN."""
    return _run(metric, params, old, coords, block, cells=False)


def _run(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    coords: np.ndarray,
    block: BlockRows,
    cells: bool,
) -> tuple[Ladder, np.ndarray, np.ndarray, bool]:
    kept = np.empty(len(coords), np.int64)
    most_guesses, most_entries = 2 * len(old.starts) + 64, 2 * len(old.reps) + 6 * len(coords) + 64
    # The kernel writes only to arrays made here, so a signal can leave it behind in a thread.
    long = coords.size * (len(coords) - block.fresh) > _LONG_CALL and metric.function is None
    while True:  # It is rare for one block to outgrow that room.
        new = Ladder.with_room(most_guesses, most_entries)
        plans = _NO_PLANS if cells else np.empty(most_guesses, PLAN)
        arguments = _update, params, old, coords, block, new, kept, plans
        lowest, guesses, count, outside = (
            off_main_thread(metric.run, *arguments) if long else metric.run(*arguments)
        )
        if guesses:
            return new.trimmed(lowest, guesses), kept[:count], plans[:guesses], outside
        most_guesses, most_entries = 4 * most_guesses, 4 * most_entries
