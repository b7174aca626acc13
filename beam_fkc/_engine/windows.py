"""From a key's ordered points to a coreset at each summary time.

How points are split between calls can change which valid answer a sketch gives. So the cuts here
follow from the data alone: at summaries, and every SLICE points after one. Points short of the
next cut are left untaken, and the caller offers them again.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.settings import FOREVER, NO_TIME, Settings
from beam_fkc.core import _envelope
from beam_fkc.core._sliding.window import SlidingWindow
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points

SLICE = 4096

_KIND, _VERSION = b"FKCO", 1


class Place(NamedTuple):
    """Which summary of a key this is."""

    end: int | None  #: of a time window
    position: int | None  #: of a count window
    size: int  #: the exact number of points in the window
    time: int  #: the last instant that it covers


class Snapshot(NamedTuple):
    place: Place
    coreset: Coreset
    last: bool = False  #: a time window empties after it, and the next one starts a new sketch


class Remote(Protocol):
    """Stands in for a sketch that is kept in other steps, which then give the coresets."""

    def load(self, data: bytes) -> None: ...
    def to_bytes(self) -> bytes: ...
    def feed(self, points: Points) -> None: ...
    def mark(self, place: Place | None) -> None:
        """Ask for a summary, or with None, drop the sketch."""


@dataclass
class Progress:
    """How far a key has come: all that can be known without loading its sketch."""

    frontier: int = NO_TIME  #: a point before this can no longer be taken
    last: int | None = None  #: the time of the newest point taken
    next_end: int | None = None  #: time windows: the next summary, while the sketch holds a point
    position: int = 0  #: count windows: the points taken
    passed: int | None = None  #: count windows: the newest point the clock passed, taken or not


class Contents:
    """A sketch, and exact counts for the intervals between window starts and ends."""

    def __init__(self, settings: Settings, data: bytes, remote: Remote | None) -> None:
        self.intervals: deque[tuple[int, int]] = deque()  # (start, points), oldest first
        stored = b""
        if data:
            _, (sketch, intervals) = _envelope.decode(_KIND, _VERSION, data, "stored window")
            stored = bytes(sketch)
            self.intervals.extend(
                map(tuple, _envelope.load_array(intervals, "<i8").reshape(-1, 2).tolist())
            )
        self.sketch: SlidingWindow | Remote
        if remote is not None:
            remote.load(stored)
            self.sketch = remote
        elif data:
            self.sketch = SlidingWindow.from_bytes(stored, settings.config)
        else:
            self.sketch = SlidingWindow(settings.config)
        self._total = sum(count for _, count in self.intervals)

    def count_in(self, start: int, count: int) -> None:
        self._total += count
        if self.intervals and self.intervals[-1][0] == start:
            count += self.intervals.pop()[1]
        if count:
            self.intervals.append((start, count))

    def count_from(self, start: int) -> int:
        """The number of points at or after `start`. Earlier ones are forgotten."""
        while self.intervals and self.intervals[0][0] < start:
            self._total -= self.intervals.popleft()[1]
        return self._total

    def to_bytes(self) -> bytes:
        intervals = np.array(self.intervals, "<i8").tobytes()
        return _envelope.encode(_KIND, _VERSION, [self.sketch.to_bytes(), intervals])


class Windows(ABC):
    """One key's windows. The sketch is loaded only if a call reaches a cut."""

    def __init__(
        self,
        settings: Settings,
        progress: Progress,
        load: Callable[[], bytes],
        remote: Remote | None,
    ) -> None:
        self.settings = settings
        self.progress = progress
        self.taken = 0  #: how many rows the last `take` used up
        self.changed = False  #: whether the sketch must be stored again
        self._load, self._remote = load, remote

    @staticmethod
    def of(
        settings: Settings,
        progress: Progress,
        load: Callable[[], bytes] = bytes,
        remote: Remote | None = None,
    ) -> "Windows":
        kind = CountWindows if settings.config.micros is None else TimeWindows
        return kind(settings, progress, load, remote)

    @abstractmethod
    def take(self, points: Points, to: int) -> Iterator[Snapshot]:
        """Go on to the time `to`, given all untaken points before it, in order."""

    @abstractmethod
    def due(self, earliest: int | None) -> int | None:
        """When time alone next brings work, given the time of the earliest waiting point."""

    @abstractmethod
    def spent(self, to: int) -> bool:
        """Whether a key with no waiting point may be forgotten at `to`."""

    @property
    @abstractmethod
    def live(self) -> bool:
        """Whether there is a sketch."""

    @property
    def wanted(self) -> int:
        """The number of points that reach the next cut, whatever their times."""
        return SLICE

    @cached_property
    def contents(self) -> Contents:
        self.changed = True
        return Contents(self.settings, self._load() if self.live else b"", self._remote)

    def _snapshot(self, place: Place, last: bool = False) -> Iterator[Snapshot]:
        sketch = self.contents.sketch
        if not isinstance(sketch, SlidingWindow):
            sketch.mark(place)
            return
        if place.end is not None:
            sketch.evict(place.end)
        yield Snapshot(place, sketch.coreset(place.end), last)

    def _drop_sketch(self) -> None:
        """Call it while the key is still live."""
        if self._remote is not None and not isinstance(self.contents.sketch, SlidingWindow):
            self.contents.sketch.mark(None)
        self.changed = True
        self.__dict__.pop("contents", None)

    def _feed(self, points: Points, start: int, stop: int) -> None:
        for row in range(start, stop, SLICE):
            self.contents.sketch.feed(points.take(slice(row, min(row + SLICE, stop))))

    def _took(self, times: np.ndarray, stop: int) -> None:
        if stop > self.taken:
            self.taken = stop
            self.progress.last = int(times[stop - 1])
            self._close_before(self.progress.last + 1)

    def _close_before(self, time: int) -> None:
        self.progress.frontier = max(self.progress.frontier, time)


