"""Dates written as text, to epoch microseconds, a column at a time.

Arrow's own `strptime` is of no use here: it turns 30 February into 2 March, takes `14` for the year
14, and knows no fractions of a second. So a regular expression cuts out the parts, and they are
checked against the calendar.
"""

import re
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc.records.columns import TIMESTAMP, filled, only

MONTH_FIRST, DAY_FIRST = "month/day/year", "day/month/year"

_ZONE = r"(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_h>\d\d)(?::?(?P<zone_m>\d\d))?)"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<H>\d\d?)(?::(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?)?"
    rf"(?: ?(?P<p>[AP])M)? ?{_ZONE}?)?"
)
_YEAR_FIRST = r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)" + _CLOCK
_YEAR_LAST = r"(?P<m>\d\d?)[-/.](?P<d>\d\d?)[-/.](?P<Y>\d{4})" + _CLOCK
_CODES = {
    **{f"%{code}": rf"(?P<{code}>\d\d?)" for code in "HMS"},
    "%Y": r"(?P<Y>\d{4})",
    "%m": r"(?P<m>1[0-2]|0?[1-9])",
    "%d": r"(?P<d>3[01]|[12]\d|0?[1-9])",
    "%f": r"(?P<f>\d+)",
    "%z": _ZONE,
}


def parse_iso_strictly(text: pa.Array) -> pa.Array | None:
    """The quick way, where all values are ISO 8601 alike. It agrees with `parse_year_first`."""
    for kind in (pa.timestamp("us"), TIMESTAMP):
        try:
            text[:8].cast(kind)  # failing on a whole column is slow
            return text.cast(kind).view(pa.int64())
        except pa.ArrowInvalid:
            continue
    return None


def parse_year_first(text: pa.Array) -> pa.Array:
    return _assemble(_cut(text, _YEAR_FIRST))


def parse_year_last(text: pa.Array) -> dict[str, pa.Array]:
    """Dates such as 4/1/2014, read in both orders."""
    parts = _cut(text, _YEAR_LAST)
    swapped = parts | {"m": parts["d"], "d": parts["m"]}
    return {MONTH_FIRST: _assemble(parts), DAY_FIRST: _assemble(swapped)}


def parse_formatted(text: pa.Array, time_format: str) -> pa.Array:
    tokens = re.findall(r"%.|\s+|.", time_format.strip())
    if {"%Y", "%m", "%d"} <= {token for token in tokens if token[0] == "%"} <= _CODES.keys():
        pattern = "".join(_CODES.get(t, r"\s+" if t.isspace() else re.escape(t)) for t in tokens)
        return _assemble(_cut(text, pattern))
    moments = [_strptime(value, time_format.strip()) for value in text.to_pylist()]
    return pa.array(moments, TIMESTAMP).view(pa.int64())


def _strptime(value: str | None, time_format: str) -> datetime | None:
    try:
        return datetime.strptime(value or "", time_format)
    except ValueError:
        return None


def _cut(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    found = pc.extract_regex(text, f"(?i)^{pattern}$")
    return {part.name: array for part, array in zip(found.type, found.flatten(), strict=True)}


def _assemble(parts: dict[str, pa.Array]) -> pa.Array:
    """Null where the text did not match, or names a moment that does not exist."""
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

    def says(name: str, letter: str) -> np.ndarray:
        if name not in parts:
            return np.zeros(size, bool)
        return filled(pc.equal(pc.ascii_upper(parts[name]), letter), False)

    year, month, day, hour, minute, second = map(number, "YmdHMS")
    zone_hours, zone_minutes = number("zone_h"), number("zone_m")
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    morning, afternoon = says("p", "A"), says("p", "P")
    real = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    real &= np.where(morning | afternoon, (hour >= 1) & (hour <= 12), hour < 24)
    real &= (minute < 60) & (second < 60) & (zone_hours < 24) & (zone_minutes < 60)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    offset = (zone_hours * 60 + zone_minutes) * np.where(says("sign", "-"), -1, 1)
    seconds = (((first + day - 1) * 24 + hour) * 60 + minute - offset) * 60 + second
    return only(pa.array(seconds * 10**6 + number("f")), pa.array(real))
