"""Spreads one key's sketch over several workers.

    KeyOperator with a ShardedSketch -> commands -> Shard -> coresets -> Merger -> summaries

The key's own step keeps the clock, the order and the counts. A generation is the life of one
sketch, from its first point until the window empties, and its last message clears all state
downstream.

Runners limit the size of a value and keep no order. So messages between the steps are numbered and
cut into fragments, and a `Resequencer` puts them together again.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from beam_fkc._core import envelope
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._operator.blocks import times_of
from beam_fkc._operator.outputs import TimedSummary, output_key, solve_next
from beam_fkc._operator.settings import Change, Settings
from beam_fkc._operator.sketch import KeyedFragment, LocalSketch, WindowCoreset, WindowInfo
from beam_fkc._operator.store import VALUE_BYTES, Bag, Value, read_pieces, write_pieces

_SKETCH, _COMMANDS, _REPLY, _MERGER = b"FKCD", b"FKCE", b"FKCR", b"FKCG"
#: Commands are sent once they are so many, or so large.
_MOST_COMMANDS, _MESSAGE_BYTES = 256, VALUE_BYTES // 2
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


_FRAGMENT, _NEXT_NUMBER, _LOCAL_SHARDS = b"FKCL", b"FKCI", b"FKCA"
_VERSION = 1
#: The version of a stored next number whose quotas are too long for the fingerprint.
_WITH_QUOTAS = 2
#: The version of a reply that says which question its coreset was made for.
_WITH_QUESTION = 2

_Output_co = TypeVar("_Output_co", covariant=True)


class ShardedSketch:
    """Is a `WindowSketch` that holds no points, and turns its calls into commands.

    A command is a block of points for each shard, or a barrier: its number and a window, to which
    each shard replies with its coreset. A barrier with no window ends the generation.
    """

    num_retained = 0

    def __init__(
        self, settings: Settings, data: bytes, change: Change | None = None, *, key: str, now: int
    ) -> None:
        # The wall time only tells generations apart. A forgotten key can get the same points again
        # while its last generation's messages are still on their way.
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
        if self._nbytes >= _MESSAGE_BYTES or len(self._commands) == _MOST_COMMANDS:
            yield from self.flush()


class Shard:
    """Is a `Receiver` that sketches some of a key's points, and replies to every barrier."""

    def __init__(self, settings: Settings, address: str, in_order: bool = True) -> None:
        """Unless `in_order`, give each window a merger of its own, on any worker."""
        self._key, self._generation, self._shard = json.loads(address)
        self.settings, self.ended = settings.for_key(self._key), False
        self._sketch, self._in_order = LocalSketch(self.settings), in_order

    def load(self, data: bytes, change: Change | None) -> None:
        self._sketch = LocalSketch(self.settings, data, change)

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
            (closed,) = self._sketch.close_window(WindowInfo.from_json(window), last=False)
            window, coreset = closed.window.to_json(), closed.coreset.to_bytes()
        reply = _encoded_reply([envelope.dump_json(window), coreset], self.settings)
        address = _address(self._key, self._generation, None if self._in_order else number)
        return fragment(address, number, reply, self._shard, self.settings.shards)


class Merger:
    """Is a `Receiver` that solves the union of the shards' coresets, and keeps sticky centers."""

    def __init__(self, settings: Settings, address: str) -> None:
        key = json.loads(address)[0]
        self.settings, self.ended = settings.for_key(key), False
        self._key = output_key(key, settings)
        self._kept: Coreset | None = None
        self._change: Change | None = None

    def load(self, data: bytes, change: Change | None) -> None:
        """Restore the sticky centers. The solver keeps only as many as the quotas allow."""
        _, (kept,) = envelope.decode(_MERGER, _VERSION, data, "stored set of centers")
        self._kept = Coreset.from_bytes(kept) if len(kept) else None
        self._change = change

    def to_bytes(self) -> bytes:
        kept = b"" if self._kept is None else self._kept.to_bytes()
        return envelope.encode(_MERGER, _VERSION, [kept])

    def receive(self, messages: list[bytes]) -> Iterator[TimedSummary]:
        replies = [envelope.decode(_REPLY, _WITH_QUESTION, m, "shard's reply")[1] for m in messages]
        if envelope.load_json(replies[0][0]) is None:
            self.ended = True
            return
        closed = WindowCoreset.union([self._closed(*reply) for reply in replies])
        summary, self._kept = solve_next(self._kept, self._key, closed, self.settings)
        yield closed.window.time, summary

    def _closed(self, window: memoryview, coreset: memoryview, *asked: memoryview) -> WindowCoreset:
        """Read a shard's reply, which may have been on its way when the question was raised."""
        info, change = WindowInfo.from_json(envelope.load_json(window)), self._change
        if asked:
            fingerprint, long_quotas = map(bytes, asked)
            change = self.settings.check_fingerprint(
                fingerprint, None, long_quotas.decode() or None
            )
        return WindowCoreset(info, Coreset.from_bytes(coreset)).after(change)


