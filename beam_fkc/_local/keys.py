"""What a runner does for `FairCenters`, done in memory: each key's state, and its timers."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from beam_fkc._engine.operator import KeyOperator, KeyOutput
from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.outputs import DeadLetter, Summariser, output_key
from beam_fkc._engine.reorder import earliest_of
from beam_fkc._engine.settings import FOREVER, Settings
from beam_fkc._engine.sketch import WindowCoreset
from beam_fkc._engine.store import Store
from beam_fkc.core.points import Points

SUMMARIES = "summaries"

#: The name of an output, and a summary or a late or rejected record.
NamedOutput = tuple[str, Mapping[str, Any]]
_Event = Callable[[KeyOperator], Iterable[KeyOutput]]


class LiveKeys:
    """`now` is the wall clock in microseconds. It is also the watermark, as a pipe has no other."""

    def __init__(self, settings: Settings) -> None:
        self.counts: Counter[str] = Counter()  #: of points and duplicates
        self._settings = settings
        self._summariser = Summariser(settings)
        self._stores: dict[str, Store] = {}
        self._timers: dict[str, int] = {}
        self._queue: list[tuple[int, str]] = []  # a heap, which also holds timers since replaced

    @property
    def next_timer(self) -> int | None:
        return self._queue[0][0] if self._queue else None

    def add(self, key: str | None, points: Points, now: int) -> Iterator[NamedOutput]:
        def on_points(operator: KeyOperator) -> Iterator[KeyOutput]:
            for block in self._split_at_late(points):
                yield from operator.on_points(block, now)

        yield from self._run(key or "", on_points)

    def fire(self, now: int) -> Iterator[NamedOutput]:
        while self._queue and self._queue[0][0] <= now:
            time, key = heapq.heappop(self._queue)
            if self._timers.get(key) == time:
                del self._timers[key]
                yield from self._run(key, lambda operator: _on_timer(operator, now))

    def finish(self) -> Iterator[NamedOutput]:
        for key in sorted(self._stores):
            yield from self._run(key, lambda operator: operator.on_watermark(FOREVER))

    def _split_at_late(self, points: Points) -> list[Points]:
        """Cut where points fall behind, so that they are late however the pipe's reads fell."""
        times = times_of(points)
        behind = times < np.maximum.accumulate(times) - self._settings.max_delay
        cuts = (np.flatnonzero(behind[1:] & ~behind[:-1]) + 1).tolist()
        return [points.take(slice(a, b)) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]

    def _run(self, key: str, event: _Event) -> Iterator[NamedOutput]:
        name, settings = output_key(key, self._settings), self._settings.for_key(key)
        store = self._stores.pop(key, None) or Store.in_memory()
        operator = KeyOperator(settings, store)
        for made in event(operator):
            if isinstance(made, DeadLetter):
                yield from ((made.output, entry) for entry in made.entries(name, settings.fields))
            else:
                assert isinstance(made, WindowCoreset)  # only a sharded sketch gives fragments
                yield SUMMARIES, self._summariser.summarise(name, made)
        operator.save()
        self.counts.update(operator.counts)
        if operator.has_state:
            self._stores[key] = store
        else:
            self._summariser.forget(name)
        self._set_timer(key, earliest_of(*operator.timers()))

    def _set_timer(self, key: str, time: int | None) -> None:
        if time is None or time == FOREVER:  # `finish` ends every key
            self._timers.pop(key, None)
        elif time != self._timers.get(key):
            self._timers[key] = time
            heapq.heappush(self._queue, (time, key))
        if len(self._queue) > 2 * len(self._timers) + 64:
            self._queue = sorted((each, name) for name, each in self._timers.items())


def _on_timer(operator: KeyOperator, now: int) -> Iterator[KeyOutput]:
    """The wall clock is the watermark, so one timer serves for both of the operator's."""
    yield from operator.on_watermark(now)
    if (set_for := operator.timers().processing_time) is not None and set_for <= now:
        yield from operator.on_wall_clock(set_for, now)
