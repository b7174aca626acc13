"""Does in memory what a runner does for the operator: it keeps each key's state and timers."""

import heapq
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import LAPSE
from beam_fkc._operator.labels import Centers, labels_of, open_operator
from beam_fkc._operator.operator import Gauges, KeyOperator
from beam_fkc._operator.outputs import (
    REJECTED,
    DeadLetter,
    Retired,
    SummaryName,
    output_key,
    solve_next,
)
from beam_fkc._operator.settings import FOREVER, Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo
from beam_fkc._operator.solving import Tagged, with_answers
from beam_fkc._operator.store import Store
from beam_fkc._operator.windows import KeyOutput
from beam_fkc._records.mapping import Mapped

SUMMARIES, LABELS = "summaries", "labels"

#: The name of an output, and a summary, a late or rejected record, or some `Labels`.
NamedOutput = tuple[str, Any]

#: A block, and where its records were in their batch.
_Placed = tuple[Block, np.ndarray]

#: An open operator takes about so many bytes more than its key's stored state alone would.
_OPERATOR_BYTES = 8 << 10
#: Past so many such bytes, the keys that have been quiet the longest are kept only as stored.
_MOST_OPEN_BYTES = 128 << 20

#: Version 2 has one more bag, of doubtful records, and after it the centers that labels need.
_KIND, _VERSION = b"FKCK", 2


@dataclass
class LiveKey:
    """Holds all that a live run has for one key."""

    store: Store = field(default_factory=Store.in_memory)
    gauges: Gauges = Gauges(0, 0, 0, None)  # noqa: RUF009  (a tuple)
    seen: int = 0  #: the wall time of the gauges
    sticky: Coreset | None = None  #: the last summary's centers
    operator: KeyOperator | None = None  #: while it is open, the store may be behind it
    centers: dict[SummaryName | None, Centers] = field(default_factory=dict)  #: for labels


#: An operator's output, after its key's state and name.
_Made = Tagged[LiveKey]


