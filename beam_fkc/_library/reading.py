"""A table's rows as points, by the rules for records. The first bad row is an error."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_fkc._core.metrics import Metric
from beam_fkc._core.points import NO_GROUP, Points
from beam_fkc._errors import DataError
from beam_fkc._library.frame import Frame
from beam_fkc._library.names import is_table
from beam_fkc._records.features.categories import indicator_count
from beam_fkc._records.fields import Fields
from beam_fkc._records.mapping import table_batch
from beam_fkc._records.naming import listed
from beam_fkc._records.validation import ValidatedBatch, validate

#: The first rows settle what a pattern takes, and the length of an array.
SAMPLE_ROWS = 1000

#: A batch stays in the processor's cache while its columns are turned into rows.
_BATCH_VALUES, _LEAST_BATCH_ROWS = 1 << 17, 1 << 13


class FeatureReader(NamedTuple):
    """How `select` read the features. Pickled summaries name this class."""

    fields: Fields
    metric: Metric

    def read(self, X: Any) -> Any:
        return self.vectors(Frame(X)) if is_table(X) else X

    def vectors(self, frame: Frame) -> np.ndarray:
        fields = replace(self.fields, group=None, eligible=None)
        return read_points(frame, frame.arrow(fields.columns), fields, self.metric).vectors


def with_dimensions(fields: Fields, table: pa.Table, metric: Metric) -> Fields:
    """A lone feature may be an array. Its length is the commonest among the first rows."""
    if fields.dimensions or len(fields.features) > 1:
        return fields
    alone = Fields(fields.features, missing=fields.missing)
    parts = validate(table_batch(table[:SAMPLE_ROWS], alone), alone, metric).good if table else []
    if not parts:
        return fields
    commonest = max(parts, key=lambda part: len(part.vectors))
    return replace(fields, dimensions=commonest.vectors.shape[1])


def read_points(frame: Frame, table: pa.Table, fields: Fields, metric: Metric) -> Points:
    """`table` has the frame's columns that `fields` names. Ids are row numbers."""
    width = (fields.dimensions or len(fields.features)) + indicator_count(fields)
    vectors, groups = np.empty((frame.size, width)), np.zeros(frame.size, np.int32)
    eligible, codes = np.ones(frame.size, bool), dict[str, int]()
    for rows, batch in _batches(frame, table, fields, metric):
        vectors[rows] = batch.good[0].vectors
        if fields.groups:
            coded = batch.groups.dictionary_encode()
            known = [codes.setdefault(name, len(codes)) for name in coded.dictionary.to_pylist()]
            groups[rows] = np.array(known, np.int32).take(coded.indices.to_numpy())
        if batch.eligible is not None:
            eligible[rows] = batch.eligible
    points = Points(vectors, groups, tuple(codes) or (NO_GROUP,), None, np.arange(frame.size))
    return points.only_eligible(eligible)


def bad_row(frame: Frame, fields: Fields, faults: dict[int, str], start: int = 0) -> DataError:
    """The error for the first of the `faults`, whose rows count from `start`."""
    cause = faults[min(faults)]
    if not cause.startswith(tuple(name + end for name in fields.columns for end in " [")):
        cause += f" (in {listed(fields.features)})"
    return DataError(f"{frame.location(start + min(faults))}: {cause}")


def _batches(
    frame: Frame, table: pa.Table, fields: Fields, metric: Metric
) -> Iterator[tuple[slice, ValidatedBatch]]:
    step = max(_LEAST_BATCH_ROWS, _BATCH_VALUES // (fields.dimensions or len(fields.features)))
    for start in range(0, frame.size, step):
        batch = validate(table_batch(table.slice(start, step), fields), fields, metric)
        if batch.faults:
            raise bad_row(frame, fields, batch.faults, start)
        yield slice(start, start + step), batch
