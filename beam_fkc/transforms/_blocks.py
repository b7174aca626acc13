"""From users' records to keyed blocks of points, so that nothing later works point by point."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beam_fkc._engine.outputs import REJECTED
from beam_fkc._engine.settings import NO_TIME, Settings
from beam_fkc._engine.store import VALUE_BYTES, encode_blocks
from beam_fkc._errors import DataError
from beam_fkc.core.points import Points
from beam_fkc.records._mapping import Mapped, map_records, map_table
from beam_fkc.transforms._counters import count

_RECORDS_AT_ONCE = 8192

#: With many keys, only a large chunk splits into blocks that are worth an element each.
_KEYED_BYTES = 32 << 20

_UNSTAMPED = MIN_TIMESTAMP.micros


class ToBlocks(beam.DoFn):
    """Yields (key, encoded block), stamped with the earliest element that went into the chunk.

    Without a key field the key is "". Nothing is held past the end of a bundle.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def start_bundle(self) -> None:
        self._records: list[Any] = []
        self._stamps: list[int] = []
        self._blocks: dict[tuple[str, int], list[Points]] = defaultdict(list)
        self._bytes = 0
        self._earliest: int | None = None

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        fields, stamp = self._settings.fields, timestamp.micros
        if isinstance(element, pa.Table | pa.RecordBatch):
            own = None if stamp <= _UNSTAMPED else stamp
            yield from self._hold(
                map_table(element, fields, self._settings.config.metric, own), stamp
            )
        else:
            self._records.append(element)
            self._stamps.append(stamp)
            if len(self._records) < _RECORDS_AT_ONCE:
                return
            yield from self._map_records()
        if self._bytes >= (VALUE_BYTES if fields.key is None else _KEYED_BYTES):
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._map_records()
        yield from self._flush()

    def _map_records(self) -> Iterator[Any]:
        records, stamps = self._records, np.array(self._stamps, np.int64)
        self._records, self._stamps = [], []
        fields, metric = self._settings.fields, self._settings.config.metric
        for stamped in (True, False):
            rows = np.flatnonzero((stamps > _UNSTAMPED) == stamped)
            if len(rows):
                some = records if len(rows) == len(records) else [records[row] for row in rows]
                mapped = map_records(some, fields, metric, stamps[rows] if stamped else None)
                yield from self._hold(mapped, int(stamps[rows].min()))

    def _hold(self, mapped: Mapped, stamp: int) -> Iterator[Any]:
        count({"read": mapped.read, REJECTED: len(mapped.rejected)})
        for entry in mapped.rejected:
            yield beam.pvalue.TaggedOutput(REJECTED, stamped(entry, stamp))
        for key, points in mapped.blocks:
            if points.size:
                self._blocks[key or "", points.vectors.shape[1]].append(self._timed(points))
                self._bytes += points.vectors.nbytes + points.size * _other_bytes(points)
        self._earliest = stamp if self._earliest is None else min(self._earliest, stamp)

    def _flush(self) -> Iterator[Any]:
        blocks, earliest = self._blocks, self._earliest or 0
        self._blocks, self._bytes, self._earliest = defaultdict(list), 0, None
        for (key, _), alike in blocks.items():
            for block in encode_blocks(Points.concat(alike)):
                yield stamped((key, block), earliest)

    def _timed(self, points: Points) -> Points:
        if points.times is not None:
            return points
        if self._settings.config.micros is not None:
            raise DataError(
                "the records have no time, which a time window needs: name their time field, "
                "give the elements timestamps, or use a count window such as '10000pts'"
            )
        if points.ids is None and not self._settings.whole_input:
            raise DataError(
                "the records have no time and no id, so they have no order for a count window: "
                "name their time field or their id field"
            )
        return points._replace(times=np.full(points.size, NO_TIME))


def stamped(value: Any, micros: int) -> Any:
    return GlobalWindows.windowed_value(value, Timestamp(micros=micros))


def _other_bytes(points: Points) -> int:
    """Roughly what a row holds beside its vector."""
    return 20 if points.records is None else 80 + len(points.records[0] or "")
