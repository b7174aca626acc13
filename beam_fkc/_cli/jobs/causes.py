"""Why records were rejected, tallied for the error of a run in which none was usable."""

import re
from collections import Counter
from collections.abc import Iterable

from beam_fkc._errors import DataError

#: Causes that first appear after so many others count only towards the total.
_MOST_CAUSES = 1000

_PLACE = re.compile(r"^.*?row \d+ \(counting from 0\): ")
_VALUE = re.compile(r" is .*, which ", re.DOTALL)
_QUOTED_TEXT = re.compile(r": b?['\"].*", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,.]*(e[-+]?\d+)?\b")


def cause_of(reason: str) -> str:
    """A reject's reason without its file, its row and its values."""
    cause = _VALUE.sub(" ", _PLACE.sub("", reason))
    return _NUMBER.sub("N", _QUOTED_TEXT.sub("", cause))


class Causes:
    """How many records each cause rejected. Its memory is bounded."""

    def __init__(self) -> None:
        self.total = 0
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, reason: str, records: int = 1) -> None:
        self.total += records
        cause = cause_of(reason)
        if cause in self._counts or len(self._counts) < _MOST_CAUSES:
            self._counts[cause] += records
            self._examples.setdefault(cause, reason)

    def tally(self) -> Iterable[tuple[str, int]]:
        """The first reason of each cause, and its records: arguments for another's `add`."""
        return [(self._examples[cause], records) for cause, records in self._counts.items()]

    def nothing_usable(self) -> DataError:
        """The error for a run that rejected all its records, of which there was at least one."""
        [(cause, records)] = self._counts.most_common(1)
        return DataError(
            f"no record was usable. The commonest cause, in {records:,} of {self.total:,}, "
            f"is as in: {self._examples[cause]}"
        )
