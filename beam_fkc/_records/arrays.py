"""Turns the library's arguments into checked points. Every error names its row.

`X` may be a list of rows, an array, a masked array, a sparse matrix, a column of arrays or a table.
A table with named columns goes on to `frames.py`, so the library takes and refuses the same tables
as `select` and the operator. No table library is imported until then.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.geometry.intrinsics import GOLDEN_RATIO
from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.metrics import METRICS, Metric
from beam_fkc._core.lazy_rows import BLOCK, blocks, plain
from beam_fkc._core.points import MAX_COORDINATE, NO_GROUP, Points, objects
from beam_fkc._errors import DataError, RowError, UsageError
from beam_fkc._options.checks import group_name, plain_name
from beam_fkc._records.containers import (
    column_labels,
    decoded,
    is_masked,
    is_missing,
    is_table,
    unpacked,
)
from beam_fkc._records.fields import Fields, check_order, indicator_count

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MAX_WEIGHT = 1e100

#: The years 1 to 9999, in epoch seconds.
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_800
_NOT_A_TIME = "is not epoch seconds, a datetime or a datetime64 within the years 1 to 9999"


class CodedGroups(NamedTuple):
    """Holds a code for each row, and the group of each code."""

    codes: np.ndarray
    names: tuple[Any, ...]


def to_points(
    metric: Metric,
    X: Any,
    groups: Any,
    timestamps: Any,
    ids: Any,
    first_id: int,
    dimensions: int | None = None,
    eligible: Any = None,
    fields: Fields | None = None,
    lazy: bool = False,
) -> Points:
    """Return the rows of `X` as points, with the values that the other arguments give each.

    Without `groups`, all are in `NO_GROUP`. Without `ids`, they count up from `first_id`. `lazy` is
    as in `checked_vectors`.
    """
    vectors = checked_vectors(metric, X, dimensions, fields, lazy)
    rows = len(vectors)
    if groups is None:
        groups = CodedGroups(np.zeros(rows, np.int32), (NO_GROUP,))
    codes, names = groups if type(groups) is CodedGroups else coded_groups("groups", groups)
    if len(codes) != rows:
        raise ValueError(f"X has {rows} rows, but groups has {len(codes)}")
    times = None if timestamps is None else _times(_column("timestamps", timestamps, rows))
    if ids is None:
        ids = np.arange(first_id, first_id + rows)
    else:
        ids = id_column(_column("ids", ids, rows))
    points = Points(vectors, codes, names, times, ids)
    return points if eligible is None else points.only_eligible(eligible_mask(eligible, rows))


def checked_vectors(
    metric: Metric,
    X: Any,
    dimensions: int | None = None,
    fields: Fields | None = None,
    lazy: bool = False,
) -> np.ndarray:
    """Return the rows of `X` as vectors that the metric takes, of `dimensions` numbers if given.

    A table is read by the names of `fields`, or else by its own. Anything else goes by position.
    If `lazy`, a large array of numbers is not copied: it keeps its own type and layout.
    """
    if is_table(X) and (fields := fields or table_fields(X, metric.name)):
        vectors = _named_vectors(metric, X, dimensions, fields)
        if dimensions not in (None, vectors.shape[1]) and len(vectors):
            raise _bad_row(vectors, dimensions)
        return vectors
    vectors = _vectors(unpacked(X), dimensions, lazy)
    if invalid := first_invalid(metric, vectors):
        raise ValueError(f"row {invalid[0]}: {invalid[1]}{_which_feature(vectors[invalid[0]])}")
    return vectors


def first_invalid(metric: Metric, vectors: np.ndarray) -> tuple[int, str] | None:
    """Return the first row that the metric cannot take, and the reason; or None."""
    for block in blocks(*vectors.shape) if vectors.size > BLOCK else [slice(0, None)]:
        if invalid := metric.invalid_rows(plain(vectors[block])):
            return block.start + min(invalid), invalid[min(invalid)]
    return None


def table_fields(X: Any, metric: object) -> Fields | None:
    """Return fields that take all of a table's columns as features, by their names.

    Return None unless `X` is a table whose columns each have a name of their own. Raise UsageError
    if the names are in the wrong order for `metric`, the value of that option.
    """
    names = column_labels(X)
    if not names or not all(isinstance(n, str) and n for n in names) or len({*names}) < len(names):
        return None
    check_order(fields := Fields(tuple(map(str, names))), metric)
    return fields


def with_plain_places(options: Any, fields: Fields | None = None) -> Any:
    """Return a call's keywords with `fixed` as plain rows. A table is read by `fields`."""
    if (fixed := options.get("fixed")) is None:
        return options
    try:
        if is_table(fixed) and (fields := fields or table_fields(fixed, options.get("metric"))):
            on_map = options.get("metric") == "haversine"
            rows = checked_vectors(
                METRICS["haversine" if on_map else "euclidean"], fixed, None, fields
            )
        else:
            rows = unpacked(fixed)
    except ValueError as error:
        kind = DataError if isinstance(error, DataError) else UsageError
        raise kind(f"fixed: {error}") from None
    # What is no table of numbers stays as it was given, for the option's check to quote.
    numeric = isinstance(rows, np.ndarray) and rows.ndim > 1 and rows.dtype.kind in "fiubO"
    return options | {"fixed": rows} if numeric or isinstance(rows, list) else options


