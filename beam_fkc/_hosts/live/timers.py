"""One timer for each key, on one clock."""

import heapq
from collections.abc import Iterator

from beam_fkc._operator.settings import FOREVER


class TimerQueue:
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
        """Each time and key up to `clock`, with those that are set meanwhile."""
        while clock is not None and self._heap and self._heap[0][0] <= clock:
            time, key = heapq.heappop(self._heap)
            if self._times.get(key) == time:
                del self._times[key]
                yield time, key
