"""The second half of the paper's Query: fair centers of a coreset, or of a whole point set."""

import math
from typing import Any, Unpack

import numpy as np

from beam_fkc._options.catalog import (
    Quotas,
    SketchOptions,
    SketchQueryOptions,
    SolveKeywords,
    SolveOptions,
    SolverOptions,
)
from beam_fkc._options.signatures import called_as, takes
from beam_fkc.core._arrays.names import ColumnNames
from beam_fkc.core._config import Config
from beam_fkc.core._quotas import GroupTable
from beam_fkc.core._solvers.instance import Instance
from beam_fkc.core._solvers.problem import Problem
from beam_fkc.core._solvers.sizes import counted_sizes, estimated_sizes
from beam_fkc.core._solvers.typical.variant import Typical
from beam_fkc.core._solvers.variant import History
from beam_fkc.core._solvers.variants import variants_of
from beam_fkc.core._solvers.window_quotas import window_quotas
from beam_fkc.core._validation import to_points, with_plain_places
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Group, Points
from beam_fkc.core.summary import Answer, Summary

_NO_ROWS = np.empty(0, np.int64)


@takes(SolveOptions)
def solve(
    X: Any,
    groups: Any = None,
    quotas: Quotas | None = None,
    *,
    eligible: Any = None,
    **options: Unpack[SolveKeywords],
) -> Summary:
    """Fair centers of all the rows of `X`, within 3 times the optimum. Ids are row numbers.

    A quota is a number, or a range `(low, high)` within a total `k`. Rows for which `eligible` is
    false are covered, but never chosen. With `outliers`, that many points may be left out, and the
    guarantee is 29 times.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    columns = ColumnNames.of(X)
    options = with_plain_places(options, columns)
    with called_as("solve", SolveOptions):
        checked = SolveOptions(**options)
    config = whole_config(quotas, checked)
    config.check_grouping(groups is not None)
    points = to_points(config.metric, X, groups, None, None, 0, eligible=eligible)
    return Summary.of(solve_whole(points, config, checked), config.metric, columns)


def whole_config(quotas: Quotas | None, options: SolveOptions) -> Config:
    if quotas is None and options.k is None:
        raise ValueError("give quotas, or k, or both")
    return Config(
        SketchOptions.picked_from(options, quotas=quotas, window=None, cluster_sizes=True)
    )


def solve_whole(points: Points, config: Config, options: SolveOptions) -> Answer:
    """Of valid points, under their `whole_config`."""
    config.check_features(points)
    coreset = Coreset.exact(points)
    if config.options.quotas is None:
        coreset = coreset._replace(sizes=_group_sizes(points))
    return solve_coreset(coreset, config, SolverOptions.picked_from(options))


def solve_coreset(
    coreset: Coreset,
    config: Config,
    options: SolverOptions,
    previous: Coreset | None = None,
    count: int | None = None,
) -> Answer:
    """`previous` is the `kept` of the last answer from the same sketches.

    `count` is the number of the window's points, if the caller knows it better than the sample.
    """
    (quotas, k), typical, groups = config.question, config.options.typical, config.groups
    if isinstance(options, SketchQueryOptions):
        if options.quotas is not None or options.k is not None:
            quotas, k = config.narrowed(options.quotas, options.k)
        typical = typical if options.typical is None else options.typical
    if quotas is None:
        quotas = {**window_quotas(k, coreset.sizes or {})}
    if quotas is not config.quotas:
        groups = GroupTable.of(quotas, k)
    sizes = np.bincount(groups.group_index(coreset.points), minlength=len(groups.names))
    capacity, least = np.minimum(sizes, groups.quotas), np.minimum(sizes, groups.lows)
    lacking = zip(groups.names, (groups.lows - least).tolist(), strict=True)
    shortfall = {name: lack for name, lack in lacking if lack and name is not None}
    asked, n_fixed = (quotas, shortfall, coreset.thinned, k, config.fixed), len(config.fixed)
    chosen = min(k, sum(capacity.tolist()))
    if not (coreset.points.size and chosen + n_fixed):
        nothing = coreset.only(_NO_ROWS)
        bound = math.inf if coreset.points.size else 0.0
        no_sizes = (np.zeros(n_fixed, np.int64), 0) if config.options.cluster_sizes else ()
        return Answer(nothing, nothing.points, bound, 0.0, *asked, *no_sizes)

    variants, sample = [*config.variants, *variants_of(options)], coreset.sample
    if typical is not None:
        variants.append(Typical(typical))
    for variant in variants:
        coreset = variant.extend(coreset)

    def prepare(coreset: Coreset) -> Instance:
        group_index = groups.group_index(coreset.points)
        problem = Problem(group_index, capacity, 0, np.zeros(len(group_index), bool), least, chosen)
        how = config.options.solver, k + n_fixed + config.options.outliers, options.effort
        instance = Instance.of(coreset, config.metric, problem, *how)
        for variant in variants:
            instance = variant.constrain(instance)
        return instance

    instance = prepare(coreset)
    solution, optimum = instance.start()
    if options.polish and solution.bound > optimum * (1 + 1e-9):  # Otherwise it is the best.
        solution = instance.polish(solution)
        if options.effort > 1:
            from beam_fkc.core._solvers.certificate.tighten import tighten

            solution, optimum = tighten(instance, solution, optimum)
    history = History(previous, solution, typical, sample, n_fixed, prepare)
    for variant in variants:
        instance, solution = variant.revise(instance, solution, history)

    coreset, left_out = instance.coreset, instance.uncovered(solution)
    centers = coreset.oldest_first(solution.centers)[n_fixed:]  # The places are older than all.
    answer = Answer(
        coreset.only(centers),
        coreset.points.take(coreset.oldest_first(left_out) if len(left_out) else slice(0)),
        min(solution.bound + instance.rounding(solution.bound), config.metric.diameter),
        optimum,
        *asked,
    )
    if not config.options.cluster_sizes:
        return answer
    places = np.arange(n_fixed)
    serving = np.concatenate([centers, places])
    if sample is None:
        clusters = counted_sizes(instance, serving, np.concatenate([places, left_out]))
    else:
        count = sample.population if count is None else count
        clusters = estimated_sizes(instance, serving, n_fixed, left_out, sample, count)
    return answer._replace(sizes=clusters.sizes, size_error=clusters.error)


def _group_sizes(points: Points) -> dict[Group, int]:
    """Of the eligible points."""
    sizes = zip(points.names, np.bincount(points.groups).tolist(), strict=False)
    return {name: size for name, size in sizes if size and isinstance(name, Group)}
