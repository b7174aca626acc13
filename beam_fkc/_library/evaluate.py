"""Scores anyone's choice of a table's rows, by the measure that `select` chooses by."""

import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from narwhals.dependencies import is_pandas_like_series

from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import Ineligible, Points, group_of
from beam_fkc._errors import DataError, UsageError
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_balance import quota_counts
from beam_fkc._library.table_question import TableQuestion
from beam_fkc._library.whole_question import about
from beam_fkc._options.catalog import SelectKeywords, SelectOptions, TableQuotas
from beam_fkc._options.checks import PRECOMPUTED, high_of, low_of
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.containers import is_table
from beam_fkc._records.cost_tables import named_sites
from beam_fkc._records.frames import Frame, read_points


@takes(SelectOptions)
def evaluate(
    table: Any,
    rows: Any,
    features: Any = None,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: TableQuotas | None = None,
    eligible: Any = None,
    **options: Unpack[SelectKeywords],
) -> Summary:
    """Return the `Summary` of a choice that was made elsewhere, to set beside that of `select`.

    `rows` is a table of the chosen rows, their positions, a mask, or a pandas index of labels.
    The other arguments are those of `select`, and `k` is the number of rows unless it is given.
    With `candidates`, the rows are theirs. A matrix's sites may also be given by their names.

    `radius_bound` is this choice's radius, and `optimum_bound` is under that of any choice that
    meets the quotas. `shortfall` and `excess` give the quotas that this one misses.

    >>> import pyarrow as pa
    >>> table = pa.table({"x": [0, 1, 9, 10], "kind": ["a", "b", "a", "a"]})
    >>> summary = evaluate(table, [2, 3], "x", group="kind", quotas={"a": 1, "b": 1})
    >>> round(summary.radius_bound, 6), summary.shortfall, summary.excess
    (9.0, {'b': 1}, {'a': 1})
    """
    with called_as("evaluate", SelectOptions):
        given = SelectOptions(**options)
    if given.rank_column is not None:
        raise UsageError("evaluate scores a choice as a whole: leave out rank_column")
    frame, is_matrix = Frame(table), given.metric == PRECOMPUTED
    rows = Frame(rows) if is_table(rows) else _as_sequence(rows)
    if not (count := _count(rows)):
        raise UsageError("rows is empty: give at least one row to score")
    if given.radius is None:
        given = replace(given, k=given.k or _asked_for(count, quotas))
    question = TableQuestion(frame, features, categorical, group, quotas, eligible, given)
    if question.reading:
        print(f"evaluate {question.reading}", file=sys.stderr)
    frame = question.reader.choices
    if is_matrix and _names_sites(rows):
        centers = _found_sites(question, rows)
    elif isinstance(rows, Frame):
        centers = _found(question, rows, frame)
    else:
        centers = _among_points(question.rows.choices, _positions(frame, rows), frame)

    answer = question.score(np.unique(centers))
    summary = question.summary(answer)
    taken = quota_counts((center.group for center in summary.centers), summary.balance)
    quotas = summary.quotas
    is_free = bool(summary.balance) or not quotas  # where no quota names a value or a group
    over = {g: n - high_of(quotas.get(g, n if is_free else 0)) for g, n in taken.items()}
    under = {name: low_of(quota) - taken[name] for name, quota in quotas.items()}
    for note in (*question.warnings(), *_ineligible(answer.centers, frame)):
        warnings.warn(note, stacklevel=2)
    return replace(summary, shortfall=_positive(under), excess=_positive(over))


def _as_sequence(rows: Any) -> Any:
    is_plain = hasattr(rows, "__array__") or not np.iterable(rows) or isinstance(rows, str)
    return rows if is_plain else list(rows)


def _count(rows: Any) -> int:
    """Return how many different rows a choice has."""
    if isinstance(rows, Frame):
        return rows.size
    given = np.asarray(rows).reshape(-1)
    return int(given.sum()) if given.dtype == bool else len(set(given.tolist()))


def _names_sites(rows: Any) -> bool:
    """Say whether a choice among a matrix's sites is by their names: text, or a table."""
    return isinstance(rows, Frame) or any(isinstance(each, str) for each in np.ravel(rows))


