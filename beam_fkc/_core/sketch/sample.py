"""Sample a sliding window in bounded room: keep one point of each run of consecutive arrivals.

A point's priority is a hash of its arrival number, and a run keeps its point of least priority, so
each of its points is as likely. To make room, neighboring runs are joined.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc._core import envelope
from beam_fkc._core.config import MOST_SAMPLE
from beam_fkc._core.coreset import WindowSample
from beam_fkc._core.geometry.intrinsics import GOLDEN_RATIO
from beam_fkc._core.geometry.jit import jit_entry, jit_inline
from beam_fkc._core.points import Points

#: In the newest sixteenth of the window, the newer a run is, the shorter it is kept. A time window
#: may shrink to that part.
_TAPERED = 16

_LOST = struct.Struct("<q")


class RunSample(NamedTuple):
    """Holds the runs in arrival order. A run goes when its point expires.

    The arrays are never written to.
    """

    points: Points
    ages: np.ndarray  #: int64, as in a coreset
    weights: np.ndarray  #: int64: the lengths of the runs
    arrivals: np.ndarray  #: int64: the arrival numbers of their points
    lost: int = 1  #: the length of the last run that went, of which the rest may be in the window

    @property
    def size(self) -> int:
        """Return the number of runs."""
        return len(self.ages)

    @staticmethod
    def of(points: Points, ages: np.ndarray, arrivals: np.ndarray) -> "RunSample":
        """Make each of these points a run of its own."""
        return RunSample(points, ages, np.ones(points.size, np.int64), arrivals)

    def followed_by(self, newer: "RunSample") -> "RunSample":
        """Return these runs, and then the newer ones."""
        ages, weights, arrivals = map(np.concatenate, zip(self[1:4], newer[1:4], strict=True))
        return RunSample(
            Points.concat([self.points, newer.points]), ages, weights, arrivals, self.lost
        )

    def from_age(self, since: int) -> "RunSample | None":
        """Drop the runs whose points are before `since`. Return None if none is left."""
        first = int(self.ages.searchsorted(since))
        if first == self.size:
            return None
        if not first:
            return self
        return self._take(slice(first, None))._replace(lost=int(self.weights[first - 1]))

    def within(self, room: int) -> "RunSample":
        """Join runs until at most `room` are left, and return those in arrays of their own."""
        rows, weights = np.arange(self.size), self.weights.copy()
        first = _join(self.arrivals, room, rows, weights)
        return self._take(rows[first:])._replace(weights=weights[first:])

    def sample(self, population: int | None) -> WindowSample:
        """Return the runs as a coreset carries them.

        `population` is the number of the window's points, where that is known.
        """
        doubt = self.lost - 1 + int(self.weights[0]) - 1
        population = int(self.weights.sum()) if population is None else population
        return WindowSample(self.points, self.ages, self.weights, population, doubt)

    def _take(self, rows: slice | np.ndarray) -> "RunSample":
        points, ages, weights, arrivals, lost = self
        return RunSample(points.take(rows), ages[rows], weights[rows], arrivals[rows], lost)

    def to_parts(self) -> list[bytes]:
        """Return the stored parts: the points, their weights, their arrival numbers, and `lost`."""
        arrays = self.weights.tobytes(), self.arrivals.tobytes()
        return [self.points.to_bytes(), *arrays, _LOST.pack(self.lost)]

    @staticmethod
    def from_parts(parts: Sequence[memoryview], by_time: bool, taken: int) -> "RunSample":
        """Read the sample of a sketch that has taken so many points.

        Raise ValueError if it is damaged.
        """
        stored, *arrays, lost = parts
        points = Points.from_bytes(stored)
        weights, arrivals = (envelope.load_array(part, "<i8") for part in arrays)
        ages = points.times if by_time else arrivals
        if ages is None or len(lost) != _LOST.size:
            raise ValueError("its sample lacks a column")
        runs = RunSample(points, ages, weights, arrivals, *_LOST.unpack(lost))
        if not 0 < points.size == len(weights) == len(arrivals) <= MOST_SAMPLE:
            raise ValueError("its sample's columns differ in length")
        in_order = (arrivals[1:] > arrivals[:-1]).all() and (ages[1:] >= ages[:-1]).all()
        if not (in_order and arrivals[0] >= 0 and arrivals[-1] == taken - 1):
            raise ValueError("its sample is out of order")
        if min(weights.min(), runs.lost) < 1 or sum(weights.tolist()) + runs.lost > taken + 1:
            raise ValueError("its sample's counts do not add up")
        return runs


@jit_entry
def _join(arrivals: np.ndarray, room: int, rows: np.ndarray, weights: np.ndarray) -> int:
    """Join runs until `room` are left at the end of `rows` and `weights`; return where they start.

    Each pass allows longer runs than the last. No join looks at a priority, which would bias it.
    """
    size, first, total = len(rows), 0, 0
    for run in range(size):
        total += weights[run]
    share = _TAPERED / room
    while size - first > room:
        excess, at, newer = size - first - room, size - 2, weights[size - 1]
        for run in range(size - 3, first - 1, -1):
            if excess and weights[at] + weights[run] <= share * min(newer, total / _TAPERED):
                if _priority(arrivals[rows[run]]) < _priority(arrivals[rows[at]]):
                    rows[at] = rows[run]
                weights[at] += weights[run]
                excess -= 1
            else:
                newer += weights[at]
                at -= 1
                rows[at], weights[at] = rows[run], weights[run]
        first, share = at, share * 1.2
    return first


@jit_inline
def _priority(arrival: int) -> int:
    """Hash an arrival number, by the mixing function of SplitMix64."""
    mix = (uint64(arrival) + uint64(1)) * uint64(GOLDEN_RATIO)
    mix = (mix ^ (mix >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    mix = (mix ^ (mix >> uint64(27))) * uint64(0x94D049BB133111EB)
    return mix ^ (mix >> uint64(31))
