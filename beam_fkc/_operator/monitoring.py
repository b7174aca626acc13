"""Names what every host counts and measures, and finds the groups to warn about."""

from collections.abc import Iterator

from beam_fkc._core.points import Ineligible
from beam_fkc._limits import MAX_GROUPS
from beam_fkc._operator.settings import Settings
from beam_fkc._options.spelling import loose_name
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
    "thinned": "Summaries whose sketch dropped points under its cap, or for a smaller question.",
    "unbalanced": "Summaries whose window could not meet the balance.",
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
        self._combinations: set[object] = set()  # whose values have been looked at
        self._listed = {
            (attribute, loose_name(value)): value
            for attribute, quotas in settings.listed_values.items()
            for value in quotas
        }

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
        found = {n: f"the group {n[:100]!r} has no quota, so it gives no center" for n in names}
        found |= self._misspelled(mapped)
        for name in sorted(found.keys() - self._named)[: self._left]:
            self._named.add(name)
            self._left -= 1
            yield found[name]

    def _misspelled(self, mapped: Mapped) -> dict[str, str]:
        """Word a warning for each new value that `balance` has only in another spelling."""
        if not self._listed or len(self._combinations) > MAX_GROUPS:
            return {}
        new = {name for _, points in mapped.blocks for name in points.names} - self._combinations
        self._combinations |= new
        return {
            f"{attribute}={value}": f"balance has a quota for {attribute}={listed}, which does not "
            f"count the value {value[:100]!r}: spell it as the data does"
            for attribute, value in set(self._settings.values_in(new))
            if value not in self._settings.listed_values[attribute]
            and (listed := self._listed.get((attribute, loose_name(value)))) is not None
        }
