"""Cuts a key's ordered points into windows, and gives a coreset for each.

How points are split between calls can change which valid answer a sketch gives. So the slices that
it is fed follow from the data alone: one ends at each summary, and every BLOCK points after it.
Points that do not fill the next slice are left untaken, and the caller offers them again. A point
that comes behind those that were taken just goes with the next slice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.points import Points
from beam_fkc._core.sketch.sliding import BLOCK
from beam_fkc._operator.admission import OUT_OF_YEARS, TOO_MANY_GROUPS, WindowGroups, out_of_years
from beam_fkc._operator.blocks import Block, times_of
from beam_fkc._operator.outputs import REJECTED, DeadLetter, Retired, ToLabel, wrong_length
from beam_fkc._operator.settings import FOREVER, NO_TIME, Change, Settings
from beam_fkc._operator.sketch import OpenSketch, SketchOutput, WindowInfo

#: Version 2 also holds the window's groups. Only a job that counts them writes it.
_KIND, _VERSION = b"FKCO", 2

KeyOutput = SketchOutput | DeadLetter | ToLabel | Retired


@dataclass
class WindowCursor:
    """Says how far a key has come, as far as that can be known without its sketch."""

    emitted: int = NO_TIME  #: time windows: the end of the last one that was emitted
    last_taken: int | None = None  #: the time of the newest point taken
    next_end: int | None = None  #: time windows: the next summary, while the sketch holds a point
    position: int = 0  #: count windows: the points taken
    last_passed: int | None = None  #: count windows: the newest point behind the clock
    late: int = 0  #: records that missed a window since the last summary


class WindowState:
    """Holds a key's sketch, and the exact number of points in each pane."""

    def __init__(
        self, settings: Settings, data: bytes, open_sketch: OpenSketch, change: Change | None = None
    ) -> None:
        self.panes: dict[int, int] = {}  #: by their starts
        stored, groups = b"", list[memoryview]()
        if data:
            _, parts = envelope.decode(_KIND, _VERSION, data, "stored window")
            sketch, panes, *groups = parts
            stored = bytes(sketch)
            self.panes = dict(envelope.load_array(panes, "<i8").reshape(-1, 2).tolist())
        self.sketch = open_sketch(settings, stored, change)
        counted = settings.config.retention.counts_groups
        self.groups = WindowGroups(settings.group_spellers, *groups) if counted else None

    def count_in(self, start: int, count: int) -> None:
        """Add points to the pane with this start."""
        self.panes[start] = self.panes.get(start, 0) + count

    def count_before(self, end: int) -> int:
        """Count the points of the panes before `end`."""
        return sum([count for start, count in self.panes.items() if start < end])

    def forget_before(self, time: int) -> None:
        """Forget the panes that start before this time."""
        for start in list(self.panes):
            if start < time:
                del self.panes[start]

    def to_bytes(self) -> bytes:
        """Return the stored form, which the constructor takes."""
        parts = [self.sketch.to_bytes(), np.array(sorted(self.panes.items()), "<i8").tobytes()]
        if self.groups is None:
            return envelope.encode(_KIND, 1, parts)
        return envelope.encode(_KIND, 2, [*parts, self.groups.to_bytes()])


