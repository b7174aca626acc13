"""Names what every host counts and measures, and finds the groups to warn about."""

from collections.abc import Iterator

from beam_fkc._core.points import Ineligible
from beam_fkc._operator.settings import Settings
from beam_fkc._records.group_names import CaseTwins
from beam_fkc._records.mapping import Mapped

NAMESPACE = "beam_fkc"

UNWRITTEN = "unwritten"

#: Every record read ends up in one of points, late, rejected and duplicates, or still waits.
COUNTERS = {
    "read": "Records read.",
    "points": "Records that a window has taken.",
    "late": "Records that came after all their windows had been emitted.",
    "partly_late": "Records that missed some of their windows, and count in the others.",
    "rejected": "Records that could not be used.",
    "duplicates": "Records that were delivered again.",
    "summaries": "Summaries made.",
    "thinned": "Summaries whose sketch dropped points to stay under its cap.",
}

GAUGES = {
    "points_held": "Points in sketches.",
    "state_bytes": "The size of sketches and of waiting points.",
    "points_waiting": "Points that wait for their key's clock.",
    "clock_lag_seconds": "How far a key's clock is behind the wall clock.",
    "last_radius": "The radius_bound of the last summary.",
}


_MOST_NAMED = 10


class UnknownGroups:
    """Finds the first few groups with no quota, and names that differ only in case.

    A stream has no closing report, so each is named once, as it appears.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._named: set[str] = set()
        self._left = _MOST_NAMED
        self._groups, self._keys = CaseTwins("groups"), CaseTwins("keys")

    def warnings(self, mapped: Mapped) -> Iterator[str]:
        """Yield a warning for each such name that is new in this batch."""
        yield from self._keys.warnings(key for key, _ in mapped.blocks)
        yield from self._groups.warnings(name for _, each in mapped.blocks for name in each.names)
        if not self._left:
            return
        names = {
            str(name)
            for key, points in mapped.blocks
            if (config := self._settings.for_key(key).config).options.quotas is not None
            for name in points.names
            if name not in config.quotas and not isinstance(name, Ineligible)
        }
        for name in sorted(names - self._named)[: self._left]:
            self._named.add(name)
            self._left -= 1
            yield f"the group {name[:100]!r} has no quota, so it gives no center"