def coded_groups(argument: str, values: Any, what: str = "a group") -> CodedGroups:
    """Check a column of groups. Errors call it `argument`, and one of its values `what`."""
    return CodedGroups(*_groups(_column(argument, values, None), what))


def eligible_mask(eligible: Any, rows: int) -> np.ndarray:
    """Return a boolean for each row, from any sequence of booleans, zeros and ones."""
    return _mask(_column("eligible", eligible, rows))


def weight_column(weights: Any, rows: int, kept: np.ndarray | None = None) -> np.ndarray | None:
    """Return the weights of the `kept` rows, or of all, as float64; or None if each is 1."""
    is_array = hasattr(weights, "__array__") and not np.iterable(weights)
    values = _column("sample_weight", np.asarray(weights) if is_array else weights, rows)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        values = [
            each if isinstance(each, Real | Decimal | np.bool_) else np.nan for each in values
        ]
    kept = np.arange(rows) if kept is None else kept
    numbers = np.asarray(values, float)[kept]
    if (bad := np.flatnonzero(~((numbers >= 0) & (numbers <= _MAX_WEIGHT)))).size:
        weight = numbers[bad[0]]
        what = "missing, NaN or no number" if np.isnan(weight) else f"{weight:g}"
        cause = f"its sample_weight is {what}, and must be a number from 0 to {_MAX_WEIGHT:g}"
        raise RowError(int(kept[bad[0]]), cause)
    if len(numbers) and not numbers.any():
        raise DataError("every sample_weight is zero, so there is nothing to cover")
    return None if (numbers == 1).all() else numbers


def micros(time: Any) -> int:
    """Return one time as epoch microseconds. A datetime without a zone is in UTC."""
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
    """Return ids as int64 if they all fit, and else as objects."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
        return ids.astype(np.int64)
    names = _plain("an id", ids, plain_name)
    if all(type(name) is int and abs(name) < 2**63 for name in names):
        return np.array(names, np.int64)
    return objects(names)


def coded(values: Sequence[Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return a code for each value, and the value of each code."""
    code = {name: number for number, name in enumerate(dict.fromkeys(values))}
    return np.fromiter(map(code.__getitem__, values), np.int32, len(values)), tuple(code)


def _named_vectors(
    metric: Metric, table: Any, dimensions: int | None, fields: Fields
) -> np.ndarray:
    """Read a table by the rules for records. A plainly valid one of pandas needs no Arrow."""
    if (vectors := _pandas_numbers(table, fields)) is not None and not metric.invalid_rows(vectors):
        return vectors
    from beam_fkc._records.frames import read_vectors

    if dimensions and len(fields.features) == 1:
        fields = replace(fields, dimensions=dimensions - indicator_count(fields))
    return read_vectors(table, fields, metric)


