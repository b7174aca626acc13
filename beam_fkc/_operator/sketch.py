"""Defines what a key's windows need of a sketch, and the sketch that is kept with the key."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points, objects, text_bytes
from beam_fkc._core.sketch.capped import CappedWindow, exact_coreset, may_hold
from beam_fkc._core.solve.query import Answer
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.settings import Change, Settings

#: Up to so many points are their own coreset. A sketch would keep most of them, and cost more.
FEW_POINTS = 128
#: So many points of one pane lie beside the sketch as they are. More get a sketch of their own.
_MOST_LOOSE = 1024

_KIND, _VERSION = b"FKCY", 1
#: Wraps a stored sketch while it lacks points for its question.
_OUTGROWN_KIND, _OUTGROWN_VERSION = b"FKCQ", 1


class WindowInfo(NamedTuple):
    """Says which window of a key a summary is of."""

    end: int | None  #: of a time window
    position: int | None  #: of a count window
    size: int  #: the exact number of points in the window
    time: int  #: the last instant that it covers
    partial: bool = False  #: a live run was ended before the window was
    late: int = 0  #: records that missed a window since the last summary
    outgrown: bool = False  #: some of its points went into a sketch for a smaller question

    def to_json(self) -> list[int | None]:
        """Return the stored form, whose last three values are left out where they are 0."""
        return list(self[: 7 if self.outgrown else 6 if self.late else 5 if self.partial else 4])

    @staticmethod
    def from_json(stored: Sequence[Any]) -> "WindowInfo":
        """Return the window that `to_json` gave."""
        return WindowInfo(*stored)


class WindowCoreset(NamedTuple):
    """Is a window that has closed, ready for the solver."""

    window: WindowInfo
    coreset: Coreset
    last: bool = False  #: a time window empties after it, and the next one starts a new sketch
    answer: Answer | None = None  #: if it has been solved already, together with others

    @staticmethod
    def union(parts: Sequence["WindowCoreset"]) -> "WindowCoreset":
        """Join what several sketches have of one window."""
        if len(parts) == 1:
            return parts[0]
        whole = parts[0]._replace(coreset=Coreset.union([part.coreset for part in parts]))
        return whole.outgrown() if any(part.window.outgrown for part in parts) else whole

    def after(self, change: Change | None) -> "WindowCoreset":
        """Return a window that closed before this change of the question, as it now stands."""
        return self.outgrown() if change and change.raised else self

    def outgrown(self) -> "WindowCoreset":
        """Return the same, marked as lacking points that the job's question needs."""
        window, coreset = self.window._replace(outgrown=True), self.coreset._replace(thinned=True)
        return WindowCoreset(window, coreset, self.last)

    @property
    def nbytes(self) -> int:
        """Estimate the coreset's size. Its sample can be far larger than the rest."""
        points, sample = self.coreset.points, self.coreset.sample
        parts = [points] if sample is None else [points, sample.points]
        return sum(each.vectors.nbytes + 32 * each.size + text_bytes(each) for each in parts)


class KeyedFragment(NamedTuple):
    """Is a piece of a message to a later step, for a sketch that is kept there."""

    address: str  #: the key of the step that receives it
    data: bytes


SketchOutput = WindowCoreset | KeyedFragment


class WindowSketch(Protocol):
    """Is a sketch as a key's windows use it.

    The caller must exhaust and pass on what each method gives, before it calls the next.
    """

    @property
    def num_retained(self) -> int:
        """Count the points that it holds here, and not in a later step."""

    def feed(self, points: Points) -> Iterable[SketchOutput]:
        """Take the next points, which are sorted. Some may be behind those it has."""

    def close_window(self, window: WindowInfo, last: bool) -> Iterable[SketchOutput]:
        """Give the coreset of a window that has all its points, or have it given."""

    def discard(self) -> Iterable[SketchOutput]:
        """End the sketch, which is not used again."""

    def flush(self) -> Iterable[SketchOutput]:
        """Give all that was held back, since the event is over."""

    def to_bytes(self) -> bytes:
        """Return the stored form, which an `OpenSketch` takes."""


