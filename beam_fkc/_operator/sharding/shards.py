"""A sketch that is split over shards, the shards, and the merger of their coresets."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._operator.ordering import times_of
from beam_fkc._operator.outputs import TimedSummary, output_key, solve_after
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sharding.fragments import fragment
from beam_fkc._operator.sketch import KeyedFragment, LocalSketch, WindowCoreset, WindowInfo
from beam_fkc._operator.store import VALUE_BYTES

_SKETCH, _COMMANDS, _REPLY, _MERGER, _VERSION = b"FKCD", b"FKCE", b"FKCR", b"FKCG", 1
_MOST_COMMANDS = 256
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


class ShardedSketch:
    """A `WindowSketch` that holds no points, and turns its calls into commands to the shards.

    A command is a block of points for each shard, or a barrier: [its number, a window], to which
    each shard replies with its coreset. A barrier with no window ends the generation.
    """

    num_retained = 0

    def __init__(
        self, settings: Settings, data: bytes, lowered: bool = False, *, key: str, now: int
    ) -> None:
        """The wall time `now` only tells generations apart, since a forgotten key can get the
        same points again while its last generation's messages are still on their way."""
        self._shards, self._key, self._now = settings.shards, key, now
        self._commands: list[tuple[list[Any] | None, list[bytes]]] = []  # (barrier, blocks)
        self._nbytes = 0
        self._generation, self._messages, self._barriers = "", 0, 0
        if data:
            _, (stored,) = envelope.decode(_SKETCH, _VERSION, data, "stored sharded sketch")
            self._generation, self._messages, self._barriers = envelope.load_json(stored)

    def feed(self, points: Points) -> Iterator[KeyedFragment]:
        self._generation = self._generation or f"{times_of(points)[0]}@{self._now}"
        shards = shard_of(points, self._shards)
        blocks = (points.take(np.flatnonzero(shards == shard)) for shard in range(self._shards))
        return self._command(None, [block.to_bytes() if block.size else b"" for block in blocks])

    def close_window(self, window: WindowInfo, last: bool) -> Iterator[KeyedFragment]:
        return self._barrier(window.to_json())

    def discard(self) -> Iterator[KeyedFragment]:
        yield from self._barrier(None)
        yield from self.flush()

    def flush(self) -> Iterator[KeyedFragment]:
        if not self._commands:
            return
        barriers = envelope.dump_json([barrier for barrier, _ in self._commands])
        for shard in range(self._shards):
            parts = [barriers, *(blocks[shard] for _, blocks in self._commands)]
            message = envelope.encode(_COMMANDS, _VERSION, parts)
            address = _address(self._key, self._generation, shard)
            yield from fragment(address, self._messages, message)
        self._commands, self._nbytes, self._messages = [], 0, self._messages + 1

    def to_bytes(self) -> bytes:
        stored = envelope.dump_json([self._generation, self._messages, self._barriers])
        return envelope.encode(_SKETCH, _VERSION, [stored])

    def _barrier(self, window: list[Any] | None) -> Iterator[KeyedFragment]:
        yield from self._command([self._barriers, window], [b""] * self._shards)
        self._barriers += 1

    def _command(self, barrier: list[Any] | None, blocks: list[bytes]) -> Iterator[KeyedFragment]:
        self._commands.append((barrier, blocks))
        self._nbytes += max(map(len, blocks))
        if self._nbytes >= VALUE_BYTES // 2 or len(self._commands) == _MOST_COMMANDS:
            yield from self.flush()


class Shard:
    """A sketch of some of a key's points. It replies to every barrier, even if it holds nothing."""

    def __init__(self, settings: Settings, address: str, in_order: bool = True) -> None:
        """Unless `in_order`, each window gets a merger of its own, on any worker."""
        self._key, self._generation, self._shard = json.loads(address)
        self.settings, self.ended = settings.for_key(self._key), False
        self._sketch, self._in_order = LocalSketch(self.settings), in_order

    def load(self, data: bytes, lowered: bool) -> None:
        self._sketch = LocalSketch(self.settings, data, lowered)

    def to_bytes(self) -> bytes:
        return self._sketch.to_bytes()

    def receive(self, messages: list[bytes]) -> Iterator[KeyedFragment]:
        (message,) = messages
        _, (barriers, *blocks) = envelope.decode(_COMMANDS, _VERSION, message, "message to a shard")
        for barrier, block in zip(envelope.load_json(barriers), blocks, strict=True):
            if barrier is not None:
                yield from self._reply(*barrier)
            elif len(block):
                self._sketch.feed(Points.from_bytes(block))

    def _reply(self, number: int, window: list[Any] | None) -> Iterator[KeyedFragment]:
        self.ended, coreset = window is None, b""
        if window is not None:
            coreset = self._sketch.coreset(WindowInfo.from_json(window)).to_bytes()
        reply = envelope.encode(_REPLY, _VERSION, [envelope.dump_json(window), coreset])
        address = _address(self._key, self._generation, None if self._in_order else number)
        return fragment(address, number, reply, self._shard, self.settings.shards)


class Merger:
    """Solves the union of the shards' coresets, and remembers the centers if they are sticky."""

    def __init__(self, settings: Settings, address: str) -> None:
        key = json.loads(address)[0]
        self.settings, self.ended = settings.for_key(key), False
        self._key = output_key(key, settings)
        self._kept: Coreset | None = None

    def load(self, data: bytes, lowered: bool) -> None:
        """The solver keeps only as many of these centers as the quotas allow."""
        _, (kept,) = envelope.decode(_MERGER, _VERSION, data, "stored set of centers")
        self._kept = Coreset.from_bytes(kept) if len(kept) else None

    def to_bytes(self) -> bytes:
        kept = b"" if self._kept is None else self._kept.to_bytes()
        return envelope.encode(_MERGER, _VERSION, [kept])

    def receive(self, messages: list[bytes]) -> Iterator[TimedSummary]:
        replies = [envelope.decode(_REPLY, _VERSION, m, "shard's coreset")[1] for m in messages]
        window = envelope.load_json(replies[0][0])
        if window is None:
            self.ended = True
            return
        coresets = [Coreset.from_bytes(coreset) for _, coreset in replies]
        union = coresets[0] if len(coresets) == 1 else Coreset.union(coresets)
        closed = WindowCoreset(WindowInfo.from_json(window), union)
        summary, self._kept = solve_after(self._kept, self._key, closed, self.settings)
        yield closed.window.time, summary


def _address(key: str, generation: str, number: int | None) -> str:
    """`number` is that of a shard, or of the one barrier that a merger serves."""
    return envelope.dump_json([key, generation, number]).decode()
