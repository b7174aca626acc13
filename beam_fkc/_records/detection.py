"""Detects the type of a file's ids and the format of its times, a chunk of rows at a time."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import TIMESTAMP, Column, convert, to_list
from beam_fkc._records.json_text import jsonable
from beam_fkc._records.time import dates
from beam_fkc._records.time.times import (
    GIVE_EXCEL,
    GIVE_FORMAT,
    GIVE_UNIT,
    SERIAL_DATE,
    TimeParser,
    epoch_numbers,
    plausible,
)
from beam_fkc._records.time.units import TIME_UNITS
from beam_fkc._records.values import parse_integers, read_names


class IdTypeDetector:
    """Whether all ids are integers. A missing id is a bad record, and is ignored here."""

    def __init__(self) -> None:
        self.done = False  #: no further row could change `kind`

    @property
    def kind(self) -> str:
        return "text" if self.done else "integer"

    def add(self, column: Column) -> None:
        text = convert(column, read_names)
        self.done |= parse_integers(text).null_count > text.null_count


class TimeFormatDetector:
    """The epoch unit, or the order of day and month.

    The unit is the one that fits most of the first numbers: a later number that it does not fit is
    rejected, so none is misread. Dates are scanned to the end of the file, since 4/1/2014 would
    be silently misread if the file changed its order further down.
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
        """Whether further rows need not be read."""
        return not self.year_last and (self._saw_unambiguous or bool(self._units))

    @property
    def year_last(self) -> bool:
        """Whether a date such as 4/1/2014 was seen."""
        return bool(self._orders or self._ambiguous)

    @property
    def detected(self) -> str | None:
        """The epoch unit or the date order, if the values show exactly one."""
        if self.year_last:
            unambiguous = len(self._orders) == 1 and not self._may_be_year_first
            return self._orders[0] if unambiguous else None
        return self._units.most_common(1)[0][0] if self._units else None

    @property
    def _orders(self) -> list[str]:
        return [order for order in (dates.MONTH_FIRST, dates.DAY_FIRST) if order in self._examples]

    @property
    def _may_be_year_first(self) -> bool:
        """Whether dates such as 24-03-01 lie at least as close together if 24 is the year."""
        if self._never_year_first or self._orders != [dates.DAY_FIRST]:
            return False
        by_year, by_day = (max(ends) - min(ends) for ends in self._extremes.values())
        return by_year <= by_day

    def add(self, column: Column) -> None:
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
        """The end of a sentence about the column, if the user must give its unit or format."""
        if len(self._orders) == 2:
            one, other = (self._examples[order] for order in self._orders)
            return f"has the month first in {one!r} and the day first in {other!r}; {GIVE_FORMAT}"
        if self._ambiguous and not self._orders:
            return (
                f"never shows whether the day or the month comes first in {self._ambiguous!r}; "
                f"{GIVE_FORMAT}, with codes as in '%m/%d/%Y %H:%M:%S' or '%d/%m/%Y %H:%M:%S'"
            )
        if self._may_be_year_first:
            return (
                f"may have the day or the year first in {self._examples[dates.DAY_FIRST]!r}; "
                f"{GIVE_FORMAT}, with codes as in '%d/%m/%y %H:%M:%S' or '%y/%m/%d %H:%M:%S'"
            )
        if self._any_serial and not (self.detected or self._saw_unambiguous):
            return f"seems to hold Excel serial dates, such as {self._any_serial}; {GIVE_EXCEL}"
        if self._any_number and not (self.detected or self._saw_unambiguous):
            return (
                f"holds numbers such as {self._any_number}, which no unit of epoch time makes a "
                f"date from 1980 to 2100; {GIVE_UNIT}, or a time format if they are dates "
                "like 20140413"
            )
        return None

    def note(self, timezone: str | None = None) -> str | None:
        """A line that names the detected format, with an example for the user to check."""
        if (detected := self.detected) is None:
            return None
        example = self._examples[detected]
        moment = (
            TimeParser(detected=detected, timezone=timezone)
            .read(pa.array([example]))
            .view(TIMESTAMP)
        )
        reading = f"epoch time in {detected}" if detected in TIME_UNITS else detected
        if moment.null_count:  # the example falls in a clock change
            return f"is read as {reading}"
        return f"is read as {reading} ({example} is {jsonable(to_list(moment)[0])})"

    def _add_numbers(self, text: pa.Array) -> None:
        serial = pc.match_substring_regex(text, SERIAL_DATE)
        if 2 * serial.true_count > len(text):
            self._any_serial = self._any_serial or _first(text, serial)
        for numbers in epoch_numbers(text):
            self._any_number = self._any_number or _first(text, numbers.is_valid())
            for unit in TIME_UNITS:
                fits = plausible(numbers, unit).is_valid()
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


def _first(text: pa.Array, wanted: pa.Array) -> str | None:
    return text[pc.index(wanted, True).as_py()].as_py() if wanted.true_count else None
