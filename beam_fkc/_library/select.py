"""Chooses the fair centers of a table, and gives them back as its rows."""

import sys
import warnings
from typing import Any, Literal, TypeVar, Unpack, overload

from beam_fkc._errors import UsageError
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_question import TableQuestion
from beam_fkc._options import checks
from beam_fkc._options.catalog import SelectKeywords, SelectOptions, TableQuotas
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.frames import Frame

_Table = TypeVar("_Table")


@overload
def select(
    table: _Table,
    features: Any = None,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: TableQuotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: Literal[False] = False,
    **options: Unpack[SelectKeywords],
) -> _Table: ...


@overload
def select(
    table: _Table,
    features: Any = None,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: TableQuotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: Literal[True],
    **options: Unpack[SelectKeywords],
) -> tuple[_Table, Summary]: ...


@takes(SelectOptions)
def select(
    table: Any,
    features: Any = None,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: TableQuotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: bool = False,
    **options: Unpack[SelectKeywords],
) -> Any:
    """Return the rows of a pandas, polars or Arrow table that stand for all the others.

    With no `features`, every column that describes a row is used: numbers and times, standardised,
    and booleans and text with few values, as categories. Gaps are filled for the distance only. A
    line on standard error gives the arguments that this amounts to, and says what was left out.

    Named `features` are measured as given. They are columns of numbers or times, patterns such as
    'f*', or one column of arrays; or `[]`, to use only categories. In a `categorical` column, a
    mismatch adds as much as a difference of 1 in a scaled feature. `group` is one column or
    several, and `quotas` gives each of its values a number or a range, or is "equal". `eligible` is
    a column or a mask. A bad row raises `DataError`.

    With `candidates`, those give the centers, the groups and `eligible`. With
    `metric="precomputed"`, the table has a column of costs for each site. The result then has the
    sites' rows: of `candidates`, of the table if its rows are the sites too, or else just `site`.

    The result is a table of the same kind. Its rows keep their order, their columns and pandas'
    index. They gain `size_column`, unless that is None, which counts the rows that are nearest to
    each. With `return_summary`, the result is a pair of that table and its `Summary`, which has the
    bounds and `assign`.

    >>> import pyarrow as pa
    >>> table = pa.table({"x": [0, 1, 9, 10], "kind": ["a", "b", "a", "a"]})
    >>> select(table, group="kind", quotas={"a": 1, "b": 1})["cluster_size"].to_pylist()
    [2, 2]
    """
    with called_as("select", SelectOptions):
        given = SelectOptions(**options)
    if size_column is not None and size_column == given.rank_column:
        raise UsageError(f"{size_column!r} has the sizes: give rank_column= another name")
    frame = Frame(table)
    question = TableQuestion(frame, features, categorical, group, quotas, eligible, given)
    frame = question.reader.choices
    if size_column is not None and checks.column("size_column", size_column) in frame.names:
        raise UsageError(
            f"the table already has a column {size_column!r}: give size_column= another name, "
            "or None to add none"
        )
    if question.reading:
        print(f"select {question.reading}", file=sys.stderr)
    summary = question.summary(question.solve())
    for note in question.warnings(summary):
        warnings.warn(note, stacklevel=2)
    sizes = [center.cluster_size or 0 for center in summary.centers]
    added = {} if size_column is None else {size_column: sizes}
    if given.rank_column is not None:
        added[given.rank_column] = [center.rank or 0 for center in summary.centers]
    rows = frame.rows([int(center.id) for center in summary.centers], added)
    return (rows, summary) if return_summary else rows
