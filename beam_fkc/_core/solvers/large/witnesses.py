"""The rows that a search must cover, each with the candidates near it."""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.solvers.large.pairs import Pairs
from beam_fkc._core.solvers.large.space import Space

#: No witness is added once the lists have so many entries for each row, and so many more.
_ENTRIES_PER_ROW, _ENTRIES = 32, 1 << 21


class Graph(NamedTuple):
    """Which candidates cover which witnesses at the target, listed both ways."""

    candidate_starts: np.ndarray  #: witness -> where its list begins; one more ends all
    candidates: np.ndarray  #: int32
    witness_starts: np.ndarray  #: candidate -> where its list begins; one more ends all
    witnesses: np.ndarray  #: int32


class _Lists(NamedTuple):
    """With room to grow."""

    starts: np.ndarray  #: witness -> where its list begins; one more ends all
    candidates: np.ndarray  #: int32
    needed: np.ndarray  #: the radius that the witness needs of that candidate


class Witnesses:
    def __init__(self, candidates: Space, margin: np.ndarray) -> None:
        rows = len(margin)
        self.count = 0
        self.number = np.full(rows, -1, np.int32)  #: row -> its number as a witness, or -1
        self.weight = np.ones(rows, np.int64)
        self.nearest = np.empty(
            rows
        )  #: by witness: the least radius that any candidate covers it at
        self._candidates, self._margin = candidates, margin
        self._labels = np.arange(len(candidates.rows), dtype=np.int32)
        self._lists = _Lists(np.zeros(rows + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    @property
    def entries(self) -> int:
        return int(self._lists.starts[self.count])

    def add(self, rows: np.ndarray, radius: float, share: float = 1.0) -> bool:
        """List the candidates that cover each of `rows` within `radius`.

        False if that `share` of the room ran out first.
        """
        margin, done = self._margin[rows], 0
        radii = np.maximum(radius - margin, 0.0)
        for pairs in self._candidates.near(rows, radii, self._labels, len(self._labels)):
            if self.entries > share * (_ENTRIES + _ENTRIES_PER_ROW * len(self.number)):
                return False
            if (size := self.entries + len(pairs.rows)) > len(self._lists.needed):
                larger = _Lists(
                    self._lists.starts, np.empty(2 * size, np.int32), np.empty(2 * size)
                )
                for new, old in zip(larger[1:], self._lists[1:], strict=True):
                    new[: self.entries] = old[: self.entries]
                self._lists = larger
            added = len(pairs.ends)
            _append(self._lists, self.count, pairs, margin[done:], self.nearest)
            self.number[rows[done : done + added]] = np.arange(self.count, self.count + added)
            self.count, done = self.count + added, done + added
        return True

    def graph(self, target: float, radius: float) -> Graph:
        """No later target is over `radius`, so the entries past it are dropped for good."""
        entries = np.empty((2, self.entries + 1), np.int32)
        starts = np.empty(self.count + 1, np.int64), np.empty(len(self._labels) + 1, np.int64)
        graph = Graph(starts[0], entries[0], starts[1], entries[1])
        _list_covering(self._lists, target, radius, graph)
        turn_round(graph)
        return graph


@jit_entry
def _append(
    lists: _Lists, first: int, pairs: Pairs, margin: np.ndarray, nearest: np.ndarray
) -> None:
    base, begin = lists.starts[first], 0
    for number in range(len(pairs.ends)):
        least = np.inf
        for entry in range(begin, pairs.ends[number]):
            needed = pairs.distances[uint64(entry)] + margin[number]
            lists.candidates[uint64(base + entry)] = pairs.labels[uint64(entry)]
            lists.needed[uint64(base + entry)], least = needed, min(least, needed)
        begin = pairs.ends[number]
        lists.starts[first + number + 1], nearest[first + number] = base + begin, least


@jit_entry
def _list_covering(lists: _Lists, target: float, radius: float, graph: Graph) -> None:
    witnesses = len(graph.candidate_starts) - 1
    kept, covering, begin = uint64(0), uint64(0), 0
    for witness in range(witnesses):
        graph.candidate_starts[witness], end = covering, lists.starts[witness + 1]
        for entry in range(begin, end):
            candidate, needed = lists.candidates[uint64(entry)], lists.needed[uint64(entry)]
            graph.candidates[covering] = lists.candidates[kept] = candidate
            lists.needed[kept] = needed
            covering, kept = covering + uint64(needed < target), kept + uint64(needed < radius)
        lists.starts[witness + 1], begin = kept, end
    graph.candidate_starts[witnesses] = covering


@jit_entry
def turn_round(graph: Graph) -> None:
    """Write the candidates' lists from the witnesses', by a counting sort."""
    witnesses, starts = len(graph.candidate_starts) - 1, graph.witness_starts
    for candidate in range(len(starts)):
        starts[candidate] = 0
    for listed in range(graph.candidate_starts[witnesses]):
        starts[uint32(graph.candidates[listed])] += 1
    for candidate in range(1, len(starts)):
        starts[candidate] += starts[candidate - 1]
    for witness in range(witnesses):
        for entry in range(graph.candidate_starts[witness], graph.candidate_starts[witness + 1]):
            own = uint32(graph.candidates[uint64(entry)])
            starts[own] -= 1
            graph.witnesses[uint64(starts[own])] = witness
