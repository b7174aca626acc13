"""From a key's ordered points to a coreset for each window.

How points are split between calls can change which valid answer a sketch gives. So the slices that
it is fed follow from the data alone: one ends at each summary, and every BLOCK points after it.
Points that do not fill the next slice are left untaken, and the caller offers them again.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_fkc._engine.admission import OUT_OF_YEARS, TOO_MANY_GROUPS, WindowGroups, out_of_years
from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.outputs import REJECTED, DeadLetter
from beam_fkc._engine.settings import FOREVER, NO_TIME, Settings
from beam_fkc._engine.sketch import OpenSketch, SketchOutput, WindowInfo
from beam_fkc.core import _envelope
from beam_fkc.core._sliding.window import BLOCK
from beam_fkc.core.points import Points

#: Version 2 also holds the window's groups. Only a job with `k_per_window` writes it.
_KIND, _VERSION = b"FKCO", 2

KeyOutput = SketchOutput | DeadLetter


@dataclass
class WindowCursor:
    """How far a key has come: all that can be known without loading its sketch."""

    low_watermark: int = NO_TIME  #: a point before this is late
    last_taken: int | None = None  #: the time of the newest point taken
    next_end: int | None = None  #: time windows: the next summary, while the sketch holds a point
    position: int = 0  #: count windows: the points taken
    last_passed: int | None = None  #: count windows: the newest point behind the clock


class WindowState:
    """A sketch, and exact counts for the intervals between window starts and ends."""

    def __init__(
        self, settings: Settings, data: bytes, open_sketch: OpenSketch, lowered: bool = False
    ) -> None:
        self._intervals: deque[tuple[int, int]] = deque()  # (start, points), oldest first
        stored, groups = b"", list[memoryview]()
        if data:
            _, parts = _envelope.decode(_KIND, _VERSION, data, "stored window")
            sketch, intervals, *groups = parts
            stored = bytes(sketch)
            self._intervals.extend(
                map(tuple, _envelope.load_array(intervals, "<i8").reshape(-1, 2).tolist())
            )
        self.sketch = open_sketch(settings, stored, lowered)
        self.groups = WindowGroups(*groups) if settings.config.retention.counts_groups else None
        self._total = sum(count for _, count in self._intervals)

    def count_in(self, start: int, count: int) -> None:
        """Add points to the interval that begins at `start`, which is the newest."""
        self._total += count
        if self._intervals and self._intervals[-1][0] == start:
            count += self._intervals.pop()[1]
        if count:
            self._intervals.append((start, count))

    def count_from(self, start: int) -> int:
        """The number of points at or after `start`. Earlier ones are forgotten."""
        while self._intervals and self._intervals[0][0] < start:
            self._total -= self._intervals.popleft()[1]
        return self._total

    def to_bytes(self) -> bytes:
        parts = [self.sketch.to_bytes(), np.array(self._intervals, "<i8").tobytes()]
        if self.groups is None:
            return _envelope.encode(_KIND, 1, parts)
        return _envelope.encode(_KIND, 2, [*parts, self.groups.to_bytes()])


class Windows(ABC):
    """One key's windows during one event. The sketch is loaded only when it is needed."""

    def __init__(
        self,
        settings: Settings,
        cursor: WindowCursor,
        load: Callable[[], bytes],
        open_sketch: OpenSketch,
    ) -> None:
        self.taken = 0  #: how many rows the last `take` used up
        self.refused = 0  #: how many of those it rejected
        self.changed = False  #: whether the sketch must be stored again
        self._settings, self._cursor = settings, cursor
        self._load, self._open_sketch = load, open_sketch
        self._loaded: WindowState | None = None
        self._cut_short = False
        self._dead_letters: list[DeadLetter] = []

    @staticmethod
    def of(
        settings: Settings, cursor: WindowCursor, load: Callable[[], bytes], open_sketch: OpenSketch
    ) -> "Windows":
        kind = CountWindows if settings.config.micros is None else TimeWindows
        return kind(settings, cursor, load, open_sketch)

    def take(self, points: Points, to: int, cut_short: bool = False) -> Iterator[KeyOutput]:
        """Go on to the time `to`, given all untaken points before it, in order.

        With `cut_short`, it is the end of a live run that brings the key there, and not its clock.
        Rejected points come last, so that a host gets the coresets in one run.
        """
        self.taken, self.refused, self._cut_short = 0, 0, cut_short
        self._dead_letters = []
        if (outside := out_of_years(times_of(points), self._settings)) is None:
            yield from self._take(points, to)
        else:
            inside = np.flatnonzero(~outside)
            yield from self._take(points.take(inside), to)
            self.taken = int(inside[self.taken]) if self.taken < len(inside) else points.size
            self._refuse(points, np.flatnonzero(outside[: self.taken]), OUT_OF_YEARS)
        if self._loaded is not None:
            yield from self._loaded.sketch.flush()
        yield from self._dead_letters

    def lower_quotas(self) -> None:
        """Call it first, if the sketch was stored under higher quotas than the settings have."""
        if self.has_sketch:
            self._loaded = WindowState(self._settings, self._load(), self._open_sketch, True)
            self.changed = True

    def to_bytes(self) -> bytes:
        return self._state.to_bytes() if self.has_sketch else b""

    @property
    def num_retained(self) -> int:
        return self._state.sketch.num_retained if self.has_sketch else 0

    @abstractmethod
    def deadline(self, earliest: int | None) -> int | None:
        """When time alone next brings work, given the time of the earliest buffered point."""

    @abstractmethod
    def can_forget(self, to: int) -> bool:
        """Whether a key with no buffered point may be forgotten at `to`."""

    @property
    @abstractmethod
    def has_sketch(self) -> bool: ...

    @property
    def slice_size(self) -> int:
        """The number of points that fill the next slice, whatever their times."""
        return BLOCK

    @abstractmethod
    def _take(self, points: Points, to: int) -> Iterator[SketchOutput]: ...

    @property
    def _state(self) -> WindowState:
        if self._loaded is None:
            data = self._load() if self.has_sketch else b""
            self._loaded, self.changed = WindowState(self._settings, data, self._open_sketch), True
        return self._loaded

    def _discard_sketch(self) -> Iterator[SketchOutput]:
        """Call it while `has_sketch` still holds."""
        yield from self._state.sketch.discard()
        self._loaded = None

    def _feed(self, piece: Points, refused: list[int]) -> Generator[SketchOutput, None, Points]:
        """Feed a slice, less the rows whose groups are too many. Returns what was fed."""
        if refused:
            self._refuse(piece, np.array(refused), TOO_MANY_GROUPS)
            piece = piece.take(np.delete(np.arange(piece.size), refused))
        if piece.size:
            yield from self._state.sketch.feed(piece)
        return piece

    def _refuse(self, points: Points, rows: np.ndarray, reason: str) -> None:
        self.refused += len(rows)
        if len(rows):
            self._dead_letters.append(DeadLetter(REJECTED, reason, points.take(rows)))

    def _move_cursor(self, times: np.ndarray, stop: int) -> None:
        """The rows before `stop` have been fed or skipped."""
        if stop > self.taken:
            self.taken = stop
            self._cursor.last_taken = int(times[stop - 1])
            self._raise_low_watermark(self._cursor.last_taken + 1)

    def _raise_low_watermark(self, time: int) -> None:
        self._cursor.low_watermark = max(self._cursor.low_watermark, time)


