"""Tells how far a key's records say that the stream has come.

No single record can be believed, since its device's clock may be wrong. So each record votes with
its time, and the clock reads the median of the last votes. It may go back, since only an emitted
window is for good. It never passes the wall clock.
"""

import time
from dataclasses import dataclass, field

import numpy as np

from beam_fkc._operator.blocks import is_sorted
from beam_fkc._operator.settings import FOREVER, NO_TIME
from beam_fkc._options.spans import MINUTE, SECOND

#: The most votes that count. A run of up to half as many wrong times moves nothing.
VOTERS = 63
#: A vote lapses after this long, so that a sparse key need not wait for many records.
LAPSE = 5 * SECOND
#: The last so many votes never lapse.
_FEWEST = 5

#: How far a producer's clock may lead ours. A time beyond that is in the future, and has no vote.
SKEW = 5 * MINUTE

#: In place of votes that have lapsed. Any tail of these leaves a median where it is.
_ABSTENTIONS = np.resize(np.array([FOREVER, NO_TIME]), VOTERS - 1)
_NO_MAJORITY, _JUST_CAST = np.full(VOTERS - 1, NO_TIME), np.zeros(VOTERS - 1, np.int64)
_ROWS_AT_ONCE = 2048


def wall_clock() -> int:
    """Return the time of this machine, in microseconds."""
    return time.time_ns() // 1000


def _no_votes() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass
class DataClock:
    """Counts a key's votes.

    In its methods, `now` is the wall clock, and `times` are those of records in order of arrival.
    """

    votes: np.ndarray = field(default_factory=_no_votes)  #: the last ones, oldest first
    cast: np.ndarray = field(default_factory=_no_votes)  #: how long before `heard` each was cast
    heard: int = 0  #: the wall time of the last vote, or else of the key's first record
    peak: int = NO_TIME  #: the highest reading so far

    def observe(self, times: np.ndarray, now: int, last: int | None = None) -> np.ndarray:
        """Take the records' votes, and return the reading after each, or after the `last` few.

        A reading is never past its own record, so no record closes the window that it is in.
        """
        if not len(self.votes):  # A new key has no majority, until these lapse.
            self.votes, self.cast, self.heard = _NO_MAJORITY, _JUST_CAST, now
        if times.item(times.argmax()) <= now:
            return self._vote(times, now, last or len(times))
        readings, voting = np.full(len(times), NO_TIME), np.flatnonzero(times <= now + SKEW)
        if len(voting):
            counted = voting[-last:] if last else voting
            readings[counted] = self._vote(np.minimum(times[voting], now), now, len(counted))
        return readings

    def lapse(self) -> None:
        """Forget the votes that silence has outlasted."""
        self.votes, self.cast = self.votes[-_FEWEST:], self.cast[-_FEWEST:]
        self.peak = max(self.peak, self.settled)

    def unfolded(self, times: np.ndarray, folds: np.ndarray, now: int) -> np.ndarray:
        """Give each local time that came twice the reading nearest to the records before it.

        `times` has the first readings, and `folds` how much later the second ones are. A key's
        first record goes by the wall clock if that is close, and else by its first reading.
        """
        earlier = [vote for vote in self.votes[-3:].tolist() if vote != NO_TIME]
        found = earlier + times.tolist()
        for row in np.flatnonzero(folds).tolist():
            place, fold = len(earlier) + row, folds.item(row)
            if last := sorted(found[max(place - 3, 0) : place]):
                near = min(last[-1], 2 * last[len(last) // 2] - last[0])  # One may be wrong.
            else:
                near = now if now - found[place] < 2 * fold else NO_TIME
            if 2 * (near - found[place]) >= fold:
                found[place] += fold
        return np.array(found[len(earlier) :], np.int64)

    @property
    def settled(self) -> int:
        """Return the reading once all but the last few votes have lapsed."""
        last = sorted(self.votes[-_FEWEST:].tolist())
        return last[-_FEWEST // 2] if len(last) > _FEWEST // 2 else NO_TIME

    @property
    def newest(self) -> int:
        """Return how far the key has come if no more records follow to dispute it."""
        return max(self.settled, self.votes.item(-1)) if len(self.votes) else NO_TIME

    def after(self, silence: int, now: int) -> int:
        """Return the reading of an idle key: it runs on from its last record."""
        newest = self.newest
        return now if newest == NO_TIME else min(newest + silence, now)

    def silence_until(self, target: int) -> int:
        """Return how long a key must be silent for `after` to reach `target`, if `now` allows."""
        return 0 if (newest := self.newest) == NO_TIME else target - newest

    def _vote(self, new: np.ndarray, now: int, rows: int) -> np.ndarray:
        """Add the votes, and return the reading after each of the last `rows`."""
        cast, fresh = self.cast, len(self.cast)
        if now > self.heard:
            cast = cast + (now - self.heard)
        if cast.item(cast.argmax()) >= LAPSE:
            fresh = int(np.count_nonzero(cast < LAPSE))
            cast = np.where(cast < LAPSE, cast, 0)  # Those that are kept are cast anew.
        kept = min(max(fresh, _FEWEST - 1), len(cast), VOTERS - 1)
        votes = np.concatenate([_ABSTENTIONS[kept:], self.votes[-kept:], new])
        rows, size = min(rows, len(new)), min(kept + len(new), VOTERS - 1)
        readings = np.minimum(_medians(votes[-rows - VOTERS + 1 :]), new[-rows:])
        self.cast = np.concatenate([cast, _JUST_CAST[: len(new)]])[-size:]
        self.votes, self.heard = votes[-size:], now
        self.peak = max(self.peak, readings.item(readings.argmax()))
        return readings


def _medians(votes: np.ndarray) -> np.ndarray:
    """Return the median of each run of VOTERS."""
    rows, middle = len(votes) - VOTERS + 1, VOTERS // 2
    if is_sorted(votes):
        return votes[middle:-middle]
    if rows > 2 * VOTERS and is_sorted(votes[VOTERS - 1 :]):
        first = _medians(votes[: 2 * VOTERS - 2])  # the runs that reach back to earlier blocks
        return np.concatenate([first, votes[VOTERS - 1 + middle : -middle]])
    runs = np.ndarray((rows, VOTERS), np.int64, votes, strides=(8, 8))
    medians = np.empty(rows, np.int64)
    for start in range(0, rows, _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        medians[some] = np.sort(runs[some])[:, middle]
    return medians


def typical_last(values: np.ndarray) -> int:
    """Return the upper quartile of the last values: no less than their medians, and no outlier."""
    last = np.sort(values[-2 * VOTERS :])
    return last.item(-1 - len(last) // 4)