def _found_sites(question: TableQuestion, rows: Any) -> np.ndarray:
    """Return where the sites with these names are among the choices."""
    matrix, columns = question.rows.matrix, question.rows.choices.vectors[:, 0]
    assert matrix is not None
    with about("rows"):
        named = named_sites(rows, matrix) if isinstance(rows, Frame) else matrix.numbers_of(rows)
        if (absent := np.setdiff1d(named, columns)).size:
            raise UsageError(f"the site {matrix.sites[absent[0]]!r} is not among the candidates")
    return np.flatnonzero(np.isin(columns, named))


def _asked_for(count: int, quotas: Any) -> int | None:
    """Return the k to compare a choice of so many rows with. The quotas may ask for more."""
    if not hasattr(quotas, "items"):
        return count
    ranges = [each for _, each in quotas.items() if isinstance(each, tuple | list) and each]
    if not ranges:
        return None
    exact = sum(each for _, each in quotas.items() if isinstance(each, int | np.integer))
    return max(count, int(exact + sum(each[0] for each in ranges)))


def _positions(frame: Frame, rows: Any) -> np.ndarray:
    """Return the distinct positions that a mask, labels or positions stand for."""
    if hasattr(rows, "get_indexer") and rows.inferred_type != "boolean":  # a pandas Index
        return frame.positions_of(rows)
    given = np.asarray(rows)
    if given.dtype == bool and given.shape == (frame.size,):
        frame.check_aligned("rows", rows)
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise UsageError(
            "rows must be rows of the table, their positions, or a true or false for each row"
        )
    if len(given) == frame.size > 2 and np.isin(given, (0, 1)).all():
        raise UsageError("rows has a 0 or 1 for each row: if it is a mask, give it as booleans")
    if is_pandas_like_series(rows):  # as `idxmax` gives labels
        frame.check_not_labels("rows", given)
    if (outside := given[(given < 0) | (given >= frame.size)]).size:
        raise UsageError(
            f"rows has the position {outside[0]}, but the table has {frame.size:,} rows"
        )
    return np.unique(given)


def _among_points(points: Points, positions: np.ndarray, frame: Frame) -> np.ndarray:
    """Return where these rows are among the points, which lack any rows that were dropped."""
    assert points.ids is not None
    if (dropped := np.setdiff1d(positions, points.ids)).size:
        raise DataError(f"{frame.location(int(dropped[0]))} was chosen, but is dropped for a gap")
    return np.searchsorted(points.ids, positions)


def _found(question: TableQuestion, chosen: Frame, frame: Frame) -> np.ndarray:
    """Find the chosen rows among the points by their values, since an index may have been reset.

    Among rows that are alike, the one with the chosen row's label is taken, and else the first.
    """
    points, fields, metric = question.rows.choices, question.reader.fields, question.config.metric
    assert points.ids is not None
    with about("rows"):
        wanted = read_points(chosen, chosen.arrow(fields.columns), fields, metric)
    where, cure = "the table", "give their positions"
    if question.rows.sites is not None:
        where, cure = "the candidates", "add it to them"
    near = np.flatnonzero(np.isin(points.vectors[:, 0], wanted.vectors[:, 0]))
    near = near[nearest(metric, points.vectors[near], wanted.vectors)[1] < 1e-6]
    alike = defaultdict(list)
    for row in near.tolist():
        alike[_identity(points, row)].append(row)
    found: dict[int, None] = {}
    for row in range(chosen.size):
        if not (rows := alike[_identity(wanted, row)]):
            raise DataError(
                f"rows: {chosen.location(row)} is not in {where}: give the rows unchanged, "
                f"or {cure}"
            )
        label = chosen.label(row)
        same = (r for r in rows if label is not None and frame.label(points.ids[r]) == label)
        found[next(same, next((r for r in rows if r not in found), rows[0]))] = None
    return np.array(list(found))


def _identity(points: Points, row: int) -> tuple[Any, ...]:
    return group_of(points.names[points.groups[row]]), *points.vectors[row].tolist()


def _ineligible(centers: Points, frame: Frame) -> list[str]:
    """Word a warning if a chosen row is one that `select` could not have taken."""
    assert centers.ids is not None
    names = (centers.names[code] for code in centers.groups.tolist())
    rows = [
        row for row, n in zip(centers.ids.tolist(), names, strict=True) if isinstance(n, Ineligible)
    ]
    if not rows:
        return []
    return [
        f"{len(rows)} of the chosen rows are not eligible or have no group, such as "
        f"{frame.location(rows[0])}: optimum_bound is for choices of eligible rows"
    ]


def _positive(counts: dict[Any, int]) -> dict[Any, int]:
    return {name: count for name, count in counts.items() if count > 0}
