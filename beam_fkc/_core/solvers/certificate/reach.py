"""Which rows may cover which at a radius, where a row also stands for the points dropped for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc
from beam_fkc._core.solvers.large.pairs import Pairs
from beam_fkc._core.solvers.large.space import Space

#: So many rows of a cell tell where its attractor was, once that has expired.
_MOST_MEMBERS = 12


class _Cells(NamedTuple):
    """By row, but for `members`."""

    offset: np.ndarray
    dropped_radius: np.ndarray
    first: np.ndarray  #: where its cell's rows begin in `members`
    stop: np.ndarray
    members: np.ndarray  #: rows, by cell, the innermost first

    @staticmethod
    def of(cover: np.ndarray) -> "_Cells":
        cell, offset = cover["cell"], cover["offset"].copy()
        members = np.lexsort((offset, cell))
        first, stop = cell[members].searchsorted(cell), cell[members].searchsorted(cell, "right")
        stop = np.minimum(stop, first + np.where(offset[members[first]] > 0, _MOST_MEMBERS, 1))
        return _Cells(offset, cover["dropped_radius"].copy(), first, stop, members)


class Reach:
    """A center covers a witness if it does itself, or if a point dropped in its favour might."""

    def __init__(self, space: Space, cover: np.ndarray) -> None:
        stands_for = cover["dropped_radius"] >= 0
        self.space, self._rows = space, len(cover)
        self._extra = np.where(stands_for, cover["offset"] + cover["dropped_radius"], 0.0)
        self.slack = float(self._extra.max())  #: no dropped point is farther from its row
        self._cells = _Cells.of(cover) if self.slack else None
        #: The work of ruling one pair out, where that of adding up two numbers is 1.
        self.pair_work = 50.0 if space.metric.function else 0.2 + space.coords.shape[1] / 25
        self.work = 0.0

    def lists(
        self, sources: np.ndarray, among: Space, radius: float, are_centers: bool
    ) -> Iterator[Pairs]:
        """For each source in turn, the rows that it covers; or if it is a witness, that cover it.

        Their labels are their positions in `among`.
        """
        extra = self._extra[sources] if are_centers else np.full(len(sources), self.slack)
        size, done = len(among.rows), 0
        for pairs in among.near(sources, radius + extra, np.arange(size, dtype=np.int32), size):
            some, found = sources[done : done + len(pairs.ends)], len(pairs.rows)
            done += len(some)
            self.work += (len(some) * size + 3 * found) * self.pair_work + 6 * found
            if self._cells is not None:
                arguments = among.coords, self._cells, some, are_centers, radius, pairs
                self.work += 3 * self.pair_work * among.metric.run(_keep_covering, *arguments)
            yield pairs.first(len(some))

    def totals(
        self, sources: np.ndarray, values: np.ndarray, among: Space, radius: float, of_centers: bool
    ) -> np.ndarray:
        """By row, in int64: the sum of the values of the sources whose `lists` have it."""
        totals, done = np.zeros(self._rows, np.int64), 0
        for pairs in self.lists(sources, among, radius, of_centers):
            _add_up(pairs, values[done:], totals)
            done += len(pairs.ends)
        return totals


@jit_noalloc
def _members_within(
    spec: MetricSpec, coords: np.ndarray, cells: _Cells, center: int, witness: int, radius: float
) -> int:
    """How many rows of the center's cell pass, before one shows its dropped points to be far."""
    for entry in range(cells.first[center], cells.stop[center]):
        member = cells.members[entry]
        distance = from_rdist(spec, rdist(spec, coords, member, witness))
        if distance > radius + cells.offset[member] + cells.dropped_radius[center]:
            return entry - cells.first[center]
    return cells.stop[center] - cells.first[center]


@jit_entry
def _keep_covering(
    spec: MetricSpec,
    coords: np.ndarray,
    cells: _Cells,
    sources: np.ndarray,
    are_centers: bool,
    radius: float,
    pairs: Pairs,
) -> int:
    """Shorten the lists in place, but for their distances. Returns about how many more it took."""
    begin = kept = measured = 0
    for number in range(len(sources)):
        for entry in range(begin, pairs.ends[number]):
            source, found = sources[number], int64(pairs.rows[entry])
            center, witness = (source, found) if are_centers else (found, source)
            distance, dropped = pairs.distances[entry], cells.dropped_radius[center]
            covers = distance <= radius
            if not covers and dropped >= 0 and distance <= radius + cells.offset[center] + dropped:
                passed = _members_within(spec, coords, cells, center, witness, radius)
                covers = passed == cells.stop[center] - cells.first[center]
                measured += passed + 1
            pairs.rows[kept], pairs.labels[kept] = found, pairs.labels[entry]
            kept += covers
        begin, pairs.ends[number] = pairs.ends[number], kept
    return measured


@jit_entry
def _add_up(pairs: Pairs, values: np.ndarray, totals: np.ndarray) -> None:
    begin = 0
    for number in range(len(pairs.ends)):
        for entry in range(begin, pairs.ends[number]):
            totals[uint32(pairs.rows[uint64(entry)])] += values[number]
        begin = pairs.ends[number]
