"""All the shards of a sketch in one place, for a run that has only one worker."""

from collections.abc import Iterator

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sharding.shards import shard_of
from beam_fkc._operator.sketch import LocalSketch, WindowCoreset, WindowInfo

_KIND, _VERSION = b"FKCA", 1


class LocalShards:
    """A `WindowSketch` whose coresets are those that a `Merger` would solve."""

    def __init__(self, settings: Settings, data: bytes = b"", lowered: bool = False) -> None:
        stored = [b""] * settings.shards
        if data:
            stored = list(map(bytes, envelope.decode(_KIND, _VERSION, data, "set of shards")[1]))
        self._shards = [LocalSketch(settings, each, lowered) for each in stored]

    @property
    def num_retained(self) -> int:
        return sum(shard.num_retained for shard in self._shards)

    def feed(self, points: Points) -> Iterator[WindowCoreset]:
        numbers = shard_of(points, len(self._shards))
        for number in np.unique(numbers).tolist():
            yield from self._shards[number].feed(points.take(np.flatnonzero(numbers == number)))

    def close_window(self, window: WindowInfo, last: bool) -> tuple[WindowCoreset]:
        union = Coreset.union([shard.coreset(window) for shard in self._shards])
        return (WindowCoreset(window, union, last),)

    def discard(self) -> tuple[()]:
        return ()

    def flush(self) -> tuple[()]:
        return ()

    def to_bytes(self) -> bytes:
        return envelope.encode(_KIND, _VERSION, [shard.to_bytes() for shard in self._shards])