class TimeWindows(Windows):
    @property
    def has_sketch(self) -> bool:
        return self._cursor.next_end is not None

    def deadline(self, earliest: int | None) -> int | None:
        if self.has_sketch:
            return self._cursor.next_end
        return self._forget_at() if earliest is None else self._end_after(earliest)

    def can_forget(self, to: int) -> bool:
        return not self.has_sketch and self._forget_at() <= to

    @cached_property
    def _length(self) -> int:
        return self._settings.config.micros or 0

    def _forget_at(self) -> int:
        last = NO_TIME if self._cursor.last_taken is None else self._cursor.last_taken
        return last + self._length + (self._settings.forget_after or 0)

    def _end_after(self, time: int) -> int:
        return (time // self._settings.every + 1) * self._settings.every

    def _take(self, points: Points, to: int) -> Iterator[SketchOutput]:
        times = times_of(points)
        while self.has_sketch or self.taken < len(times):
            end = self._cursor.next_end
            if end is None:
                end = self._end_after(int(times[self.taken]))
            yield from self._take_period(points, end, whole=end <= to)
            if end > to:
                return
            if self.has_sketch:
                yield from self._close_window(end)

    def _take_period(self, points: Points, end: int, whole: bool) -> Iterator[SketchOutput]:
        """Feed the points before `end`: all of them, or else only full slices."""
        times, every = times_of(points), self._settings.every
        inner_start = end - self._length % every  # of a later window, unless that is `end` too
        start, stop = times.searchsorted((end - self._length, end)).tolist()
        start = max(start, self.taken)  # a window shorter than `every` skips points
        if not whole:
            stop -= (stop - start) % BLOCK
        for row in range(start, stop, BLOCK):
            piece, state, refused = points.take(slice(row, min(row + BLOCK, stop))), self._state, []
            if state.groups is not None:
                refused = state.groups.admit_by_time(piece, times_of(piece), end - self._length)
            fed = yield from self._feed(piece, refused)
            middle = int(times_of(fed).searchsorted(inner_start))
            state.count_in(end - every, middle)
            state.count_in(inner_start, fed.size - middle)
            self._cursor.next_end = end
        self._move_cursor(times, stop)

    def _close_window(self, end: int) -> Iterator[SketchOutput]:
        state, following = self._state, end + self._settings.every
        size = state.count_from(end - self._length)
        window = WindowInfo(end, None, size, end - 1, self._cut_short)
        last = not state.count_from(following - self._length)
        yield from state.sketch.close_window(window, last)
        self._raise_low_watermark(end)
        if last:
            yield from self._discard_sketch()
        self._cursor.next_end = None if last else following


class CountWindows(Windows):
    """Also the whole input, as a window and a period without end.

    With `forget_after`, a longer gap between two points ends a generation, which is the life of
    one sketch. So forgetting too follows from the data alone.
    """

    @property
    def has_sketch(self) -> bool:
        return self._cursor.position > 0

    @property
    def slice_size(self) -> int:
        return min(BLOCK, self._settings.every - self._cursor.position % self._settings.every)

    def deadline(self, earliest: int | None) -> int | None:
        since = earliest if self._cursor.last_passed is None else self._cursor.last_passed
        if since is None or self._settings.forget_after is None:
            return None
        return since + self._settings.forget_after + 1

    def can_forget(self, to: int) -> bool:
        return not self.has_sketch

    def _take(self, points: Points, to: int) -> Iterator[SketchOutput]:
        times, cursor = times_of(points), self._cursor
        length = self._settings.config.points or FOREVER
        for stop in self._generation_stops(times):
            if self._is_gap(cursor.last_taken, int(times[self.taken])):
                yield from self._end_generation()
            ends = stop < len(times) or self._is_gap(int(times[-1]), to)
            while stop - self.taken >= (1 if ends else self.slice_size):
                cut = min(stop, self.taken + self.slice_size)
                piece, refused = points.take(slice(self.taken, cut)), []
                if (groups := self._state.groups) is not None:
                    refused = groups.admit_by_count(piece, cursor.position, length)
                fed = yield from self._feed(piece, refused)
                cursor.position += fed.size
                self._move_cursor(times, cut)
                if fed.size and cursor.position % self._settings.every == 0:
                    yield from self._close_window()
        if self.taken == len(times) and self._is_gap(cursor.last_taken, to):
            yield from self._end_generation(self._cut_short)
        cursor.last_passed = int(times[-1]) if self.taken < len(times) else cursor.last_taken

    def _generation_stops(self, times: np.ndarray) -> list[int]:
        if not len(times):
            return []
        if self._settings.forget_after is None:
            return [len(times)]
        gaps = np.flatnonzero(np.diff(times) > self._settings.forget_after)
        return [*(gaps + 1).tolist(), len(times)]

    def _is_gap(self, last: int | None, time: int) -> bool:
        """Whether a generation is over if it has no point after `last` and before `time`."""
        if last is None:
            return False
        longest = self._settings.forget_after
        return time == FOREVER or (longest is not None and time - last > longest)

    def _end_generation(self, partial: bool = False) -> Iterator[SketchOutput]:
        cursor = self._cursor
        if cursor.position % self._settings.every:
            yield from self._close_window(partial)
        self._raise_low_watermark((cursor.last_taken or 0) + (self._settings.forget_after or 0) + 1)
        yield from self._discard_sketch()
        cursor.position, cursor.last_taken = 0, None

    def _close_window(self, partial: bool = False) -> Iterable[SketchOutput]:
        position = self._cursor.position
        size = min(position, self._settings.config.points or position)
        window = WindowInfo(None, position, size, self._cursor.last_taken or 0, partial)
        return self._state.sketch.close_window(window, last=False)
