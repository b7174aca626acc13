"""The second half of the paper's Query: fair centers of a coreset, or of a whole point set."""

import math
from typing import NamedTuple

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import GroupTable
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.problem import Problem
from beam_fkc._core.solvers.sizes import counted_sizes, estimated_sizes
from beam_fkc._core.solvers.typical.variant import Typical
from beam_fkc._core.solvers.variant import History
from beam_fkc._core.solvers.variants import variants_of
from beam_fkc._core.solvers.window_quotas import window_quotas
from beam_fkc._options.catalog import (
    SketchQueryOptions,
    SolverOptions,
)
from beam_fkc._options.checks import Quota

_NO_ROWS = np.empty(0, np.int64)


class Answer(NamedTuple):
    """A summary by columns."""

    kept: Coreset  #: the centers, as a later solve needs them in order to keep them
    outliers: Points
    radius_bound: float
    optimum_bound: float
    quotas: dict[Group, Quota]
    shortfall: dict[Group, int]
    thinned: bool
    k: int  #: as asked for
    fixed: np.ndarray
    sizes: np.ndarray | None = None  #: int64: of each center's cluster, then of each fixed place's
    size_error: int | None = None

    @property
    def centers(self) -> Points:
        return self.kept.points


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
            from beam_fkc._core.solvers.certificate.tighten import tighten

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
