"""Read the lengths of windows and delays, as users spell them. Durations are in microseconds."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import NamedTuple

SpanLike = str | timedelta | None

SECOND = 1_000_000
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE

#: The units of the calendar, each with the most that it lasts while the clocks do not change.
CALENDAR_UNITS = {"day": DAY, "week": 7 * DAY, "month": 31 * DAY}

_UNITS = {"us": 1, "ms": 1000, "s": SECOND, "m": MINUTE, "min": MINUTE, "h": 60 * MINUTE}
_UNITS |= {"d": DAY, "w": 7 * DAY}
_TERM = r"(\d+(?:\.\d+)?)\s*(us|ms|min|[smhdw])\s*"
#: In pandas, M and MS are months. Elsewhere they are minutes and milliseconds, written loudly.
_TWO_MEANINGS = re.compile(r"(?<![a-zA-Z])M[Ss]?(?![a-zA-Z])")
_CALENDAR = re.compile(r"[\d.]+\s*(mo|mon|months?|me|q|y|yr|years?)")
_LONGEST = 366_000 * DAY  # sums of a few spans and a time stay far inside 64 bits
_MOST_POINTS = 2**60


class Span(NamedTuple):
    """Holds a number of points or of microseconds. With neither, it is the whole input."""

    points: int | None = None
    micros: int | None = None
    calendar: str | None = None  #: a unit of the calendar, of which `micros` is the usual length


def parse_span(value: SpanLike, name: str = "a span") -> Span:
    """Read "24h", "1h30m", a timedelta, "month", "10000pts", or "all" (also None)."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if value is None or text == "all":
        return Span()
    if text in CALENDAR_UNITS:
        return Span(micros=CALENDAR_UNITS[text], calendar=text)
    if count := re.fullmatch(r"(\d+(?:_\d+)*)\s*pts?", text):
        if not 1 <= int(count[1]) <= _MOST_POINTS:
            raise ValueError(f"{name} must be from 1 to 2**60 points, not {value!r}")
        return Span(points=int(count[1]))
    wanted = "a duration such as '24h', a count such as '10000pts', or 'day', 'week' or 'month'"
    micros = _micros(value, name, wanted, ", or 'month' to follow the calendar")
    if micros == 0:
        raise ValueError(f"{name} must be longer than zero")
    return Span(micros=micros)


def spelled_span(span: Span) -> str:
    """Return a span as `parse_span` reads it. A duration is in the largest unit that is exact."""
    if span.calendar or (length := span.micros) is None:
        return span.calendar or f"{span.points}pts"
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us") if not length % _UNITS[unit])
    return f"{length // _UNITS[unit]}{unit}"


def parse_delay(value: SpanLike, name: str) -> int:
    """Read a duration, as microseconds. It may be zero, which alone needs no unit."""
    return 0 if str(value) == "0" else _micros(value, name, "a duration such as '90s' or '10m'")


def _micros(value: object, name: str, wanted: str, or_month: str = "") -> int:
    text = str(value).strip().lower()
    if isinstance(value, timedelta):
        micros = Fraction(value // timedelta(microseconds=1))
    elif isinstance(value, str) and re.fullmatch(f"(?:{_TERM})+", text):
        if unit := _TWO_MEANINGS.search(value):
            meant = "minutes" if unit[0] == "M" else "milliseconds"
            raise ValueError(
                f"{name} is {value!r}, in which {unit[0]} may be {meant} or months: write "
                f"{text!r} for {meant}, or give days, as in '30d'{or_month}"
            )
        micros = Fraction(sum(Fraction(n) * _UNITS[unit] for n, unit in re.findall(_TERM, text)))
    elif _CALENDAR.fullmatch(text):
        raise ValueError(
            f"{name} is {value!r}, which has no one length: give days, as in '30d'{or_month}"
        )
    elif re.fullmatch(r"[\d._]+", text):
        raise ValueError(f"{name} is the bare number {text}, which needs a unit: give {wanted}")
    else:
        raise ValueError(f"{name} must be {wanted} (units: us, ms, s, m, h, d, w), not {value!r}")
    if not 0 <= micros <= _LONGEST:
        raise ValueError(f"{name} must be neither negative nor over 1,000 years, not {value}")
    if micros.denominator != 1:
        raise ValueError(f"{name} must be a whole number of microseconds, not {value!r}")
    return int(micros)
