"""The result of a range search, and how kernels write one."""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.distance import MetricSpec, from_rdist
from beam_fkc._core.jit.decorators import jit_inline, jit_noalloc


class Pairs(NamedTuple):
    """For each of some rows, a list of points near it."""

    ends: np.ndarray  #: int64: where each list ends
    labels: np.ndarray  #: int32
    rows: np.ndarray  #: int32
    distances: np.ndarray

    @staticmethod
    def with_room(lists: int, entries: int) -> "Pairs":
        labels, rows = np.empty(entries, np.int32), np.empty(entries, np.int32)
        return Pairs(np.empty(lists, np.int64), labels, rows, np.empty(entries))

    def first(self, lists: int) -> "Pairs":
        end = self.ends[lists - 1]
        return Pairs(self.ends[:lists], self.labels[:end], self.rows[:end], self.distances[:end])

    @staticmethod
    def concat(parts: list["Pairs"]) -> "Pairs":
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0, *(len(part.rows) for part in parts)])
        moved = (p._replace(ends=p.ends + at) for p, at in zip(parts, offsets, strict=False))
        return Pairs(*map(np.concatenate, zip(*moved, strict=True)))


@jit_inline
def offer(
    pairs: Pairs, entry_of: np.ndarray, begin: int, end: int, label: int, row: int, distance: float
) -> int:
    """Put a point in the list from `begin` to `end`, unless its label has a nearer one there.

    `entry_of` maps a label to just past its latest entry. Returns the list's new end.
    """
    entry = entry_of[uint32(label)] - 1
    if entry < begin:
        entry, end = end, end + 1
        entry_of[uint32(label)], pairs.labels[uint64(entry)] = end, label
    elif pairs.distances[uint64(entry)] <= distance:
        return end
    pairs.rows[uint64(entry)], pairs.distances[uint64(entry)] = row, distance
    return end


@jit_noalloc
def close_list(spec: MetricSpec, pairs: Pairs, number: int, begin: int, end: int) -> None:
    """End a list, and turn its reduced distances into true ones."""
    pairs.ends[number] = end
    for entry in range(begin, end):
        pairs.distances[entry] = from_rdist(spec, pairs.distances[entry])
