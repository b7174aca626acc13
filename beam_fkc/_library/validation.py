"""From the library's arguments to checked points. Every error names its row."""

from collections.abc import Mapping, Sequence, Set
from datetime import UTC, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from beam_fkc._core.distinct import distinct_rows
from beam_fkc._core.metrics import Metric
from beam_fkc._core.points import MAX_COORDINATE, NO_GROUP, Points, objects
from beam_fkc._errors import UsageError
from beam_fkc._library.names import ColumnNames, column_labels
from beam_fkc._library.unpacking import decoded, is_masked, is_missing, unpacked
from beam_fkc._options.checks import plain_name

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)

#: The years 1 to 9999, in epoch seconds.
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_800
_NOT_A_TIME = "is not epoch seconds, a datetime or a datetime64 within the years 1 to 9999"


def to_points(
    metric: Metric,
    X: Any,
    groups: Any,
    timestamps: Any,
    ids: Any,
    first_id: int,
    dimensions: int | None = None,
    eligible: Any = None,
) -> Points:
    """Without `groups`, all are in `NO_GROUP`."""
    vectors = checked_vectors(metric, X, dimensions)
    rows = len(vectors)
    ungrouped = np.zeros(rows, np.int32), (NO_GROUP,)
    codes, names = ungrouped if groups is None else _groups(_column("groups", groups, rows))
    points = Points(
        vectors,
        codes,
        names,
        None if timestamps is None else _times(_column("timestamps", timestamps, rows)),
        np.arange(first_id, first_id + rows)
        if ids is None
        else id_column(_column("ids", ids, rows)),
    )
    if eligible is None:
        return points
    return points.only_eligible(eligible_mask(eligible, rows))


def eligible_mask(eligible: Any, rows: int) -> np.ndarray:
    return _mask(_column("eligible", eligible, rows))


def checked_vectors(metric: Metric, X: Any, dimensions: int | None) -> np.ndarray:
    vectors = _vectors(unpacked(X), dimensions)
    if invalid := metric.invalid_rows(vectors):
        row = min(invalid)
        raise ValueError(f"row {row}: {invalid[row]}{_which_feature(X, vectors[row])}")
    return vectors


def with_plain_places(options: Any, columns: ColumnNames | None = None) -> Any:
    """Keywords, with `fixed` as plain rows: in the order of `columns`, if it is a table."""
    if (fixed := options.get("fixed")) is None:
        return options
    try:
        rows = unpacked(fixed if columns is None else columns.read(fixed))
    except ValueError as error:
        raise UsageError(f"fixed: {error}") from None
    # What is no table of numbers stays as it was given, for the error to quote.
    numeric = isinstance(rows, np.ndarray) and rows.ndim > 1 and rows.dtype.kind in "fiubO"
    return options | {"fixed": rows} if numeric or isinstance(rows, list) else options


