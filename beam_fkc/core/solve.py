"""The second half of the paper's Query: fair centers of a coreset, or of a whole point set."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from beam_fkc._options.catalog import (
    SketchOptions,
    SolveKeywords,
    SolveOptions,
    SolverOptions,
)
from beam_fkc._options.signatures import called_as, takes
from beam_fkc.core._config import Config
from beam_fkc.core._quotas import GroupTable
from beam_fkc.core._solvers.instance import Instance
from beam_fkc.core._solvers.problem import Problem
from beam_fkc.core._solvers.variant import History
from beam_fkc.core._solvers.variants import variants_of
from beam_fkc.core._validation import to_points
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.summary import Answer, Summary

_NO_ROWS = np.empty(0, np.int64)


@takes(SolveOptions)
def solve(
    X: Any, groups: Any, quotas: Mapping[Any, int], **options: Unpack[SolveKeywords]
) -> Summary:
    """Fair centers of all the rows of `X`, within 3 times the optimum. Ids are row numbers.

    With `outliers`, that many points may be left out, and the guarantee is 29 times.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    with called_as("solve", SolveOptions):
        checked = SolveOptions(**options)
    config = Config(SketchOptions.picked_from(checked, quotas=quotas, window=None))
    points = to_points(config.metric, X, groups, None, None, 0)
    answer = solve_coreset(Coreset.exact(points), config, SolverOptions.picked_from(checked))
    return Summary.of(answer, config.metric)


def solve_coreset(
    coreset: Coreset, config: Config, options: SolverOptions, previous: Coreset | None = None
) -> Answer:
    """`previous` is the `kept` of the last answer from the same sketches."""
    variants = [*config.variants, *variants_of(options)]
    quotas = config.quotas
    for variant in variants:
        quotas = variant.quotas(quotas, coreset)
    groups = config.groups if quotas is config.quotas else GroupTable.of(quotas)
    sizes = np.bincount(groups.group_index(coreset.points), minlength=len(groups.names))
    capacity = np.minimum(sizes, groups.quotas)
    lacking = zip(groups.names, (groups.quotas - capacity).tolist(), strict=True)
    shortfall = {name: lack for name, lack in lacking if lack and name is not None}
    if not capacity.any():
        nothing = coreset.only(_NO_ROWS)
        bound = math.inf if coreset.points.size else 0.0
        return Answer(nothing, nothing.points, bound, 0.0, quotas, shortfall, coreset.thinned)

    def prepare(coreset: Coreset) -> Instance:
        group_index = groups.group_index(coreset.points)
        how = config.options.solver, config.retention.k, options.effort
        avoided, k = np.zeros(len(group_index), bool), sum(capacity.tolist())
        problem = Problem(group_index, capacity, 0, avoided, capacity, k)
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
    for variant in variants:
        instance, solution = variant.revise(instance, solution, History(previous, prepare))
    coreset, left_out = instance.coreset, instance.uncovered(solution)
    return Answer(
        coreset.only(coreset.oldest_first(solution.centers)),
        coreset.points.take(coreset.oldest_first(left_out) if len(left_out) else slice(0)),
        min(solution.bound + instance.rounding(solution.bound), config.metric.diameter),
        optimum,
        quotas,
        shortfall,
        coreset.thinned,
    )
