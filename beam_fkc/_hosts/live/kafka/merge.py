"""The order in which the messages of several partitions are taken.

The next message is always the earliest of those that head their partitions, and of equals the one
in the lowest partition. That is a stable sort by each partition's running maximum. In a backlog it
depends only on what follows each head and on `Lane.before`, so it goes on alike from any cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The time of a message that has none. It is taken as soon as it heads its partition.
UNTIMED = -(1 << 62)
#: A message is compared with so many on either side of it in its partition. So a run of under half
#: as many, from a clock that is ahead, holds nothing back.
NEIGHBORS = 128
#: Of those before it, one in so many is enough to tell where the partition was.
_STRIDE = 8


class Lane(NamedTuple):
    """The times of one partition's messages."""

    before: np.ndarray  #: of the last `NEIGHBORS` that were taken
    waiting: np.ndarray
    complete: bool  #: whether no more are known to follow
    #: If it is complete and more may yet be written: the latest time that others may be taken to.
    holds_at: int | None = None


class Merged(NamedTuple):
    counts: np.ndarray  #: how many can be taken from each lane now
    order: np.ndarray  #: their order, as indices into all those taken
    holder: int | None = None  #: the complete lane for which messages are left waiting


def merge_order(lanes: Sequence[Lane], slack: int) -> Merged:
    """`slack` is how far a message may lead its followers without counting as out of place."""
    if len(lanes) == 1:
        return Merged(np.array([len(lanes[0].waiting)]), np.arange(len(lanes[0].waiting)))
    keys = [np.maximum.accumulate(_sort_keys(lane, slack)) for lane in lanes]
    if any(not (len(key) or lane.complete) for key, lane in zip(keys, lanes, strict=True)):
        return Merged(np.zeros(len(lanes), int), np.empty(0, int))
    # Whatever is still to come in a backlog sorts after the last known message of its own lane.
    ends = [(keys[n][-1], n) for n, lane in enumerate(lanes) if not lane.complete]
    holds = [(lane.holds_at, n) for n, lane in enumerate(lanes) if lane.holds_at is not None]
    counts, holder = [len(key) for key in keys], None
    if limits := sorted(ends + holds):
        bound, owner = limits[0]
        counts = [_count_to(key, n, bound, owner) for n, key in enumerate(keys)]
        if lanes[owner].complete:  # Its own messages wait only for those of other lanes.
            heads = [(key[counts[n]], n) for n, key in enumerate(keys) if counts[n] < len(key)]
            others = [limit for limit in limits + heads if limit[1] != owner]
            counts[owner] = _count_to(keys[owner], owner, *min(others, default=(-UNTIMED, 0)))
            holder = owner if sum(counts) < sum(map(len, keys)) else None
    taken = np.concatenate([key[:count] for key, count in zip(keys, counts, strict=True)])
    return Merged(np.array(counts), np.argsort(taken, kind="stable"), holder)


def _count_to(keys: np.ndarray, lane: int, bound: int, owner: int) -> int:
    """Return how many of a lane's keys come no later than `bound` does in the lane `owner`."""
    return int(keys.searchsorted(bound, "right" if lane <= owner else "left"))


def _sort_keys(lane: Lane, slack: int) -> np.ndarray:
    """Return each message's time, for those whose followers are known.

    One that is ahead would hold its followers back, so it gets the time of the earliest of them.
    It is ahead if, among its next few for some few, most are over `slack` earlier. Followers that
    are also behind the messages before it are themselves out of place, and have no say.
    """
    size = len(lane.waiting) if lane.complete else max(len(lane.waiting) - NEIGHBORS, 0)
    times = np.concatenate([lane.before, lane.waiting, np.full(NEIGHBORS, UNTIMED)])
    keys, first = lane.waiting[:size].copy(), NEIGHBORS + 1
    soonest, width = np.where(times == UNTIMED, -UNTIMED, times)[first:], 1
    while width < NEIGHBORS:  # Each is the least of the `width` times from it on.
        soonest, width = np.minimum(soonest[:-width], soonest[width:]), 2 * width
    if not len(rows := np.flatnonzero(keys > soonest[:size] + slack)):
        return keys
    windows = np.lib.stride_tricks.sliding_window_view(times, NEIGHBORS)
    before = windows[rows, ::_STRIDE]
    level = before.min(1, where=before != UNTIMED, initial=-UNTIMED)
    level[(before != UNTIMED).mean(1) < 0.6] = UNTIMED  # So few may all be ahead.
    after = windows[rows + first]
    has_say = after >= np.maximum(level - slack, UNTIMED + 1)[:, None]
    earlier = has_say & (after < (keys[rows] - slack)[:, None])
    votes = 2 * earlier.view(np.int8) - has_say.view(np.int8)
    ahead = np.flatnonzero(votes.cumsum(1, np.int16).max(1) > 0)
    keys[rows[ahead]] = after[ahead].min(1, where=earlier[ahead], initial=-UNTIMED)
    return keys
