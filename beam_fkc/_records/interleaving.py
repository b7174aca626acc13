"""One batch of records that is held in tables of several schemas."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_fkc._core.points import Points
from beam_fkc._records.columns import filled
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import Mapped, map_table, path_column
from beam_fkc._records.originals import Originals
from beam_fkc._records.time.times import TimeParser
from beam_fkc._records.validation import VectorValidator


def table_times(table: pa.Table, fields: Fields, missing: int) -> np.ndarray:
    """Each row's time in microseconds, or `missing` where it has none."""
    if (column := path_column(table, fields.time or "")) is None:
        return np.full(len(table), missing)
    parser = TimeParser(fields.time_unit, fields.time_format, None, fields.timezone)
    return filled(parser.read_column(column), missing)


def map_tables(
    tables: Sequence[tuple[pa.Table, np.ndarray]],
    fields: Fields,
    metric: VectorValidator,
    timestamp: int,
) -> Mapped:
    """Map a stream's batch. With each table come its rows' places in the batch, rising."""
    parts = [
        (map_table(table, fields, metric, timestamp, stream=True), places)
        for table, places in tables
    ]
    if len(parts) == 1:
        return parts[0][0]
    alike = defaultdict(list)
    rejects: dict[int, dict[str, Any]] = {}
    for mapped, places in parts:
        for (key, points), rows in zip(mapped.blocks, mapped.rows, strict=True):
            alike[key, points.vectors.shape[1]].append((points, places[rows]))
        rejects |= dict(
            zip(places[list(mapped.rejected_rows)].tolist(), mapped.rejected, strict=True)
        )
    blocks = sorted(
        ((key, *_in_place_order(some)) for (key, _), some in alike.items()),
        key=lambda block: block[2][0],
    )
    bad, order = sorted(rejects), np.argsort(np.concatenate([places for _, places in tables]))
    folds = None
    if any(mapped.folds is not None for mapped, _ in parts):
        each = [np.zeros(m.read, np.int64) if m.folds is None else m.folds for m, _ in parts]
        folds = np.concatenate(each)[order]
    return Mapped(
        [(key, points) for key, points, _ in blocks],
        [rejects[row] for row in bad],
        sum(mapped.read for mapped, _ in parts),
        [rows for _, _, rows in blocks],
        bad,
        Originals.concat([Originals.of_table(table) for table, _ in tables]).take(order),
        folds,
    )


def _in_place_order(blocks: list[tuple[Points, np.ndarray]]) -> tuple[Points, np.ndarray]:
    if len(blocks) == 1:
        return blocks[0]
    places = np.concatenate([rows for _, rows in blocks])
    order = np.argsort(places, kind="stable")
    return Points.concat([points for points, _ in blocks]).take(order), places[order]