class LocalShards:
    """Is a `WindowSketch` with all its shards in one place, for a run with one worker.

    Its coresets are those that a `Merger` would solve.
    """

    def __init__(self, settings: Settings, data: bytes = b"", change: Change | None = None) -> None:
        stored = [b""] * settings.shards
        if data:
            stored = list(
                map(bytes, envelope.decode(_LOCAL_SHARDS, _VERSION, data, "set of shards")[1])
            )
        self._shards = [LocalSketch(settings, each, change) for each in stored]

    @property
    def num_retained(self) -> int:
        return sum(shard.num_retained for shard in self._shards)

    def feed(self, points: Points) -> Iterator[WindowCoreset]:
        numbers = shard_of(points, len(self._shards))
        for number in np.unique(numbers).tolist():
            yield from self._shards[number].feed(points.take(np.flatnonzero(numbers == number)))

    def close_window(self, window: WindowInfo, last: bool) -> tuple[WindowCoreset]:
        return (WindowCoreset.union([s.close_window(window, last)[0] for s in self._shards]),)

    def discard(self) -> tuple[()]:
        return ()

    def flush(self) -> tuple[()]:
        return ()

    def to_bytes(self) -> bytes:
        return envelope.encode(
            _LOCAL_SHARDS, _VERSION, [shard.to_bytes() for shard in self._shards]
        )


def shard_of(points: Points, shards: int) -> np.ndarray:
    """Return each point's shard, by a hash that is the same in every process and release."""
    bits = points.vectors.view(np.uint64)
    weights = scrambled(
        np.arange(1, bits.shape[1] + 1, dtype=np.uint64) * _GOLDEN_RATIO
    ) | np.uint64(1)
    folded = (bits ^ (bits >> np.uint64(32))) @ weights
    return scrambled(folded + times_of(points).view(np.uint64)) % np.uint64(shards)


class Fragment(NamedTuple):
    """Is one piece of the message that one sender sends under one number."""

    number: int
    sender: int
    senders: int
    piece: int
    pieces: int
    payload: bytes | memoryview

    def to_bytes(self) -> bytes:
        """Return the form in which it travels and waits."""
        header = [self.number, self.sender, self.senders, self.piece, self.pieces]
        parts = [envelope.dump_json(header), bytes(self.payload)]
        return envelope.encode(_FRAGMENT, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes) -> "Fragment":
        """Return the fragment that `to_bytes` gave."""
        _, (header, payload) = envelope.decode(_FRAGMENT, _VERSION, data, "message between steps")
        number, sender, senders, piece, pieces = envelope.load_json(header)
        return Fragment(number, sender, senders, piece, pieces, payload)


def fragment(
    address: str, number: int, message: bytes, sender: int = 0, senders: int = 1
) -> Iterator[KeyedFragment]:
    """Split a message, since runners limit the size of a value."""
    starts = range(0, max(len(message), 1), VALUE_BYTES)
    for piece, start in enumerate(starts):
        payload = message[start : start + VALUE_BYTES]
        data = Fragment(number, sender, senders, piece, len(starts), payload).to_bytes()
        yield KeyedFragment(address, data)


class Receiver(Protocol[_Output_co]):
    """Is what a step does with the messages to one address."""

    settings: Settings
    ended: bool  #: whether it has received its last message

    def receive(self, messages: list[bytes]) -> Iterator[_Output_co]:
        """Take each sender's message of the next number, and yield what they bring."""

    def load(self, data: bytes, change: Change | None) -> None:
        """Restore stored state. With a `change`, it was stored for another question."""

    def to_bytes(self) -> bytes:
        """Return the state to store."""


