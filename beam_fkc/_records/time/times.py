"""A time column to epoch microseconds. Nothing is guessed: an ambiguous value becomes null."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import (
    FIRST_MICROS,
    LAST_MICROS,
    TIMESTAMP,
    Column,
    convert,
    filled,
    only,
)
from beam_fkc._records.time import dates
from beam_fkc._records.time.units import EXCEL, TIME_UNITS
from beam_fkc._records.time.zones import both_readings, to_utc, why_ambiguous
from beam_fkc._records.values import NUMBER, parse_integers, read_names

#: Epoch seconds of the years 1980 to 2100. No number falls in here in more than one unit.
_PLAUSIBLE = 315_532_800, 4_133_980_800

GIVE_UNIT = "give --time-unit s|ms|us|ns (time_unit= in Python)"
GIVE_FORMAT = "give --time-format (time_format= in Python)"
#: A spreadsheet's count of days, for the years 1954 to 2099.
SERIAL_DATE = r"^([2-6]\d|7[0-2])\d{3}([.,]\d*)?$"
GIVE_EXCEL = "give --time-unit excel (time_unit= in Python), or if these are seconds, s"
#: The serial number of 1970-01-01. Excel counts a 29 February 1900, so those under 61 are off.
_SERIAL_EPOCH, _FIRST_SERIAL = 25_569, 61


@dataclass(frozen=True)
class TimeParser:
    """How to read times. With nothing set, each value must be unambiguous by itself."""

    unit: str | None = None  #: as the user gave it
    format: str | None = None  #: as the user gave it
    detected: str | None = None  #: the epoch unit or the date order detected in the whole file
    timezone: str | None = None  #: of times that have no zone of their own

    def read_column(self, column: Column) -> pa.Array:
        """As `read`, for a column of any types. It also puts naive timestamps in `timezone`."""
        micros = convert(column, self.read)
        if self.timezone is None or not (local := _lacks_zone(column)).any():
            return micros
        return _within_years(to_utc(micros, self.timezone, local))

    def with_repeated(self, micros: pa.Array, column: Column) -> tuple[pa.Array, np.ndarray | None]:
        """Add to what `read_column` gave the first reading of each local time that came twice.

        Also returns how much later each row's second reading is, or None if no row has one.
        """
        if self.timezone is None:
            return micros, None
        local = replace(self, timezone=None).read_column(column)
        rows = np.flatnonzero(filled(pc.and_(micros.is_null(), local.is_valid()), False))
        first, second = both_readings(filled(local, 0)[rows], self.timezone)
        times, folds = filled(micros, 0).copy(), np.zeros(len(micros), np.int64)
        times[rows], folds[rows] = first, (second - first).clip(0)
        if not folds.any():
            return micros, None
        return pa.array(times, mask=filled(micros.is_null(), False) & (folds == 0)), folds

    def read_few(self, values: list[Any], kind: pa.DataType | None) -> list[int] | None:
        """As `read_column`, in less time for a few values. None if it would refuse one.

        With a `kind`, the values are the integers that Arrow stores for that type.
        """
        if (micros := self._plain_micros(values, kind)) is not None:
            return micros
        array = self.read_column(values if kind is None else pa.array(values, kind))
        return None if array.null_count else array.to_pylist()

    def _plain_micros(self, numbers: list[Any], kind: pa.DataType | None) -> list[int] | None:
        """For timestamps, or integers of one unit, that are all from 1980 to 2100."""
        if isinstance(kind, pa.TimestampType) and not (self.timezone and kind.tz is None):
            unit = kind.unit
        elif kind is None and not (self.format or self.detected or self.unit == EXCEL):
            unit = self.unit
        else:
            return None
        if set(map(type, numbers)) != {int}:
            return None
        first, last = min(numbers), max(numbers)
        for ticks in [TIME_UNITS[unit]] if unit else TIME_UNITS.values():
            # A second is left at the end, where `_scale` may round as it compares.
            if _PLAUSIBLE[0] * ticks <= first and last < (_PLAUSIBLE[1] - 1) * ticks:
                return [number * 10**6 // ticks for number in numbers]
        return None

    def explain_values(self, values: list[Any]) -> list[str]:
        """For values that `read_column` refused: the end of a sentence that says why."""
        causes = self.explain(convert(values, read_names))
        if self.timezone is None:
            return causes
        local_times = replace(self, timezone=None).read_column(values).to_pylist()
        return [
            cause if micros is None else why_ambiguous(micros, self.timezone) or cause
            for cause, micros in zip(causes, local_times, strict=True)
        ]

    def read(self, array: pa.Array) -> pa.Array:
        """A plain array as int64 microseconds within the years 1 to 9999."""
        if array.type == TIMESTAMP:
            micros = array.view(pa.int64())
        elif array.type == pa.string() or (self.format and array.type == pa.int64()):
            micros = self._read_text(array.cast(pa.string()))
        elif array.type in (pa.int64(), pa.float64()) and not self.format:
            micros = self._read_epoch(array)
        else:
            return pa.nulls(len(array), pa.int64())
        return _within_years(micros)

    def explain(self, text: pa.Array) -> list[str]:
        """For values that `read` refused, spelled as text: the end of a sentence that says why."""
        if self.format:
            return [f"is not a time in the format {self.format!r}"] * len(text)
        text = pc.utf8_trim_whitespace(text)
        if self.unit == EXCEL:
            return ["is not a spreadsheet's date from March 1900 to 9999"] * len(text)
        if self.unit:
            number = f"is outside the years 1 to 9999 as epoch time in {self.unit}"
        elif self.detected in TIME_UNITS:
            number = (
                f"is no date from 1980 to 2100 in {self.detected}, the file's unit; {GIVE_UNIT}"
            )
        else:
            number = f"is no date from 1980 to 2100 in any unit of epoch time; {GIVE_UNIT}"
        month_first, day_first = (a.is_valid() for a in dates.parse_year_last(text).values())
        cases = [
            pc.match_substring_regex(text, SERIAL_DATE),
            pc.match_substring_regex(text, NUMBER),
            pc.and_(month_first, day_first),
            dates.parse_short_year_first(text).is_valid(),
        ]
        reasons = [
            f"looks like an Excel serial date; {GIVE_EXCEL}",
            number,
            f"may have the day or the month first; {GIVE_FORMAT}",
            f"may have the day or the year first; {GIVE_FORMAT}",
            f"is not a real date and time in a known spelling; for another spelling, {GIVE_FORMAT}",
        ]
        return [reasons[n] for n in np.select([filled(c, False) for c in cases], [0, 1, 2, 3], 4)]

    def _read_text(self, text: pa.Array) -> pa.Array:
        if (
            not self.format
            and (micros := dates.parse_iso_strictly(text, self.timezone)) is not None
        ):
            return micros
        coded = text.dictionary_encode()
        distinct = pc.utf8_trim_whitespace(coded.dictionary)
        if self.format:
            return dates.parse_formatted(distinct, self.format, self.timezone).take(coded.indices)
        if self.unit == EXCEL:
            distinct = pc.replace_substring_regex(distinct, r"^(\d+),(\d+)$", r"\1.\2")
        candidates = [self._read_epoch(numbers) for numbers in epoch_numbers(distinct)]
        candidates += [
            dates.parse_unambiguous(distinct, self.timezone),
            self._read_year_last(distinct),
        ]
        return pc.coalesce(*candidates).take(coded.indices)

    def _read_year_last(self, text: pa.Array) -> pa.Array:
        orders = dates.parse_year_last(text, self.timezone)
        if self.detected in orders:
            return orders[self.detected]
        micros = pc.coalesce(*orders.values())
        if micros.null_count == len(micros):
            return micros
        one, other = (dates.parse_year_last(text) if self.timezone else orders).values()
        unambiguous = pc.equal(one, other).fill_null(True)
        return only(micros, pc.and_(unambiguous, dates.parse_short_year_first(text).is_null()))

    def _read_epoch(self, numbers: pa.Array) -> pa.Array:
        if self.unit == EXCEL:  # A serial number holds a local time, to about a millisecond.
            days = filled(numbers.cast(pa.float64(), safe=False), np.nan)
            days = np.where(days >= _FIRST_SERIAL, days.clip(max=1e9) - _SERIAL_EPOCH, np.nan)
            return to_utc(_scale(pa.array(np.rint(days * 86_400_000)), "ms"), self.timezone)
        if self.unit:
            return _scale(numbers, self.unit)
        units = [self.detected] if self.detected in TIME_UNITS else TIME_UNITS
        return pc.coalesce(*(plausible(numbers, unit) for unit in units))


def epoch_numbers(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The integers in trimmed text, exactly; and its other numbers."""
    if pc.match_substring(text, ",").true_count:  # a decimal comma, where it can be nothing else
        text = pc.replace_substring_regex(text, r"^(\d{9,}),(\d+)$", r"\1.\2")
        text = pc.replace_substring_regex(text, r"^(\d),(\d+[eE]\+?\d+)$", r"\1.\2")
    numeric = only(text, pc.match_substring_regex(text, NUMBER))
    integers = parse_integers(numeric)
    return integers, only(numeric, integers.is_null()).cast(pa.float64())


