"""Holds small things that DoFns share: timestamps, a counter, and a limit on warnings."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils import windowed_value

from beam_fkc._formats.avro.decoders import take_slow_rows
from beam_fkc._operator.monitoring import NAMESPACE

#: The name of the counter of Avro rows that were decoded slowly.
SLOW_ROWS = "slow_rows"

_SLOW_ROWS = Metrics.counter(NAMESPACE, SLOW_ROWS)
_WINDOWS = (GlobalWindow(),)  # Making one takes some microseconds.
_QUIET_SECONDS = 60.0


def with_timestamp(value: Any, micros: int) -> Any:
    """Return a value in the global window, with a timestamp of the DoFn's choosing."""
    return windowed_value.create(value, micros, _WINDOWS)


def counting_slow_rows(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Pass tables on, and count the rows in them that the fast Avro decoder did not read."""
    take_slow_rows()  # Forget those of a survey, which are read again.
    for table in tables:
        if rows := take_slow_rows():
            _SLOW_ROWS.inc(rows)
        yield table


class Throttle:
    """Lets one warning a minute through, so that a flood of them cannot fill a worker's disk."""

    _next = float("-inf")

    def allows(self) -> bool:
        """Say whether a warning may be logged now."""
        if (now := time.monotonic()) < self._next:
            return False
        self._next = now + _QUIET_SECONDS
        return True
