"""Finds the valid points that a key still cannot take: for their year, length or group."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beam_fkc import _limits
from beam_fkc._core import envelope
from beam_fkc._core.points import Group, Points, group_of
from beam_fkc._operator.blocks import Block, span_of, times_of
from beam_fkc._operator.settings import NO_TIME, Settings
from beam_fkc._operator.store import Bag
from beam_fkc._records.columns import FIRST_MICROS, LAST_MICROS
from beam_fkc._records.group_names import Speller, respelled_names

OUT_OF_YEARS = "its time, or an edge of a window that holds it, is outside the years 1 to 9999"
TOO_MANY_GROUPS = (
    f"its window already has {_limits.MAX_GROUPS:,} other groups, the limit under k_per_window "
    "and balance"
)

#: A key is sure of the length of its vectors once so many more have had it than have not.
SURE = 64

#: Python goes through so many rows sooner than NumPy finds the last of each group.
_FEW_ROWS = 32


def out_of_years(times: np.ndarray, settings: Settings) -> np.ndarray | None:
    """Flag the times whose windows cannot be written as dates, or return None if all can."""
    first, last = settings.edges.writable if settings.window.micros else (FIRST_MICROS, LAST_MICROS)
    least, most = span_of(times) if len(times) else (first, last)
    if first <= least and most <= last:
        return None
    outside = ((times < first) & (times != NO_TIME)) | (times > last)
    return outside if outside.any() else None


def winning_length(tally: Iterable[Sequence[int]]) -> int:
    """Return the commonest of some lengths, each with its count and its earliest time."""
    return min(tally, key=lambda each: (-each[1], each[2], each[0]))[0]


@dataclass
class Lengths:
    """Keeps the vote on the length of a key's vectors, so that one odd record cannot set it."""

    current: int | None = None  #: of the points that the key holds
    support: int = 0  #: how many more points have had that length than another
    #: Of the points that are kept whole until the vote: each length, its count and earliest time.
    doubtful: list[list[int]] = field(default_factory=list)

    @property
    def is_sure(self) -> bool:
        """Say whether the key's length leads by enough to reject any other at once."""
        return self.current is not None and self.support >= SURE

    @property
    def size(self) -> int:
        """Count the points that are held until the vote."""
        return sum(count for _, count, _ in self.doubtful)

    @property
    def earliest(self) -> int | None:
        """Return the time of the earliest of those points."""
        return min(time for _, _, time in self.doubtful) if self.doubtful else None

    @property
    def commonest(self) -> int:
        """Return the length that would win the vote now."""
        return winning_length(self._tally())

    @property
    def lead(self) -> int:
        """Return how many more points have the commonest length than have all others."""
        counts = [count for _, count, _ in self._tally()]
        return 2 * max(counts) - sum(counts)

    def takes_number(self, points: Points) -> bool:
        """Take a lone number on trust if nothing else has come, since doubt costs time."""
        if points.vectors.shape[1] == 1 and self.current is None and not self.doubtful:
            self.current = 1
        return points.vectors.shape[1] == self.current == 1

    def hold(self, bag: Bag, block: Block) -> None:
        """Keep a block whole in the bag, until more records have shown the key's length."""
        self._count_doubtful(block.points)
        for data in block._replace(stamp=None, frontier=None).encode():
            bag.add(data)

    def release(self, bag: Bag, before: int) -> Iterator[Block]:
        """Yield the held points that are before this time, and go on holding the others."""
        stored, self.doubtful = list(bag.read()), []
        bag.clear()
        for data in stored:
            block = Block.from_bytes(data)
            if not (due := block.times < before).any():
                self._count_doubtful(block.points)
                bag.add(data)
                continue
            yield block.where(due)
            if not due.all():
                self.hold(bag, block.where(~due))

    def note(self, points: Points, window: int | None) -> bool:
        """Count the points' votes, and return whether they have the key's length.

        A time window empties by itself. A count `window` does not, so it can be outvoted.
        """
        fits = points.vectors.shape[1] == self.current
        if fits:
            self.support = min(self.support + points.size, max(window or 0, 2 * SURE))
        elif window or not self.is_sure:
            self.support = max(self.support - points.size, 0)
        return fits

    def _count_doubtful(self, points: Points) -> None:
        length, first = points.vectors.shape[1], int(times_of(points).min())
        for entry in self.doubtful:
            if entry[0] == length:
                entry[1:] = entry[1] + points.size, min(entry[2], first)
                return
        self.doubtful.append([length, points.size, first])

    def _tally(self) -> list[tuple[int, int, int]]:
        tally = {length: (count, time) for length, count, time in self.doubtful}
        if self.current is not None:
            tally[self.current] = tally.get(self.current, (0, 0))[0] + self.support, NO_TIME
        return [(length, *rest) for length, rest in tally.items()]


class WindowGroups:
    """Tracks the groups of a key's window, to limit their number under `k_per_window` or `balance`.

    They are kept with the key and not with its sketch, since a shard can reject nothing.
    """

    def __init__(self, spellers: tuple[Speller, ...], data: bytes | memoryview = b"") -> None:
        #: The age of each group's newest point, oldest first.
        self._ages = OrderedDict[Group | None, int](envelope.load_json(data) if data else ())
        if (names := respelled_names(stored := tuple(self._ages), spellers)) != stored:
            ages, self._ages = self._ages.values(), OrderedDict()
            for name, age in zip(names, ages, strict=True):
                self._admit(name, age)

    def to_bytes(self) -> bytes:
        """Return the stored form, which the constructor takes."""
        return envelope.dump_json(list(self._ages.items()))

    def admit_by_time(self, points: Points, times: np.ndarray, start: int) -> list[int]:
        """Return the rows to refuse, in a time window that begins at `start`."""
        self._expire(start)
        if self._admit_all(points, times):
            return []
        pairs = enumerate(zip(points.groups.tolist(), times.tolist(), strict=True))
        return [row for row, (code, time) in pairs if not self._admit(points.names[code], time)]

    def admit_by_count(self, points: Points, position: int, length: int) -> list[int]:
        """Return the rows to refuse, when `position` points have come before."""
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
        """Admit every group at once, or return False if the limit is near."""
        if len(self._ages) + min(points.size, len(points.names)) > _limits.MAX_GROUPS:
            return False
        codes, names, known = points.groups, points.names, self._ages
        if len(codes) > _FEW_ROWS:  # Only the last row of each group counts.
            last = np.full(len(names), -1)
            np.maximum.at(last, codes, np.arange(len(codes)))
            rows = np.sort(last[last >= 0])
            codes, ages = codes[rows], ages[rows]
        for code, age in zip(codes.tolist(), ages.tolist(), strict=True):
            known[group := group_of(names[code])] = age
            known.move_to_end(group)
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
