"""The steps after a dispatcher: the shards, and the gathering of their coresets.

They need no timers: each output is released by an element, and is not stamped before it.
Savepoints find state by the names here. Do not change them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._engine.sharding.fragments import Mailbox, Post, Receiver, deliver, deliver_all
from beam_fkc.transforms._blocks import stamped
from beam_fkc.transforms._counters import count


class _Receive(beam.DoFn):
    def __init__(self, receiver_at: Callable[[str], Receiver]) -> None:
        self._receiver_at = receiver_at

    def _emit(self, outputs: Iterable[tuple[int | None, object]], floor: int) -> Iterator[Any]:
        for stamp, output in outputs:
            if isinstance(output, Post):
                yield stamped(tuple(output), floor)
            else:
                count({"summaries": 1})
                yield stamped(output, floor if stamp is None else max(stamp, floor))


class ReceiveGrouped(_Receive):
    """On a bounded input, after a GroupByKey."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        address, letters = element
        outputs = deliver_all(self._receiver_at(address), letters)
        yield from self._emit(outputs, MIN_TIMESTAMP.micros)


class ReceiveStream(_Receive):
    HEAD = ReadModifyWriteStateSpec("head", BytesCoder())
    EARLY = BagStateSpec("early", BytesCoder())
    MEMORY = BagStateSpec("memory", BytesCoder())

    _HEAD, _EARLY, _MEMORY = map(beam.DoFn.StateParam, (HEAD, EARLY, MEMORY))

    def process(
        self,
        element: tuple[str, bytes],
        timestamp: Any = beam.DoFn.TimestampParam,
        head: Any = _HEAD,
        early: Any = _EARLY,
        memory: Any = _MEMORY,
    ) -> Iterator[Any]:
        address, letter = element
        outputs = deliver(self._receiver_at(address), Mailbox(head, early, memory), letter)
        yield from self._emit(outputs, timestamp.micros)
