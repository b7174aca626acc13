"""Chooses the fair centers of one whole set of points."""

import warnings
from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.points import NO_GROUP, Points
from beam_fkc._errors import UsageError
from beam_fkc._library.summary import Summary, matrix_of
from beam_fkc._library.table_quotas import checked_quotas, is_equal
from beam_fkc._library.whole_question import (
    Rows,
    WholeQuestion,
    about,
    check_question,
    whole_config,
)
from beam_fkc._options import checks
from beam_fkc._options.catalog import SolveKeywords, SolveOptions, TableQuotas
from beam_fkc._options.checks import PRECOMPUTED
from beam_fkc._options.declare import called_as, takes
from beam_fkc._records.arrays import (
    CodedGroups,
    checked_vectors,
    table_fields,
    to_points,
    weight_column,
    with_plain_places,
)
from beam_fkc._records.containers import is_table
from beam_fkc._records.labels import combined_groups
from beam_fkc._records.matrices import Matrix
from beam_fkc._records.scaling import drowning, fitted_scale

#: Rows, the options that they have settled, and warnings.
_Read = tuple[Rows, SolveOptions, list[str]]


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
    the guarantee is then 29 times the optimum, or none beside weights or the options below. With
    `balance`, `groups` is a table or a mapping with a column for each attribute.

    The centers may come from `candidates` in place of `X`. With `metric="precomputed"`, `X[i, j]`
    is the cost from point i to site j, and `fixed` lists sites by their positions or names. In both
    cases, `groups`, `eligible` and the centers' ids are those of the sites.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    with called_as("solve", SolveOptions):
        given = SolveOptions(**options)
    check_question(given, quotas)
    if is_equal(quotas) or given.metric == PRECOMPUTED:
        checked_quotas(quotas, groups, given.k)
    if given.balance is not None:
        groups = combined_groups(groups, list(given.balance))
    if given.metric == PRECOMPUTED:
        rows, settled, notes = _read_matrix(X, groups, eligible, given)
    else:
        rows, settled, notes = _read_vectors(X, groups, quotas, eligible, given)
    if given.sample_weight is not None:
        rows = replace(rows, weights=weight_column(given.sample_weight, rows.points.size))
    question = WholeQuestion(rows, quotas, settled)
    for note in (*question.notes, *notes):
        warnings.warn(note, stacklevel=2)
    return question.summary(question.solve())


def numbered_points(count: int) -> Points:
    """Return the points of a matrix with so many rows."""
    ids = np.arange(count)
    return Points(ids[:, None].astype(float), np.zeros(count, np.int32), (NO_GROUP,), None, ids)


def fixed_sites(fixed: Any, matrix: Matrix) -> tuple[tuple[float, ...], ...] | None:
    """Return the sites that `fixed` names, each as a vector that holds its column's number."""
    if fixed is None:
        return None
    with about("fixed"):
        if is_table(fixed):
            from beam_fkc._records.cost_tables import named_sites
            from beam_fkc._records.frames import Frame

            numbers = named_sites(Frame(fixed), matrix)
        else:
            numbers = matrix.numbers_of(fixed)
    return checks.places("fixed", numbers[:, None])


def _read_vectors(X: Any, groups: Any, quotas: Any, eligible: Any, given: SolveOptions) -> _Read:
    fields = table_fields(X, given.metric)
    places = with_plain_places({"fixed": given.fixed, "metric": given.metric}, fields)["fixed"]
    # Equal quotas and a fitted scale need the rows. All else is checked before those are read.
    is_fitted = isinstance(given.scale, str | Mapping)
    settled = replace(given, scale=None if is_fitted else given.scale, fixed=places)
    config = whole_config(None if is_equal(quotas) else quotas, settled)
    config.check_grouping(groups is not None)
    metric, sites, notes = config.metric, None, []
    if given.candidates is None:
        points = to_points(metric, X, groups, None, None, 0, None, eligible, fields, lazy=True)
    else:
        points = to_points(metric, X, None, None, None, 0, None, None, fields)
        width = points.vectors.shape[1] or None
        with about("candidates"):
            vectors = checked_vectors(metric, given.candidates, width, fields)
        if not (len(vectors) and points.size):
            raise UsageError(f"{'X' if len(vectors) else 'candidates'} has no rows")
        sites = _sites(vectors, groups, eligible, "candidates")

    if is_fitted and points.size:
        named = fields and replace(fields, dimensions=points.vectors.shape[1])
        factors = fitted_scale(given.scale, named, points.vectors, given.metric)
        settled = replace(settled, scale=factors)
    elif fields and given.scale is None:
        notes = drowning(fields, points.vectors, given.metric, "scale='standard'")
    fit = given.scale if isinstance(given.scale, str) else None
    return Rows(points, sites, fields=fields, fit=fit), settled, notes


def _read_matrix(X: Any, groups: Any, eligible: Any, given: SolveOptions) -> _Read:
    if given.candidates is not None:
        raise UsageError(
            "candidates cannot be combined with the metric precomputed here: the matrix's columns "
            "are the sites, and eligible says which may be chosen. `select` takes a table of them"
        )
    matrix = matrix_of(X)
    numbers = numbered_points(len(matrix.sites)).vectors
    sites = _sites(numbers, groups, eligible, "sites, the matrix's columns")
    rows = Rows(numbered_points(len(matrix.costs)), sites, matrix=matrix)
    return rows, replace(given, fixed=fixed_sites(given.fixed, matrix)), []


def _sites(vectors: np.ndarray, groups: Any, eligible: Any, noun: str) -> Points:
    """Return sites that are not the points, with their groups."""
    labels = groups.codes if isinstance(groups, CodedGroups) else groups
    for name, values in ("groups", labels), ("eligible", eligible):
        if (
            isinstance(values, Sized)
            and not isinstance(values, str)
            and len(values) != len(vectors)
        ):
            raise UsageError(
                f"{name} has {len(values):,} values, but needs one for each of the "
                f"{len(vectors):,} {noun}"
            )
    return to_points(METRICS["euclidean"], vectors, groups, None, None, 0, None, eligible)
