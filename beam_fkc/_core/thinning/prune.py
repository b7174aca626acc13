"""Choosing which rows stay: again and again, drop those that are nearest to a better one."""

from collections.abc import Sequence

import numpy as np

from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.thinning.nearest import Candidates, Embedded

#: A round looks past the rows that must go, at this share of those that stay. It saves rounds.
_LOOK_PAST = 1 / 16


def prune(
    table: Embedded, lists: Sequence[np.ndarray], most: int, protected: np.ndarray
) -> np.ndarray:
    """At most `most` of the rows in `lists`, well spread. No list is empty.

    A row is dropped in favour of the nearest that is before it in its own list, the least distance
    first. So a list's first row stays, and so do those that `protected` flags: `most` must allow
    for them.
    """
    rows = np.concatenate(lists)
    if len(rows) <= most:
        return rows
    starts = np.cumsum([0, *map(len, lists)]).tolist()
    searches = [Candidates(table, each) for each in lists]
    # The arrays below are by position in `rows`.
    droppable = ~protected[rows]
    droppable[starts[:-1]] = False
    held, stale = np.ones(len(rows), bool), droppable
    target, gap = np.zeros(len(rows), np.int64), np.zeros(len(rows))
    while (excess := int(held.sum()) - most) > 0:
        for start, stop, search in zip(starts, starts[1:], searches, strict=False):
            if len(own := np.flatnonzero(stale[start:stop])):
                search.remove(np.flatnonzero(~held[start:stop]))
                nearest, gap[start + own] = search.nearest(search.rows[own], own)
                target[start + own] = start + nearest
        left = np.flatnonzero(held & droppable)
        assert len(left) >= excess
        cheapest = left[np.argsort(gap[left], kind="stable")[: excess + int(most * _LOOK_PAST)]]
        dropped = np.sort(cheapest)[::-1].copy()
        dropped = dropped[: _drop(dropped, target, excess, np.zeros(len(rows), bool))]
        held[dropped] = False
        stale = held & droppable & ~held[target]
    return rows[held]


@jit_entry
def _drop(offered: np.ndarray, target: np.ndarray, most: int, needed: np.ndarray) -> int:
    """Move up to `most` rows to the front of `offered`, and count them. Their targets all stay.

    A row comes before its target and saves only that one, so at least every second row can go.
    """
    count = 0
    for row in offered:
        if count < most and not needed[row]:
            needed[target[row]] = True
            offered[count] = row
            count += 1
    return count
