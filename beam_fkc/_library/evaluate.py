"""Scores anyone's choice of a table's rows, by the measure that `select` chooses by."""

import sys
import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from narwhals.dependencies import is_pandas_like_series

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import Ineligible, Points, group_of
from beam_fkc._core.solve.query import Answer
from beam_fkc._errors import DataError, UsageError
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_question import TableQuestion
from beam_fkc._options.catalog import SelectKeywords, SelectOptions, TableQuotas
from beam_fkc._options.checks import high_of, low_of
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.containers import is_table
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

    `radius_bound` is this choice's radius, and `optimum_bound` is under that of any choice that
    meets the quotas. `shortfall` and `excess` give the quotas that this one misses.

    >>> import pyarrow as pa
    >>> table = pa.table({"x": [0, 1, 9, 10], "kind": ["a", "b", "a", "a"]})
    >>> summary = evaluate(table, [2, 3], "x", group="kind", quotas={"a": 1, "b": 1})
    >>> round(summary.radius_bound, 6), summary.shortfall, summary.excess
    (9.0, {'b': 1}, {'a': 1})
    """
    frame = Frame(table)
    chosen = Frame(rows) if is_table(rows) else _positions(frame, rows)
    count = chosen.size if isinstance(chosen, Frame) else len(chosen)
    if not count:
        raise UsageError("rows is empty: give at least one row to score")
    with called_as("evaluate", SelectOptions):
        given = SelectOptions(**options)
    given = replace(given, k=given.k or _asked_for(count, quotas))
    question = TableQuestion(frame, features, categorical, group, quotas, eligible, given)
    if question.reading:
        print(f"evaluate {question.reading}", file=sys.stderr)
    if isinstance(chosen, Frame):
        centers = _found(question, chosen, frame)
    else:
        centers = _among_points(question.points, chosen, frame)

    answer = _scored(question, np.unique(centers), given.outliers)
    summary = question.summary(answer)
    taken = Counter(center.group for center in summary.centers)
    over = {name: n - high_of(answer.quotas.get(name, 0)) for name, n in taken.items()}
    under = {name: low_of(quota) - taken[name] for name, quota in answer.quotas.items()}
    for note in (*question.warnings(), *_ineligible(answer.centers, frame)):
        warnings.warn(note, stacklevel=2)
    return replace(summary, shortfall=_positive(under), excess=_positive(over))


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
    given = np.asarray(rows if hasattr(rows, "__array__") or not np.iterable(rows) else list(rows))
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
    points, fields, metric = question.points, question.fields, question.config.metric
    assert points.ids is not None
    try:
        wanted = read_points(chosen, chosen.arrow(fields.columns), fields, metric)
    except (DataError, UsageError) as error:
        raise type(error)(f"rows: {error}") from None
    near = np.flatnonzero(np.isin(points.vectors[:, 0], wanted.vectors[:, 0]))
    near = near[nearest(metric, points.vectors[near], wanted.vectors)[1] < 1e-6]
    alike = defaultdict(list)
    for row in near.tolist():
        alike[_identity(points, row)].append(row)
    found: dict[int, None] = {}
    for row in range(chosen.size):
        if not (rows := alike[_identity(wanted, row)]):
            raise DataError(
                f"rows: {chosen.location(row)} is not in the table: give the rows unchanged, or "
                "give their positions"
            )
        label = chosen.label(row)
        same = (r for r in rows if label is not None and frame.label(points.ids[r]) == label)
        found[next(same, next((r for r in rows if r not in found), rows[0]))] = None
    return np.array(list(found))


def _identity(points: Points, row: int) -> tuple[Any, ...]:
    return group_of(points.names[points.groups[row]]), *points.vectors[row].tolist()


def _scored(question: TableQuestion, centers: np.ndarray, outliers: int) -> Answer:
    """Return the solver's answer with these centers in the place of its own."""
    best, points, metric = question.solve(), question.points, question.config.metric
    serving = np.concatenate(
        [points.vectors[centers], best.fixed.reshape(-1, points.vectors.shape[1])]
    )
    owner, distance = nearest(metric, points.vectors, serving)
    radius = float(np.sort(distance)[-1 - min(outliers, points.size - 1)])
    covered = distance <= radius
    return best._replace(
        kept=Coreset.exact(points).only(centers),
        outliers=points.take(np.flatnonzero(~covered)),
        radius_bound=radius + metric.rounding(radius, serving.shape[1]),
        sizes=np.bincount(owner[covered], minlength=len(serving)),
    )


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
