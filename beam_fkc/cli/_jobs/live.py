"""`beam-fkc run -`: JSON lines in, and each summary out as its time passes, with no runner."""

import contextlib
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from beam_fkc._engine.outputs import LATE, REJECTED
from beam_fkc._engine.settings import Settings
from beam_fkc._local.keys import SUMMARIES, LiveKeys, Output
from beam_fkc._options.spans import SECOND
from beam_fkc.cli._jobs import status as report
from beam_fkc.cli._jobs.groups import SeenGroups
from beam_fkc.cli._jobs.live_sinks import Sink, open_sink
from beam_fkc.cli._spec import Job
from beam_fkc.io._read.text.pipe import LineReader, Lines
from beam_fkc.io._write.formats import reject_format, summary_format
from beam_fkc.records._mapping import map_records
from beam_fkc.transforms._groups import Unserved
from beam_fkc.transforms._stateful import wall_clock

#: The longest wait, in seconds, before a signal or a file that is due gets attention.
_POLL = 0.2


def run_live(job: Job, settings: Settings, start: float) -> None:
    """Ctrl-C and SIGTERM end the input. All that waits comes out, as it does at its real end."""
    with contextlib.ExitStack() as stack:
        signals = stack.enter_context(_caught_signals())
        sinks = {
            name: stack.enter_context(open_sink(flag, place, *formats))
            for name, flag, place, formats in [
                (SUMMARIES, "--output", job.output, summary_format(job.output)),
                (REJECTED, "--rejects", job.rejects, reject_format(job.rejects or "")),
                (LATE, "--late", job.late, reject_format(job.late or "")),
            ]
        }
        groups = SeenGroups(job)
        run, reader = _Run(settings, sinks, groups), LineReader(sys.stdin.fileno())
        report.say("reading JSON lines from standard input")
        while not (reader.ended or signals):
            run.step(reader.read(run.patience()))
        run.step(reader.read(0))
        counts = run.finish()
    for line in report.totals(counts, groups, job, time.monotonic() - start):
        report.say(line)
    if signal.SIGINT in signals:
        raise KeyboardInterrupt


class _Run:
    def __init__(self, settings: Settings, sinks: Mapping[str, Sink], groups: SeenGroups) -> None:
        self._settings, self._sinks, self._groups = settings, sinks, groups
        self._keys, self._unserved = LiveKeys(settings), Unserved(settings)
        self._counts: Counter[str] = Counter()
        self._now = 0

    def patience(self) -> float:
        timer = self._keys.next_timer
        return _POLL if timer is None else min(max((timer - wall_clock()) / SECOND, 0), _POLL)

    def step(self, lines: Lines) -> None:
        """Records go before timers, so that a key whose records wait in the pipe is not idle."""
        self._now = max(wall_clock(), self._now + 1)  # The system's clock may be set back.
        self._put(self._take(lines))
        self._put(self._keys.fire(self._now))

    def finish(self) -> Counter[str]:
        self._put(self._keys.finish())
        return self._counts + self._keys.counts

    def _take(self, lines: Lines) -> Iterator[Output]:
        settings, size = self._settings, len(lines.records)
        stamps, rows = np.full(size, self._now), np.arange(size) + self._counts["read"]
        mapped = map_records(
            lines.records, settings.fields, settings.config.metric, stamps, rows, lines.unreadable
        )
        self._counts["read"] += size
        yield from ((REJECTED, entry) for entry in mapped.rejected)
        for line in self._unserved.news(mapped):
            report.say(line)
        for key, points in mapped.blocks:
            self._groups.add(key, map(str, points.names))
            yield from self._keys.add(key, points, self._now)

    def _put(self, outputs: Iterable[Output]) -> None:
        for name, entry in outputs:
            self._counts[name] += 1
            self._sinks[name].add(entry)
        for sink in self._sinks.values():
            sink.flush()


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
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
