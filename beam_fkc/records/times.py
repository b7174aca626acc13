"""A time column to epoch microseconds. Nothing is guessed: what is unclear becomes null."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.records import dates
from beam_fkc.records.columns import FIRST_MICROS, LAST_MICROS, TIMESTAMP, filled, only
from beam_fkc.records.fields import TIME_UNITS
from beam_fkc.records.values import NUMBER, parse_integers

#: Epoch seconds of the years 1980 to 2100. No number falls in here in more than one unit.
_PLAUSIBLE = 315_532_800, 4_133_980_800

GIVE_UNIT = "give --time-unit s|ms|us|ns (time_unit= in Python)"
GIVE_FORMAT = "give --time-format (time_format= in Python)"


@dataclass(frozen=True)
class TimeReading:
    """How to read times. With nothing set, each value must speak for itself."""

    unit: str | None = None  #: as the user gave it
    format: str | None = None  #: as the user gave it
    settled: str | None = None  #: the epoch unit or the date order that the whole file showed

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
        values = filled(micros, 0)
        inside = (values >= FIRST_MICROS) & (values <= LAST_MICROS)
        return micros if inside.all() else only(micros, pa.array(inside))

    def explain(self, text: pa.Array) -> list[str]:
        """For values that `read` refused, spelled as text: the end of a sentence that says why."""
        if self.format:
            return [f"is not a time in the format {self.format!r}"] * len(text)
        text = pc.utf8_trim_whitespace(text)
        if self.unit:
            number = f"is outside the years 1 to 9999 as epoch time in {self.unit}"
        elif self.settled in TIME_UNITS:
            number = f"is no date from 1980 to 2100 in {self.settled}, the file's unit; {GIVE_UNIT}"
        else:
            number = f"is no date from 1980 to 2100 in any unit of epoch time; {GIVE_UNIT}"
        month_first, day_first = (a.is_valid() for a in dates.parse_year_last(text).values())
        reasons = [
            number,
            f"may have the day or the month first; {GIVE_FORMAT}",
            f"is not a real date and time in a known spelling; for another spelling, {GIVE_FORMAT}",
        ]
        cases = [pc.match_substring_regex(text, NUMBER), pc.and_(month_first, day_first)]
        return [reasons[n] for n in np.select([filled(c, False) for c in cases], [0, 1], 2)]

    def _read_text(self, text: pa.Array) -> pa.Array:
        if not self.format and (micros := dates.parse_iso_strictly(text)) is not None:
            return micros
        coded = text.dictionary_encode()
        distinct = pc.utf8_trim_whitespace(coded.dictionary)
        if self.format:
            return dates.parse_formatted(distinct, self.format).take(coded.indices)
        readings = [self._read_epoch(numbers) for numbers in epoch_numbers(distinct)]
        readings += [dates.parse_year_first(distinct), self._read_year_last(distinct)]
        return pc.coalesce(*readings).take(coded.indices)

    def _read_year_last(self, text: pa.Array) -> pa.Array:
        orders = dates.parse_year_last(text)
        if self.settled in orders:
            return orders[self.settled]
        one, other = orders.values()
        return only(pc.coalesce(one, other), pc.equal(one, other).fill_null(True))

    def _read_epoch(self, numbers: pa.Array) -> pa.Array:
        if self.unit:
            return _scale(numbers, self.unit)
        units = [self.settled] if self.settled in TIME_UNITS else TIME_UNITS
        return pc.coalesce(*(plausible(numbers, unit) for unit in units))


def epoch_numbers(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The integers in trimmed text, exactly; and its other numbers."""
    numeric = only(text, pc.match_substring_regex(text, NUMBER))
    integers = parse_integers(numeric)
    return integers, only(numeric, integers.is_null()).cast(pa.float64())


def plausible(numbers: pa.Array, unit: str) -> pa.Array:
    """Microseconds, where `unit` makes the number a date from 1980 to 2100."""
    return _scale(numbers, unit, *_PLAUSIBLE)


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
    if ticks > 10**6:
        micros = (values // (ticks // 10**6)).astype(np.int64)
    elif values.dtype == np.int64:
        micros = values * (10**6 // ticks)
    else:  # whole and fraction apart, or the product would lose the last microsecond
        whole, factor = np.floor(values), 10**6 // ticks
        micros = whole.astype(np.int64) * factor + np.rint((values - whole) * factor).astype(int)
    return pa.array(micros, mask=None if inside.all() else ~inside)
