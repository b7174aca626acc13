"""Elements with a timestamp of the DoFn's choosing."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils import windowed_value

from beam_fkc._formats.avro.decoders import take_slow_rows
from beam_fkc._operator.monitoring import NAMESPACE

_WINDOWS = (GlobalWindow(),)  # Making one takes some microseconds.


def with_timestamp(value: Any, micros: int) -> Any:
    return windowed_value.create(value, micros, _WINDOWS)


# TODO-JOINED The one Beam counter that readers keep.

SLOW_ROWS = "slow_rows"

_SLOW_ROWS = Metrics.counter(NAMESPACE, SLOW_ROWS)


def counting_slow_rows(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    take_slow_rows()  # Those of a survey are read again.
    for table in tables:
        if rows := take_slow_rows():
            _SLOW_ROWS.inc(rows)
        yield table


# TODO-JOINED Keeps a flood of warnings from filling a worker's disk.

_SECONDS = 60.0


class Throttle:
    """Lets one warning a minute through."""

    _next = float("-inf")

    def allows(self) -> bool:
        if (now := time.monotonic()) < self._next:
            return False
        self._next = now + _SECONDS
        return True
