"""What a runner does for `FairCenters`, done in memory: each key's state, and its timers."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from beam_fkc._hosts.live.state.saved_key import LiveKey
from beam_fkc._hosts.live.timers import TimerQueue
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import LAPSE
from beam_fkc._operator.operator import KeyOperator
from beam_fkc._operator.outputs import REJECTED, DeadLetter, output_key, solve_next
from beam_fkc._operator.settings import FOREVER, Settings
from beam_fkc._operator.sketch import WindowCoreset, WindowInfo
from beam_fkc._operator.windows import KeyOutput
from beam_fkc._records.mapping import Mapped

SUMMARIES = "summaries"

#: The name of an output, and a summary or a late or rejected record.
NamedOutput = tuple[str, Mapping[str, Any]]

#: A block, and where its records were in their batch.
_Placed = tuple[Block, np.ndarray]


class LiveKeys:
    """`now` is the wall clock in microseconds. The caller must exhaust what each method gives."""

    def __init__(self, settings: Settings, durable: bool = False) -> None:
        self.counts: Counter[str] = Counter()  #: of points, duplicates and partly late records
        self.needed_delay = 0  #: a `max_delay` with which no record of this run had been late
        self.held: dict[str, LiveKey] = {}
        self.changed: set[str] = set()  #: if `durable`, the keys that no commit has yet
        self.event_timers, self.processing_timers = TimerQueue(), TimerQueue()
        self._settings, self._durable = settings, durable

    def restore(self, key: str, held: LiveKey, now: int, downtime: int) -> None:
        """The time for which no run was reading is no silence of the key's."""
        self.held[key] = held
        operator = self._open(key)
        operator.state.clock.heard += downtime
        self._close(key, operator, now)

    def add(self, batch: Mapped, now: int, progress: int | None) -> Iterator[NamedOutput]:
        """Summaries come in the order of the records that brought them, and then dead letters.

        `progress` is the source's.
        """
        behind = progress is None or now - progress > LAPSE
        by_key = defaultdict(list)
        keyed = Block.all_of(batch, own_times=self._settings.fields.time is not None)
        for (key, block), rows in zip(keyed, batch.rows, strict=True):
            by_key[key].append((block, rows))
        rejects = zip(batch.rejected_rows, batch.rejected, strict=True)
        dead: list[tuple[int, NamedOutput]] = [(row, (REJECTED, entry)) for row, entry in rejects]
        streams = [self._add_to(key, blocks, now, behind, dead) for key, blocks in by_key.items()]
        yield from map(itemgetter(1), heapq.merge(*streams, key=itemgetter(0)))
        yield from map(itemgetter(1), sorted(dead, key=itemgetter(0)))

    def fire(
        self,
        watermark: int | None,
        progress: int | None,
        now: int,
        stopped: Callable[[], bool] = lambda: False,
    ) -> Iterator[NamedOutput]:
        """`watermark` and `progress` are the source's. Timers that are left fire in a later run."""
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

    def pause(self, now: int, stopped: Callable[[], bool]) -> Iterator[NamedOutput]:
        """The input has ended, though the stream goes on: close what its last records passed."""
        for key in self.processing_timers.keys_until(now + LAPSE):
            if stopped():
                return
            operator = self._open(key)
            yield from self._all(key, operator, operator.on_pause(), now)

    def finish(self, now: int) -> Iterator[NamedOutput]:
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
    ) -> Iterator[tuple[int, NamedOutput]]:
        """Yield the key's summaries, and add its dead letters to `dead`, each with its row."""
        operator, row = self._open(key), 0
        if behind:  # The time since the key's last records was the run's, and no pause of theirs.
            operator.state.clock.heard = now
        for block, rows in _in_arrival_order(blocks):
            for made in operator.on_points(block, now):
                if isinstance(made, WindowCoreset):
                    first = operator.reached.searchsorted(self._due_after(made.window), "right")
                    row = max(row, rows.item(min(int(first), len(rows) - 1)))
                    yield from ((row, output) for output in self._outputs(key, made))
                else:
                    assert isinstance(made, DeadLetter)
                    dead += zip(_rows_of(made, block, rows), self._outputs(key, made), strict=True)
        self._close(key, operator, now)

    def _due_after(self, window: WindowInfo) -> int:
        """A window's summary comes out when the clock first reads a later time than this."""
        settings = self._settings
        ragged = window.position is not None and window.position % settings.every
        return window.time + settings.lag + ((settings.forget_after or 0) if ragged else 0)

    def _all(
        self, key: str, operator: KeyOperator, outputs: Iterable[KeyOutput], now: int
    ) -> Iterator[NamedOutput]:
        for made in outputs:
            yield from self._outputs(key, made)
        self._close(key, operator, now)

    def _outputs(self, key: str, made: KeyOutput) -> Iterator[NamedOutput]:
        name, settings, held = output_key(key, self._settings), self._settings, self.held[key]
        if isinstance(made, DeadLetter):
            yield from ((made.output, entry) for entry in made.entries(name, settings.fields))
        else:
            assert isinstance(made, WindowCoreset)  # only a sharded sketch gives fragments
            summary, held.sticky = solve_next(held.sticky, name, made, settings)
            yield SUMMARIES, summary

    def _open(self, key: str) -> KeyOperator:
        if key not in self.held:
            self.held[key] = LiveKey()
        return KeyOperator(self._settings.for_key(key), self.held[key].store)

    def _close(self, key: str, operator: KeyOperator, now: int) -> None:
        operator.save()
        self.counts.update(operator.counts)
        self.needed_delay = max(self.needed_delay, operator.needed_delay)
        if operator.has_state:
            self.held[key].gauges, self.held[key].seen = operator.gauges(now), now
        else:
            del self.held[key]
        if self._durable:
            self.changed.add(key)
        timers = operator.timers()
        self.event_timers.set(key, timers.event_time)
        self.processing_timers.set(key, timers.processing_time)


def _in_arrival_order(blocks: Sequence[_Placed]) -> Iterator[_Placed]:
    """A key has a block for each length of vector. Yield their runs of rows in turn."""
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
