"""Doubtful groups and keys, named as they appear: a stream has no closing report."""

from collections.abc import Iterator

from beam_fkc._core.points import Ineligible
from beam_fkc._operator.settings import Settings
from beam_fkc._records.cells.names import CaseTwins
from beam_fkc._records.mapping import Mapped

_MOST_NAMED = 10


class UnknownGroups:
    """Warns once of the first few groups with no quota, and names that differ only in case."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._named: set[str] = set()
        self._left = _MOST_NAMED
        self._groups, self._keys = CaseTwins("groups"), CaseTwins("keys")

    def warnings(self, mapped: Mapped) -> Iterator[str]:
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
