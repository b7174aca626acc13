"""Says where a job's windows begin and end. No other module works that out.

A window ends at each step of `every`, and reaches back by its length. A later window never begins
earlier. A *pane* is a stretch in which no window begins or ends, so all its points expire together.
"""

import functools
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np

from beam_fkc._options.spans import DAY, SECOND, Span
from beam_fkc._records.columns import FIRST_MICROS, LAST_MICROS
from beam_fkc._records.fields import zone_named

#: No change of a zone's offset has made a day longer by as much as this.
_LEAP = 25 * 3600 * SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
#: Days beyond these, counted from the epoch, take the offset that their zone has there.
_FIRST_DAY, _LAST_DAY = (date.min - _EPOCH.date()).days + 2, (date.max - _EPOCH.date()).days - 2
#: The first Monday after the epoch.
_MONDAY = 4
_CACHED = 4096


class Edges(ABC):
    """Finds the windows and the pane of a time. A method that takes `times` takes an array too."""

    @property
    @abstractmethod
    def longest(self) -> int:
        """Return a length that no window exceeds."""

    @property
    @abstractmethod
    def may_skip(self) -> bool:
        """Say whether a time can lie between two windows."""

    @abstractmethod
    def start_of(self, end: int) -> int:
        """Return the start of the window that has this end."""

    @abstractmethod
    def end_after(self, time: int) -> int:
        """Return the first end that is later than this time."""

    @abstractmethod
    def end_by(self, times: Any) -> Any:
        """Return the last end that is not later than each time."""

    @abstractmethod
    def last_end(self, times: Any) -> Any:
        """Return the end of the last window that has begun by each time."""

    @abstractmethod
    def pane_of(self, times: Any) -> Any:
        """Return the start of each time's pane."""

    def pane_after(self, time: int) -> int:
        """Return the start of the pane that follows this time's."""
        return min(self.end_after(time), self.start_of(self.end_after(self.last_end(time))))

    @functools.cached_property
    def writable(self) -> tuple[int, int]:
        """Return the first and the last time whose windows all lie in the years 1 to 9999."""
        first = self.last_end(FIRST_MICROS - 1)
        last = self.start_of(self.end_after(LAST_MICROS)) - 1
        return max(FIRST_MICROS, first), min(LAST_MICROS, last)


@dataclass(frozen=True)
class FixedEdges(Edges):
    """Has windows of one length, which end at the multiples of `every`. Both may count points."""

    length: int
    every: int

    @property
    def longest(self) -> int:
        return self.length

    @property
    def may_skip(self) -> bool:
        return self.length < self.every

    def start_of(self, end: int) -> int:
        return end - self.length

    def end_after(self, time: int) -> int:
        return (time // self.every + 1) * self.every

    def end_by(self, times: Any) -> Any:
        return times // self.every * self.every

    def last_end(self, times: Any) -> Any:
        return (times + self.length) // self.every * self.every

    def pane_of(self, times: Any) -> Any:
        larger: Any = max if type(times) is int else np.maximum
        return larger(self.end_by(times), self.last_end(times) - self.length)

    def pane_after(self, time: int) -> int:
        return time + self.every - max(time % self.every, (time + self.length) % self.every)


@dataclass(frozen=True)
class CalendarEdges(Edges):
    """Has windows that end where a zone's days, weeks or months do.

    A period is one such day, week or month, and they are numbered from the epoch.
    """

    window: Span  #: a duration, or a unit of the calendar
    every: str
    zone: str

    @property
    def longest(self) -> int:
        return (self.window.micros or 0) + (_LEAP if self.window.calendar else 0)

    @property
    def may_skip(self) -> bool:
        return self.window.calendar != self.every

    def start_of(self, end: int) -> int:
        if (unit := self.window.calendar) is None:
            return end - self.longest
        # Where a whole day was skipped, two midnights are one instant. The period says which.
        day = _first_day(self.every, self._period(end - 1) + 1)
        return _midnight(self.zone, _day_before(unit, day))

    def end_after(self, time: int) -> int:
        return _midnight(self.zone, _first_day(self.every, self._period(time) + 1))

    def end_by(self, times: Any) -> Any:
        if isinstance(times, np.ndarray):
            return _by_steps(self.end_by, self.end_after, times)
        return _midnight(self.zone, _first_day(self.every, self._period(times)))

    def last_end(self, times: Any) -> Any:
        if isinstance(times, np.ndarray):
            return _by_steps(self.last_end, self.pane_after, times)
        end = self.end_by(times + self.longest)
        while self.start_of(end) > times:
            end = self.end_by(end - 1)
        return end

    def pane_of(self, times: Any) -> Any:
        if isinstance(times, np.ndarray):
            return _by_steps(self.pane_of, self.pane_after, times)
        return max(self.end_by(times), self.start_of(self.last_end(times)))

    def _period(self, time: int) -> int:
        day = time // DAY + 1  # No zone is a day ahead of UTC.
        while _midnight(self.zone, day) > time:
            day -= 1
        return _period_of(self.every, day)


def _by_steps(
    value: Callable[[int], int], next_step: Callable[[int], int], times: np.ndarray
) -> np.ndarray:
    """Apply a function that is constant up to each `next_step`, with one call for each step."""
    ordered, firsts, row = np.sort(times), [], 0
    while row < len(ordered):
        firsts.append(ordered.item(row))
        row = int(ordered.searchsorted(next_step(firsts[-1])))
    steps = np.array(firsts, np.int64).searchsorted(times, "right") - 1
    return np.array([*map(value, firsts)], np.int64)[steps]


# Days are counted from the epoch. NumPy's calendar, unlike Python's, has no last year.


@functools.lru_cache(_CACHED)
def _period_of(unit: str, day: int) -> int:
    if unit == "month":
        return int(np.datetime64(day, "D").astype("M8[M]").astype(np.int64))
    return (day - _MONDAY) // 7 if unit == "week" else day


@functools.lru_cache(_CACHED)
def _first_day(unit: str, period: int) -> int:
    if unit == "month":
        return int(np.datetime64(period, "M").astype("M8[D]").astype(np.int64))
    return 7 * period + _MONDAY if unit == "week" else period


def _day_before(unit: str, day: int) -> int:
    """Return the same day of the period before, or that period's last day if it has fewer."""
    first = _first_day(unit, period := _period_of(unit, day))
    return min(_first_day(unit, period - 1) + day - first, first - 1)


@functools.lru_cache(_CACHED)
def _midnight(zone: str, day: int) -> int:
    """Return the first instant at which the zone's clocks show this day, or a later one."""
    near = min(max(day, _FIRST_DAY), _LAST_DAY)
    return _first_second(zone_named(zone), near) * SECOND + (day - near) * DAY


def _first_second(zone: tzinfo, day: int) -> int:
    local = (_EPOCH + timedelta(days=day)).replace(tzinfo=zone)
    first, second = (int(local.replace(fold=fold).timestamp()) for fold in (0, 1))
    skipped = range(second, first)  # If the clocks jumped over midnight, they did so in here.

    def has_come(instant: int) -> bool:
        return (_EPOCH + timedelta(seconds=instant)).astimezone(zone).date() >= local.date()

    return second + bisect_left(skipped, True, key=has_come) if skipped else first
