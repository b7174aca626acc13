"""Chooses the fair centers of one whole set of points."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.lazy_rows import BLOCK, LazyRows
from beam_fkc._core.points import Points
from beam_fkc._core.solve.demand import Whole
from beam_fkc._core.solve.query import Answer, solve_coreset
from beam_fkc._library.summary import Summary
from beam_fkc._library.table_quotas import checked_quotas, group_sizes, is_equal, quotas_for
from beam_fkc._options.catalog import (
    QueryOptions,
    Quotas,
    SolveKeywords,
    SolveOptions,
    TableQuotas,
    WholeOptions,
)
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.arrays import first_invalid, table_fields, to_points, with_plain_places
from beam_fkc._records.scaling import drowning, fitted_scale

_PLAIN = Whole()


@takes(SolveOptions)
def solve(
    X: Any,
    groups: Any = None,
    quotas: TableQuotas | None = None,
    *,
    eligible: Any = None,
    **options: Unpack[SolveKeywords],
) -> Summary:
    """Return fair centers of all the rows of `X`, with a radius within 3 times the optimum.

    `X` is an array, a `np.memmap`, a list of rows, a sparse matrix or a table of numbers. `groups`
    has each row's group, as a str or an int. `quotas` gives each group a number of centers, or a
    range `(low, high)` within a total `k`; or it is "equal", for as many of `k` from each. Rows for
    which `eligible` is false are covered, but never chosen.

    The centers' ids are their row numbers. With `outliers`, that many points may be left out, and
    the guarantee is then 29 times the optimum.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    fields = table_fields(X, options.get("metric"))
    options = with_plain_places(options, fields)
    with called_as("solve", SolveOptions):
        checked = SolveOptions(**options)
    if is_equal(quotas):
        checked_quotas(quotas, groups, checked.k)
    # Equal quotas and a fitted scale need the rows. All else is checked before those are read.
    is_fitted = isinstance(checked.scale, str | Mapping)
    settled = replace(checked, scale=None) if is_fitted else checked
    known: Any = None if is_equal(quotas) else quotas
    config = whole_config(known, settled)
    config.check_grouping(groups is not None)
    points = to_points(config.metric, X, groups, None, None, 0, None, eligible, fields, lazy=True)

    matched, notes = quotas_for(points, quotas, checked.k)
    if is_fitted and points.size:
        named = fields and replace(fields, dimensions=points.vectors.shape[1])
        factors = fitted_scale(checked.scale, named, points.vectors, checked.metric)
        settled = replace(checked, scale=factors)
    elif fields and checked.scale is None:
        notes += drowning(fields, points.vectors, checked.metric, "scale='standard'")
    if is_fitted or is_equal(quotas):
        config = whole_config(matched, settled)
        if fault := too_large(points.vectors, config.metric):
            raise ValueError(f"row {fault[0]}: {fault[1]}")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    answer = solve_whole(points, config, checked)
    fit = checked.scale if isinstance(checked.scale, str) else None
    return Summary.of(answer, config.metric, fields, count=points.size, fit=fit)


def whole_config(quotas: Quotas | None, options: SolveOptions) -> Config:
    """Return the configuration for solving a whole set of points, which has no window."""
    if quotas is None and options.k is None:
        raise ValueError("give quotas, or k, or both")
    own = {"quotas": quotas, "scale": options.scale, "window": None, "cluster_sizes": True}
    return Config(WholeOptions.picked_from(options, **own))


def too_large(vectors: np.ndarray, metric: Metric) -> tuple[int, str] | None:
    """Return the first row that a metric's factors would make overflow, with the reason."""
    return None if metric.factors is None else first_invalid(metric, vectors)


def solve_whole(
    points: Points, config: Config, options: SolveOptions, whole: Whole = _PLAIN
) -> Answer:
    """Solve points that have been checked, under their `whole_config`."""
    config.check_features(points)
    if points.vectors.size > BLOCK:
        points = points._replace(vectors=cast(np.ndarray, LazyRows(points.vectors)))
    assert points.ids is not None  # They are the rows' positions, so they serve as ages too.
    coreset = Coreset.exact(points)._replace(ages=points.ids)
    if config.options.quotas is None:
        coreset = coreset._replace(sizes=group_sizes(points))
    return solve_coreset(coreset, config, QueryOptions.picked_from(options), whole=whole)
