"""Groups that have no quota, named in the workers' log: a stream has no closing report."""

import logging
from collections.abc import Iterator
from typing import Any

from beam_fkc._engine.settings import Settings
from beam_fkc.records._mapping import Mapped
from beam_fkc.transforms._blocks import ToBlocks

_MOST_NAMED = 10
_LOG = logging.getLogger(__name__)


class Unserved:
    """Tells of each group with no quota once, and of the first few only."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._known: set[str] = set()
        self._left = _MOST_NAMED

    def news(self, mapped: Mapped) -> Iterator[str]:
        if not self._left:
            return
        names = {
            str(name)
            for key, points in mapped.blocks
            if (config := self._settings.for_key(key).config).k_per_window is None
            for name in points.names
            if name not in config.quotas
        }
        for name in sorted(names - self._known)[: self._left]:
            self._known.add(name)
            self._left -= 1
            yield f"the group {name[:100]!r} has no quota, so it gives no center"


class ToBlocksNamingGroups(ToBlocks):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._unserved = Unserved(settings)

    def _hold(self, mapped: Mapped, stamp: int) -> Iterator[Any]:
        for line in self._unserved.news(mapped):
            _LOG.warning("%s", line)
        return super()._hold(mapped, stamp)
