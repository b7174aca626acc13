"""Turns written dates and local times into epoch microseconds, a column at a time.

Arrow's own `strptime` is of no use here: it turns 30 February into 2 March, takes `14` for the year
14, and knows no fractions of a second. So a regular expression extracts the parts, and they are
checked against the calendar. The rules of time zones are Python's, since Arrow's end in 2037.

Each parser gives null for a value that it cannot read. Its `zone` is that of the dates that name
none.
"""

import re
from datetime import datetime, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._records.columns import FIRST_MICROS, LAST_MICROS, TIMESTAMP, filled, only
from beam_fkc._records.fields import zone_named

MONTH_FIRST, DAY_FIRST = "month/day/year", "day/month/year"

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
#: In hours. RFC 2822 defines these; in any other spelling of a date, CST may well be China's.
_MAIL_ZONES = {
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}

_OFFSET = r"(?P<sign>[+-])(?P<zone_h>\d\d)(?::?(?P<zone_m>\d\d))?"
_ZONE = rf"(?P<zone>Z|UTC?|GMT|(?:UTC|GMT)?{_OFFSET})"
_TIME = (
    r"(?P<H>\d\d?)(?::(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?)?"
    r"(?:[ \x{a0}\x{202f}]?(?P<p>[AP])\.?M\.?)?"
)
_OPTIONAL_TIME = rf"(?:(?:T|,? +(?:at )?){_TIME} ?{_ZONE}?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +)?"
_DAY, _MONTH, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<b>[a-z]{3,9})\.?", r"(?P<Y>\d{4}|\d\d)"
_YEAR_FIRST = r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)" + _OPTIONAL_TIME
_YEAR_LAST = rf"(?P<m>\d\d?)[-/.](?P<d>\d\d?)[-/.]{_YEAR}{_OPTIONAL_TIME}"
_WITH_LETTERS = (
    rf"{_WEEKDAY}{_DAY}(?:[-/]|\.? *){_MONTH}(?:[-/]|,? *){_YEAR}{_OPTIONAL_TIME}",
    rf"{_WEEKDAY}{_MONTH}[-/ ] *{_DAY}(?:[-/,] *| +){_YEAR}{_OPTIONAL_TIME}",
    rf"(?P<Y>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}{_OPTIONAL_TIME}",
    rf"{_WEEKDAY}{_DAY} +{_MONTH} {_YEAR} {_TIME} (?P<zone>[ECMP][SD]T)",  # mail
    rf"{_DAY}/{_MONTH}/(?P<Y>\d{{4}}):{_TIME} ?{_ZONE}?",  # a web server's log
    rf"{_WEEKDAY}{_MONTH} +{_DAY} {_TIME}(?: {_ZONE})? (?P<Y>\d{{4}})",  # C's asctime
    r"(?P<Y>\d{4})(?P<m>\d\d)(?P<d>\d\d)T(?P<H>\d\d)(?P<M>\d\d)"  # ISO 8601 without separators
    rf"(?:(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?{_ZONE}?",
)
_CODES = {
    **{f"%{code}": rf"(?P<{code}>\d\d?)" for code in "HMS"},
    "%Y": r"(?P<Y>\d{4})",
    "%m": r"(?P<m>1[0-2]|0?[1-9])",
    "%d": r"(?P<d>3[01]|[12]\d|0?[1-9])",
    "%f": r"(?P<f>\d+)",
    "%z": _ZONE,
}


_DAY_SECONDS = 86_400


def parse_iso_strictly(text: pa.Array, zone: str | None = None) -> pa.Array | None:
    """Parse a column that is all ISO 8601, or return None if it is not.

    This is the fast path, and it agrees with `parse_unambiguous`.
    """
    for kind in (pa.timestamp("us"), TIMESTAMP):
        try:
            text[:8].cast(kind)  # failing on a whole column is slow
            return to_utc(text.cast(kind).view(pa.int64()), None if kind.tz else zone)
        except pa.ArrowInvalid:
            continue
    return None


def parse_unambiguous(text: pa.Array, zone: str | None = None) -> pa.Array:
    """Parse the dates whose year comes first, or whose month is named."""
    micros = _assemble(_extract(text, _YEAR_FIRST), zone)
    if not micros.null_count:
        return micros
    lettered = only(text, pc.match_substring_regex(text, r"(?i)[a-z]{3}|^\d{8}T"))
    if lettered.null_count == len(text):
        return micros
    return pc.coalesce(
        micros, *(_assemble(_extract(lettered, form), zone) for form in _WITH_LETTERS)
    )


def parse_year_last(text: pa.Array, zone: str | None = None) -> dict[str, pa.Array]:
    """Parse dates such as 4/1/2014 and 4/1/14 in both orders of day and month."""
    parts = _extract(text, _YEAR_LAST)
    swapped = parts | {"m": parts["d"], "d": parts["m"]}
    return {MONTH_FIRST: _assemble(parts, zone), DAY_FIRST: _assemble(swapped, zone)}


def parse_short_year_first(text: pa.Array) -> pa.Array:
    """Parse dates such as 13/04/14 with the year first.

    This reading is never chosen, but it can make a date ambiguous.
    """
    return _assemble(_extract(text, _YEAR_FIRST.replace(r"\d{4}", r"\d\d")), None)


