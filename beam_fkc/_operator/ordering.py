"""The one order in which a key takes its points: by time, then id, then content."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_fkc._core.points import Points

_SIGN = np.uint64(1 << 63)

#: Compares as its point does in the order. Repeats have equal ranks.
Rank = tuple[Any, ...]


def times_of(points: Points) -> np.ndarray:
    """Inside the operator every point has a time, if only NO_TIME."""
    assert points.times is not None
    return points.times


def in_order(points: Points) -> Points:
    return points if (order := order_of(points)) is None else points.take(order)


def order_of(points: Points, places: np.ndarray | None = None) -> np.ndarray | None:
    """Return the rows in order, or None if they are. With `places`, those break ties in time.

    Repeats are left out: rows that have an id and equal another in everything.
    """
    times = times_of(points)
    if (times[1:] > times[:-1]).all():
        return None
    if places is None:
        return _by_content(points, times)
    rows = None if points.ids is None else _by_content(points, times)
    rows = np.arange(points.size) if rows is None else rows
    return rows[np.lexsort((places[rows], times[rows]))]


def _by_content(points: Points, times: np.ndarray) -> np.ndarray | None:
    ids = _id_ranks(points)
    if (ids[1:] > ids[:-1]).all():  # row numbers: no two rows tie
        return None if (times[1:] >= times[:-1]).all() else np.argsort(times, kind="stable")
    order = np.lexsort((ids, times))
    times, ids = times[order], ids[order]
    ties_previous = np.append(False, (times[1:] == times[:-1]) & (ids[1:] == ids[:-1]))
    return _break_ties(points, order, ties_previous) if ties_previous.any() else order


def rank_of(points: Points, row: int) -> Rank:
    return (
        times_of(points).item(row),
        _by_kind(None if points.ids is None else points.ids.item(row)),
        _sortable(points.vectors[row]).tolist(),
        _by_kind(points.names[points.groups[row]]),
        _by_kind(None if points.records is None else points.records[row]),
    )


def first_rank(points: Points) -> Rank:
    """The least rank of points in any order, at far less cost than sorting them."""
    return rank_of(in_order(_at_one_end(points, np.min, min)), 0)


def last_rank(points: Points) -> Rank:
    return rank_of(in_order(_at_one_end(points, np.max, max)), -1)


def _at_one_end(points: Points, of_array: Any, of_list: Any) -> Points:
    """Those with the least time and of these the least id; or the greatest."""
    times = times_of(points)
    rows = np.flatnonzero(times == of_array(times))
    if points.ids is not None:
        ids = points.ids[rows]
        end = of_list(ids.tolist(), key=_by_kind) if ids.dtype == object else of_array(ids)
        rows = rows[ids == np.array(end, ids.dtype)]
    return points.take(rows)


def _break_ties(points: Points, order: np.ndarray, ties_previous: np.ndarray) -> np.ndarray:
    tied = np.flatnonzero(ties_previous | np.append(ties_previous[1:], False))
    content = _content(points.take(order[tied]), np.cumsum(~ties_previous[tied]))
    by_content = np.argsort(content, kind="stable")
    order[tied] = order[tied][by_content]
    if points.ids is None:
        return order
    content = content[by_content]
    copies = tied[1:][content[1:] == content[:-1]]
    if points.ids.dtype == object:
        copies = copies[np.not_equal(points.ids[order[copies]], np.array(None))]
    return np.delete(order, copies)


def _content(points: Points, ties: np.ndarray) -> np.ndarray:
    """A byte string for each row that sorts as (its tie, vector, group, kept columns) do."""
    words = np.zeros((points.size, points.vectors.shape[1] + 3), ">u8")
    words[:, 0] = ties
    words[:, 1:-2] = _sortable(points.vectors)
    words[:, -2] = _ranks(points.names)[points.groups]
    if points.records is not None:
        words[:, -1] = _ranks(points.records.tolist())
    return words.view(f"S{8 * words.shape[1]}").ravel()


def _sortable(numbers: np.ndarray) -> np.ndarray:
    """Integers that sort as the numbers do, and tell -0.0 from 0.0."""
    bits = numbers.view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _id_ranks(points: Points) -> np.ndarray:
    if points.ids is None:
        return np.zeros(points.size, np.int64)
    return _ranks(points.ids.tolist()) if points.ids.dtype == object else points.ids


def _ranks(values: Sequence[Any]) -> np.ndarray:
    distinct = set(values)
    try:
        ordered = sorted(distinct)
    except TypeError:
        ordered = sorted(distinct, key=_by_kind)
    rank = dict(zip(ordered, range(len(ordered)), strict=True))
    return np.fromiter(map(rank.__getitem__, values), np.int64, len(values))


def _by_kind(value: Any) -> tuple[bool, bool, Any]:
    """Where kinds are mixed, None comes first, then integers, then text."""
    return value is not None, isinstance(value, str), value
