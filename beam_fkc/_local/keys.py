"""What a runner does for `FairCenters`, done in memory: each key's state, and its timers."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from beam_fkc._engine.operator import KeyStream
from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.outputs import Refusal, Solver
from beam_fkc._engine.settings import FOREVER, Settings
from beam_fkc._engine.store import Store
from beam_fkc._engine.windows import Snapshot
from beam_fkc.core.points import Points

SUMMARIES = "summaries"

#: The name of an output, and a summary or a record that was turned away.
Output = tuple[str, dict[str, Any]]
_Event = Callable[[KeyStream], Iterable[Snapshot | Refusal]]


class LiveKeys:
    """`now` is the wall clock in microseconds. It is also the watermark, as a pipe has no other."""

    def __init__(self, settings: Settings) -> None:
        self.counts: Counter[str] = Counter()  #: of points and duplicates
        self._settings = settings
        self._solver = Solver(settings)
        self._stores: dict[str, Store] = {}
        self._timers: dict[str, int] = {}
        self._queue: list[tuple[int, str]] = []  # a heap, which also holds timers since replaced

    @property
    def next_timer(self) -> int | None:
        return self._queue[0][0] if self._queue else None

    def add(self, key: str | None, points: Points, now: int) -> Iterator[Output]:
        pieces = self._pieces(points)
        yield from self._run(key or "", lambda s: (o for p in pieces for o in s.add(p, now)))

    def fire(self, now: int) -> Iterator[Output]:
        while self._queue and self._queue[0][0] <= now:
            time, key = heapq.heappop(self._queue)
            if self._timers.get(key) == time:
                del self._timers[key]
                yield from self._run(key, lambda stream: self._on_timer(stream, now))

    def finish(self) -> Iterator[Output]:
        for key in sorted(self._stores):
            yield from self._run(key, lambda stream: stream.advance(FOREVER))

    def _pieces(self, points: Points) -> list[Points]:
        """Cut before each run of stragglers: they are late though they came in the same read."""
        times = times_of(points)
        behind = times < np.maximum.accumulate(times) - self._settings.max_delay
        cuts = (np.flatnonzero(behind[1:] & ~behind[:-1]) + 1).tolist()
        return [points.take(slice(a, b)) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]

    def _on_timer(self, stream: KeyStream, now: int) -> Iterator[Snapshot]:
        if self._settings.clock == "watermark":
            yield from stream.advance(now - self._settings.max_delay)
        if (alarm := stream.alarm) is not None and alarm <= now:
            yield from stream.wake(alarm, now)

    def _run(self, key: str, event: _Event) -> Iterator[Output]:
        name = None if self._settings.fields.key is None else key
        settings = self._settings.for_key(name)
        store = self._stores.pop(key, None) or Store.in_memory()
        stream = KeyStream(settings, store)
        for made in event(stream):
            if isinstance(made, Refusal):
                yield from ((made.output, entry) for entry in made.entries(name, settings.fields))
            else:
                yield SUMMARIES, self._solver.summarise(name, made)
        stream.save()
        self.counts.update(stream.counts)
        if stream.known:
            self._stores[key] = store
        else:
            self._solver.forget(name)
        self._set_timer(key, stream)

    def _set_timer(self, key: str, stream: KeyStream) -> None:
        times = [stream.alarm]
        if self._settings.clock == "watermark" and (due := stream.due) is not None:
            times.append(due + self._settings.max_delay)
        time = min((each for each in times if each is not None), default=None)
        if time is None:
            self._timers.pop(key, None)
        elif time != self._timers.get(key):
            self._timers[key] = time
            heapq.heappush(self._queue, (time, key))
        if len(self._queue) > 2 * len(self._timers) + 64:
            self._queue = sorted((each, name) for name, each in self._timers.items())