def parse_formatted(text: pa.Array, time_format: str, zone: str | None = None) -> pa.Array:
    """Parse dates by the codes of Python's `strptime`."""
    tokens = re.findall(r"%.|\s+|.", time_format.strip())
    if {"%Y", "%m", "%d"} <= {token for token in tokens if token[0] == "%"} <= _CODES.keys():
        pattern = "".join(_CODES.get(t, r"\s+" if t.isspace() else re.escape(t)) for t in tokens)
        return _assemble(_extract(text, pattern), zone)
    if "%Z" in tokens and "%z" not in tokens:  # strptime would take this machine's zone for UTC
        text, zone = only(text, pc.match_substring_regex(text, "(?i)UTC|GMT")), None
    moments = [_strptime(value, time_format.strip()) for value in text.to_pylist()]
    return to_utc(pa.array(moments, TIMESTAMP).view(pa.int64()), None if "%z" in tokens else zone)


def to_utc(micros: pa.Array, name: str | None, local: np.ndarray | bool = True) -> pa.Array:
    """Move the `local` times from the named zone to UTC.

    A time that the clocks skipped, or showed twice, becomes null.
    """
    if name is None or micros.null_count == len(micros):
        return micros
    zone, values = zone_named(name), filled(micros, 0)
    seconds = values.clip(FIRST_MICROS, LAST_MICROS) // 10**6
    days, inverse = np.unique(seconds // _DAY_SECONDS * _DAY_SECONDS, return_inverse=True)
    ends = np.hstack([_offsets(days, zone), _offsets(days + _DAY_SECONDS - 1, zone)])
    offsets, ambiguous = ends[inverse, 0], np.zeros(len(values), bool)
    if (changing := (ends.min(axis=1) != ends.max(axis=1))[inverse]).any():
        distinct, inverse = np.unique(seconds[changing], return_inverse=True)
        before, after = _offsets(distinct, zone)[inverse].T
        offsets[changing], ambiguous[changing] = before, before != after
    missing = filled(micros.is_null(), False) | (ambiguous & local)
    return pa.array(values - offsets * local * 10**6, mask=missing)


def both_readings(micros: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return local times in UTC, by the rules before and after any change of the clocks at each."""
    seconds, inverse = np.unique(micros // 10**6, return_inverse=True)
    before, after = _offsets(seconds, zone_named(name))[inverse].T * 10**6
    return micros - before, micros - after


def why_ambiguous(micros: int, name: str) -> str | None:
    """Finish a sentence about a local time that the clocks skipped or showed twice.

    Return None for any other time.
    """
    [[before, after]] = _offsets(np.array([micros // 10**6]), zone_named(name))
    if before == after:
        return None
    what = "never came" if before < after else "came twice"
    return (
        f"{what} in {name}, since the clocks changed; "
        "write the time with its offset, or give --timezone a fixed one such as +01:00"
    )


def _strptime(value: str | None, time_format: str) -> datetime | None:
    try:
        return datetime.strptime(value or "", time_format)
    except ValueError:
        return None


def _word_numbers(words: pa.Array, numbers: dict[str, int]) -> np.ndarray:
    """Return the number of each word, in any letter case, or 0 if it has none."""
    indices = pc.index_in(pc.ascii_lower(words), pa.array(list(numbers)))
    return filled(pa.array(list(numbers.values())).take(indices), 0)


def _extract(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """Return the text of each named group of the pattern, or null where it does not match."""
    found = pc.extract_regex(text, f"(?i)^{pattern}$")
    return {part.name: array for part, array in zip(found.type, found.flatten(), strict=True)}


def _assemble(parts: dict[str, pa.Array], zone: str | None) -> pa.Array:
    """Build times from their parts. A moment that does not exist becomes null."""
    size = len(parts["Y"])
    if parts["Y"].null_count == size:
        return pa.nulls(size, pa.int64())

    def number(name: str) -> np.ndarray:
        if name not in parts:
            return np.zeros(size, np.int64)
        digits = parts[name]
        if name == "f":
            digits = pc.utf8_slice_codeunits(pc.ascii_rpad(digits, 6, "0"), 0, 6)
        return filled(pc.ascii_lpad(digits, 1, "0").cast(pa.int64()), 0)

    def has_letter(name: str, letter: str) -> np.ndarray:
        if name not in parts:
            return np.zeros(size, bool)
        return filled(pc.equal(pc.ascii_upper(parts[name]), letter), False)

    year, month, day, hour, minute, second = map(number, "YmdHMS")
    zone_hours, zone_minutes = number("zone_h"), number("zone_m")
    if "b" in parts:
        month = _word_numbers(parts["b"], _MONTH_NUMBERS)
    short = filled(pc.binary_length(parts["Y"]), 0) == 2
    year = np.where(short, (year - 69) % 100 + 1969, year)  # 1969 to 2068, as in POSIX
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    morning, afternoon = has_letter("p", "A"), has_letter("p", "P")
    exists = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    exists &= np.where(morning | afternoon, (hour >= 1) & (hour <= 12), hour < 24)
    exists &= (minute < 60) & (second < 60) & (zone_hours < 24) & (zone_minutes < 60)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    offset = (zone_hours * 60 + zone_minutes) * np.where(has_letter("sign", "-"), -1, 1)
    local = np.ones(size, bool)
    if "zone" in parts:
        local = filled(pc.binary_length(parts["zone"]), 0) == 0
        offset += 60 * _word_numbers(parts["zone"], _MAIL_ZONES)
    seconds = (((first + day - 1) * 24 + hour) * 60 + minute - offset) * 60 + second
    return to_utc(pa.array(seconds * 10**6 + number("f"), mask=~exists), zone, local)


def _offsets(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Return each local time's offset by the rules before and after a change at that time."""
    moments: list[datetime] = seconds.astype("datetime64[s]").tolist()
    found = [zone.utcoffset(moment.replace(fold=fold)) for moment in moments for fold in (0, 1)]
    return np.array(found, "timedelta64[s]").astype(np.int64).reshape(-1, 2)
