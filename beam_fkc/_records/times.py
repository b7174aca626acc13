"""Reads a column of times as epoch microseconds. Nothing is guessed.

`TimeParser` gives null for a value that is ambiguous, and can say why. For a file,
`TimeFormatDetector` first looks at the whole column, which often settles the unit or the order of
day and month.
"""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records import dates
from beam_fkc._records.columns import (
    FIRST_MICROS,
    LAST_MICROS,
    TIMESTAMP,
    Column,
    convert,
    filled,
    only,
    to_list,
)
from beam_fkc._records.fields import EXCEL, TIME_UNITS, Fields
from beam_fkc._records.json_text import jsonable
from beam_fkc._records.values import NUMBER, parse_integers, read_names

#: Epoch seconds of the years 1980 to 2100. No number falls in here in more than one unit.
_PLAUSIBLE = 315_532_800, 4_133_980_800

_GIVE_UNIT = "give --time-unit s|ms|us|ns (time_unit= in Python)"
_GIVE_FORMAT = "give --time-format (time_format= in Python)"
#: A spreadsheet's count of days, for the years 1954 to 2099.
_SERIAL_DATE = r"^([2-6]\d|7[0-2])\d{3}([.,]\d*)?$"
_GIVE_EXCEL = "give --time-unit excel (time_unit= in Python), or if these are seconds, s"
#: The serial number of 1970-01-01. Excel counts a 29 February 1900, so those under 61 are off.
_SERIAL_EPOCH, _FIRST_SERIAL = 25_569, 61