class _TimerQueue:
    """Keeps one timer for each key, on one clock."""

    def __init__(self) -> None:
        self._times: dict[str, int] = {}
        self._heap: list[tuple[int, str]] = []  # also holds timers that were since replaced

    @property
    def earliest(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def set(self, key: str, time: int | None) -> None:
        if time is None or time == FOREVER:  # The end of the stream needs no timer.
            self._times.pop(key, None)
        elif time != self._times.get(key):
            self._times[key] = time
            heapq.heappush(self._heap, (time, key))
        if len(self._heap) > 2 * len(self._times) + 64:
            self._heap = sorted((each, name) for name, each in self._times.items())

    def keys_until(self, clock: int) -> list[str]:
        return sorted(key for key, time in self._times.items() if time <= clock)

    def due(self, clock: int | None) -> Iterator[tuple[int, str]]:
        """Yield each time and key up to `clock`, with those that are set meanwhile."""
        while clock is not None and self._heap and self._heap[0][0] <= clock:
            time, key = heapq.heappop(self._heap)
            if self._times.get(key) == time:
                del self._times[key]
                yield time, key


class LiveKeys:
    """Drives a `KeyOperator` for each key, and solves the windows that close.

    An operator stays open between its key's events, since decoding a small key costs more than the
    event does. `now` is the wall clock in microseconds. The caller must exhaust what each method
    gives.
    """

    def __init__(self, settings: Settings, durable: bool = False, measured: bool = False) -> None:
        """Start with no key.

        If `durable`, each event saves its key, so that a stop has little left to do. So it does if
        the run is `measured`, since the gauges describe what is stored.
        """
        self.counts: Counter[str] = Counter()  #: of points, duplicates and partly late records
        self.needed_delay = 0  #: a `max_delay` with which no record of this run had been late
        self.held: dict[str, LiveKey] = {}
        self.changed: set[str] = set()  #: if `durable`, the keys that no commit has yet
        self.event_timers, self.processing_timers = _TimerQueue(), _TimerQueue()
        self._settings, self._durable, self._saves = settings, durable, durable or measured
        self._resting = OrderedDict[str, int]()  # the open keys' extra bytes, the quietest first
        self._resting_bytes = 0
        self._to_label: list[_Made] = []  # They wait, so that windows are solved in batches.

    def restore(self, key: str, held: LiveKey, now: int, downtime: int) -> None:
        """Take a stored key. The `downtime` of the run is no silence of the key's."""
        self.held[key] = held
        if not self._settings.labelled:
            held.centers.clear()
        operator = self._open(key)
        operator.state.clock.heard += downtime
        self._close(key, operator, now)

    def add(self, batch: Mapped, now: int, progress: int | None) -> Iterator[NamedOutput]:
        """Take a batch, and yield its summaries, its labels and then its dead letters.

        Each come in the order of the records that brought them. `progress` is the source's.
        """
        behind = progress is None or now - progress > LAPSE
        by_key = defaultdict(list)
        keyed = Block.all_of(batch, own_times=self._settings.fields.time is not None)
        for (key, block), rows in zip(keyed, batch.rows, strict=True):
            by_key[key].append((block, rows))
        rejects = zip(batch.rejected_rows, batch.rejected, strict=True)
        dead: list[tuple[int, NamedOutput]] = [(row, (REJECTED, entry)) for row, entry in rejects]
        streams = [self._add_to(key, blocks, now, behind, dead) for key, blocks in by_key.items()]
        yield from self._named(map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0))))
        yield from map(itemgetter(1), sorted(dead, key=itemgetter(0)))

    def fire(
        self,
        watermark: int | None,
        progress: int | None,
        now: int,
        stopped: Callable[[], bool] = lambda: False,
    ) -> Iterator[NamedOutput]:
        """Fire the timers that the source's `watermark` and `progress` have passed.

        Those that are left at a stop fire in a later run.
        """
        return self._named(self._fired(watermark, progress, now, stopped))

    def pause(self, now: int, stopped: Callable[[], bool]) -> Iterator[NamedOutput]:
        """Close what the last records have passed, as the input ends and the stream goes on."""
        return self._named(self._paused(now, stopped))

    def finish(self, now: int) -> Iterator[NamedOutput]:
        """End the stream, and yield every window that is left."""
        return self._named(self._ended(now))

    def _fired(
        self, watermark: int | None, progress: int | None, now: int, stopped: Callable[[], bool]
    ) -> Iterator[_Made]:
        for _, key in self.event_timers.due(watermark):
            operator = self._open(key)
            yield from self._all(key, operator, operator.on_watermark(watermark or 0, now), now)
            if stopped():
                return
        for set_for, key in self.processing_timers.due(progress):
            operator = self._open(key)
            yield from self._all(key, operator, operator.on_wall_clock(set_for, progress or 0), now)
            if stopped():
                return

    def _paused(self, now: int, stopped: Callable[[], bool]) -> Iterator[_Made]:
        for key in self.processing_timers.keys_until(now + LAPSE):
            if stopped():
                return
            operator = self._open(key)
            yield from self._all(key, operator, operator.on_pause(), now)

    def _ended(self, now: int) -> Iterator[_Made]:
        for key in sorted(self.held):
            operator = self._open(key)
            yield from self._all(key, operator, operator.on_watermark(FOREVER), now)

    def _add_to(
        self,
        key: str,
        blocks: list[_Placed],
        now: int,
        behind: bool,
        dead: list[tuple[int, NamedOutput]],
    ) -> Iterator[tuple[int, _Made]]:
        """Yield the key's windows, and add its dead letters to `dead`, each with its row."""
        operator, row = self._open(key), 0
        held, name = self.held[key], output_key(key, self._settings)
        if behind:  # The time since the key's last records was the run's, and no pause of theirs.
            operator.state.clock.heard = now
        for block, rows in _in_arrival_order(blocks):
            for made in operator.on_points(block, now):
                if isinstance(made, WindowCoreset):
                    first = operator.reached.searchsorted(self._due_after(made.window), "right")
                    row = max(row, rows.item(min(int(first), len(rows) - 1)))
                    yield row, (held, name, made)
                elif isinstance(made, DeadLetter):
                    dead += zip(_rows_of(made, block, rows), self._entries(name, made), strict=True)
                else:
                    self._to_label.append((held, name, made))
        self._close(key, operator, now)

    def _due_after(self, window: WindowInfo) -> int:
        """Return the time that the clock must pass for a window's summary to come out."""
        settings = self._settings
        ragged = window.position is not None and window.position % settings.every
        return window.time + settings.lag + ((settings.forget_after or 0) if ragged else 0)

    def _all(
        self, key: str, operator: KeyOperator, outputs: Iterable[KeyOutput], now: int
    ) -> Iterator[_Made]:
        held, name = self.held[key], output_key(key, self._settings)
        for made in outputs:
            if isinstance(made, WindowCoreset | DeadLetter):
                yield held, name, made
            else:
                self._to_label.append((held, name, made))
        self._close(key, operator, now)

    def _named(self, outputs: Iterable[_Made]) -> Iterator[NamedOutput]:
        """Turn the operators' outputs into summaries and dead letters, and then labels."""
        for held, name, made in with_answers(outputs, self._settings):
            if isinstance(made, DeadLetter):
                yield from self._entries(name, made)
            else:  # Only a sharded sketch gives fragments.
                summary, held.sticky = solve_next(held.sticky, name, made, self._settings)
                if self._settings.labelled:
                    centers = Centers.taken_from(summary)
                    held.centers[centers.summary] = centers
                yield SUMMARIES, summary
        to_label, self._to_label, metric = self._to_label, [], self._settings.config.metric
        for held, name, made in to_label:
            if isinstance(made, Retired):
                del held.centers[made.summary]
            else:
                own = made.summary and held.centers[made.summary]
                yield LABELS, labels_of(name, made.points, own, metric)

    def _entries(self, name: str | None, dead: DeadLetter) -> Iterator[NamedOutput]:
        return ((dead.output, entry) for entry in dead.entries(name, self._settings.fields))

    def _open(self, key: str) -> KeyOperator:
        if (held := self.held.get(key)) is None:
            held = self.held[key] = LiveKey()
        if held.operator is None:
            held.operator = open_operator(self._settings.for_key(key), held.store)
        self._resting_bytes -= self._resting.pop(key, 0)
        return held.operator

    def _close(self, key: str, operator: KeyOperator, now: int) -> None:
        """Keep a key after an event and set its timers, or forget it."""
        for name, count in operator.counts.items():
            self.counts[name] += count
        operator.counts.clear()
        self.needed_delay = max(self.needed_delay, operator.needed_delay)
        if operator.has_state:
            if self._saves:
                operator.save()
            held = self.held[key]
            held.gauges, held.seen = operator.gauges(now), now
            self._rest(key, _OPERATOR_BYTES + operator.state.sketch_bytes)
        else:
            del self.held[key]
        if self._durable:
            self.changed.add(key)
        timers = operator.timers()
        self.event_timers.set(key, timers.event_time)
        self.processing_timers.set(key, timers.processing_time)

    def _rest(self, key: str, nbytes: int) -> None:
        """Leave a key's operator open until its next event, if there is room."""
        self._resting[key] = nbytes
        self._resting_bytes += nbytes
        while self._resting_bytes > _MOST_OPEN_BYTES:
            quietest, freed = self._resting.popitem(last=False)
            self._resting_bytes -= freed
            held = self.held[quietest]
            if held.operator is not None and not self._saves:
                held.operator.save()
            held.operator = None


