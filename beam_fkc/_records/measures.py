"""Reads the features of a whole table, which may be times and may have gaps.

A stream's features must be plain numbers. A whole table can be looked at first: `with_times` finds
its columns of times, and `find_gaps` its gaps and what to fill them with. `read_feature` then reads
each column in that way, also in the tables that are given to `assign` later.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import DataError
from beam_fkc._records.columns import TIMESTAMP, Column, convert, filled, plain_value
from beam_fkc._records.dates import DAY_FIRST, MONTH_FIRST
from beam_fkc._records.fields import TIME_UNITS, Fields, coordinate_names
from beam_fkc._records.paths import path_column
from beam_fkc._records.times import TimeFormatDetector, TimeParser
from beam_fkc._records.values import NUMBER, USUAL_MARKS, read_numbers, without_missing
from beam_fkc._records.vectors import RaggedArray, with_arrays

#: The group of a row that has none, and its category if many rows have none.
GAP = "(missing)"

#: What stands for a gap among numbers or times, in lower case.
_MARKS = sorted(
    {*map(str.lower, USUAL_MARKS), "", "nat", "n.a.", "unknown", "missing", "inf", "-inf"}
)
#: So many values show whether a column of text holds dates.
_DATE_SAMPLE = 50
_THREE_PARTS = r"\d\D+\d+\D+\d|\d\W*[[:alpha:]]{3,}\W*\d|^[[:alpha:]]{3,}\W+\d+\D+\d|^\d{8}T\d"
#: How a month and a time of day are made into whole dates.
_PARTS_OF_DATES = {
    r"^(\d{4}-\d\d)$": r"\1-01",
    r"^(\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?)$": r"1970-01-01 \1",
}


class Gaps(NamedTuple):
    """Says where a table has gaps."""

    rows: dict[str, np.ndarray]  #: a mask for each used column that has any
    means: dict[str, float]  #: of each feature that is one number and has a value in some row

    def in_any(self, columns: tuple[str, ...] | None = None) -> np.ndarray | None:
        """Flag the rows that have a gap in one of these columns, or return None if none has."""
        masks = [mask for name, mask in self.rows.items() if columns is None or name in columns]
        return np.logical_or.reduce(masks) if masks else None

    def in_most(self, columns: Sequence[str]) -> np.ndarray | None:
        """Flag the rows that lack over half of those of these columns that most rows have."""
        usual = [name for name in columns if name not in self.rows or self.rows[name].mean() < 0.5]
        masks = [self.rows[name] for name in usual if name in self.rows]
        return np.sum(masks, axis=0) > len(usual) / 2 if 2 * len(masks) > len(usual) else None


def with_times(fields: Fields, table: pa.Table) -> Fields:
    """Return the fields with the features that are times. Refuse dates that are ambiguous."""
    times, durations = [], []
    for name in fields.features:
        column = present_column(table, name, fields)
        if holds_times(column):
            detector = date_order(column)
            if fault := detector.fault():
                cause = fault.partition("; give")[0]
                raise DataError(
                    f"{name} {cause}: make it a column of dates, or write the year first"
                )
            times.append((name, detector.detected))
            if not isinstance(column, list) and _is_length_of_time(column.type):
                durations.append(name)
    return replace(fields, times=tuple(times), durations=tuple(durations))


def find_gaps(table: pa.Table, fields: Fields) -> Gaps:
    """Find the gaps in all the columns that `fields` uses."""
    rows, means = {}, {}
    for name in fields.used:
        column = present_column(table, name, fields)
        if name not in fields.features:
            rows[name] = blanks(column)
        elif coordinate_names(fields) != fields.features:
            rows[name] = blanks(column)
            if (arrays := RaggedArray.of(with_arrays(column))) is not None:
                rows[name][[row for row, _ in arrays.first_bad()]] = True
        else:
            numbers = read_feature(column, fields, name)
            if not (finite := np.isfinite(numbers)).all():
                rows[name], numbers = number_gaps(column), numbers[finite]
            if len(numbers):
                means[name] = float(numbers.mean())
    return Gaps({name: mask for name, mask in rows.items() if mask.any()}, means)


def central_place(table: pa.Table, fields: Fields) -> dict[str, float]:
    """Return a central one of the table's places, to fill gaps. The mean might be out at sea."""
    places = np.column_stack(
        [read_feature(present_column(table, n, fields), fields, n) for n in fields.features]
    )
    if not len(places := places[np.isfinite(places).all(axis=1)]):
        return {}
    central = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()]
    return dict(zip(fields.features, central.tolist(), strict=True))