@dataclass(frozen=True)
class TimeParser:
    """Reads times. With nothing set, each value must be unambiguous by itself."""

    unit: str | None = None  #: as the user gave it
    format: str | None = None  #: as the user gave it
    detected: str | None = None  #: the epoch unit or the date order detected in the whole file
    timezone: str | None = None  #: of times that have no zone of their own

    @staticmethod
    def of(fields: Fields, detected: str | None = None) -> "TimeParser":
        """Return the parser for a job's time column."""
        return TimeParser(fields.time_unit, fields.time_format, detected, fields.timezone)

    def read_column(self, column: Column) -> pa.Array:
        """Return a column of any types as microseconds, or null where it cannot.

        Times that have no zone of their own are taken to be in `timezone`.
        """
        micros = convert(column, self.read)
        if self.timezone is None or not (local := _lacks_zone(column)).any():
            return micros
        return _within_years(dates.to_utc(micros, self.timezone, local))

    def with_repeated(self, micros: pa.Array, column: Column) -> tuple[pa.Array, np.ndarray | None]:
        """Fill in the first reading of each local time that came twice.

        `micros` is what `read_column` gave. The second result says how much later each row's second
        reading is, or is None if no row has one.
        """
        if self.timezone is None:
            return micros, None
        local = replace(self, timezone=None).read_column(column)
        rows = np.flatnonzero(filled(pc.and_(micros.is_null(), local.is_valid()), False))
        first, second = dates.both_readings(filled(local, 0)[rows], self.timezone)
        times, folds = filled(micros, 0).copy(), np.zeros(len(micros), np.int64)
        times[rows], folds[rows] = first, (second - first).clip(0)
        if not folds.any():
            return micros, None
        return pa.array(times, mask=filled(micros.is_null(), False) & (folds == 0)), folds

    def read_few(self, values: list[Any], kind: pa.DataType | None) -> list[int] | None:
        """Read a few values quickly, or return None if `read_column` would refuse one.

        With a `kind`, the values are the integers that Arrow stores for that type.
        """
        if (micros := self._plain_micros(values, kind)) is not None:
            return micros
        array = self.read_column(values if kind is None else pa.array(values, kind))
        return None if array.null_count else array.to_pylist()

    def _plain_micros(self, numbers: list[Any], kind: pa.DataType | None) -> list[int] | None:
        """Convert integers that are all from 1980 to 2100 in one unit, or give None."""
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
        """Finish a sentence about each value that `read_column` refused."""
        causes = self._explain(convert(values, read_names))
        if self.timezone is None:
            return causes
        local_times = replace(self, timezone=None).read_column(values).to_pylist()
        return [
            cause if micros is None else dates.why_ambiguous(micros, self.timezone) or cause
            for cause, micros in zip(causes, local_times, strict=True)
        ]

    def read(self, array: pa.Array) -> pa.Array:
        """Return a plain array as microseconds within the years 1 to 9999."""
        if array.type == TIMESTAMP:
            micros = array.view(pa.int64())
        elif array.type == pa.string() or (self.format and array.type == pa.int64()):
            micros = self._read_text(array.cast(pa.string()))
        elif array.type in (pa.int64(), pa.float64()) and not self.format:
            micros = self._read_epoch(array)
        else:
            return pa.nulls(len(array), pa.int64())
        return _within_years(micros)

    def _explain(self, text: pa.Array) -> list[str]:
        """Finish a sentence about each refused value, given as text."""
        if self.format:
            return [f"is not a time in the format {self.format!r}"] * len(text)
        text = pc.utf8_trim_whitespace(text)
        if self.unit == EXCEL:
            return ["is not a spreadsheet's date from March 1900 to 9999"] * len(text)
        if self.unit:
            number = f"is outside the years 1 to 9999 as epoch time in {self.unit}"
        elif self.detected in TIME_UNITS:
            number = (
                f"is no date from 1980 to 2100 in {self.detected}, the file's unit; {_GIVE_UNIT}"
            )
        else:
            number = f"is no date from 1980 to 2100 in any unit of epoch time; {_GIVE_UNIT}"
        month_first, day_first = (a.is_valid() for a in dates.parse_year_last(text).values())
        cases = [
            pc.match_substring_regex(text, _SERIAL_DATE),
            pc.match_substring_regex(text, NUMBER),
            pc.and_(month_first, day_first),
            dates.parse_short_year_first(text).is_valid(),
        ]
        reasons = [
            f"looks like an Excel serial date; {_GIVE_EXCEL}",
            number,
            f"may have the day or the month first; {_GIVE_FORMAT}",
            f"may have the day or the year first; {_GIVE_FORMAT}",
            "is not a real date and time in a known spelling; "
            f"for another spelling, {_GIVE_FORMAT}",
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
        candidates = [self._read_epoch(numbers) for numbers in _epoch_numbers(distinct)]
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
            return dates.to_utc(_scale(pa.array(np.rint(days * 86_400_000)), "ms"), self.timezone)
        if self.unit:
            return _scale(numbers, self.unit)
        units = [self.detected] if self.detected in TIME_UNITS else TIME_UNITS
        return pc.coalesce(*(_plausible(numbers, unit) for unit in units))


class TimeFormatDetector:
    """Finds a file's epoch unit, or its order of day and month.

    The unit is the one that fits most of the first numbers. A later number that it does not fit is
    rejected, so none is misread. Dates are scanned to the end of the file, since 4/1/2014 would be
    misread if the file changed its order further down.
    """

    def __init__(self) -> None:
        self._units: Counter[str] = Counter()
        self._examples: dict[str, str] = {}  # a value for each unit or order that was seen
        self._ambiguous: str | None = None  # a date that reads differently in the two orders
        self._any_number: str | None = None
        self._any_serial: str | None = None
        self._saw_unambiguous = False  # a date that can be read in only one way
        # The earliest and latest of dates such as 13/04/14, read year first and day first.
        self._extremes: dict[str, list[int]] = {}
        self._never_year_first = False

    @property
    def done(self) -> bool:
        """Say whether further rows need not be read."""
        return not self.year_last and (self._saw_unambiguous or bool(self._units))

    @property
    def year_last(self) -> bool:
        """Say whether a date such as 4/1/2014 was seen."""
        return bool(self._orders or self._ambiguous)

    @property
    def detected(self) -> str | None:
        """Return the epoch unit or the date order, if the values show just one."""
        if self.year_last:
            unambiguous = len(self._orders) == 1 and not self._may_be_year_first
            return self._orders[0] if unambiguous else None
        return self._units.most_common(1)[0][0] if self._units else None

    @property
    def _orders(self) -> list[str]:
        return [order for order in (dates.MONTH_FIRST, dates.DAY_FIRST) if order in self._examples]

    @property
    def _may_be_year_first(self) -> bool:
        """Say whether dates like 24-03-01 are no more spread out if 24 is the year."""
        if self._never_year_first or self._orders != [dates.DAY_FIRST]:
            return False
        by_year, by_day = (max(ends) - min(ends) for ends in self._extremes.values())
        return by_year <= by_day

    def add(self, column: Column) -> None:
        """Look at the next rows."""
        text = pc.utf8_trim_whitespace(convert(column, read_names).unique().drop_null())
        if not len(text):
            return
        if dates.parse_iso_strictly(text) is not None:
            self._saw_unambiguous = True
            return
        self._saw_unambiguous |= dates.parse_unambiguous(text).null_count < len(text)
        self._add_numbers(text)
        self._add_dates(text)

    def fault(self) -> str | None:
        """Finish a sentence about the column, if the user must give its format."""
        if len(self._orders) == 2:
            one, other = (self._examples[order] for order in self._orders)
            return f"has the month first in {one!r} and the day first in {other!r}; {_GIVE_FORMAT}"
        if self._ambiguous and not self._orders:
            return (
                f"never shows whether the day or the month comes first in {self._ambiguous!r}; "
                f"{_GIVE_FORMAT}, with codes as in '%m/%d/%Y %H:%M:%S' or '%d/%m/%Y %H:%M:%S'"
            )
        if self._may_be_year_first:
            return (
                f"may have the day or the year first in {self._examples[dates.DAY_FIRST]!r}; "
                f"{_GIVE_FORMAT}, with codes as in '%d/%m/%y %H:%M:%S' or '%y/%m/%d %H:%M:%S'"
            )
        if self._any_serial and not (self.detected or self._saw_unambiguous):
            return f"seems to hold Excel serial dates, such as {self._any_serial}; {_GIVE_EXCEL}"
        if self._any_number and not (self.detected or self._saw_unambiguous):
            return (
                f"holds numbers such as {self._any_number}, which no unit of epoch time makes a "
                f"date from 1980 to 2100; {_GIVE_UNIT}, or a time format if they are dates "
                "like 20140413"
            )
        return None

    def note(self, timezone: str | None = None) -> str | None:
        """Finish a sentence that names the detected format, with an example."""
        if (detected := self.detected) is None:
            return None
        example = self._examples[detected]
        parser = TimeParser(detected=detected, timezone=timezone)
        moment = parser.read_column(pa.array([example])).view(TIMESTAMP)
        reading = f"epoch time in {detected}" if detected in TIME_UNITS else detected
        if moment.null_count:  # the example falls in a clock change
            return f"is read as {reading}"
        return f"is read as {reading} ({example} is {jsonable(to_list(moment)[0])})"

    def _add_numbers(self, text: pa.Array) -> None:
        serial = pc.match_substring_regex(text, _SERIAL_DATE)
        if 2 * serial.true_count > len(text):
            self._any_serial = self._any_serial or _first(text, serial)
        for numbers in _epoch_numbers(text):
            self._any_number = self._any_number or _first(text, numbers.is_valid())
            for unit in TIME_UNITS:
                fits = _plausible(numbers, unit).is_valid()
                if example := _first(text, fits):
                    self._units[unit] += fits.true_count
                    self._examples.setdefault(unit, example)

    def _add_dates(self, text: pa.Array) -> None:
        orders = dates.parse_year_last(text)
        one, other = orders.values()
        self._ambiguous = self._ambiguous or _first(text, pc.not_equal(one, other))
        one_order_only = pc.xor(one.is_valid(), other.is_valid())
        for order, micros in orders.items():
            if example := _first(text, pc.and_(one_order_only, micros.is_valid())):
                self._examples.setdefault(order, example)
        if not self._never_year_first and (dated := other.is_valid()).true_count:
            by_year = dates.parse_short_year_first(text.filter(dated))
            self._never_year_first = by_year.null_count > 0
            for first, micros in (("year", by_year), ("day", other)):
                self._extremes.setdefault(first, []).extend(pc.min_max(micros).as_py().values())


def _epoch_numbers(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the integers in trimmed text, exactly, and then its other numbers."""
    if pc.match_substring(text, ",").true_count:  # a decimal comma, where it can be nothing else
        text = pc.replace_substring_regex(text, r"^(\d{9,}),(\d+)$", r"\1.\2")
        text = pc.replace_substring_regex(text, r"^(\d),(\d+[eE]\+?\d+)$", r"\1.\2")
    numeric = only(text, pc.match_substring_regex(text, NUMBER))
    integers = parse_integers(numeric)
    return integers, only(numeric, integers.is_null()).cast(pa.float64())


def _plausible(numbers: pa.Array, unit: str) -> pa.Array:
    """Return microseconds, where `unit` makes the number a date from 1980 to 2100."""
    return _scale(numbers, unit, *_PLAUSIBLE)


def _within_years(micros: pa.Array) -> pa.Array:
    values = filled(micros, 0)
    inside = (values >= FIRST_MICROS) & (values <= LAST_MICROS)
    return micros if inside.all() else only(micros, pa.array(inside))


def _lacks_zone(column: Column) -> np.ndarray:
    """Flag the values that are dates, or timestamps on a local clock."""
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
    """Return microseconds for the numbers that lie from `low` up to `high` seconds."""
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


def _first(text: pa.Array, wanted: pa.Array) -> str | None:
    return text[pc.index(wanted, True).as_py()].as_py() if wanted.true_count else None