def plausible(numbers: pa.Array, unit: str) -> pa.Array:
    """Microseconds, where `unit` makes the number a date from 1980 to 2100."""
    return _scale(numbers, unit, *_PLAUSIBLE)


def _within_years(micros: pa.Array) -> pa.Array:
    values = filled(micros, 0)
    inside = (values >= FIRST_MICROS) & (values <= LAST_MICROS)
    return micros if inside.all() else only(micros, pa.array(inside))


def _lacks_zone(column: Column) -> np.ndarray:
    """Which values are dates, or timestamps on a local clock."""
    if isinstance(column, list):
        return np.array([_is_local(value) for value in column], bool)
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    local = pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)
    return np.full(len(column), local)


def _is_local(value: Any) -> bool:
    if isinstance(value, np.datetime64):
        return True
    return isinstance(value, date) and getattr(value, "tzinfo", None) is None


def _scale(
    numbers: pa.Array,
    unit: str,
    low: int = FIRST_MICROS // 10**6,
    high: int = LAST_MICROS // 10**6 + 1,
) -> pa.Array:
    """Microseconds, for the numbers that lie from `low` up to `high` seconds."""
    ticks, values = TIME_UNITS[unit], filled(numbers, 0)
    inside = (values >= float(low * ticks)) & (values < float(high * ticks))
    inside &= filled(numbers.is_valid(), False)
    if not inside.any():
        return pa.nulls(len(numbers), pa.int64())
    values = np.where(inside, values, 0)
    if ticks > 10**6 and values.dtype != np.int64:  # a float holds 1.4246966E+18 inexactly
        micros = np.rint(values / (ticks // 10**6)).astype(np.int64)
    elif ticks > 10**6:
        micros = (values // (ticks // 10**6)).astype(np.int64)
    elif values.dtype == np.int64:
        micros = values * (10**6 // ticks)
    else:  # whole and fraction apart, or the product would lose the last microsecond
        whole, factor = np.floor(values), 10**6 // ticks
        micros = whole.astype(np.int64) * factor + np.rint((values - whole) * factor).astype(int)
    return pa.array(micros, mask=None if inside.all() else ~inside)
