"""The one change of stored settings that state survives: quotas, or their total, may go down.

A sketch holds all that a smaller question needs, and has dropped points that a larger one would.
"""

import base64
import json
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

#: The options that may be lowered.
LOWERABLE = ("quotas", "k", "k_per_window")

_MOST_NAMED = 3


class Allowance(NamedTuple):
    """The most centers that a sketch is made for."""

    highs: Mapping[str, int]  #: empty under `k_per_window`
    k: int | None  #: None unless it is under the sum of the highs
    k_per_window: int | None

    @property
    def total(self) -> int:
        return sum(self.highs.values()) if self.k is None else self.k

    def raised_from(self, then: "Allowance") -> Iterator[str]:
        """Each way in which this asks for more."""
        old, new = then.k_per_window, self.k_per_window
        if (old is None) != (new is None) or (new or 0) > (old or 0):
            yield f"k_per_window was {json.dumps(old)} and is now {json.dumps(new)}"
            return
        raised = [group for group, high in self.highs.items() if high > then.highs.get(group, 0)]
        for group in raised[:_MOST_NAMED]:
            was, now = then.highs.get(group, 0), self.highs[group]
            yield f"quotas was {was} and is now {now} for {group!r}" if group else _k(was, now)
        if more := len(raised[_MOST_NAMED:]):
            yield f"quotas is higher for {more:,} more groups"
        if not raised and self.total > then.total:
            yield _k(then.total, self.total)


def packed(highs: Any) -> str:
    """Short text for quotas that a fingerprint holds only as a digest."""
    return base64.b64encode(zlib.compress(json.dumps(highs).encode())).decode()


def unpacked(text: str) -> Any:
    try:
        return json.loads(zlib.decompress(base64.b64decode(text)))
    except zlib.error as error:
        raise ValueError(f"the stored quotas are damaged: {error}") from None


def _k(was: int, now: int) -> str:
    return f"k was {was} and is now {now}"
