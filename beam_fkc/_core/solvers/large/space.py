"""The searches that the large solver makes among the points. An index makes them fast."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_fkc._core.metrics import Metric
from beam_fkc._core.solvers.large.pairs import Pairs
from beam_fkc._core.solvers.progress import Progress

#: Coordinates that one call of compiled code may visit, so that signals are soon heard.
WORK_PER_CALL = 1 << 28


class Coverage(NamedTuple):
    """How near each point is to a growing set of centers, by the points' positions in a space."""

    min_dist: np.ndarray  #: reduced; never over the limit that it started with
    owner: np.ndarray  #: int32: the number of the nearest center
    ceiling: np.ndarray  #: for the index: the largest `min_dist` in each of its parts


class Eligible(NamedTuple):
    """Which rows a traversal may pick. It uses up both `allowed` and `room`."""

    allowed: np.ndarray  #: bool, by row
    group_index: np.ndarray  #: int32, by row
    room: np.ndarray  #: int64, by group

    @staticmethod
    def of_any_group(allowed: np.ndarray) -> "Eligible":
        return Eligible(allowed, np.zeros(len(allowed), np.int32), np.array([len(allowed)]))


class Space(ABC):
    """Some rows of `coords`, each at a position. Every distance that it gives is exact."""

    metric: Metric
    coords: np.ndarray
    rows: np.ndarray  #: int64 position -> row
    per_call: int  #: how many centers or sources one call of compiled code takes

    @abstractmethod
    def subset(self, positions: np.ndarray) -> "Space":
        """The points at these positions, which rise. It is searched from any row of `coords`."""

    @abstractmethod
    def _ceilings(self, min_dist: np.ndarray) -> np.ndarray:
        """`Coverage.ceiling`."""

    @abstractmethod
    def _add(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        """Give each point to the first of up to `per_call` centers that is the nearest so far."""

    @abstractmethod
    def _pick(
        self, coverage: Coverage, eligible: Eligible, first: int, picks: np.ndarray, at: np.ndarray
    ) -> int:
        """Write the next picks, numbered from `first`, and their distances. 0 if none is left."""

    @abstractmethod
    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        """`near`, for the first of the sources and maybe more."""

    def cover(self, centers: np.ndarray, limit: float = np.inf) -> Coverage:
        """A point that is past `limit` from them all counts as at that distance from the first."""
        min_dist = np.full(len(self.rows), self.metric.to_rdist(limit))
        coverage = Coverage(min_dist, np.zeros(len(min_dist), np.int32), self._ceilings(min_dist))
        self._add_all(coverage, centers, np.arange(len(centers)))
        return coverage

    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        """Bring a coverage up to date, once the centers that `changed` flags have been replaced."""
        if len(lost := np.flatnonzero(changed.take(coverage.owner))):
            anew = self.subset(lost).cover(centers, limit)
            coverage.min_dist[lost], coverage.owner[lost] = anew.min_dist, anew.owner
            coverage.ceiling[:] = self._ceilings(coverage.min_dist)
        numbers = np.flatnonzero(changed)
        self._add_all(coverage, centers[numbers], numbers)

    def _add_all(self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray) -> None:
        with Progress("measuring distances", len(centers)) as progress:
            for first in range(0, len(centers), self.per_call):
                progress.show(first)
                some = slice(first, first + self.per_call)
                self._add(coverage, centers[some], numbers[some])

    def traverse(
        self, coverage: Coverage, eligible: Eligible, first: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Farthest-first traversal: up to `count` more centers, and how far away each one was."""
        picks, distances, done = np.empty(count, np.int64), np.empty(count), 0
        with Progress("picking centers", count) as progress:
            while done < count and (
                more := self._pick(coverage, eligible, first + done, picks[done:], distances[done:])
            ):
                done += more
                progress.show(done)
        return picks[:done], distances[:done]

    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        """For each source in turn, the nearest point of each label within its radius.

        `labels` go by position, and a point whose label is negative is passed over.
        """
        done = 0
        while done < len(sources):
            yield (pairs := self._near(sources[done:], radii[done:], labels, n_labels))
            done += len(pairs.ends)
