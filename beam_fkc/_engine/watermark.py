"""The data clock: the newest time in a key's own data that can be believed."""

from dataclasses import dataclass, field

import numpy as np

from beam_fkc._engine.settings import Settings
from beam_fkc._options.spans import DAY, MINUTE

#: A leap is believed once this many different times in a row lie beyond it.
WITNESSES = 3

#: How far a record may lead the wall clock and still be believed at once.
_SKEW = 5 * MINUTE


@dataclass
class DataClock:
    """`now` is always the wall clock, and `times` are those of records, in order of arrival."""

    newest: int | None = None
    heard: int = 0  #: when a record last came that was not from the future
    recent: list[int] = field(default_factory=list)  #: the last different times that came
    excused: bool = False  #: whether the last alarm was put off, as the job had been down

    def read(self, now: int, idle: int) -> int | None:
        """After `idle` of silence, the clock is ahead of the data by the length of the silence."""
        if self.newest is None or now - self.heard < idle:
            return self.newest
        return self._resting(self.newest) + now - self.heard

    def reaches(self, time: int, idle: int) -> int | None:
        """The wall time at which silence would bring the clock to `time`."""
        if self.newest is None:
            return None
        return self.heard + max(idle, time - self._resting(self.newest))

    def doubt_first(self, times: np.ndarray, settings: Settings, now: int) -> None:
        """A key's first record had nothing to be checked against: the next may overrule it."""
        if self.newest is None or len(self.recent) != 1:
            return
        first = int(times.min())
        if self.newest - first > _leap(settings) or first <= now + _SKEW < self.newest:
            self.newest = None

    def observe(self, times: np.ndarray, settings: Settings, now: int) -> None:
        """Follow the times up to a leap ahead or into the future, and past it with witnesses."""
        self._remember(times)
        ordered = np.sort(times)
        reached = self.read(now, settings.idle or 0)
        if reached is None:
            reached = int(ordered[0])
        if len(self.recent) == WITNESSES:
            reached = max(reached, min(self.recent))
        horizon = now + _SKEW if reached <= now + _SKEW else int(ordered[-1])
        known, stop = ordered.searchsorted((reached, horizon), "right").tolist()
        leaps = np.flatnonzero(np.diff(ordered[known:stop], prepend=reached) > _leap(settings))
        believed = known + int(leaps[0]) if len(leaps) else max(known, stop)
        if believed:
            newest = int(ordered[believed - 1])
            self.newest = newest if self.newest is None else max(self.newest, newest)
            self.heard, self.excused = now, False
        elif len(self.recent) == WITNESSES and reached == min(self.recent):
            self.newest, self.heard, self.excused = reached, now, False
        elif self.recent[-1] <= now + _SKEW:
            self.heard, self.excused = now, False

    def _resting(self, newest: int) -> int:
        """Silence is a witness too: for the last record before it, unless that is in the future."""
        return max(newest, self.recent[-1]) if self.recent[-1] <= self.heard + _SKEW else newest

    def _remember(self, times: np.ndarray) -> None:
        times = np.concatenate([np.array(self.recent, np.int64), times])
        self.recent = times[np.append(times[1:] != times[:-1], True)][-WITNESSES:].tolist()


def _leap(settings: Settings) -> int:
    window = settings.config.micros
    return settings.max_delay + max(DAY, 2 * max(window, settings.every) if window else 0)
