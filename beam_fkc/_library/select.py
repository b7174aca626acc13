"""`select`: `solve` for a table, which gives back rows."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypeVar, Unpack, overload

import numpy as np

from beam_fkc._core.metrics import METRICS, Metric
from beam_fkc._core.points import Points
from beam_fkc._errors import DataError, UsageError
from beam_fkc._library.frame import Frame
from beam_fkc._library.groups import group_warnings, named_quotas
from beam_fkc._library.names import is_table
from beam_fkc._library.options import SelectKeywords, SelectOptions
from beam_fkc._library.reading import (
    SAMPLE_ROWS,
    FeatureReader,
    bad_row,
    read_points,
    with_dimensions,
)
from beam_fkc._library.solve import solve_whole, whole_config
from beam_fkc._library.summary import Summary
from beam_fkc._library.validation import eligible_mask, with_plain_places
from beam_fkc._options import checks
from beam_fkc._options.catalog import Quotas, SolveOptions
from beam_fkc._options.signatures import called_as, takes
from beam_fkc._records.features.categories import with_values
from beam_fkc._records.features.geography import check_order
from beam_fkc._records.features.patterns import resolve_patterns
from beam_fkc._records.fields import Fields
from beam_fkc._records.scaling import FeatureStats, coordinate_names, scale_of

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
    """The rows of a pandas, polars or Arrow table that are its fair centers, as such a table.

    They keep their order, their columns and pandas' index. `size_column` is added, unless it is
    None: how many rows are nearest to each. With `return_summary`, the result is a pair of them and
    their `Summary`, which has the bounds and `assign`.

    `features` are numeric columns, patterns such as 'f*', or one column of arrays. In a
    `categorical` column, a mismatch adds as much as a difference of 1 in a scaled feature. `group`
    is one column or several, and `quotas` gives each of its values a number or a range. `eligible`
    is a column or a mask. A bad row raises `DataError`.

    >>> import pyarrow as pa
    >>> table = pa.table({"x": [0, 1, 9, 10], "kind": ["a", "b", "a", "a"]})
    >>> select(table, "x", group="kind", quotas={"a": 1, "b": 1})["cluster_size"].to_pylist()
    [2, 2]
    """
    with called_as("select", SelectOptions):
        given = SelectOptions(**options)
    quotas = _checked_quotas(quotas, group, given.k)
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
    reader, points, places = _read(frame, fields, unscaled, given.fixed)
    if eligible is not None and not is_column:
        frame.check_aligned("eligible", eligible)
        points = points.only_eligible(eligible_mask(eligible, frame.size))
    groups = [name for name in points.names if isinstance(name, str) and name]
    named = None if quotas is None else named_quotas(quotas, fields, groups)

    scale = scale_of(_factors(given.scale, reader.fields, points), reader.fields, given.metric)
    checked = SolveOptions.picked_from(given, scale=scale, fixed=places)
    config = whole_config(named, checked)
    if scale and (faults := _too_large(points.vectors, config.metric)):
        raise bad_row(frame, fields, faults)
    summary = Summary.of(solve_whole(points, config, checked), config.metric, reader)

    for note in (*notes, *group_warnings(summary, named or {}, groups, given.k)):
        warnings.warn(note, stacklevel=2)
    sizes = [center.cluster_size or 0 for center in summary.centers]
    added = {} if size_column is None else {size_column: sizes}
    rows = frame.rows([int(center.id) for center in summary.centers], added)
    return (rows, summary) if return_summary else rows


def _checked_quotas(quotas: Any, group: Any, k: int | None) -> Quotas | None:
    """A pandas Series, as from `value_counts`, serves as a mapping."""
    if quotas is None:
        if k is None:
            raise UsageError("give quotas, or k, or both")
        return None
    if group is None:
        raise UsageError("quotas need a group: name the column of groups, or give k alone")
    return checks.by_group("quotas", dict(quotas.items()) if hasattr(quotas, "items") else quotas)


def _is_label(frame: Frame, value: Any) -> bool:
    """A tuple is one column's label where pandas' columns have several levels."""
    return isinstance(value, tuple | np.integer) and str(value) in frame.names


def _names(frame: Frame, labels: Any) -> tuple[str, ...]:
    """Of one label, or of several."""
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


def _read(
    frame: Frame, fields: Fields, metric: Metric, fixed: Any
) -> tuple[FeatureReader, Points, Any]:
    """How the features were read, the points, and the fixed places as rows of numbers."""
    table = frame.arrow(fields.columns)
    fields = with_dimensions(fields, table, metric)
    if not is_table(fixed):
        if fields.categorical and fixed is not None:
            raise UsageError("with categorical columns, give fixed as a table that has them too")
        reader = FeatureReader(with_values(fields, [table]), metric)
        places = with_plain_places({"fixed": fixed})["fixed"]
    else:
        try:
            served = Frame(fixed)
            categories = served.arrow(dict(fields.categorical))
        except UsageError as error:
            raise UsageError(f"fixed: {error}") from None
        reader = FeatureReader(with_values(fields, [table, categories]), metric)
        try:
            places = reader.vectors(served)
        except (UsageError, DataError) as error:
            raise type(error)(f"fixed: {error}") from None
    return reader, read_points(frame, table, reader.fields, metric), places


def _factors(scale: Any, fields: Fields, points: Points) -> Mapping[str, float] | None:
    """By name. A feature that never varies keeps its units."""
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
    largest = max(vectors.max(initial=0), -vectors.min(initial=0))
    return {} if scaled.is_valid([largest]) else scaled.invalid_rows(vectors)
