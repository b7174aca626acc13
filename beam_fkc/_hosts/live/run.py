"""Runs the loop of a live run: records in, summaries out, and now and then a commit."""

import contextlib
import math
import signal
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

from beam_fkc._hosts.live.keys import LABELS, SUMMARIES, LiveKeys, NamedOutput
from beam_fkc._hosts.live.ports import Sink, Source, Unwritable
from beam_fkc._hosts.live.state import DRAINED, RUNNING, STOPPED, Committer, Unfinished
from beam_fkc._operator.blocks import earliest_of
from beam_fkc._operator.clock import wall_clock
from beam_fkc._operator.monitoring import UNWRITTEN
from beam_fkc._operator.outputs import REJECTED, summary_counts, unwritten_entry
from beam_fkc._options.spans import SECOND
from beam_fkc._records.mapping import Mapped

#: The longest wait, in seconds, before a signal is noticed or the sinks are flushed.
_POLL = 0.2
#: Seconds that a batch of few keys should take, and that work goes on after a stop signal.
_BATCH_SECONDS, _GRACE = 0.4, 0.2
#: A batch with more keys than the first is worked on in parts, each of as many keys as the second.
_FEW_KEYS, _KEYS_A_PART = 256, 32
#: Each key in a batch has a fixed cost, so a batch of many keys has up to so many records for each.
_RECORDS_A_KEY = 32
#: The records of the first batch, and of one that is committed as soon as it has been taken.
_FIRST_BATCH, _LARGE_BATCH = 1000, 100_000
#: After a stop signal, no more records than this are asked for at once.
_LAST_BATCH = 10_000


#: Signals this many seconds apart are one request: terminals and supervisors often send two.
_TOGETHER = 1.0


class Observer(Protocol):
    """Is told what a run does, so that it can tell the user."""

    def on_batch(self, batch: Mapped) -> None:
        """Hear of records that are about to be taken."""

    def on_output(self, name: str, entry: Mapping[str, Any]) -> None:
        """Hear of a summary or a dead letter."""

    def on_unwritable(self, name: str, cause: str) -> None:
        """Hear of an entry that its destination refused."""


