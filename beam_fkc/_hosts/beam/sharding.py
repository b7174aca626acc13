"""The DoFns that host the shards and the merger.

They need no timers: each output is released by an element, and its timestamp is not before that
element's. Savepoints find state by the strings here. Do not change them.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._hosts.beam.counters import note_summary
from beam_fkc._operator.outputs import TimedSummary
from beam_fkc._operator.sharding.fragments import Receiver, Resequencer, receive_all
from beam_fkc._operator.sketch import KeyedFragment
from beam_fkc.io.timestamps import with_timestamp

_Output = KeyedFragment | TimedSummary


class _Receive(beam.DoFn):
    def __init__(self, receiver_at: Callable[[str], Receiver[_Output]]) -> None:
        self._receiver_at = receiver_at

    def _emit(self, outputs: Iterable[_Output], floor: int) -> Iterator[Any]:
        for output in outputs:
            if isinstance(output, KeyedFragment):
                yield with_timestamp(tuple(output), floor)
            else:
                time, summary = output
                note_summary(summary)
                yield with_timestamp(summary, max(time, floor))


class ReceiveGrouped(_Receive):
    """On a bounded input, after a GroupByKey."""

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        address, fragments = element
        outputs = receive_all(fragments, self._receiver_at(address))
        yield from self._emit(outputs, MIN_TIMESTAMP.micros)


class ReceiveStream(_Receive):
    NEXT_NUMBER = ReadModifyWriteStateSpec("head", BytesCoder())
    PENDING = BagStateSpec("early", BytesCoder())
    RECEIVER_STATE = BagStateSpec("memory", BytesCoder())

    _NEXT_NUMBER, _PENDING, _RECEIVER_STATE = map(
        beam.DoFn.StateParam, (NEXT_NUMBER, PENDING, RECEIVER_STATE)
    )

    def process(
        self,
        element: tuple[str, bytes],
        timestamp: Any = beam.DoFn.TimestampParam,
        next_number: Any = _NEXT_NUMBER,
        pending: Any = _PENDING,
        receiver_state: Any = _RECEIVER_STATE,
    ) -> Iterator[Any]:
        address, fragment = element
        resequencer = Resequencer(next_number, pending, receiver_state)
        outputs = resequencer.add(fragment, self._receiver_at(address))
        yield from self._emit(outputs, timestamp.micros)