def read_feature(column: Column, fields: Fields, name: str) -> np.ndarray:
    """Return a feature's numbers, with times in seconds and gaps filled. A bad value is NaN."""
    if fields.times and name in (orders := dict(fields.times)):
        numbers = read_seconds(column, orders[name])
    else:
        numbers = filled(convert(column, read_numbers), np.nan)
    if fields.fills and not np.isfinite(numbers).all():
        return np.where(number_gaps(column), dict(fields.fills).get(name, np.nan), numbers)
    return numbers


def read_seconds(column: Column, order: str | None) -> np.ndarray:
    """Return moments as epoch seconds, and durations and times of day as their seconds."""
    if isinstance(column, list) or not _is_length_of_time(column.type):
        parser = TimeParser(detected=order)
        ticks, unit = convert(column, lambda each: parser.read(_as_dates(each))), "us"
    else:
        ticks, unit = column.view(f"int{column.type.bit_width}"), column.type.unit
    return filled(ticks.cast(pa.float64(), safe=False), np.nan) / TIME_UNITS[unit]


def holds_times(column: Column) -> bool:
    """Say whether a column holds times, by its type or else by most of its first values."""
    if not isinstance(column, list):
        kind = column.type
        if _is_length_of_time(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return True
        if pa.types.is_primitive(kind) or pa.types.is_nested(kind):
            return False
    first = int(np.argmin(number_gaps(column))) if number_gaps(column[:1]).any() else 0
    sample = column[first : first + _DATE_SAMPLE]
    return 2 * convert(sample, _is_date).true_count > np.count_nonzero(~number_gaps(sample))


def date_order(column: Column) -> TimeFormatDetector:
    """Find out whether a column's written dates have the day or the month first."""
    detector = TimeFormatDetector()
    if isinstance(column, list) or not pa.types.is_temporal(column.type):
        detector.add(column[:_DATE_SAMPLE])
        if not detector.done:
            detector.add(column)
    return detector


def blanks(column: Column) -> np.ndarray:
    """Flag the cells that hold nothing: null, NaN, or text that is only spaces."""
    if isinstance(column, list):
        nulls = np.array([plain_value(value) is None for value in column], bool)
    else:
        nulls = filled(column.is_null(), True)
        if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
            return nulls
    return nulls | filled(convert(column, _is_blank), False)


def number_gaps(column: Column) -> np.ndarray:
    """Flag the gaps among numbers or times. Infinity is one too, and so is a mark such as NA."""
    return blanks(column) | filled(convert(column, _is_marked), False)


def with_gaps_named(names: pa.Array, column: Column, fields: Fields, name: str) -> pa.Array:
    """Return the names that were read from a column, with each blank cell filled if gaps are."""
    if fields.fills is None or not (empty := blanks(column)).any():
        return names
    is_category = name in dict(fields.categorical) and name not in fields.groups
    return pc.if_else(empty, dict(fields.fills).get(name, GAP) if is_category else GAP, names)


def present_column(table: pa.Table, name: str, fields: Fields) -> Column:
    """Return a column with null for each missing value. One that is absent is all null."""
    if (column := path_column(table, name)) is None:
        return pa.nulls(table.num_rows)
    return without_missing(column, fields.missing) if fields.missing else column


def _is_length_of_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_duration(kind) or pa.types.is_time(kind))


def _as_dates(values: pa.Array) -> pa.Array:
    if values.type != pa.string() or (pc.min(pc.binary_length(values)).as_py() or 0) > 15:
        return values
    for pattern, whole in _PARTS_OF_DATES.items():
        values = pc.replace_substring_regex(values, pattern, whole)
    return values


def _is_date(values: pa.Array) -> pa.Array:
    if values.type != pa.string():
        return pc.and_(values.is_valid(), values.type == TIMESTAMP)
    text = _as_dates(pc.utf8_trim_whitespace(values))
    likely = pc.and_not(
        pc.match_substring_regex(text, _THREE_PARTS), pc.match_substring_regex(text, NUMBER)
    )
    if not likely.true_count:  # The parsers take far longer to say so.
        return likely
    one, other = (
        TimeParser(detected=order).read(text).is_valid() for order in (MONTH_FIRST, DAY_FIRST)
    )
    return pc.and_(likely, pc.or_(one, other))


def _is_blank(values: pa.Array) -> pa.Array:
    if values.type == pa.string():
        return pc.or_(pc.equal(pc.binary_length(values), 0), pc.utf8_is_space(values))
    return pc.is_nan(values) if values.type == pa.float64() else pa.nulls(len(values), pa.bool_())


def _is_marked(values: pa.Array) -> pa.Array:
    if values.type == pa.string():
        return pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(values)), pa.array(_MARKS))
    return pc.is_inf(values) if values.type == pa.float64() else pa.nulls(len(values), pa.bool_())
