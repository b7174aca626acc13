"""The one Beam counter that readers keep."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_fkc._formats.avro.slow_path import take_slow_rows
from beam_fkc._operator.metrics import NAMESPACE

SLOW_ROWS = "slow_rows"

_SLOW_ROWS = Metrics.counter(NAMESPACE, SLOW_ROWS)


def counting_slow_rows(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    take_slow_rows()  # Those of a survey are read again.
    for table in tables:
        if rows := take_slow_rows():
            _SLOW_ROWS.inc(rows)
        yield table