class Windows(ABC):
    """Runs one key's windows, and loads the sketch only if it is needed."""

    def __init__(
        self,
        settings: Settings,
        cursor: WindowCursor,
        load: Callable[[], bytes],
        open_sketch: OpenSketch,
        change: Change | None = None,
    ) -> None:
        """Prepare to `load` the sketch. With a `change`, it was stored for another question."""
        self.taken = 0  #: how many rows the last `take` used up
        self.refused = 0  #: how many of those it rejected
        self.changed = False  #: whether the sketch must be stored again
        #: If it is a list, it gets each window that closes, with `taken` as it then was. None in
        #: place of a window is the end of a generation.
        self.closed: list[tuple[WindowInfo | None, int]] | None = None
        self.kept_until = NO_TIME  #: time windows: the key is not forgotten before this
        self._settings, self._cursor = settings, cursor
        self._load, self._open_sketch, self._change = load, open_sketch, change
        self._loaded: WindowState | None = None
        self._cut_short = False
        self._dead_letters: list[DeadLetter] = []

    @staticmethod
    def of(
        settings: Settings,
        cursor: WindowCursor,
        load: Callable[[], bytes],
        open_sketch: OpenSketch,
        change: Change | None = None,
    ) -> "Windows":
        """Return the time windows or the count windows that the settings ask for."""
        kind = CountWindows if settings.config.micros is None else TimeWindows
        return kind(settings, cursor, load, open_sketch, change)

    def take(self, points: Points, to: int, cut_short: bool = False) -> Iterator[KeyOutput]:
        """Go on to the time `to`, given all untaken points before it, in order.

        With `cut_short`, it is the end of a live run that brings the key there, and not its clock.
        Rejected points come last, so that a host gets the coresets in one run.
        """
        self._cut_short = cut_short
        return self._run(points, lambda writable: self._take(writable, to))

    @abstractmethod
    def take_early(self, points: Points) -> Iterator[KeyOutput]:
        """Take all untaken points before `next_end`, without waiting for the clock."""

    @abstractmethod
    def give_up(self, points: Points, length: int) -> Iterator[KeyOutput]:
        """End the sketch, given all untaken points, for one whose vectors have this length."""

    def to_bytes(self) -> bytes:
        """Return the stored form, which is empty if there is no sketch."""
        return self._state.to_bytes() if self.has_sketch else b""

    @property
    def num_retained(self) -> int:
        """Count the points that the sketch holds."""
        return self._state.sketch.num_retained if self.has_sketch else 0

    @abstractmethod
    def deadline(self, earliest: int | None) -> int | None:
        """Return when time alone next brings work, given the earliest waiting point."""

    @abstractmethod
    def next_end(self, earliest: int) -> int:
        """Return the time before which a point may be taken early, given the earliest one."""

    @abstractmethod
    def due_at(self, time: int) -> int:
        """Return the least `to` for which a point of this time must be on hand."""

    @abstractmethod
    def due_before(self, to: int) -> int:
        """Return the time before which points must be on hand for `to`."""

    @abstractmethod
    def missed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag the times of which some windows have been emitted, and those of which all have."""

    @abstractmethod
    def can_forget(self, to: int) -> bool:
        """Say whether a key with no waiting point may be forgotten at `to`."""

    @property
    @abstractmethod
    def has_sketch(self) -> bool:
        """Say whether the key has a sketch, without loading it."""

    @property
    def slice_size(self) -> int:
        """Return the number of points that fill the next slice, whatever their times."""
        return BLOCK

    @abstractmethod
    def _take(self, points: Points, to: int) -> Iterator[SketchOutput]: ...

    def _run(
        self, points: Points, take: Callable[[Points], Iterator[SketchOutput]]
    ) -> Iterator[KeyOutput]:
        """Apply `take` to the points whose year can be written, and reject the others."""
        self.taken, self.refused, self._dead_letters = 0, 0, []
        if (outside := out_of_years(times_of(points), self._settings)) is None:
            yield from take(points)
        else:
            inside = np.flatnonzero(~outside)
            yield from take(points.take(inside))
            self.taken = int(inside[self.taken]) if self.taken < len(inside) else points.size
            self._refuse(points, np.flatnonzero(outside[: self.taken]), OUT_OF_YEARS)
        if self._loaded is not None:
            yield from self._loaded.sketch.flush()
        yield from self._dead_letters

    @property
    def _state(self) -> WindowState:
        if self._loaded is None:
            data = self._load() if self.has_sketch else b""
            self._loaded = WindowState(self._settings, data, self._open_sketch, self._change)
        self.changed = True
        return self._loaded

    def _discard_sketch(self) -> Iterator[SketchOutput]:
        """End the sketch. Call it while `has_sketch` still holds."""
        yield from self._state.sketch.discard()
        self._loaded = None

    def _feed(self, piece: Points, refused: list[int]) -> Generator[SketchOutput, None, Points]:
        """Feed a slice, less the rows whose groups are too many, and return what was fed."""
        if refused:
            self._refuse(piece, np.array(refused), TOO_MANY_GROUPS)
            piece = piece.take(np.delete(np.arange(piece.size), refused))
        if piece.size:
            yield from self._state.sketch.feed(piece)
        return piece

    def _refuse(self, points: Points, rows: np.ndarray, reason: str) -> None:
        self.refused += len(rows)
        if len(rows):
            self._dead_letters.append(DeadLetter(REJECTED, reason, Block(points.take(rows))))

    def _note_closed(self, window: WindowInfo | None) -> None:
        if self.closed is not None:
            self.closed.append((window, self.taken))

    def _move_cursor(self, times: np.ndarray, stop: int) -> None:
        """Note that the rows before `stop` have been fed or skipped."""
        if stop > self.taken:
            time, last = times.item(stop - 1), self._cursor.last_taken
            self.taken, self._cursor.last_taken = stop, time if last is None else max(time, last)

    def _ages(self, times: np.ndarray) -> np.ndarray:
        """Return sorted times, with those that are behind the newest point taken moved up to it."""
        last = self._cursor.last_taken
        if last is None or not len(times) or times.item(0) >= last:
            return times
        return np.maximum(times, last)


class TimeWindows(Windows):
    """Runs windows of time, which begin and end where the settings' `Edges` say."""

    @property
    def has_sketch(self) -> bool:
        return self._cursor.next_end is not None

    def take_early(self, points: Points) -> Iterator[KeyOutput]:
        end = self.next_end(times_of(points).item(0)) if points.size else NO_TIME
        return self._run(points, lambda writable: self._take_period(writable, end, whole=True))

    def give_up(self, points: Points, length: int) -> Iterator[KeyOutput]:
        """Reject the points. A sketch is given up only when its few have been summarised."""
        if size := points.size:
            yield wrong_length(Block(points), length)
        self.refused = size
        if self.has_sketch:
            yield from self._discard_sketch()
            self._cursor.next_end = None

    def next_end(self, earliest: int) -> int:
        due, end = self.due_at(earliest), self._cursor.next_end
        return due if end is None or due < end else end

    def due_at(self, time: int) -> int:
        return self._settings.edges.end_after(max(time, self._cursor.emitted))

    def due_before(self, to: int) -> int:
        return to if to == FOREVER else self._settings.edges.end_by(to)

    def missed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag them by the last emitted window, since a key's summaries come in order."""
        last_ends, emitted = self._settings.edges.last_end(times), self._cursor.emitted
        some = (times < emitted) & (times < last_ends)  # A short window leaves times in none.
        return some, some & (last_ends <= emitted)

    def deadline(self, earliest: int | None) -> int | None:
        if earliest is not None:
            return self.next_end(earliest)
        return self._cursor.next_end if self.has_sketch else self._forget_at()

    def can_forget(self, to: int) -> bool:
        return not self.has_sketch and self._forget_at() <= to

    def _forget_at(self) -> int:
        last = NO_TIME if self._cursor.last_taken is None else self._cursor.last_taken
        kept = (self._settings.window.micros or 0) + (self._settings.forget_after or 0)
        return max(last + kept, self.kept_until)

    def _take(self, points: Points, to: int) -> Iterator[SketchOutput]:
        times = times_of(points)
        while self.has_sketch or self.taken < len(times):
            end = self.next_end(times.item(self.taken) if self.taken < len(times) else FOREVER)
            yield from self._take_period(points, end, whole=end <= to)
            if end > to:
                return
            if end == self._cursor.next_end:
                yield from self._close_window(end)

    def _take_period(self, points: Points, end: int, whole: bool) -> Iterator[SketchOutput]:
        """Feed the points before `end`: all of them, or else only full slices."""
        if self.taken == points.size:
            return
        times, since = times_of(points), self._settings.edges.start_of(end)
        start, stop = self.taken, int(times.searchsorted(end))
        if start < stop and times.item(start) < since:
            start = int(times.searchsorted(since))  # A window shorter than `every` skips points.
        if not whole:
            stop -= (stop - start) % BLOCK
        for row in range(start, stop, BLOCK):
            piece, state, refused = points.take(slice(row, min(row + BLOCK, stop))), self._state, []
            if state.groups is not None:
                ages = self._ages(times_of(piece))
                refused = state.groups.admit_by_time(piece, ages, since)
            fed = yield from self._feed(piece, refused)
            self._count(times_of(fed))
            self._cursor.next_end = end
        self._move_cursor(times, stop)

    def _count(self, times: np.ndarray) -> None:
        """Count sorted times in their panes, which are seldom more than two."""
        state, edges, row = self._state, self._settings.edges, 0
        while row < len(times):
            after = edges.pane_after(time := times.item(row))
            stop = len(times) if times.item(-1) < after else int(times.searchsorted(after))
            state.count_in(edges.pane_of(time), stop - row)
            row = stop

    def _close_window(self, end: int) -> Iterator[SketchOutput]:
        state, cursor, edges = self._state, self._cursor, self._settings.edges
        window = WindowInfo(
            end, None, state.count_before(end), end - 1, self._cut_short, cursor.late
        )
        state.forget_before(edges.start_of(edges.end_after(end)))
        yield from state.sketch.close_window(window, last=not state.panes)
        cursor.emitted, cursor.late = end, 0
        self._note_closed(window)
        if state.panes:
            cursor.next_end = self.due_at(min(state.panes))
        else:
            yield from self._discard_sketch()
            cursor.next_end = None