class Resequencer(NamedTuple):
    """Holds the state of one address on a stream, whose fragments come in any order."""

    next_number: Value
    pending: Bag  #: fragments that came before their turn, or before the rest of their number
    receiver_state: Bag

    def add(self, data: bytes, receiver: Receiver[_Output_co]) -> Iterator[_Output_co]:
        """Pass on all that this fragment completes. After the last message no state is left."""
        number, change = self._read_number(receiver.settings)
        first = number
        if Fragment.from_bytes(data).number != number:
            self.pending.add(data)
            return
        numbered = _by_number([*self.pending.read(), data])
        while (messages := _reassemble(numbered.get(number, {}))) is not None:
            if number == first > 0:
                receiver.load(read_pieces(self.receiver_state), change)
            yield from receiver.receive(messages)
            del numbered[number]
            number += 1
        if number == first:
            self.pending.add(data)
            return
        self.pending.clear()
        for later in numbered.values():
            for each in later.values():
                self.pending.add(each)
        self._save(number, receiver)

    def _read_number(self, settings: Settings) -> tuple[int, Change | None]:
        """Return the next number, and how the question has changed since."""
        if not (stored := self.next_number.read()):
            return 0, None
        _, parts = envelope.decode(_NEXT_NUMBER, _WITH_QUOTAS, stored, "stored state of a step")
        fingerprint, number, *quotas = parts
        long_quotas = bytes(quotas[0]).decode() if quotas else None
        change = settings.check_fingerprint(bytes(fingerprint), None, long_quotas)
        return int(envelope.load_json(number)), change

    def _save(self, number: int, receiver: Receiver[object]) -> None:
        if receiver.ended:
            self.next_number.clear()
            self.receiver_state.clear()
        else:
            version, parts = _VERSION, [receiver.settings.fingerprint, envelope.dump_json(number)]
            if (quotas := receiver.settings.long_quotas) is not None:
                version, parts = _WITH_QUOTAS, [*parts, quotas.encode()]
            self.next_number.write(envelope.encode(_NEXT_NUMBER, version, parts))
            write_pieces(self.receiver_state, receiver.to_bytes())


def receive_all(fragments: Iterable[bytes], receiver: Receiver[_Output_co]) -> Iterator[_Output_co]:
    """Pass on all the messages to one address of a bounded input, which come at once."""
    numbered = _by_number(fragments)
    for number in sorted(numbered):
        if (messages := _reassemble(numbered.pop(number))) is None:
            raise ValueError("a message between the steps of FairCenters is missing")
        yield from receiver.receive(messages)


def _encoded_reply(parts: list[bytes], settings: Settings) -> bytes:
    asked = [settings.fingerprint, (settings.long_quotas or "").encode()]
    return envelope.encode(_REPLY, _WITH_QUESTION, [*parts, *asked])


def scrambled(words: np.ndarray) -> np.ndarray:
    """Scramble words with the finaliser of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _address(key: str, generation: str, number: int | None) -> str:
    """Return a step's key. `number` is that of a shard, or of the barrier that a merger serves."""
    return envelope.dump_json([key, generation, number]).decode()


def _by_number(fragments: Iterable[bytes]) -> dict[int, dict[tuple[int, int], bytes]]:
    """Return each number's encoded fragments, by sender and piece."""
    numbered: dict[int, dict[tuple[int, int], bytes]] = defaultdict(dict)
    for data in fragments:
        decoded = Fragment.from_bytes(data)
        numbered[decoded.number][decoded.sender, decoded.piece] = data
    return numbered


def _reassemble(fragments: dict[tuple[int, int], bytes]) -> list[bytes] | None:
    """Return the message of each sender in turn, or None if a piece is yet to come."""
    by_sender = defaultdict(list)
    for (sender, _), data in sorted(fragments.items()):
        by_sender[sender].append(Fragment.from_bytes(data))
    sent = by_sender.values()
    if not sent or any((len(sent), len(s)) != (s[0].senders, s[0].pieces) for s in sent):
        return None
    return [b"".join(piece.payload for piece in pieces) for pieces in sent]
