"""A live run: records in, each summary out as its time passes, and now and then a commit."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

from beam_fkc._engine.metrics import UNWRITTEN
from beam_fkc._engine.outputs import REJECTED, summary_counts, unwritten_entry
from beam_fkc._engine.reorder import earliest_of
from beam_fkc._engine.watermark import wall_clock
from beam_fkc._local.commits import Committer
from beam_fkc._local.keys import SUMMARIES, LiveKeys, NamedOutput
from beam_fkc._local.ports import Sink, Source, Unwritable
from beam_fkc._local.state.manifest import DRAINED, RUNNING, STOPPED
from beam_fkc._options.spans import SECOND
from beam_fkc.records._mapping import Mapped

#: The longest wait, in seconds, before a signal is noticed or the sinks are flushed.
_POLL = 0.2


class Observer(Protocol):
    def on_batch(self, batch: Mapped) -> None: ...
    def on_output(self, name: str, entry: Mapping[str, Any]) -> None: ...
    def on_unwritable(self, name: str, cause: str) -> None: ...


class LiveRun:
    def __init__(
        self,
        keys: LiveKeys,
        source: Source,
        sinks: Mapping[str, Sink],
        observer: Observer,
        committer: Committer | None = None,
    ) -> None:
        """`sinks` has one for each output. Without a `committer`, no state outlasts the run."""
        self.keys = keys
        self.last_radius: float | None = None
        self._source, self._sinks = source, sinks
        self._observer, self._committer = observer, committer
        self._counts: Counter[str] = Counter()
        self._now = 0
        self._committed: Any = None  # the position

    @property
    def counts(self) -> Counter[str]:
        """Another thread may ask."""
        return Counter(dict(self._counts)) + Counter(dict(self.keys.counts))

    def run(self, stopped: Callable[[], bool], drain: bool) -> str:
        """Reads until the input ends or `stopped`, and gives the status that it ends in.

        With state, the stream itself ends only if `drain`, and only at the end of the input.
        """
        source = self._source
        self._commit(RUNNING)
        while not (source.ended or stopped()):
            self._step(source.read(self._timeout()))
            if self._committer and self._committer.is_due and self._has_news():
                self._commit(RUNNING)
        ends = self._committer is None or (drain and not stopped())
        self._step(source.stop(for_good=ends))
        if ends:
            self._write(self.keys.finish(self._now))
        else:
            self._write(self.keys.pause(self._now, stopped))
        status = DRAINED if ends else STOPPED
        self._commit(status)
        self._commit(status)  # The first may hold files that have been written since.
        return status

    def _timeout(self) -> float:
        timer = earliest_of(self.keys.event_timers.earliest, self.keys.processing_timers.earliest)
        if timer is None or timer <= self._now:  # It waits for the source, and not for the clock.
            return _POLL
        return min(max((timer - wall_clock()) / SECOND, 0), _POLL)

    def _step(self, batch: Mapped) -> None:
        """Records go before timers, so that a key whose records were just read is not idle."""
        self._now = max(wall_clock(), self._now + 1)  # The system's clock may be set back.
        self._counts["read"] += batch.read
        self._observer.on_batch(batch)
        self._write(self.keys.add(batch, self._now))
        self._write(self.keys.fire(self._source.watermark, self._source.progress, self._now))
        for sink in self._sinks.values():
            sink.flush()

    def _write(self, outputs: Iterable[NamedOutput]) -> None:
        for name, entry in outputs:
            self._observer.on_output(name, entry)
            if name != SUMMARIES:
                self._counts[name] += 1
                self._add(name, entry)
            elif (cause := self._add(name, entry)) is None:
                self._counts.update(summary_counts(entry))
                self.last_radius = entry["radius_bound"]
            else:
                self._add(REJECTED, unwritten_entry(entry, cause))

    def _add(self, name: str, entry: Mapping[str, Any]) -> str | None:
        """Why the sink would not take the entry, if it did not."""
        try:
            self._sinks[name].add(entry)
        except Unwritable as error:
            self._counts[UNWRITTEN] += 1
            self._observer.on_unwritable(name, str(error))
            return str(error)
        return None

    def _has_news(self) -> bool:
        return bool(self.keys.changed) or self._source.position() != self._committed

    def _commit(self, status: str) -> None:
        if self._committer is not None:
            self._committed = self._source.position()
            self._committer.commit(status, self._committed, self._sinks, self.counts)
        elif status != RUNNING:
            for sink in self._sinks.values():
                sink.prepare()
                sink.confirm()
