"""A live run: JSON lines in, and each summary out as its time passes."""

import contextlib
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from beam_fkc._engine.groups import UnknownGroups
from beam_fkc._engine.outputs import REJECTED, summary_counts
from beam_fkc._engine.settings import Settings
from beam_fkc._engine.watermark import wall_clock
from beam_fkc._local.keys import SUMMARIES, LiveKeys, NamedOutput
from beam_fkc._options.spans import SECOND
from beam_fkc.io._read.text.json_lines import Lines
from beam_fkc.io._read.text.pipe import LineReader
from beam_fkc.records._mapping import map_records

#: The longest wait, in seconds, before a signal is noticed or the sinks are flushed.
_POLL = 0.2


class Sink(Protocol):
    def add(self, entry: Mapping[str, Any]) -> None: ...
    def flush(self) -> None:
        """Called whenever the run has caught up with its input."""


class LiveRun:
    def __init__(
        self,
        settings: Settings,
        sinks: Mapping[str, Sink],
        warn: Callable[[str], None],
        note_groups: Callable[[str | None, Iterable[str]], None],
    ) -> None:
        """`sinks` has one for each output. `note_groups` is given each block's key and groups."""
        self._settings, self._sinks = settings, sinks
        self._warn, self._note_groups = warn, note_groups
        self._keys, self._unknown_groups = LiveKeys(settings), UnknownGroups(settings)
        self._counts: Counter[str] = Counter()
        self._now = 0

    def run(self, reader: LineReader, stopped: Callable[[], bool]) -> Counter[str]:
        """Read until the input ends or `stopped`, put out all that waits, and give the counters."""
        while not (reader.ended or stopped()):
            self._step(reader.read(self._timeout()))
        self._step(reader.read(0))
        self._write(self._keys.finish())
        return self._counts + self._keys.counts

    def _timeout(self) -> float:
        timer = self._keys.next_timer
        return _POLL if timer is None else min(max((timer - wall_clock()) / SECOND, 0), _POLL)

    def _step(self, lines: Lines) -> None:
        """Records go before timers, so that a key whose records wait in the pipe is not idle."""
        self._now = max(wall_clock(), self._now + 1)  # The system's clock may be set back.
        self._write(self._take(lines))
        self._write(self._keys.fire(self._now))

    def _take(self, lines: Lines) -> Iterator[NamedOutput]:
        settings, size = self._settings, len(lines.records)
        times, rows = np.full(size, self._now), np.arange(size) + self._counts["read"]
        mapped = map_records(
            lines.records, settings.fields, settings.config.metric, times, rows, lines.unreadable
        )
        self._counts["read"] += size
        yield from ((REJECTED, entry) for entry in mapped.rejected)
        for warning in self._unknown_groups.warnings(mapped):
            self._warn(warning)
        for key, points in mapped.blocks:
            self._note_groups(key, map(str, points.names))
            yield from self._keys.add(key, points, self._now)

    def _write(self, outputs: Iterable[NamedOutput]) -> None:
        for name, entry in outputs:
            self._counts.update(summary_counts(entry) if name == SUMMARIES else [name])
            self._sinks[name].add(entry)
        for sink in self._sinks.values():
            sink.flush()


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """The first signal is only listed, so that no key is left half done. The next one acts."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    before = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM) if main}

    def restore() -> None:
        for each, handler in before.items():
            signal.signal(each, handler)

    def catch(number: int, _: Any) -> None:
        caught.append(number)
        restore()

    for each in before:
        signal.signal(each, catch)
    try:
        yield caught
    finally:
        restore()
