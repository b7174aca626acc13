"""Times on a local clock, to UTC. The rules are Python's, since Arrow's end in 2037."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc._records.columns import FIRST_MICROS, LAST_MICROS, filled

_DAY = 86_400
_OFFSET = re.compile(r"([+-])([01]\d|2[0-3])(?::?([0-5]\d))?")


@cache
def zone_named(name: str) -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise UsageError(
            f"{name!r} is not a time zone: give a name such as Europe/Rome, or an offset as +02:00"
        ) from None


def to_utc(micros: pa.Array, name: str | None, local: np.ndarray | bool = True) -> pa.Array:
    """Moves the times that are `local`. Null for one that the clocks skipped or showed twice."""
    if name is None or micros.null_count == len(micros):
        return micros
    zone, values = zone_named(name), filled(micros, 0)
    seconds = values.clip(FIRST_MICROS, LAST_MICROS) // 10**6
    days, inverse = np.unique(seconds // _DAY * _DAY, return_inverse=True)
    ends = np.hstack([_offsets(days, zone), _offsets(days + _DAY - 1, zone)])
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
    """The end of a sentence about a local time that the clocks skipped or showed twice."""
    [[before, after]] = _offsets(np.array([micros // 10**6]), zone_named(name))
    if before == after:
        return None
    what = "never came" if before < after else "came twice"
    return (
        f"{what} in {name}, since the clocks changed; "
        "write the time with its offset, or give --timezone a fixed one such as +01:00"
    )


def _offsets(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """For each local time, the offset by the rules before and after any change at that time."""
    moments: list[datetime] = seconds.astype("datetime64[s]").tolist()
    found = [zone.utcoffset(moment.replace(fold=fold)) for moment in moments for fold in (0, 1)]
    return np.array(found, "timedelta64[s]").astype(np.int64).reshape(-1, 2)