class LiveRun:
    """Moves records from a source through the keys to the sinks, until it ends or is stopped."""

    def __init__(
        self,
        keys: LiveKeys,
        source: Source,
        sinks: Mapping[str, Sink],
        observer: Observer,
        committer: Committer | None,
        stopped: Callable[[], bool],
    ) -> None:
        """Take a sink for each output. Without a `committer`, no state outlasts the run."""
        self.keys, self.source = keys, source
        self.last_radius: float | None = None
        self.is_quiet = True  #: whether the last read gave no record
        self._sinks, self._observer = sinks, observer
        self._committer, self._stopped = committer, stopped
        self._counts: Counter[str] = Counter()
        self._now, self._most, self._cut_off = 0, _FIRST_BATCH, math.inf
        self._committed: Any = None  # the position
        resumed = committer.resumed if committer else None
        self._unfinished = resumed.unfinished if resumed else None
        self._held = resumed.held if resumed else 0  # as of the last commit or batch

    @property
    def counts(self) -> Counter[str]:
        """Return what this run has dealt with. Another thread may ask."""
        return Counter(dict(self._counts)) + Counter(dict(self.keys.counts))

    @property
    def totals(self) -> Counter[str]:
        """Return the counts of all the stream's runs, with the records that are `waiting`.

        Each record that is `read` is among the points, late, rejected, duplicates or waiting.
        """
        totals = self.counts + (self._committer.earlier if self._committer else Counter())
        untouched = self._held + (self._unfinished.records if self._unfinished else 0)
        waiting = sum(key.gauges.points_waiting for key in list(self.keys.held.values()))
        return totals + Counter(read=untouched, waiting=untouched + waiting)

    def run(self, drain: bool) -> str:
        """Read until the input ends or a stop is asked for, and return the status at the end.

        With state, the stream itself ends only if `drain`, and only at the end of the input.
        """
        source = self.source
        self._commit(RUNNING)
        while not (source.ended or self._stopped()):
            self._step(self._timeout())
        ends = self._committer is None or (drain and not self._stopped())
        source.stop(for_good=ends)
        while not (source.ended or self._is_cut_off()):
            self._step(0.01)
        if ends := ends and not self._is_cut_off():
            self._write(self.keys.finish(self._tick()))
        else:
            self._write(self.keys.pause(self._tick(), self._stopped))
        status = DRAINED if ends else STOPPED
        self._commit(status)
        return status

    def _is_cut_off(self) -> bool:
        """Say whether the rest of the work must be left to the next run."""
        if self._committer is None or not self._stopped():
            return False
        self._cut_off = min(self._cut_off, time.monotonic() + _GRACE)
        return time.monotonic() >= self._cut_off

    def _timeout(self) -> float:
        """Return how many seconds the next read may wait."""
        timer = earliest_of(self.keys.event_timers.earliest, self.keys.processing_timers.earliest)
        if timer is None or timer <= self._now:  # It waits for the source, and not for the clock.
            return _POLL
        return min(max((timer - wall_clock()) / SECOND, 0), _POLL)

    def _tick(self) -> int:
        self._now = max(wall_clock(), self._now + 1)  # The system's clock may be set back.
        return self._now

    def _step(self, timeout: float) -> None:
        """Take a batch, and then fire timers, so that a key that was just read is not idle."""
        source, owed = self.source, self.source.owes_batch
        batch = source.read(
            timeout, min(self._most, _LAST_BATCH) if self._stopped() else self._most
        )
        if source.owes_batch:
            return
        start, now, self.is_quiet = time.monotonic(), self._tick(), not batch.read
        self._held = self._held if owed else max(self._held - batch.read, 0)
        self._take(batch, now)
        self._pace(batch, time.monotonic() - start)
        if self._unfinished is None:
            self._write(self.keys.fire(source.watermark, source.progress, now, self._is_cut_off))
            self._flush()

    def _take(self, batch: Mapped, now: int) -> None:
        """Work through a batch. Between two of its parts the run can commit, or be cut off."""
        left = self._unfinished
        done = list(left.keys) if left else []
        parts = list(_parts(batch, set(done), with_rejects=not (left and left.rejects_done)))
        records = sum(part.read for part in parts)
        self._unfinished = Unfinished(done, bool(left and left.rejects_done), records)
        if batch.read >= _LARGE_BATCH and left is None and not self._stopped():
            self._commit(RUNNING)  # or a kill would lose all this, if it came from a pipe
        for number, part in enumerate(parts):
            if number:
                self._flush()
            if batch.read and self._is_cut_off():
                return
            self._observer.on_batch(part)
            self._write(self.keys.add(part, now, self.source.progress))
            self._counts["read"] += part.read
            done += {key or "" for key, _ in part.blocks}
            self._unfinished = Unfinished(done, True, records := records - part.read)
        self._unfinished = None

    def _pace(self, batch: Mapped, seconds: float) -> None:
        """Size the next batch: large if it can be cut off between keys, and otherwise quick."""
        if len(batch.blocks) > _FEW_KEYS:
            self._most = len(batch.blocks) * _RECORDS_A_KEY
        elif batch.read:
            fitting = int(batch.read * _BATCH_SECONDS / max(seconds, 1e-4))
            quick = seconds < _BATCH_SECONDS
            self._most = max(min(fitting, 8 * batch.read), self._most if quick else _FEW_KEYS + 1)

    def _flush(self) -> None:
        for sink in self._sinks.values():
            sink.flush()
        if self._committer and self._committer.is_due and not self._stopped() and self._has_news():
            self._commit(RUNNING)

    def _write(self, outputs: Iterable[NamedOutput]) -> None:
        for name, entry in outputs:
            if name == LABELS:
                entry.count_in(self._counts)
                self._sinks[name].add(entry)
                continue
            self._observer.on_output(name, entry)
            if name != SUMMARIES:
                self._counts[name] += 1
                self._sinks[name].add(entry)
                continue
            try:
                self._sinks[name].add(entry)
            except Unwritable as error:
                self._counts[UNWRITTEN] += 1
                self._observer.on_unwritable(name, str(error))
                self._sinks[REJECTED].add(unwritten_entry(entry, str(error)))
            else:
                for counter in summary_counts(entry):
                    self._counts[counter] += 1
                self.last_radius = entry["radius_bound"]

    def _has_news(self) -> bool:
        return bool(self.keys.changed) or self._position() != self._committed

    def _position(self) -> Any:
        return self.source.position(again=self._unfinished is not None)

    def _commit(self, status: str) -> None:
        if self._committer is not None:
            self._committed, self._held = self._position(), self.source.count_held()
            self._committer.commit(
                status, self._committed, self._sinks, self.counts, self._unfinished, self._held
            )
        elif status != RUNNING:
            for sink in self._sinks.values():
                sink.prepare()
                sink.confirm()


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Catch the signals that stop a run, and give the list in which they appear.

    The first is only listed, so that no key is left half done. A later one acts as usual.
    """
    caught: list[int] = []
    before = {each: signal.getsignal(each) for each in _stop_signals()}
    first = 0.0

    def restore() -> None:
        for each, handler in before.items():
            signal.signal(each, handler)

    def catch(number: int, _: Any) -> None:
        nonlocal first
        if not caught:
            first = time.monotonic()
        elif time.monotonic() - first > _TOGETHER:
            restore()
            signal.raise_signal(number)
        caught.append(number)

    for each in before:
        signal.signal(each, catch)
    try:
        yield caught
    finally:
        restore()


def _parts(batch: Mapped, done: Collection[str], with_rejects: bool) -> Iterator[Mapped]:
    """Yield a batch's records but for the keys that are `done`. Each key is in one part."""
    if len(batch.blocks) <= _FEW_KEYS and with_rejects and not done:
        yield batch
        return
    by_key = defaultdict(list)
    for number, (key, _) in enumerate(batch.blocks):
        if (key or "") not in done:
            by_key[key].append(number)
    if with_rejects:
        yield replace(batch, blocks=[], rows=[], read=len(batch.rejected))
    numbers = list(by_key.values())
    for start in range(0, len(numbers), _KEYS_A_PART):
        own = [number for each in numbers[start : start + _KEYS_A_PART] for number in each]
        blocks, rows = [batch.blocks[n] for n in own], [batch.rows[n] for n in own]
        read = sum(map(len, rows))
        yield replace(batch, blocks=blocks, rows=rows, read=read, rejected=[], rejected_rows=[])


def _stop_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]  # as for nohup
