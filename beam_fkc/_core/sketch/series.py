"""Take a series of blocks, and gather a coreset after each, in one call of a kernel.

The result is exactly that of `update` and `gather` in turn. For a block of a few hundred points,
the Python round those two costs about as much as they do, and it holds the GIL.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.coreset import COVER
from beam_fkc._core.geometry.distance import MetricSpec
from beam_fkc._core.geometry.jit import inner_form, jit_alloc, jit_entry, jit_noalloc
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.sketch import ladder, update
from beam_fkc._core.sketch.ladder import (
    C_ATTRACTORS,
    REPS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)

_update, _gather = inner_form(update.update_ladder), inner_form(ladder.gather)


class Series(NamedTuple):
    """Holds the rows of a time window's pool, and then those of all the blocks."""

    coords: np.ndarray
    group_index: np.ndarray
    times: np.ndarray
    edges: np.ndarray  #: block -> its first row; one more entry ends all
    since: np.ndarray  #: block -> the start of the window that closes after it, which has a row
    length: int  #: of a window
    live: int  #: rows before this have left the window


class Gathered(NamedTuple):
    """Holds the coresets one after another."""

    rows: np.ndarray
    cover: np.ndarray
    edges: np.ndarray  #: block -> where its coreset begins; one more entry ends all


def update_series(
    metric: Metric, params: KernelParams, old: Ladder, series: Series
) -> tuple[Ladder, np.ndarray, int, Gathered]:
    """Return the last ladder, its rows, the first of those that is live, and the coresets.

    It may stop short of the last blocks, if the ladder grows unusually fast.
    """
    blocks, edges = len(series.since), series.edges
    most_rows = 2 * (edges.item(0) + int(np.diff(edges).max()))
    room = 2 * len(old.starts) + 64, 2 * len(old.reps) + 3 * most_rows + 64
    odd, even = Ladder.with_room(*room), Ladder.with_room(*room)
    held, entries = np.empty(len(series.times), np.int64), blocks * most_rows
    out = Gathered(
        np.empty(entries, np.int64), np.empty(entries, COVER), np.zeros(blocks + 1, np.int64)
    )
    done, lowest, guesses, count, live = metric.run(
        _update_series, params, old, series, odd, even, held, out, update.NO_PLANS
    )
    used = out.edges[done]
    last = (odd if done % 2 else even).trimmed(lowest, guesses) if done else old
    return last, held[:count], live, Gathered(out.rows[:used], out.cover, out.edges[: done + 1])


@jit_entry
def _update_series(
    spec: MetricSpec,
    params: KernelParams,
    old: Ladder,
    series: Series,
    odd: Ladder,
    even: Ladder,
    held: np.ndarray,
    out: Gathered,
    no_plans: np.ndarray,
) -> tuple[int, int, int, int, int]:
    """Write the ladders to `odd` and `even` in turn, and the rows of the last one to `held`.

    Return how many blocks there was room for, and then the last ladder's lowest exponent, its
    number of guesses, its number of rows and its first live row.
    """
    count, live, guesses, done = series.edges[0], series.live, int64(0), int64(0)
    for row in range(count):
        held[row] = row
    while done < len(series.since):
        new, first, used = even if done % 2 else odd, series.edges[done], out.edges[done]
        size = count + series.edges[done + 1] - first
        if used + size > len(out.rows):
            break
        for row in range(count, size):
            held[row] = first + row - count
        lowest, made, kept = _take(
            spec, params, old, series, held[:size], live, count, new, no_plans
        )
        if not made:
            break
        guesses, count = made, kept
        old = Ladder(
            lowest,
            new.starts[: guesses + 1],
            new.v_attractors[: new.starts[guesses, V_ATTRACTORS]],
            new.c_attractors[: new.starts[guesses, C_ATTRACTORS]],
            new.reps[: new.starts[guesses, REPS]],
        )
        live = _first_from(series.times, held, int64(0), series.since[done])
        rows, cover = out.rows[used : used + count], out.cover[used : used + count]
        gathered = _gather(spec, old, params.k, live, rows, cover)
        for row in range(gathered):
            rows[row] = held[rows[row]]
        done += 1
        out.edges[done] = used + gathered
    return done, old.lowest, guesses, count, live


@jit_alloc
def _take(
    spec: MetricSpec,
    params: KernelParams,
    old: Ladder,
    series: Series,
    rows: np.ndarray,
    live: int,
    fresh: int,
    new: Ladder,
    no_plans: np.ndarray,
) -> tuple[int, int, int]:
    """Update the ladder for these rows of the series, and move those that it keeps to the front.

    Return the first three results of `update_ladder`.
    """
    size, width = len(rows), series.coords.shape[1]
    coords, group_index = np.empty((size, width)), np.empty(size, np.int32)
    for at in range(size):
        group_index[at] = series.group_index[rows[at]]
        for axis in range(width):
            coords[at, axis] = series.coords[rows[at], axis]
    live = _first_from(series.times, rows, live, series.times[rows[size - 1]] + 1 - series.length)
    block, kept = BlockRows(group_index, live, max(live, fresh)), np.empty(size, np.int64)
    lowest, guesses, count, _ = _update(spec, params, old, coords, block, new, kept, no_plans)
    for at in range(count):
        rows[at] = rows[kept[at]]
    return lowest, guesses, count


@jit_noalloc
def _first_from(times: np.ndarray, rows: np.ndarray, start: int, since: int) -> int:
    """Return the first of the rows, from `start` on, that is not before `since`. There is one."""
    while times[rows[start]] < since:
        start += 1
    return start