def _pandas_numbers(table: Any, fields: Fields) -> np.ndarray | None:
    """Return a pandas table's features if they are all plain numbers, or else None."""
    if not hasattr(table, "iloc") or fields.categorical or fields.missing or fields.times:
        return None
    if tuple(table.columns) != fields.features:
        if not (table.columns.is_unique and set(fields.features) <= set(table.columns)):
            return None
        table = table[list(fields.features)]
    numbers = table.to_numpy()
    if numbers.dtype.kind not in "fiub":
        return None
    return plain(numbers)


def _vectors(X: Any, dimensions: int | None, lazy: bool) -> np.ndarray:
    """Return unpacked rows as a matrix, or raise the error for the first bad one."""
    try:
        array = np.asarray(X)
        if array.dtype.kind not in "fiubO":
            raise ValueError
        stays = lazy and array.size > BLOCK and array.dtype != object
        vectors = array if stays else plain(array)
    except (ValueError, TypeError, OverflowError):
        raise _bad_row(X, dimensions) from None
    if vectors.ndim and not len(vectors):
        return np.empty((0, dimensions or 0))
    if vectors.ndim != 2 or not vectors.shape[1] or dimensions not in (None, vectors.shape[1]):
        raise _bad_row(X, dimensions)
    return vectors


def _which_feature(vector: np.ndarray) -> str:
    if np.isfinite(vector).all():
        return ""
    index = int(np.isfinite(vector).argmin())
    return f": feature {index} is {'missing or NaN' if np.isnan(vector[index]) else 'infinite'}"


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


def _column(name: str, values: Any, rows: int | None) -> Any:
    """Return an argument that has a value for each row, as an array or a list."""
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
    if rows not in (None, len(values)):
        raise ValueError(f"X has {rows} rows, but {name} has {len(values)}")
    return values


def _plain(what: str, values: Any, name_of: Callable[[Any], Any]) -> list[Any]:
    """Return each value as a str or an int. `what` names such a value in the error."""
    if isinstance(values, np.ndarray):  # `tolist` would turn times in nanoseconds into integers.
        values = list(values) if values.dtype.kind in "mM" else values.tolist()
    if set(map(type, values)) <= {str, int}:
        return values
    names = list(map(name_of, values))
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


def _groups(groups: Any, what: str) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return a code for each row, and the group of each code."""
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "iuU" and groups.itemsize % 4 == 0:
        words = (groups if groups.flags.carray else groups.copy()).view(np.uint32)
        hashed, firsts = np.empty((2, len(groups)), np.int64)
        count = _distinct_rows(words.reshape(len(groups), groups.itemsize // 4), hashed, firsts)
        codes, names = coded(groups[firsts[:count]].tolist())
        return codes.take(hashed), names
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "bfmM" and (groups == groups).all():
        distinct, inverse = np.unique(groups, return_inverse=True)
        if None not in (names := tuple(map(group_name, distinct))):
            codes, names = coded(names)
            return codes.take(inverse), names
    return coded(_plain(what, groups, group_name))


@jit_entry
def _distinct_rows(words: np.ndarray, codes: np.ndarray, firsts: np.ndarray) -> int:
    """Write a code for each row, and a row with each code; return the number of codes.

    It makes one pass with a small hash table. Rows with one code are equal, and equal rows nearly
    always have one code.
    """
    recent, count = np.zeros(1024, np.int32), 0
    for row in range(len(words)):
        mix = np.uint64(0)
        for word in range(words.shape[1]):
            mix = (mix + words[row, word]) * np.uint64(GOLDEN_RATIO)
        bucket = mix >> np.uint64(54)
        code, differs = recent[bucket] - 1, True
        if code >= 0:
            first, differs = np.uint64(firsts[np.uint64(code)]), False
            for word in range(words.shape[1]):
                differs |= words[row, word] != words[first, word]
        if differs:
            code, firsts[count] = count, row
            count += 1
            recent[bucket] = count
        codes[row] = code
    return count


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
