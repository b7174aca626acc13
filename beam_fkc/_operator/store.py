"""Defines the cells in which a host keeps a key's state: one value and some bags.

Beam's state cells fit these protocols as they are, and the other hosts use the ones in memory.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

#: No block or piece of a sketch is larger, unless one point is. Runners limit a value's size.
VALUE_BYTES = 1 << 20

#: The number of bags in the reorder buffer.
LEVELS = 5

_NUMBER = struct.Struct(">I")


class Value(Protocol):
    """Is a cell that holds one value, or none."""

    def read(self) -> bytes | None: ...
    def write(self, value: bytes) -> None: ...
    def clear(self) -> None: ...


class Bag(Protocol):
    """Is a cell that holds values in no order."""

    def read(self) -> Iterable[bytes]: ...
    def add(self, value: bytes) -> None: ...
    def clear(self) -> None: ...


class Store(NamedTuple):
    """Holds all the cells of one key."""

    key_state: Value
    window_state: Bag  #: in pieces
    levels: Sequence[Bag]  #: of the reorder buffer
    doubtful: Bag  #: whole records, while the key is not sure of the length of its vectors

    @staticmethod
    def in_memory() -> "Store":
        """Return empty cells, for a host that has no runner."""
        return Store(MemoryValue(), MemoryBag(), [MemoryBag() for _ in range(LEVELS)], MemoryBag())


class MemoryValue:
    """Is a `Value` in memory."""

    __slots__ = ("_value",)

    def __init__(self) -> None:
        self._value: bytes | None = None

    def read(self) -> bytes | None:
        return self._value

    def write(self, value: bytes) -> None:
        self._value = value

    def clear(self) -> None:
        self._value = None


class MemoryBag:
    """Is a `Bag` in memory."""

    __slots__ = ("_values",)

    def __init__(self) -> None:
        self._values: list[bytes] = []

    def read(self) -> list[bytes]:
        return list(self._values)

    def add(self, value: bytes) -> None:
        self._values.append(value)

    def clear(self) -> None:
        self._values.clear()


def write_pieces(bag: Bag, data: bytes) -> None:
    """Replace the bag's contents. Pieces are numbered, since a bag keeps no order."""
    bag.clear()
    step = VALUE_BYTES - _NUMBER.size
    for number, start in enumerate(range(0, len(data), step)):
        bag.add(_NUMBER.pack(number) + data[start : start + step])


def read_pieces(bag: Bag) -> bytes:
    """Return the bytes that `write_pieces` stored."""
    pieces = sorted(bag.read())
    if not pieces:
        raise ValueError("the stored state is damaged: a key's sketch is missing")
    return b"".join(memoryview(piece)[_NUMBER.size :] for piece in pieces)
