"""Points that can be read but not summarised. Which they are follows from the data alone."""

from collections import OrderedDict
from typing import Any

import numpy as np

from beam_fkc import _limits
from beam_fkc._engine.settings import NO_TIME, Settings
from beam_fkc.core import _envelope
from beam_fkc.core.points import Group, Points, group_of
from beam_fkc.records._columns import FIRST_MICROS, LAST_MICROS

OUT_OF_YEARS = "its time, or an edge of a window that holds it, is outside the years 1 to 9999"
TOO_MANY_GROUPS = (
    f"its window already has {_limits.MAX_GROUPS:,} other groups, the limit under k_per_window"
)


def writable_times(settings: Settings) -> tuple[int, int]:
    """The first and the last time at which a point's windows all have edges that can be written."""
    if (length := settings.config.micros) is None:
        return FIRST_MICROS, LAST_MICROS
    every = settings.every
    first_end, last_end = -(-(FIRST_MICROS + length) // every) * every, LAST_MICROS // every * every
    return max(FIRST_MICROS, first_end - every), min(LAST_MICROS, last_end + every - length - 1)


def out_of_years(times: np.ndarray, settings: Settings) -> np.ndarray | None:
    """Flags on the times that are not writable, or None if all are."""
    first, last = writable_times(settings)
    if not len(times) or (first <= times.min() and times.max() <= last):
        return None
    outside = ((times < first) & (times != NO_TIME)) | (times > last)
    return outside if outside.any() else None


class WindowGroups:
    """The groups of a key's window, for the limit on their number under `k_per_window`.

    They are kept with the key and not with its sketch, since a shard can reject nothing.
    """

    def __init__(self, data: bytes | memoryview = b"") -> None:
        #: The age of each group's newest point, oldest first.
        self._ages = OrderedDict[Group | None, int](_envelope.load_json(data) if data else ())

    def to_bytes(self) -> bytes:
        return _envelope.dump_json(list(self._ages.items()))

    def admit_by_time(self, points: Points, times: np.ndarray, start: int) -> list[int]:
        """The rows to refuse, of points in a window that begins at `start`."""
        self._expire(start)
        if self._admit_all(points, times):
            return []
        pairs = enumerate(zip(points.groups.tolist(), times.tolist(), strict=True))
        return [row for row, (code, time) in pairs if not self._admit(points.names[code], time)]

    def admit_by_count(self, points: Points, position: int, length: int) -> list[int]:
        """The rows to refuse, of points that follow `position` others in a window of `length`."""
        self._expire(position + 1 - length)
        if self._admit_all(points, np.arange(position, position + points.size)):
            return []
        refused: list[int] = []
        for row, code in enumerate(points.groups.tolist()):
            age = position + row - len(refused)
            self._expire(age + 1 - length)
            if not self._admit(points.names[code], age):
                refused.append(row)
        return refused

    def _admit_all(self, points: Points, ages: np.ndarray) -> bool:
        """False, with nothing changed, if the limit is near."""
        if len(self._ages) + min(points.size, len(points.names)) > _limits.MAX_GROUPS:
            return False
        last = np.full(len(points.names), -1)
        np.maximum.at(last, points.groups, np.arange(points.size))
        rows = np.sort(last[last >= 0])
        for code, age in zip(points.groups[rows].tolist(), ages[rows].tolist(), strict=True):
            self._admit(points.names[code], age)
        return True

    def _admit(self, name: Any, age: int) -> bool:
        group = group_of(name)
        if self._ages.pop(group, None) is None and len(self._ages) >= _limits.MAX_GROUPS:
            return False
        self._ages[group] = age
        return True

    def _expire(self, since: int) -> None:
        while self._ages and next(iter(self._ages.values())) < since:
            self._ages.popitem(last=False)