def encode_key(key: str, held: LiveKey | None) -> bytes:
    """Return a saved key's record for the state folder. None says that it has been forgotten."""
    if held is None:
        return envelope.encode(_KIND, _VERSION, [envelope.dump_json([key])])
    store = held.store
    parts = [
        envelope.dump_json([key, held.seen, *held.gauges]),
        store.key_state.read() or b"",
        b"" if held.sticky is None else held.sticky.to_bytes(),
    ]
    for bag in (store.window_state, *store.levels, store.doubtful):
        values = list(bag.read())
        parts += [np.array([len(v) for v in values], "<u8").tobytes(), b"".join(values)]
    parts += [centers.to_bytes() for centers in held.centers.values()]
    return envelope.encode(_KIND, _VERSION, parts)


def decode_key(record: bytes) -> LiveKey:
    """Return the state in a key's record."""
    version, (head, key_state, sticky, *bags) = envelope.decode(
        _KIND, _VERSION, record, "record of a key"
    )
    _, seen, *gauges = envelope.load_json(head)
    store = Store.in_memory()
    store.key_state.write(bytes(key_state))
    own = [store.window_state, *store.levels, *[store.doubtful] * (version > 1)]
    bags, centers = bags[: 2 * len(own)], map(Centers.from_bytes, bags[2 * len(own) :])
    for bag, sizes, data in zip(own, bags[::2], bags[1::2], strict=True):
        for start, stop in pairwise(accumulate(np.frombuffer(sizes, "<u8").tolist(), initial=0)):
            bag.add(bytes(data[start:stop]))
    kept = Coreset.from_bytes(sticky) if sticky else None
    return LiveKey(store, Gauges(*gauges), seen, kept, None, {c.summary: c for c in centers})


def head_of(record: bytes) -> tuple[str, tuple[Any, ...]]:
    """Return a record's key, and its `seen` and then its gauges; or no numbers if it is forgotten.

    Raise ValueError unless the record is whole.
    """
    _, parts = envelope.decode(_KIND, _VERSION, record, "record of a key")
    head = envelope.load_json(parts[0])
    return head[0], tuple(head[1:])


def _in_arrival_order(blocks: Sequence[_Placed]) -> Iterator[_Placed]:
    """Yield the runs of rows of a key's blocks, of which each length has one, in turn."""
    if len(blocks) == 1:
        yield blocks[0]
        return
    owners = np.repeat(np.arange(len(blocks)), [len(rows) for _, rows in blocks])
    owners = owners[np.argsort(np.concatenate([rows for _, rows in blocks]))]
    taken = [0] * len(blocks)
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(owners)]):
        owner = owners[start]
        (block, rows), run = blocks[owner], slice(taken[owner], taken[owner] + stop - start)
        yield block.take(run), rows[run]
        taken[owner] = run.stop


def _rows_of(dead: DeadLetter, block: Block, rows: np.ndarray) -> list[int]:
    """Return the dead letters' rows in the batch. Those of earlier batches go before the block."""
    own, all_of = dead.block.originals, block.originals
    if own is not None and all_of is not None and own.batches is all_of.batches:
        return rows[np.isin(all_of.rows, own.rows)].tolist()
    return [rows.item(0)] * dead.points.size
