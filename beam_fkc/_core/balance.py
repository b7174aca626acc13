"""Meet quotas on several attributes at once, by counting centers.

Only a row's *combination* of values matters to such quotas, so each combination is a group. This
module finds how many centers each group can give, or else the least change to the quotas that would
do. A greedy repair mostly suffices. HiGHS decides the rest, and its counts are checked here.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.points import Name, group_of
from beam_fkc._core.programs import IntegerProgram
from beam_fkc._errors import UsageError
from beam_fkc._options.checks import EQUAL, Quota, high_of, low_of
from beam_fkc._options.spelling import name_parts

#: The greedy repair moves one center at a time, and so leaves more than this to the program.
_MOST_MOVES = 1000

#: A message lists so many quotas at most.
_MOST_NAMED = 8


class Balance(NamedTuple):
    """Holds a range of centers for each of some values, and says which values each group has."""

    values: np.ndarray  #: int32 [group, attribute] -> its quota's number; past the last, if free
    lows: np.ndarray  #: int64, by quota
    highs: np.ndarray
    names: tuple[str, ...] = ()  #: by quota, as in `sex=F`

    @staticmethod
    def of(
        asked: Mapping[str, Any], groups: Sequence[Name], sizes: Mapping[Any, float], k: int
    ) -> "Balance":
        """Lay out the option `balance` for these groups. Shares are those of the `sizes`."""
        parts = {name: _values(name, len(asked)) for name in {*groups, *sizes}}
        quotas: dict[tuple[int, str | None], Quota] = {}
        for column, rule in enumerate(asked.values()):
            if isinstance(rule, str):
                totals: dict[str, float] = defaultdict(int)
                for name, size in sizes.items():
                    if (value := parts[name][column]) is not None:
                        totals[value] += size
                rule = shares(k, dict.fromkeys(totals, 1) if rule == EQUAL else totals)
            quotas |= {(column, value): quota for value, quota in rule.items()}
        number = {key: at for at, key in enumerate(quotas)}
        values = [[number.get(key, len(number)) for key in enumerate(parts[g])] for g in groups]
        attributes = list(asked)
        return Balance(
            np.array(values, np.int32).reshape(len(groups), len(asked)),
            np.array([low_of(quota) for quota in quotas.values()], np.int64),
            np.array([high_of(quota) for quota in quotas.values()], np.int64),
            tuple(f"{attributes[column]}={value}" for column, value in quotas),
        )

    @property
    def quotas(self) -> dict[str, Quota]:
        """Return each quota by its name."""
        ends = zip(self.names, self.lows.tolist(), self.highs.tolist(), strict=True)
        return {name: low if low == high else (low, high) for name, low, high in ends}

    def loads(self, counts: np.ndarray) -> np.ndarray:
        """Return how many centers have each quota's value, if each group gives so many."""
        each = np.repeat(counts, self.values.shape[1])
        return np.bincount(self.values.ravel(), each, len(self.lows) + 1)[:-1].astype(np.int64)

    def misses(self, counts: np.ndarray) -> np.ndarray:
        """Return how many centers each quota lacks, which is negative if it has too many."""
        loads = self.loads(counts)
        return loads.clip(self.lows, self.highs) - loads

    def widened(self, counts: np.ndarray) -> "Balance":
        """Return the narrowest quotas that contain these, and that the counts meet."""
        loads = self.loads(counts)
        return self._replace(lows=np.minimum(self.lows, loads), highs=np.maximum(self.highs, loads))

    def with_free_group(self) -> "Balance":
        """Return the same quotas, with one more group to which none applies."""
        free = np.full((1, self.values.shape[1]), len(self.lows), np.int32)
        return self._replace(values=np.concatenate([self.values, free]))


def _values(name: Name, attributes: int) -> Sequence[str | None]:
    if (group := group_of(name)) is None:
        return [None] * attributes
    parts = name_parts(str(group)) if attributes > 1 else [str(group)]
    if len(parts) != attributes:
        raise ValueError(
            f"balance has {attributes} attributes, so each point needs a value for each: the group "
            f"{group!r} has {len(parts)}"
        )
    return parts