class TimeWindows(Windows):
    @property
    def live(self) -> bool:
        return self.progress.next_end is not None

    @cached_property
    def _length(self) -> int:
        return self.settings.config.micros or 0

    def take(self, points: Points, to: int) -> Iterator[Snapshot]:
        times, self.taken = times_of(points), 0
        while self.live or self.taken < len(times):
            end = self.progress.next_end
            if end is None:
                end = self._end_after(int(times[self.taken]))
            self._take_period(points, end, whole=end <= to)
            if end > to:
                return
            if self.live:
                yield from self._summarise(end)

    def due(self, earliest: int | None) -> int | None:
        if self.live:
            return self.progress.next_end
        return self._forget_at() if earliest is None else self._end_after(earliest)

    def spent(self, to: int) -> bool:
        return not self.live and self._forget_at() <= to

    def _forget_at(self) -> int:
        last = NO_TIME if self.progress.last is None else self.progress.last
        return last + self._length + (self.settings.forget_after or 0)

    def _end_after(self, time: int) -> int:
        return (time // self.settings.every + 1) * self.settings.every

    def _take_period(self, points: Points, end: int, whole: bool) -> None:
        """Feed the points before `end`: all of them, or else only full slices."""
        times, every = times_of(points), self.settings.every
        inner_start = end - self._length % every  # of a later window, unless that is `end` too
        start, middle, stop = times.searchsorted((end - self._length, inner_start, end)).tolist()
        start = max(start, self.taken)  # a window shorter than `every` skips points
        if not whole:
            stop -= (stop - start) % SLICE
        if stop > start:
            self._feed(points, start, stop)
            middle = min(max(middle, start), stop)
            self.contents.count_in(end - every, middle - start)
            self.contents.count_in(inner_start, stop - middle)
            self.progress.next_end = end
        self._took(times, stop)

    def _summarise(self, end: int) -> Iterator[Snapshot]:
        contents, following = self.contents, end + self.settings.every
        place = Place(end, None, contents.count_from(end - self._length), end - 1)
        last = not contents.count_from(following - self._length)
        yield from self._snapshot(place, last)
        self._close_before(end)
        if last:
            self._drop_sketch()
        self.progress.next_end = None if last else following


class CountWindows(Windows):
    """Also the whole input, as a window and a period without end.

    With `forget_after`, a longer gap between two points ends one run of points and starts
    another, so that forgetting too follows from the data alone.
    """

    @property
    def live(self) -> bool:
        return self.progress.position > 0

    @property
    def wanted(self) -> int:
        return min(SLICE, self.settings.every - self.progress.position % self.settings.every)

    def take(self, points: Points, to: int) -> Iterator[Snapshot]:
        times, progress, self.taken = times_of(points), self.progress, 0
        for stop in self._run_stops(times):
            if self._silent_until(progress.last, int(times[self.taken])):
                yield from self._end_run()
            ends = stop < len(times) or self._silent_until(int(times[-1]), to)
            while stop - self.taken >= (1 if ends else self.wanted):
                cut = min(stop, self.taken + self.wanted)
                self._feed(points, self.taken, cut)
                progress.position += cut - self.taken
                self._took(times, cut)
                if progress.position % self.settings.every == 0:
                    yield from self._summarise()
        if self.taken == len(times) and self._silent_until(progress.last, to):
            yield from self._end_run()
        progress.passed = int(times[-1]) if self.taken < len(times) else progress.last

    def due(self, earliest: int | None) -> int | None:
        since = earliest if self.progress.passed is None else self.progress.passed
        if since is None or self.settings.forget_after is None:
            return None
        return since + self.settings.forget_after + 1

    def spent(self, to: int) -> bool:
        return not self.live

    def _run_stops(self, times: np.ndarray) -> list[int]:
        if not len(times):
            return []
        if self.settings.forget_after is None:
            return [len(times)]
        gaps = np.flatnonzero(np.diff(times) > self.settings.forget_after)
        return [*(gaps + 1).tolist(), len(times)]

    def _silent_until(self, last: int | None, time: int) -> bool:
        """Whether a run is over if it has no point after `last` and before `time`."""
        if last is None:
            return False
        longest = self.settings.forget_after
        return time == FOREVER or (longest is not None and time - last > longest)

    def _end_run(self) -> Iterator[Snapshot]:
        progress = self.progress
        if progress.position % self.settings.every:
            yield from self._summarise()
        self._close_before((progress.last or 0) + (self.settings.forget_after or 0) + 1)
        self._drop_sketch()
        progress.position, progress.last = 0, None

    def _summarise(self) -> Iterator[Snapshot]:
        position = self.progress.position
        size = min(position, self.settings.config.points or position)
        place = Place(None, position, size, self.progress.last or 0)
        return self._snapshot(place)
