"""Chooses the fair centers of a table, and gives them back as its rows."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeVar, Unpack, overload

import numpy as np

from beam_fkc._core.geometry.metrics import METRICS, Metric
from beam_fkc._core.points import Points
from beam_fkc._errors import UsageError
from beam_fkc._library.solve import solve_whole, whole_config
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_quotas import (
    checked_quotas,
    group_warnings,
    named_quotas,
)
from beam_fkc._options import checks
from beam_fkc._options.catalog import Quotas, SelectKeywords, SelectOptions, SolveOptions
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.arrays import eligible_mask, with_plain_places
from beam_fkc._records.containers import is_table
from beam_fkc._records.fields import Fields, check_order, coordinate_names, scale_of
from beam_fkc._records.fitting import (
    SAMPLE_ROWS,
    FeatureStats,
    resolve_patterns,
    with_dimensions,
    with_values,
)
from beam_fkc._records.frames import Frame, bad_row, read_points

_Table = TypeVar("_Table")


@overload
def select(
    table: _Table,
    features: Any,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: Quotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: Literal[False] = False,
    **options: Unpack[SelectKeywords],
) -> _Table: ...


@overload
def select(
    table: _Table,
    features: Any,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: Quotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: Literal[True],
    **options: Unpack[SelectKeywords],
) -> tuple[_Table, Summary]: ...


@takes(SelectOptions)
def select(
    table: Any,
    features: Any,
    *,
    categorical: Any = (),
    group: Any = None,
    quotas: Quotas | None = None,
    eligible: Any = None,
    size_column: str | None = "cluster_size",
    return_summary: bool = False,
    **options: Unpack[SelectKeywords],
) -> Any:
    """Return the rows of a pandas, polars or Arrow table that are its fair centers.

    `features` are numeric columns, patterns such as 'f*', or one column of arrays. In a
    `categorical` column, a mismatch adds as much as a difference of 1 in a scaled feature. `group`
    is one column or several, and `quotas` gives each of its values a number or a range. `eligible`
    is a column or a mask. A bad row raises `DataError`.

    The result is a table of the same kind. Its rows keep their order, their columns and pandas'
    index. They gain `size_column`, unless that is None, which counts the rows that are nearest to
    each. With `return_summary`, the result is a pair of that table and its `Summary`, which has the
    bounds and `assign`.

    >>> import pyarrow as pa
    >>> table = pa.table({"x": [0, 1, 9, 10], "kind": ["a", "b", "a", "a"]})
    >>> select(table, "x", group="kind", quotas={"a": 1, "b": 1})["cluster_size"].to_pylist()
    [2, 2]
    """
    with called_as("select", SelectOptions):
        given = SelectOptions(**options)
    quotas = checked_quotas(quotas, group, given.k)
    frame = Frame(table)
    if size_column is not None and checks.column("size_column", size_column) in frame.names:
        raise UsageError(
            f"the table already has a column {size_column!r}: give size_column= another name, "
            "or None to add none"
        )
    is_column = isinstance(eligible, str | int) or _is_label(frame, eligible)
    fields = Fields(
        _names(frame, features),
        _names(frame, group) or None,
        eligible=str(eligible) if is_column else None,
        categorical=_categories(frame, categorical),
        missing=tuple(given.missing),
        exact_names=given.exact_names,
    )
    notes: list[str] = []
    if fields.patterns:
        fields, notes = resolve_patterns(fields, frame.head(SAMPLE_ROWS))
    check_order(fields, given.metric)

    unscaled = METRICS[given.metric if isinstance(given.metric, str) else "euclidean"]
    fields, points = _read(frame, fields, unscaled, given.fixed)
    of_vectors = replace(fields, group=None, eligible=None)
    places = with_plain_places({"fixed": given.fixed}, of_vectors)["fixed"]
    if eligible is not None and not is_column:
        frame.check_aligned("eligible", eligible)
        points = points.only_eligible(eligible_mask(eligible, frame.size))
    groups = [name for name in points.names if isinstance(name, str) and name]
    named = None if quotas is None else named_quotas(quotas, fields, groups)

    scale = scale_of(_factors(given.scale, fields, points), fields, given.metric)
    checked = SolveOptions.picked_from(given, scale=scale, fixed=places)
    config = whole_config(named, checked)
    if scale and (faults := _too_large(points.vectors, config.metric)):
        raise bad_row(frame, fields, faults)
    summary = Summary.of(solve_whole(points, config, checked), config.metric, of_vectors)

    for note in (*notes, *group_warnings(summary, named or {}, groups, given.k)):
        warnings.warn(note, stacklevel=2)
    sizes = [center.cluster_size or 0 for center in summary.centers]
    added = {} if size_column is None else {size_column: sizes}
    rows = frame.rows([int(center.id) for center in summary.centers], added)
    return (rows, summary) if return_summary else rows


def _is_label(frame: Frame, value: Any) -> bool:
    """Say whether a value labels a column, as a tuple does under pandas' several levels."""
    return isinstance(value, tuple | np.integer) and str(value) in frame.names


def _names(frame: Frame, labels: Any) -> tuple[str, ...]:
    """Return the names of the columns that one label or several stand for."""
    if labels is None:
        return ()
    is_one = isinstance(labels, str) or _is_label(frame, labels) or not np.iterable(labels)
    if is_one:
        return (str(labels),)
    if hasattr(labels, "shape") and len(labels) == frame.size > len(frame.names):
        raise UsageError(
            "features, categorical and group take the names of columns, not their values: "
            "add the values to the table as a column"
        )
    return tuple(map(str, labels))


def _categories(frame: Frame, categorical: Any) -> Any:
    if isinstance(categorical, Mapping):
        return {str(label): values for label, values in categorical.items()}
    return _names(frame, categorical)


def _read(frame: Frame, fields: Fields, metric: Metric, fixed: Any) -> tuple[Fields, Points]:
    """Return the fields, once the data has settled all that they left open, and the points."""
    tables = [frame.arrow(fields.columns)]
    if fields.categorical and fixed is not None:
        if not is_table(fixed):
            raise UsageError("with categorical columns, give fixed as a table that has them too")
        try:
            tables.append(Frame(fixed).arrow(dict(fields.categorical)))
        except UsageError as error:
            raise UsageError(f"fixed: {error}") from None
    fields = with_values(with_dimensions(fields, tables[0]), tables)
    return fields, read_points(frame, tables[0], fields, metric)


def _factors(scale: Any, fields: Fields, points: Points) -> Mapping[str, float] | None:
    """Return the scale as factors by name. A feature that never varies keeps its units."""
    if scale is None or isinstance(scale, Mapping):
        return scale
    names = coordinate_names(fields)
    if isinstance(scale, str):
        stats = FeatureStats(len(names))
        stats.add(points.vectors)
        scale = [factor or 1.0 for factor in stats.factors(scale)]
    if len(scale) != len(names):
        raise UsageError(f"scale has {len(scale)} factors, but there are {len(names)} features")
    return dict(zip(names, scale, strict=True))


def _too_large(vectors: np.ndarray, scaled: Metric) -> dict[int, str]:
    """Return the rows that the factors would make overflow, each with its reason."""
    largest = max(vectors.max(initial=0), -vectors.min(initial=0))
    return {} if scaled.is_valid([largest]) else scaled.invalid_rows(vectors)