class CountWindows(Windows):
    """Runs windows of a number of points, or the whole input as one window without end.

    With `forget_after`, a longer gap between two points ends a generation, which is the life of one
    sketch. So forgetting too follows from the data alone.
    """

    @property
    def has_sketch(self) -> bool:
        return self._cursor.position > 0

    @property
    def slice_size(self) -> int:
        return min(BLOCK, self._settings.every - self._cursor.position % self._settings.every)

    def take_early(self, points: Points) -> Iterator[KeyOutput]:
        """Take the points now. Any that come behind them get later positions."""
        return self._run(points, lambda writable: self._take(writable, NO_TIME, early=True))

    def give_up(self, points: Points, length: int) -> Iterator[KeyOutput]:
        return self.take(points, FOREVER)

    def next_end(self, earliest: int) -> int:
        return FOREVER

    def due_at(self, time: int) -> int:
        return time + 1

    def due_before(self, to: int) -> int:
        return to

    def missed(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flag none, since a record that is behind takes the next position."""
        return (np.zeros(len(times), bool),) * 2

    def deadline(self, earliest: int | None) -> int | None:
        since = earliest if self._cursor.last_passed is None else self._cursor.last_passed
        if since is None or self._settings.forget_after is None:
            return None
        return since + self._settings.forget_after + 1

    def can_forget(self, to: int) -> bool:
        return not self.has_sketch

    def _take(self, points: Points, to: int, early: bool = False) -> Iterator[SketchOutput]:
        times, cursor = self._ages(times_of(points)), self._cursor
        length = self._settings.config.points or FOREVER
        for stop in self._generation_stops(times):
            if self._is_gap(cursor.last_taken, int(times[self.taken])):
                yield from self._end_generation()
            ends = early or stop < len(times) or self._is_gap(int(times[-1]), to)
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
        """Return the row at which each generation among these times stops."""
        if not len(times):
            return []
        if self._settings.forget_after is None:
            return [len(times)]
        gaps = np.flatnonzero(np.diff(times) > self._settings.forget_after)
        return [*(gaps + 1).tolist(), len(times)]

    def _is_gap(self, last: int | None, time: int) -> bool:
        """Say whether a generation is over if it has no point between these times."""
        if last is None:
            return False
        longest = self._settings.forget_after
        return time == FOREVER or (longest is not None and time - last > longest)

    def _end_generation(self, partial: bool = False) -> Iterator[SketchOutput]:
        cursor = self._cursor
        if cursor.position % self._settings.every:
            yield from self._close_window(partial)
        yield from self._discard_sketch()
        cursor.position, cursor.last_taken = 0, None
        self._note_closed(None)

    def _close_window(self, partial: bool = False) -> Iterable[SketchOutput]:
        position = self._cursor.position
        size = min(position, self._settings.config.points or position)
        window = WindowInfo(None, position, size, self._cursor.last_taken or 0, partial)
        self._note_closed(window)
        return self._state.sketch.close_window(window, last=False)
