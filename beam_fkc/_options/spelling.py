"""Give a value one name, whichever library or file has spelled it.

A CSV has only text, so the rules work on text: a typed value is printed first, and then spelled
like any other. Text that may be a code stays as it is, such as `007`, or the version `3.10`.
"""

import contextlib
import math
import re
import struct
import unicodedata
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

_WORDS = {
    **dict.fromkeys(("true", "TRUE"), "True"),
    **dict.fromkeys(("false", "FALSE"), "False"),
    **dict.fromkeys(("0 days", "P0D"), "00:00:00"),
}
#: Every name that is not canonical has one of these, or a byte outside the range from `/` to `~`.
MARKS = (b":", b"true", b"TRUE", b"false", b"FALSE", b"PT", b"DT", b"P0D")

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+|(\.\d+)?[eE][+-]\d\d?)")
_MOMENT = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?: UTC|(Z|[+-]\d\d(?::?\d\d)?))?"
)
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(\d+(?:\.\d+)?)S")
_ZEROS = re.compile(r"(?<=\d)\.0+(?!\d)|(\.\d*?[1-9])0+(?!\d)")

#: So many digits tell any two float32 apart.
_FLOAT32_DIGITS = 9
#: The types of NumPy and pandas, by their names, whose values print as they are written in a CSV.
_PRINTED = {"bool", "bool_", "Period", "Interval"}


def canonical_name(text: str) -> str:
    """Return the one spelling of a name.

    >>> [canonical_name(text) for text in (" 7.0", "true", "2024-01-01 00:00:00", "1 day, 2:00:00")]
    ['7', 'True', '2024-01-01', '1 days 02:00:00']
    """
    text = text.strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text)
    for pattern, spell in _RULES if text[:1] in "-0123456789P" else ():
        if found := pattern.fullmatch(text):
            with contextlib.suppress(ValueError, OverflowError):  # It only looks like one.
                return spell(found)
    return _WORDS.get(text, text)


def written_name(text: str) -> str:
    """Return a name as it is written, but for outer spaces, composed accents and a `.0`.

    Stored state is filed under these names, so the rule must never change.

    >>> [written_name(text) for text in (" 7.0", "true", "2024-01-01T00:00:00Z")]
    ['7', 'true', '2024-01-01T00:00:00Z']
    """
    text = text.strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text)
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


def value_name(value: Any) -> str | int | None:
    """Return the name of a boolean, a number, a time or a bin, or None for any other value.

    A float that is whole gives an int, since one gap turns a column of integers into floats.
    """
    kind = type(value).__name__
    if kind in ("datetime64", "timedelta64"):
        value = value.astype(f"{kind}[us]").item()
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        if not math.isfinite(value):
            return None
        if not isinstance(value, Decimal) and float(value).is_integer():
            return int(float(value))
        value = value if isinstance(value, Decimal) else float(value)
    elif not (isinstance(value, date | time | timedelta) or kind in _PRINTED) or value != value:
        return None
    return canonical_name(str(value))


def loose_name(name: object) -> str:
    """Return what is left of a name without its type, letter case, spaces and trailing zeros.

    Two names that agree in this are probably meant as one, but may not be.
    """
    text = "".join(canonical_name(str(name)).casefold().split())
    return {"true": "1", "false": "0"}.get(text) or _ZEROS.sub(r"\1", text)


def _number(found: re.Match[str]) -> str:
    """Spell a number with no exponent, a whole one as an integer, and a float32 as it prints."""
    if len(found[0]) <= _FLOAT32_DIGITS + 1 and found[2][1:].isdecimal() and found[2][-1] != "0":
        return found[0]  # This is the usual case, and a Decimal takes microseconds.
    number = Decimal(found[0])
    if number == (whole := int(number)):
        return str(whole)
    wide = float(number)
    if len(number.as_tuple().digits) > _FLOAT32_DIGITS and Decimal(repr(wide)) == number:
        number = Decimal(_narrowed(wide))
    return f"{number:f}"


def _narrowed(wide: float) -> str:
    """Return the shortest text of the float16 or float32 that equals this float, or its own."""
    for code in "ef":
        with contextlib.suppress(OverflowError):
            if struct.unpack(code, packed := struct.pack(code, wide))[0] == wide:
                texts = (f"{wide:.{digits}g}" for digits in range(1, _FLOAT32_DIGITS + 1))
                return next(text for text in texts if struct.pack(code, float(text)) == packed)
    return repr(wide)


def _moment(found: re.Match[str]) -> str:
    """Spell a time in UTC, and midnight as its date, since pandas has no type for dates."""
    moment = datetime.fromisoformat(found[1] + (found[2] or "Z")).astimezone(UTC)
    return moment.replace(tzinfo=None).isoformat().removesuffix("T00:00:00") + (
        "" if moment.time() == time() else "Z"
    )


def _clock(found: re.Match[str]) -> str:
    return _duration(_length(*found.groups()))


def _iso_duration(found: re.Match[str]) -> str:
    sign, *parts = found.groups()
    return _duration(-_length(*parts) if sign else _length(*parts))


def _length(*parts: str | None) -> timedelta:
    days, hours, minutes, seconds = (Decimal(part or 0) for part in parts)
    total = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return timedelta(microseconds=int(total * 10**6))


def _duration(length: timedelta) -> str:
    """Spell a duration as pandas does, but one under a day as a time of day."""
    clock = (datetime.min + length % timedelta(days=1)).time()
    if not length.days:
        return clock.isoformat()
    return f"{length.days} days {'+' * (length.days < 0)}{clock}".removesuffix(
        " 00:00:00" if length.days > 0 else " +00:00:00"
    )


_RULES: tuple[tuple[re.Pattern[str], Callable[[re.Match[str]], str]], ...] = (
    (_NUMBER, _number),
    (_MOMENT, _moment),
    (_CLOCK, _clock),
    (_ISO_DURATION, _iso_duration),
)


#: In this order, or the second would escape what the first wrote.
ESCAPES = (("\\", "\\\\"), ("/", "\\/"))


def combined_name(parts: Iterable[object]) -> str:
    r"""Return the name of a group that has several columns, such as `F/Asian`.

    A `/` or `\` within a part gets a `\` before it, so that no two groups get one name.
    """
    texts = [str(part) for part in parts]
    for char, escaped in ESCAPES:
        texts = [text.replace(char, escaped) for text in texts]
    return "/".join(texts)


def name_parts(name: str) -> list[str]:
    """Split a `combined_name` into its parts."""
    parts, chars = [""], iter(name)
    for char in chars:
        if char == "/":
            parts.append("")
        else:
            parts[-1] += next(chars, "") if char == "\\" else char
    return parts
