"""From users' records to keyed blocks of points, so that nothing later works point by point."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_fkc._core.points import Points
from beam_fkc._errors import DataError
from beam_fkc._hosts.beam.counters import RejectionLog, count
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.clock import typical_last
from beam_fkc._operator.groups import UnknownGroups
from beam_fkc._operator.outputs import REJECTED
from beam_fkc._operator.settings import NO_TIME, Settings
from beam_fkc._operator.store import VALUE_BYTES
from beam_fkc._records.columns import filled
from beam_fkc._records.few_rows import MAX_ROWS, FewRows, FewRowsMapper
from beam_fkc._records.mapping import Mapped, map_records, map_table, table_column
from beam_fkc._records.originals import Originals
from beam_fkc._records.source_info import ELEMENT_TIME, NOT_KNOWN, OFFSET, SourceInfo
from beam_fkc.io.timestamps import with_timestamp

_RECORDS_AT_ONCE = 8192

#: With many keys, only a large chunk splits into blocks that are worth an element each.
_KEYED_BYTES = 32 << 20

_NO_TIMESTAMP = MIN_TIMESTAMP.micros
_LOG = logging.getLogger(__name__)


class ToBlocks(beam.DoFn):
    """Yields (key, encoded block), with the earliest timestamp of the elements in its chunk.

    Without a key field the key is "". Nothing is held past the end of a bundle. The blocks of a
    `stream` carry their whole records, since only a key can tell which are late. Frontiers are
    passed on only if the tables come `in_order` from one reader.
    """

    takes_few_rows = True

    def __init__(self, settings: Settings, stream: bool = False, in_order: bool = False) -> None:
        self._settings, self._stream, self._in_order = settings, stream, in_order
        self._unknown_groups = UnknownGroups(settings)
        self._rejections = RejectionLog()
        self._few = FewRowsMapper(settings.fields, settings.config.metric)

    def start_bundle(self) -> None:
        self._records: list[Any] = []
        self._timestamps: list[int] = []
        self._blocks: dict[tuple[str, int], list[Block]] = defaultdict(list)
        self._bytes = 0
        self._earliest: int | None = None
        self._frontier: int | None = None

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        micros = timestamp.micros
        if isinstance(element, FewRows):
            yield from self._map_few_rows(element, micros)
        elif isinstance(element, pa.Table | pa.RecordBatch):
            yield from self._map_table(element, micros)
        else:
            self._records.append(element)
            self._timestamps.append(micros)
            if len(self._records) < _RECORDS_AT_ONCE:
                return
            yield from self._map_records()
        if self._bytes >= (VALUE_BYTES if self._settings.fields.key is None else _KEYED_BYTES):
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._records:
            yield from self._map_records()
        yield from self._flush()

    def _map_few_rows(self, few: FewRows, micros: int) -> Iterator[Any]:
        if (mapped := self._few.map(few.records, few.timestamps, few.columns)) is None:
            return self._map_table(few.table(), micros)
        if self._stream:
            mapped = replace(mapped, originals=Originals.of_table(few.messages()))
            self._bytes += few.size
        return self._hold(mapped, micros, np.array(few.timestamps))

    def _map_table(self, table: pa.Table | pa.RecordBatch, micros: int) -> Iterator[Any]:
        settings, names = self._settings, table.schema.names
        own = None if micros <= _NO_TIMESTAMP else micros
        mapped = map_table(table, settings.fields, settings.config.metric, own, self._stream)
        if self._stream:
            self._bytes += table.nbytes
            self._frontier = SourceInfo.of(table).frontier if self._in_order else None
        # Rows had timestamps of their own as elements, unless they came in a pack.
        gathered = self._stream and ELEMENT_TIME in names and OFFSET not in names
        stamps = filled(table_column(table, ELEMENT_TIME), micros) if gathered else None
        return self._hold(mapped, micros, stamps)

    def _map_records(self) -> Iterator[Any]:
        records, stamps = self._records, np.array(self._timestamps, np.int64)
        micros, self._records, self._timestamps = self._timestamps, [], []
        if len(records) <= MAX_ROWS and set(map(type, records)) == {dict}:
            earliest = min(micros)
            if earliest > _NO_TIMESTAMP and (few := self._few.map(records, micros, None)):
                few = replace(few, originals=Originals.of_records(records))
                yield from self._hold(few, earliest, stamps)
                return
        fields, metric = self._settings.fields, self._settings.config.metric
        for has_time in (True, False):
            rows = np.flatnonzero((stamps > _NO_TIMESTAMP) == has_time)
            if len(rows):
                some = records if len(rows) == len(records) else [records[row] for row in rows]
                own = stamps[rows] if has_time else None
                mapped = map_records(some, fields, metric, own, stream=self._stream)
                yield from self._hold(mapped, int(stamps[rows].min()), own)

    def _hold(self, mapped: Mapped, timestamp: int, stamps: np.ndarray | None) -> Iterator[Any]:
        """`stamps` are the timestamps of the records, unless all have that of their element."""
        for warning in self._unknown_groups.warnings(mapped):
            _LOG.warning("%s", warning)
        count({"read": mapped.read, REJECTED: len(mapped.rejected)})
        reason = mapped.rejected[0]["reason"] if mapped.rejected else ""
        self._rejections.note(mapped.read, len(mapped.rejected), reason)
        for entry in mapped.rejected:
            yield beam.pvalue.TaggedOutput(REJECTED, with_timestamp(entry, timestamp))
        if not self._stream:
            mapped = replace(mapped, originals=None)
        blocks = Block.all_of(mapped, own_times=self._settings.fields.time is not None)
        for (key, block), rows in zip(blocks, mapped.rows, strict=True):
            if (points := block.points).size:
                block = block._replace(points=timed(points, self._settings))
                if self._stream:
                    stamp = timestamp if stamps is None else typical_last(stamps[rows])
                    block = block._replace(stamp=stamp if stamp > _NO_TIMESTAMP else NO_TIME)
                self._blocks[key, points.vectors.shape[1]].append(block)
                self._bytes += points.vectors.nbytes + points.size * _other_bytes(points)
        self._earliest = timestamp if self._earliest is None else min(self._earliest, timestamp)

    def _flush(self) -> Iterator[Any]:
        blocks, earliest = self._blocks, self._earliest or 0
        self._blocks, self._bytes, self._earliest = defaultdict(list), 0, None
        left = Counter(key for key, _ in blocks)
        for (key, _), alike in blocks.items():
            left[key] -= 1
            frontier = NOT_KNOWN if left[key] and self._frontier is not None else self._frontier
            for data in Block.concat(alike)._replace(frontier=frontier).encode():
                yield with_timestamp((key, data), earliest)


def timed(points: Points, settings: Settings) -> Points:
    """With NO_TIME where the points have no time and need none."""
    if points.times is not None:
        return points
    if settings.config.micros is not None:
        raise DataError(
            "the records have no time, which a time window needs: name their time field, "
            "give the elements timestamps, or use a count window such as '10000pts'"
        )
    if points.ids is None and not settings.whole_input:
        raise DataError(
            "the records have no time and no id, so they have no order for a count window: "
            "name their time field or their id field"
        )
    return points._replace(times=np.full(points.size, NO_TIME))


def _other_bytes(points: Points) -> int:
    """Roughly what a row holds beside its vector."""
    return 20 if points.records is None else 80 + len(points.records[0] or "")
