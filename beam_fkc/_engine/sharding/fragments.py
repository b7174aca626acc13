"""Numbered messages between steps. Runners keep no order, so each receiver restores it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from beam_fkc._engine.settings import Settings
from beam_fkc._engine.store import VALUE_BYTES, Bag, Value, read_pieces, write_pieces
from beam_fkc.core import _envelope

_LETTER, _HEAD, _VERSION = b"FKCL", b"FKCI", 1


class Letter(NamedTuple):
    """One piece of what one sender has to say under one number."""

    number: int
    sender: int
    senders: int
    piece: int
    pieces: int
    text: memoryview

    @staticmethod
    def from_bytes(data: bytes) -> "Letter":
        _, (head, text) = _envelope.decode(_LETTER, _VERSION, data, "message between steps")
        number, sender, senders, piece, pieces = _envelope.load_json(head)
        return Letter(number, sender, senders, piece, pieces, text)


class Post(NamedTuple):
    """An encoded letter on its way."""

    address: str  #: the key of the step that takes it
    data: bytes


def posts(
    address: str, number: int, message: bytes, sender: int = 0, senders: int = 1
) -> Iterator[Post]:
    """A message in pieces, since runners limit the size of a value."""
    starts = range(0, max(len(message), 1), VALUE_BYTES)
    for piece, start in enumerate(starts):
        head = _envelope.dump_json([number, sender, senders, piece, len(starts)])
        text = message[start : start + VALUE_BYTES]
        yield Post(address, _envelope.encode(_LETTER, _VERSION, [head, text]))


class Receiver(Protocol):
    """What a step does with its messages."""

    settings: Settings
    ended: bool  #: whether it has taken its last message

    def load(self, data: bytes) -> None: ...
    def take(self, messages: list[bytes]) -> Iterator[tuple[int | None, object]]:
        """Given each sender's message of the next number, yields (timestamp or None, output)."""

    def to_bytes(self) -> bytes: ...


class Mailbox(NamedTuple):
    """The state of one address."""

    head: Value  #: the next number
    early: Bag  #: letters that cannot be taken yet
    memory: Bag  #: the receiver's own


def deliver_all(
    receiver: Receiver, letters: Iterable[bytes]
) -> Iterator[tuple[int | None, object]]:
    """For a bounded input, where all the letters to an address come at once."""
    numbered = _by_number(letters)
    for number in sorted(numbered):
        if (messages := _whole(numbered.pop(number))) is None:
            raise ValueError("a message between the steps of FairCenters is missing")
        yield from receiver.take(messages)


def deliver(receiver: Receiver, box: Mailbox, letter: bytes) -> Iterator[tuple[int | None, object]]:
    """Take all that this letter makes ready, or let it wait. The last one empties the box."""
    first = number = _next_number(box.head, receiver.settings)
    if Letter.from_bytes(letter).number != number:
        box.early.add(letter)
        return
    waiting = _by_number([*box.early.read(), letter])
    while (messages := _whole(waiting.get(number, {}))) is not None:
        if number == first > 0:
            receiver.load(read_pieces(box.memory))
        yield from receiver.take(messages)
        del waiting[number]
        number += 1
    if number == first:
        box.early.add(letter)
        return
    box.early.clear()
    for rest in waiting.values():
        for data in rest.values():
            box.early.add(data)
    if receiver.ended:
        box.head.clear()
        box.memory.clear()
    else:
        parts = [receiver.settings.fingerprint, _envelope.dump_json(number)]
        box.head.write(_envelope.encode(_HEAD, _VERSION, parts))
        write_pieces(box.memory, receiver.to_bytes())


def _next_number(head: Value, settings: Settings) -> int:
    if not (stored := head.read()):
        return 0
    _, (fingerprint, number) = _envelope.decode(_HEAD, _VERSION, stored, "stored state of a step")
    settings.check_fingerprint(bytes(fingerprint))
    return int(_envelope.load_json(number))


def _by_number(letters: Iterable[bytes]) -> dict[int, dict[tuple[int, int], bytes]]:
    numbered: dict[int, dict[tuple[int, int], bytes]] = defaultdict(dict)
    for data in letters:
        letter = Letter.from_bytes(data)
        numbered[letter.number][letter.sender, letter.piece] = data
    return numbered


def _whole(letters: dict[tuple[int, int], bytes]) -> list[bytes] | None:
    """The message of each sender, in their order, unless a piece is yet to come."""
    by_sender = defaultdict(list)
    for place in sorted(letters):
        by_sender[place[0]].append(Letter.from_bytes(letters[place]))
    sent = by_sender.values()
    if not sent or any((len(sent), len(s)) != (s[0].senders, s[0].pieces) for s in sent):
        return None
    return [b"".join(letter.text for letter in pieces) for pieces in sent]