def shares(k: int, sizes: Mapping[str, Any]) -> dict[str, Quota]:
    """Give each value its share of k, rounded down or up."""
    total = sum(map(Fraction, sizes.values())) or 1
    exact = {value: k * Fraction(sizes[value]) / total for value in sorted(sizes)}
    return {value: (share // 1, -(-share // 1)) for value, share in exact.items()}


class Counting(NamedTuple):
    """Asks how many of k centers each group is to give, under a balance."""

    balance: Balance
    least: np.ndarray  #: int64, by group
    capacity: np.ndarray
    k: int  #: from the sum of `least` to that of `capacity`

    def near(self, have: np.ndarray) -> np.ndarray | None:
        """Return counts that meet the quotas and keep many of these, or None if none meet them."""
        have = have.clip(self.least, self.capacity)
        if (counts := self._repaired(have)) is not None:
            return counts
        program, own = self.program()
        wanted = np.flatnonzero(have)
        kept = program.variables(0, have[wanted], cost=-1)
        program.require(np.tile(np.arange(len(kept)), 2), [kept, own[wanted]], [1, -1], high=0)
        return None if (found := program.solve()) is None else found[own]

    def least_change(self) -> np.ndarray:
        """Return the counts that miss the quotas by the fewest centers in all."""
        (values, lows, highs, _), rest = self.balance, (self.least, self.capacity)
        arrays = (each.tobytes() for each in (values, lows, highs, *rest))
        return _least_change(self.k, values.shape[1], *arrays)

    def refusal(self, counts: np.ndarray) -> UsageError:
        """Return the error for quotas that cannot be met. `counts` is their `least_change`."""
        balance, misses = self.balance, self.balance.misses(counts)
        rows = balance.loads(self.capacity)
        conflict = [_in_words(balance, quota, rows[quota]) for quota in self._conflict()]
        loads = balance.loads(counts)
        changes = [
            f"lower the low of {balance.names[quota]} to {loads[quota]}"
            if misses[quota] > 0
            else f"raise the high of {balance.names[quota]} to {loads[quota]}"
            for quota in np.flatnonzero(misses)
        ]
        size = int(np.abs(misses).sum())
        return UsageError(
            f"balance cannot be met by {self.k} of the eligible rows. "
            f"{'These quotas conflict' if len(conflict) > 1 else 'This quota is the cause'}: "
            f"{_some(conflict)}. The least change that would do is {size} "
            f"center{'s' * (size > 1)}: {_some(changes)}"
        )

    def program(self, may_miss: bool = False) -> tuple[IntegerProgram, np.ndarray]:
        """State this as an integer program. Return it, and the variable of each group's count."""
        (values, lows, highs, _), program = self.balance, IntegerProgram()
        own = program.variables(self.least, self.capacity)
        program.require(np.zeros(len(own), int), [own], [1], self.k, self.k)
        groups, attributes = np.nonzero(values < len(lows))
        quotas, terms, factors = values[groups, attributes], [own[groups]], [1]
        if may_miss:
            terms += [program.variables(0, most, cost=1) for most in (lows, lows * 0 + self.k)]
            quotas, factors = np.concatenate([quotas, *[np.arange(len(lows))] * 2]), [1, 1, -1]
        program.require(quotas, terms, factors, lows, highs)
        return program, own

    def _repaired(self, counts: np.ndarray) -> np.ndarray | None:
        """Add, drop and move centers one by one, while that helps. Return None if it did not do."""
        (values, lows, highs, _), counts = self.balance, counts.copy()
        if abs(self.k - counts.sum()) > _MOST_MOVES:
            return None
        for _ in range(2 * _MOST_MOVES):
            loads, spare = self.balance.loads(counts), self.k - counts.sum()
            # What one more center with a value, or one fewer, adds to the misses.
            up = np.append((loads >= highs).astype(float) - (loads < lows), 0.0)[values]
            down = np.append((loads <= lows).astype(float) - (loads > highs), 0.0)[values]
            adding = np.where(counts < self.capacity, up.sum(axis=1), np.inf)
            givers = np.flatnonzero(counts > self.least)
            if spare > 0:
                counts[adding.argmin()] += 1
            elif spare < 0:
                counts[givers[down[givers].sum(axis=1).argmin()]] -= 1
            elif ((lows <= loads) & (loads <= highs)).all():
                return counts
            elif (move := _best_move(values, up, down, adding, givers)) is None:
                break
            else:
                counts[list(move)] += -1, 1
        return None

    def _conflict(self) -> Iterator[int]:
        """Yield quotas that cannot all be met, though any fewer of them can."""
        lows, highs = self.balance.lows.copy(), self.balance.highs.copy()
        relaxed = self._replace(balance=self.balance._replace(lows=lows, highs=highs))
        # Those that the least change misses go last, and so are the likeliest to stay.
        missed = self.balance.misses(self.least_change()) != 0
        for quota in np.argsort(missed, kind="stable").tolist():
            ends, (lows[quota], highs[quota]) = (lows[quota], highs[quota]), (0, self.k)
            if relaxed.near(self.least) is not None:
                lows[quota], highs[quota] = ends
                yield quota


@functools.lru_cache(maxsize=256)
def _least_change(k: int, attributes: int, values: bytes, *by_bytes: bytes) -> np.ndarray:
    """Do the work of `Counting.least_change`, once for all the windows that ask the same."""
    lows, highs, least, capacity = (np.frombuffer(each, np.int64) for each in by_bytes)
    balance = Balance(np.frombuffer(values, np.int32).reshape(-1, attributes), lows, highs)
    counting = Counting(balance, least, capacity, k)
    if (counts := counting._repaired(least)) is None:
        program, own = counting.program(may_miss=True)
        found = program.solve()
        assert found is not None  # Any counts will do.
        counts = found[own]
    return counts


def _best_move(
    values: np.ndarray, up: np.ndarray, down: np.ndarray, adding: np.ndarray, givers: np.ndarray
) -> tuple[int, int] | None:
    """Return the two groups between which to move a center, if any move lessens the misses."""
    givers = givers[np.argsort(down[givers].sum(axis=1), kind="stable")[:64]]
    change = down[givers].sum(axis=1)[:, None] + adding
    for column in range(values.shape[1]):  # A value that both groups have keeps its load.
        same = values[givers, column, None] == values[:, column]
        change -= same * (up[:, column] + down[:, column])
    if not (change < 0).any():
        return None
    giver, taker = divmod(int(change.argmin()), len(values))
    return int(givers[giver]), taker


def _in_words(balance: Balance, quota: int, rows: int) -> str:
    low, high = balance.lows[quota], balance.highs[quota]
    asked = f"{low}" if low == high else f"{low} to {high}"
    return f"{balance.names[quota]} ({asked}{f', but only {rows} can be had' * int(rows < low)})"


def _some(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + f", and {more} more" * (more > 0)
