"""One key on several workers: a dispatcher, its shards, and the gatherer of their coresets.

The key's own step keeps the clock, the order and the counts. A run is the life of one sketch,
from its first point until the window empties. Its last message clears all state downstream.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_fkc._engine.ordering import times_of
from beam_fkc._engine.outputs import solve_after
from beam_fkc._engine.settings import Settings
from beam_fkc._engine.sharding.fragments import Post, posts
from beam_fkc._engine.store import VALUE_BYTES
from beam_fkc._engine.windows import Place, Snapshot
from beam_fkc.core import _envelope
from beam_fkc.core._sliding.window import SlidingWindow
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points

_DISPATCHER, _ORDERS, _REPORT, _GATHERER, _VERSION = b"FKCD", b"FKCE", b"FKCR", b"FKCG", 1
_MOST_ORDERS = 256
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def shard_of(points: Points, shards: int) -> np.ndarray:
    """A hash of each point's time and vector, the same in every process and release."""
    bits = points.vectors.view(np.uint64)
    weights = _mix(np.arange(1, bits.shape[1] + 1, dtype=np.uint64) * _GOLDEN_RATIO) | np.uint64(1)
    folded = (bits ^ (bits >> np.uint64(32))) @ weights
    return _mix(folded + times_of(points).view(np.uint64)) % np.uint64(shards)


def _mix(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


class Dispatcher:
    """Stands in for a key's sketch during one event, and turns its calls into orders to shards.

    An order is points to take, or a mark: [the summary's number, its place].
    A mark with no place ends the run.
    """

    def __init__(self, settings: Settings, key: str, now: int = 0) -> None:
        """The wall time `now` only tells runs apart, since a forgotten key can get the same
        points again while its last run is still on its way."""
        self._shards, self._key, self._now = settings.shards, key, now
        self._orders: list[tuple[list[Any] | None, list[bytes]]] = []
        self._posts: list[Post] = []
        self._weight = 0
        self.load(b"")

    def load(self, data: bytes) -> None:
        self._run, self._sent, self._marks = "", 0, 0
        if data:
            _, (stored,) = _envelope.decode(_DISPATCHER, _VERSION, data, "stored dispatcher")
            self._run, self._sent, self._marks = _envelope.load_json(stored)

    def to_bytes(self) -> bytes:
        self._send()
        stored = _envelope.dump_json([self._run, self._sent, self._marks])
        return _envelope.encode(_DISPATCHER, _VERSION, [stored])

    def feed(self, points: Points) -> None:
        self._run = self._run or f"{times_of(points)[0]}@{self._now}"
        homes = shard_of(points, self._shards)
        shares = (points.take(np.flatnonzero(homes == shard)) for shard in range(self._shards))
        self._order(None, [share.to_bytes() if share.size else b"" for share in shares])

    def mark(self, place: Place | None) -> None:
        self._order([self._marks, place], [b""] * self._shards)
        self._marks += 1
        if place is None:
            self._send()

    def drain(self) -> list[Post]:
        """All that is to be sent, once the event is over."""
        self._send()
        ready, self._posts = self._posts, []
        return ready

    def _order(self, mark: list[Any] | None, shares: list[bytes]) -> None:
        self._orders.append((mark, shares))
        self._weight += max(map(len, shares))
        if self._weight >= VALUE_BYTES // 2 or len(self._orders) == _MOST_ORDERS:
            self._send()

    def _send(self) -> None:
        if not self._orders:
            return
        marks = _envelope.dump_json([mark for mark, _ in self._orders])
        for shard in range(self._shards):
            parts = [marks, *(shares[shard] for _, shares in self._orders)]
            address = _address(self._key, self._run, shard)
            self._posts += posts(address, self._sent, _envelope.encode(_ORDERS, _VERSION, parts))
        self._orders, self._weight, self._sent = [], 0, self._sent + 1


class Shard:
    """A sketch of some of a key's points. It answers every mark, even if it holds nothing."""

    def __init__(self, settings: Settings, address: str, in_order: bool = True) -> None:
        """Unless `in_order`, each summary gets a gatherer of its own, on any worker."""
        self._key, self._run, self._shard = json.loads(address)
        self.settings, self.ended = settings.for_key(self._key), False
        self._sketch, self._in_order = SlidingWindow(self.settings.config), in_order

    def load(self, data: bytes) -> None:
        self._sketch = SlidingWindow.from_bytes(data, self.settings.config)

    def to_bytes(self) -> bytes:
        return self._sketch.to_bytes()

    def take(self, messages: list[bytes]) -> Iterator[tuple[None, Post]]:
        _, (marks, *shares) = _envelope.decode(_ORDERS, _VERSION, messages[0], "message to a shard")
        for mark, share in zip(_envelope.load_json(marks), shares, strict=True):
            if mark is not None:
                yield from ((None, post) for post in self._report(*mark))
            elif len(share):
                self._sketch.feed(Points.from_bytes(share))

    def _report(self, number: int, place: list[Any] | None) -> Iterator[Post]:
        self.ended, coreset = place is None, b""
        if place is not None:
            if (end := Place(*place).end) is not None:
                self._sketch.evict(end)
            coreset = self._sketch.coreset(end).to_bytes()
        report = _envelope.encode(_REPORT, _VERSION, [_envelope.dump_json(place), coreset])
        address = _address(self._key, self._run, None if self._in_order else number)
        return posts(address, number, report, self._shard, self.settings.shards)


class Gatherer:
    """Solves the union of the shards' coresets, and remembers the centers if they are sticky."""

    def __init__(self, settings: Settings, address: str) -> None:
        key = json.loads(address)[0]
        self.settings, self.ended = settings.for_key(key), False
        self._key = None if settings.fields.key is None else key
        self._kept: Coreset | None = None

    def load(self, data: bytes) -> None:
        _, (kept,) = _envelope.decode(_GATHERER, _VERSION, data, "stored set of centers")
        self._kept = Coreset.from_bytes(kept) if len(kept) else None

    def to_bytes(self) -> bytes:
        return _envelope.encode(
            _GATHERER, _VERSION, [b"" if self._kept is None else self._kept.to_bytes()]
        )

    def take(self, messages: list[bytes]) -> Iterator[tuple[int, dict[str, Any]]]:
        reports = [_envelope.decode(_REPORT, _VERSION, m, "shard's coreset")[1] for m in messages]
        place = _envelope.load_json(reports[0][0])
        if place is None:
            self.ended = True
            return
        coresets = [Coreset.from_bytes(coreset) for _, coreset in reports]
        union = coresets[0] if len(coresets) == 1 else Coreset.union(coresets)
        snapshot = Snapshot(Place(*place), union)
        summary, self._kept = solve_after(self._kept, self._key, snapshot, self.settings)
        yield snapshot.place.time, summary


def _address(key: str, run: str, number: int | None) -> str:
    return _envelope.dump_json([key, run, number]).decode()