#: Restores a sketch from its bytes, or makes a new one if they are empty. A `Change` says that they
#: were stored for another question.
OpenSketch = Callable[[Settings, bytes, Change | None], WindowSketch]


class LocalSketch:
    """Is a `WindowSketch` that holds its own points.

    While a time window has only a few points, they lie loose and the paper's sketch is not begun.

    That sketch takes points in order, but only to know when each expires, and all points of a pane
    expire together. So one that is behind the newest point, in the same pane, goes in with the
    newest time. One of an earlier pane lies loose beside the sketch, and joins each later coreset.
    """

    def __init__(self, settings: Settings, data: bytes = b"", change: Change | None = None) -> None:
        self._settings = settings
        self._loose: Points | None = None  # sorted
        self._panes: dict[int, CappedWindow] = {}  # by their starts
        self._outgrown: int | None = None  # the newest age that was taken for a smaller question
        main: bytes | memoryview = data
        if main[:4] == _OUTGROWN_KIND:
            _, (age, main) = envelope.decode(
                _OUTGROWN_KIND, _OUTGROWN_VERSION, main, "stored sketch"
            )
            self._outgrown = int(envelope.load_json(age))
        if main[:4] == _KIND:
            _, parts = envelope.decode(_KIND, _VERSION, main, "stored sketch")
            main, loose, starts, *panes = parts
            self._loose = Points.from_bytes(loose) if len(loose) else None
            for start, pane in zip(envelope.load_json(starts), panes, strict=True):
                self._panes[start] = self._open(pane, change)
        self._sketch = self._open(main, change)

    @property
    def num_retained(self) -> int:
        loose = 0 if self._loose is None else self._loose.size
        return loose + sum(each.num_retained for each in (self._sketch, *self._panes.values()))

    def feed(self, points: Points) -> Sequence[WindowCoreset]:
        is_timed = self._settings.config.micros is not None
        if is_timed and not self._sketch.taken:
            if self._takes_loose(points):
                return ()
            if self._loose is not None:
                self._sketch.feed(self._loose)
                self._loose = None
        newest = _newest(self._sketch) if is_timed else None
        if newest is not None and times_of(points)[0] < newest:
            if earlier := int(times_of(points).searchsorted(self._settings.edges.pane_of(newest))):
                self._set_aside(points.take(slice(earlier)))
            points = _not_before(newest, points.take(slice(earlier, None)))
        if points.size:
            self._sketch.feed(points)
        return ()

    def close_window(self, window: WindowInfo, last: bool) -> Sequence[WindowCoreset]:
        closed = WindowCoreset(window, self._coreset(window), last)
        if self._outgrown is not None:
            end = window.position if window.end is None else window.end
            if self._settings.edges.start_of(end or 0) <= self._outgrown:
                return (closed.outgrown(),)
            self._outgrown = None
        return (closed,)

    def _coreset(self, window: WindowInfo) -> Coreset:
        """Return a window's coreset, and forget the points that are before the window."""
        if (end := window.end) is None:
            return self._sketch.coreset()
        # A sketch reaches back from `now` by the longest that a window can be.
        now = (since := self._settings.edges.start_of(end)) + self._settings.edges.longest
        self._evict(since, now)
        if (loose := self._loose) is not None and (times := times_of(loose)).item(-1) >= end:
            loose = loose.take(slice(times.searchsorted(end))) if times.item(0) < end else None
        if loose is not None and not self._sketch.taken:
            return exact_coreset(self._settings.config, loose, since)
        sketches = [sketch for start, sketch in sorted(self._panes.items()) if start < end]
        # The sketch may have been begun for a later window, before this one's points came.
        if (newest := _newest(self._sketch)) is None or newest < end:
            sketches.append(self._sketch)
        if loose is not None or not sketches:
            sketches.append(aside := self._open())
            if loose is not None:
                aside.feed(loose)
        coresets = [sketch.coreset(now) for sketch in sketches]
        return coresets[0] if len(coresets) == 1 else Coreset.union(coresets)

    def discard(self) -> Sequence[WindowCoreset]:
        return ()

    def flush(self) -> Sequence[WindowCoreset]:
        return ()

    def to_bytes(self) -> bytes:
        if self._outgrown is None:
            return self._held_bytes()
        parts = [envelope.dump_json(self._outgrown), self._held_bytes()]
        return envelope.encode(_OUTGROWN_KIND, _OUTGROWN_VERSION, parts)

    def _held_bytes(self) -> bytes:
        if self._loose is None and not self._panes:
            return self._sketch.to_bytes()
        parts = [
            self._sketch.to_bytes() if self._sketch.taken else b"",
            b"" if self._loose is None else self._loose.to_bytes(),
            envelope.dump_json(list(self._panes)),
            *(pane.to_bytes() for pane in self._panes.values()),
        ]
        return envelope.encode(_KIND, _VERSION, parts)

    def _open(self, data: bytes | memoryview = b"", change: Change | None = None) -> CappedWindow:
        if not data:
            return CappedWindow(self._settings.config)
        sketch = CappedWindow.from_bytes(data, self._settings.config, change is not None)
        if change and change.raised and (age := sketch.outgrow(change.centers)) is not None:
            self._outgrown = age if self._outgrown is None else max(age, self._outgrown)
        return sketch

    def _takes_loose(self, *slices: Points) -> bool:
        """Add slices that are in order to the loose points, unless they are behind or too many."""
        config, loose = self._settings.config, self._loose
        if loose is None:
            loose = slices[0].take(slice(0))  # So they are copied, and keep no batch alive.
        elif times_of(slices[0]).item(0) < times_of(loose).item(-1):
            return False
        if loose.size + sum([each.size for each in slices]) > FEW_POINTS:
            return False
        if not may_hold(config, held := Points.concat([loose, *slices])):
            return False
        config.check_features(held)
        self._loose = held.tidy()
        return True

    def _set_aside(self, points: Points) -> None:
        """Keep points of earlier panes. A pane that has many gets its own sketch."""
        if self._loose is not None:
            points = Points.concat([self._loose, points])
            points = points.take(np.argsort(times_of(points), kind="stable"))
        starts, firsts, sizes = np.unique(
            self._settings.edges.pane_of(times_of(points)), return_index=True, return_counts=True
        )
        crowded = sizes >= _MOST_LOOSE
        for start, first, size in np.column_stack([starts, firsts, sizes])[crowded].tolist():
            pane, own = self._panes.setdefault(start, self._open()), slice(first, first + size)
            newest = _newest(pane)
            pane.feed(_not_before(start if newest is None else newest, points.take(own)))
        self._keep_loose(points.take(np.flatnonzero(~np.repeat(crowded, sizes))))

    def _evict(self, start: int, now: int) -> None:
        if self._sketch.taken:
            self._sketch.evict(now)
            self._panes = {own: pane for own, pane in self._panes.items() if own >= start}
            if self._sketch.latest is None:
                self._sketch = self._open()
        if self._loose is not None and (times := times_of(self._loose)).item(0) < start:
            self._keep_loose(self._loose.take(slice(times.searchsorted(start), None)))

    def _keep_loose(self, points: Points) -> None:
        self._loose = points.tidy() if points.size else None


def _newest(sketch: CappedWindow) -> int | None:
    return None if sketch.latest is None else times_of(sketch.latest).item(-1)


def _not_before(time: int, points: Points) -> Points:
    """Move the sorted points that are before `time` up to it.

    Each keeps its own time with its kept columns, which every part of a sketch carries: their JSON
    object becomes the list [time, object].
    """
    times = times_of(points)
    if not (behind := int(times.searchsorted(time))):
        return points
    records = np.full(points.size, None) if points.records is None else points.records.copy()
    pairs = zip(times[:behind].tolist(), records[:behind].tolist(), strict=True)
    records[:behind] = objects([f"[{own},{kept or '{}'}]" for own, kept in pairs])
    return points._replace(times=np.maximum(times, time), records=records)


def with_own_times(points: Points) -> Points:
    """Undo what `_not_before` did to any of these points."""
    if points.records is None or points.times is None:
        return points
    times, records = points.times.copy(), points.records.copy()
    for row, record in enumerate(records.tolist()):
        if record and record[0] == "[":
            time, records[row] = record[1:-1].split(",", 1)
            times[row] = int(time)
    return points._replace(times=times, records=records)
