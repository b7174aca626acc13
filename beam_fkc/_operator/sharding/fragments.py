"""Numbered messages between steps, in fragments. Runners keep no order, so receivers restore it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from beam_fkc._core import envelope
from beam_fkc._operator.settings import Settings
from beam_fkc._operator.sketch import KeyedFragment
from beam_fkc._operator.store import VALUE_BYTES, Bag, Value, read_pieces, write_pieces

_FRAGMENT, _NEXT_NUMBER, _VERSION = b"FKCL", b"FKCI", 1
#: Of the next number, where the quotas are too long for the fingerprint.
_WITH_QUOTAS = 2

_Output_co = TypeVar("_Output_co", covariant=True)


class Fragment(NamedTuple):
    """One piece of the message that one sender sends under one number."""

    number: int
    sender: int
    senders: int
    piece: int
    pieces: int
    payload: bytes | memoryview

    def to_bytes(self) -> bytes:
        header = [self.number, self.sender, self.senders, self.piece, self.pieces]
        parts = [envelope.dump_json(header), bytes(self.payload)]
        return envelope.encode(_FRAGMENT, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes) -> "Fragment":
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
    """What a step does with the messages to one address."""

    settings: Settings
    ended: bool  #: whether it has received its last message

    def receive(self, messages: list[bytes]) -> Iterator[_Output_co]:
        """Given each sender's message of the next number."""

    def load(self, data: bytes, lowered: bool) -> None:
        """With `lowered`, the data was stored under higher quotas."""

    def to_bytes(self) -> bytes: ...


class Resequencer(NamedTuple):
    """The state of one address on a stream, where fragments come one by one and in any order."""

    next_number: Value
    pending: Bag  #: fragments that came before their turn, or before the rest of their number
    receiver_state: Bag

    def add(self, data: bytes, receiver: Receiver[_Output_co]) -> Iterator[_Output_co]:
        """Pass on all that this fragment completes. After the last message no state is left."""
        number, lowered = self._read_number(receiver.settings)
        first = number
        if Fragment.from_bytes(data).number != number:
            self.pending.add(data)
            return
        numbered = _by_number([*self.pending.read(), data])
        while (messages := _reassemble(numbered.get(number, {}))) is not None:
            if number == first > 0:
                receiver.load(read_pieces(self.receiver_state), lowered)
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

    def _read_number(self, settings: Settings) -> tuple[int, bool]:
        """Also whether the quotas have been lowered since."""
        if not (stored := self.next_number.read()):
            return 0, False
        _, parts = envelope.decode(_NEXT_NUMBER, _WITH_QUOTAS, stored, "stored state of a step")
        fingerprint, number, *quotas = parts
        long_quotas = bytes(quotas[0]).decode() if quotas else None
        lowered = settings.check_fingerprint(bytes(fingerprint), None, long_quotas)
        return int(envelope.load_json(number)), lowered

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
    """For a bounded input, where all the fragments to an address come at once."""
    numbered = _by_number(fragments)
    for number in sorted(numbered):
        if (messages := _reassemble(numbered.pop(number))) is None:
            raise ValueError("a message between the steps of FairCenters is missing")
        yield from receiver.receive(messages)


def _by_number(fragments: Iterable[bytes]) -> dict[int, dict[tuple[int, int], bytes]]:
    """Each number's encoded fragments, by sender and piece."""
    numbered: dict[int, dict[tuple[int, int], bytes]] = defaultdict(dict)
    for data in fragments:
        decoded = Fragment.from_bytes(data)
        numbered[decoded.number][decoded.sender, decoded.piece] = data
    return numbered


def _reassemble(fragments: dict[tuple[int, int], bytes]) -> list[bytes] | None:
    """The message of each sender, in their order, unless a piece is yet to come."""
    by_sender = defaultdict(list)
    for (sender, _), data in sorted(fragments.items()):
        by_sender[sender].append(Fragment.from_bytes(data))
    sent = by_sender.values()
    if not sent or any((len(sent), len(s)) != (s[0].senders, s[0].pieces) for s in sent):
        return None
    return [b"".join(piece.payload for piece in pieces) for pieces in sent]