def micros(time: Any) -> int:
    """One time as epoch microseconds. A datetime without a zone is UTC."""
    if isinstance(time, datetime) and time == time:  # pandas' NaT is a datetime
        return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
    if isinstance(time, np.datetime64):
        if _EARLIEST <= time.astype("datetime64[s]").astype(np.int64) < _LATEST:
            return int(time.astype("datetime64[us]").astype(np.int64))
    elif isinstance(time, float | int | Real) and not isinstance(time, bool):
        seconds = float(time)
        if _EARLIEST <= seconds < _LATEST:
            return int(seconds // 1) * 1_000_000 + round(seconds % 1 * 1e6)
    raise ValueError(f"the time {time!r} {_NOT_A_TIME}")


def id_column(ids: Any) -> np.ndarray:
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
        return ids.astype(np.int64)
    names = _plain("an id", ids)
    if all(type(name) is int and abs(name) < 2**63 for name in names):
        return np.array(names, np.int64)
    return objects(names)


def _vectors(X: Any, dimensions: int | None) -> np.ndarray:
    try:
        array = np.asarray(X)
        if array.dtype.kind not in "fiubO":
            raise ValueError
        vectors = _plain_array(array.astype(np.float64, "C", copy=False))
    except (ValueError, TypeError, OverflowError):
        raise _bad_row(X, dimensions) from None
    if vectors.ndim and not len(vectors):
        return np.empty((0, dimensions or 0))
    if vectors.ndim != 2 or not vectors.shape[1] or dimensions not in (None, vectors.shape[1]):
        raise _bad_row(X, dimensions)
    return vectors


def _plain_array(array: np.ndarray) -> np.ndarray:
    """Contiguous, aligned and writable, as kernels take it. `np.require` costs microseconds."""
    return array if array.flags.carray else array.copy()


def _which_feature(X: Any, vector: np.ndarray) -> str:
    if np.isfinite(vector).all():
        return ""
    index, labels = int(np.isfinite(vector).argmin()), column_labels(X) or ()
    name = f"column {labels[index]!r}" if len(labels) == len(vector) else f"feature {index}"
    return f": {name} is {'missing or NaN' if np.isnan(vector[index]) else 'infinite'}"


def _bad_row(rows: Any, dimensions: int | None) -> ValueError:
    for number, row in enumerate(rows if np.iterable(rows) else ()):
        if is_missing(row):
            return ValueError(f"row {number}: the point is missing")
        values = list(row) if np.iterable(row) and not isinstance(row, Mapping | Set) else []
        if not values or not all(isinstance(value, Real | np.bool_) for value in values):
            return ValueError(f"row {number}: a point is a sequence of numbers, not {row!r:.80}")
        if any(isinstance(value, int) and abs(value) > MAX_COORDINATE for value in values):
            return ValueError(f"row {number}: a feature is past {MAX_COORDINATE:g}")
        dimensions = dimensions or len(values)
        if len(values) != dimensions:
            return ValueError(f"row {number}: it has {len(values)} features, not {dimensions}")
    return ValueError("X must be a table of floating-point numbers, one row for each point")


def _column(name: str, values: Any, rows: int) -> Any:
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise ValueError(f"{name} must be a sequence with one value for each row of X")
    if hasattr(values, "__array__"):
        given = values
        values = given if type(given) is np.ndarray else np.asarray(decoded(given))
        if values.ndim != 1:
            raise ValueError(f"{name} must have one dimension, not {values.ndim}")
        if given is not values and is_masked(given) and np.ma.is_masked(given):
            values = list(given)
    elif not isinstance(values, list):
        values = list(values)
    if len(values) != rows:
        raise ValueError(f"X has {rows} rows, but {name} has {len(values)}")
    return values


def _plain(what: str, values: Any) -> list[Any]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if set(map(type, values)) <= {str, int}:
        return values
    names = [plain_name(value) for value in values]
    if None in names:
        # One missing value turns a column of integers into floats, so it is the one to name.
        row = next((n for n, value in enumerate(values) if is_missing(value)), names.index(None))
        raise ValueError(f"row {row}: {what} is a str or an int, not {values[row]!r}")
    return names


def _mask(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return values
    values = values.tolist() if isinstance(values, np.ndarray) else values
    for row, value in enumerate(values):
        if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
            raise ValueError(f"row {row}: eligible is true or false for each row, not {value!r}")
    return np.array(values, bool)


def _groups(groups: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    """A code for each row, and the name of each code."""
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "iuU" and groups.itemsize % 4 == 0:
        words = _plain_array(groups).view(np.uint32)
        hashed, firsts = np.empty((2, len(groups)), np.int64)
        count = distinct_rows(words.reshape(len(groups), groups.itemsize // 4), hashed, firsts)
        codes, names = coded(groups[firsts[:count]].tolist())
        return codes.take(hashed), names
    return coded(_plain("a group", groups))


def coded(values: Sequence[Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
    code = {name: number for number, name in enumerate(dict.fromkeys(values))}
    return np.fromiter(map(code.__getitem__, values), np.int32, len(values)), tuple(code)


def _times(values: Any) -> np.ndarray:
    array = values if isinstance(values, np.ndarray) else None
    if array is None and set(map(type, values)) <= {int, float}:
        array = np.array(values)
    if array is not None and array.dtype.kind in "iufM":
        dated = array.dtype.kind == "M"
        seconds = (array.astype("datetime64[s]").astype(np.int64) if dated else array).astype(float)
        if ((seconds >= _EARLIEST) & (seconds < _LATEST)).all():
            if dated:
                return array.astype("datetime64[us]").astype(np.int64)
            whole = np.floor(seconds)
            return whole.astype(np.int64) * 1_000_000 + np.rint((seconds - whole) * 1e6).astype(int)
    times = np.empty(len(values), np.int64)
    for row, value in enumerate(values):
        try:
            times[row] = micros(value)
        except (ValueError, OverflowError):
            raise ValueError(f"row {row}: the time {value!r} {_NOT_A_TIME}") from None
    return times
