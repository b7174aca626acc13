"""One key of an unbounded input. The DoFn, or a loop on a laptop, supplies the cells and clocks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from beam_fkc._engine.ordering import in_order, times_of
from beam_fkc._engine.outputs import REJECTED, Refusal, too_late, wrong_length
from beam_fkc._engine.reorder import Ledger, Waiting
from beam_fkc._engine.settings import FOREVER, NO_TIME, Settings
from beam_fkc._engine.store import Store, read_pieces, write_pieces
from beam_fkc._engine.watermark import DataClock
from beam_fkc._engine.windows import Progress, Remote, Snapshot, Windows
from beam_fkc._options.spans import SECOND
from beam_fkc.core import _envelope
from beam_fkc.core.points import Points

_KIND, _VERSION = b"FKCH", 1

#: An alarm this much overdue means that the job was down, not that the key was silent.
_OUTAGE = 30 * SECOND

#: The most that may wait for one key's clock, in bytes.
WAITING_BYTES = 4 << 30
_TOO_MANY = (
    f"over {WAITING_BYTES >> 30} GiB of its key's points already wait for the clock: "
    "shorten max_delay, or find what holds the watermark back"
)

_NO_POINTS = Points(np.empty((0, 1)), np.empty(0, np.int32), (), np.empty(0, np.int64))


@dataclass
class Head:
    """The small part of a key's state, and the only one that every block reads and writes.

    The names of these fields, and of their fields, are the stored format. New ones need defaults.
    """

    progress: Progress = field(default_factory=Progress)
    ledger: Ledger = field(default_factory=Ledger)
    clock: DataClock = field(default_factory=DataClock)
    dimensions: int | None = None
    stamp: int | None = None  #: the runner's timestamp of the last block or watermark timer

    def to_bytes(self, settings: Settings) -> bytes:
        parts = {name: vars(getattr(self, name)) for name in ("progress", "ledger", "clock")}
        return _envelope.encode(
            _KIND, _VERSION, [settings.fingerprint, _envelope.dump_json(vars(self) | parts)]
        )

    @staticmethod
    def from_bytes(data: bytes, settings: Settings) -> "Head":
        _, (fingerprint, body) = _envelope.decode(_KIND, _VERSION, data, "stored state of a key")
        settings.check_fingerprint(bytes(fingerprint))
        stored = _envelope.load_json(body)
        return Head(
            Progress(**stored.pop("progress")),
            Ledger(**stored.pop("ledger")),
            DataClock(**stored.pop("clock")),
            **stored,
        )


class KeyStream:
    """Make one for each event, run `add`, `advance` or `wake` to its end, then `save`.

    Afterwards, call `advance(due)` when the watermark reaches `due + max_delay` (under that
    clock), `wake` when the wall clock reaches `alarm`, and `advance(FOREVER)` when the input ends.
    Times are in microseconds. Nothing outside the store lasts, so an event can be retried.
    """

    def __init__(self, settings: Settings, store: Store, remote: Remote | None = None) -> None:
        stored = store.head.read()
        self.head = Head.from_bytes(stored, settings) if stored else Head()
        self.known = bool(stored)  #: whether the key has state
        self.counts: Counter[str] = Counter()  #: of points and duplicates
        self._settings = settings
        self._store = store
        self._waiting = Waiting(self.head.ledger, store.waiting)
        load = partial(read_pieces, store.sketch)
        self._windows = Windows.of(settings, self.head.progress, load, remote)

    @property
    def due(self) -> int | None:
        """No `advance` to an earlier time has anything to do."""
        if not self.known:
            return None
        timed, full_at = self._windows.due(self._waiting.earliest), self.head.ledger.full_at
        if full_at is None:
            return timed
        return full_at + 1 if timed is None else min(timed, full_at + 1)

    @property
    def alarm(self) -> int | None:
        """The wall time at which work falls due if the key stays silent."""
        due, idle = self.due, self._settings.idle
        if due is None or idle is None:
            return None
        return self.head.clock.reaches(due + self._lag, idle)

    def add(self, points: Points, now: int) -> Iterator[Snapshot | Refusal]:
        """Let a block wait, and do what it makes due. `now` is the wall clock."""
        head, settings, times = self.head, self._settings, times_of(points)
        if head.dimensions not in (None, points.vectors.shape[1]):
            yield wrong_length(points, head.dimensions or 0)
            return
        frontier = head.progress.frontier
        if frontier == NO_TIME:
            head.clock.doubt_first(times, settings, now)
        if head.clock.newest is not None:
            frontier = max(frontier, head.clock.newest - self._lag)
        late = times < frontier
        if late.any():
            yield too_late(points.take(np.flatnonzero(late)), frontier)
            points = points.take(np.flatnonzero(~late))
        if not points.size:
            return
        if (self._waiting.size + points.size) * (8 * points.vectors.shape[1] + 20) > WAITING_BYTES:
            # Their times still move the clock, or nothing would ever make room.
            yield Refusal(REJECTED, _TOO_MANY, points)
        else:
            self.known, head.dimensions = True, points.vectors.shape[1]
            self._waiting.add(points, self._windows.wanted)
        if settings.idle is not None:
            head.clock.observe(times_of(points), settings, now)
            if head.clock.newest is not None:
                yield from self.advance(head.clock.newest - self._lag)

    def wake(self, set_for: int, now: int) -> Iterator[Snapshot]:
        """Let the wall clock move a silent key on, for an alarm that was set for `set_for`."""
        clock, idle = self.head.clock, self._settings.idle
        if idle is None:
            return
        if now - set_for > _OUTAGE and not clock.excused:
            # The key's records may be in the backlog: give them `idle` to come.
            clock.heard, clock.excused = now, True
            return
        clock.excused = False
        if (reading := clock.read(set_for, idle)) is not None:
            yield from self.advance(reading - self._lag)

    def advance(self, to: int) -> Iterator[Snapshot]:
        """Take the points before `to`, and give a coreset for each summary up to it.

        Doing so twice, or in smaller steps, gives nothing more and nothing else.
        """
        due, windows = self.due, self._windows
        if to < (FOREVER if due is None else due):
            return
        points = self._remove_before(to)
        yield from windows.take(points.take(slice(times_of(points).searchsorted(to))), to)
        self.counts["points"] += windows.taken
        self._waiting.put_back(points.take(slice(windows.taken, None)), windows.wanted)
        if not self._waiting.size and not windows.live:
            self.head.dimensions = None
            self.known = not windows.spent(to)

    def save(self) -> None:
        windows = self._windows
        if windows.changed:
            write_pieces(self._store.sketch, windows.contents.to_bytes() if windows.live else b"")
        if self.known:
            self._store.head.write(self.head.to_bytes(self._settings))
        else:
            self._store.head.clear()

    @property
    def _lag(self) -> int:
        """How far the key stays behind its data clock, which only backs up a watermark."""
        settings = self._settings
        return settings.max_delay + (0 if settings.clock == "data" else settings.idle or 0)

    def _remove_before(self, to: int) -> Points:
        blocks = self._waiting.remove_before(to)
        if not blocks:
            return _NO_POINTS
        points = in_order(Points.concat(blocks))
        self.counts["duplicates"] += sum(block.size for block in blocks) - points.size
        return points
